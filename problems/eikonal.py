"""The eikonal equation |∇u| = 1, whose viscosity solution is the distance to the boundary.

On [−1, 1]², with u = 0 on the boundary. It has kinks along the diagonals.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
problem = fnl.Problem(sp.sqrt(p.dot(p)), 1, exact=1 - sp.Max(abs(x[0]), abs(x[1])))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
