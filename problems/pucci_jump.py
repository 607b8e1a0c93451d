"""Pucci's equation α λ_max + λ_min = 0 with boundary data that jump.

On [−1, 1]², with u = 1 on the boundary where |x| ≥ ½ and |y| ≥ ½, and u = 0 on the rest.
Source: O. Lakkis and T. Pryer, A finite element method for nonlinear elliptic problems.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
alpha = sp.Symbol("alpha")
smallest, largest = fnl.eigenvalues(M)
corners = sp.Piecewise((1, (abs(x[0]) >= 0.5) & (abs(x[1]) >= 0.5)), (0, True))
problem = fnl.Problem(alpha * largest + smallest, 0, dirichlet=corners, parameters={alpha: 3})


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()))
