"""Pucci's maximal equation in 3D.

On [0, 1]³, with constants 1 and α, and u = exp(x) sin(2y) + z². Made for this catalogue.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(3)
alpha = sp.Symbol("alpha")
exact = sp.exp(x[0]) * sp.sin(2 * x[1]) + x[2] ** 2
problem = fnl.Problem(fnl.pucci_plus(M, 1, alpha), exact=exact, parameters={alpha: 3})


def mesh(n: int = 8) -> firedrake.MeshGeometry:
    return firedrake.UnitCubeMesh(n, n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
