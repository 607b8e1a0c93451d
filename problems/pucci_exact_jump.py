"""Pucci's equation α λ_max + λ_min = 0 with a jump, and a known solution.

On [0, 1]², with u = 1 − exp(−kθ), k = (α − 1) / √α, and θ the angle about (0.513, 0).
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
alpha = sp.Symbol("alpha")
smallest, largest = fnl.eigenvalues(M)
exact = 1 - sp.exp((1 - alpha) / sp.sqrt(alpha) * sp.atan2(x[1], x[0] - 0.513))
problem = fnl.Problem(alpha * largest + smallest, 0, exact=exact, parameters={alpha: 3})


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
