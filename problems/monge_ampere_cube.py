"""det D²u = 1 on a cube, singular along the edges.

On [0, 1]³, with u = 0 on the boundary. The method of Oliker and Prussner, on graded grids, gives
−0.245 at the centre.
"""

import firedrake

import fnlsolve as fnl

M, p, u, x = fnl.variables(3)
problem = fnl.Problem(M.det(), 1, dirichlet=0)


def mesh(n: int = 8) -> firedrake.MeshGeometry:
    return firedrake.UnitCubeMesh(n, n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).at([0.5, 0.5, 0.5]))
