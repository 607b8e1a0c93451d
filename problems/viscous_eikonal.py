"""|∇u| − ε Δu = 1, with a viscosity far below the mesh size.

On [−1, 1]², with u = 0 on the boundary. As ε falls, u tends to the distance to the boundary.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
epsilon = sp.Symbol("epsilon")
F = sp.sqrt(p.dot(p)) - epsilon * M.trace()
problem = fnl.Problem(F, 1, dirichlet=0, parameters={epsilon: 0.001})


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).at([0, 0]))
