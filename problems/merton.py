"""Merton's problem of investment and consumption, with the controls eliminated.

−k u′²/u″ + 0.05 x u′ + 1/u′ − 0.15 u = 0 on [½, 2], which has a pole at u″ = 0. The solution is
concave: u = 2 √(x / (¼ − 2k)).
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(1)
k = sp.Symbol("k")
F = -k * p[0] ** 2 / M[0, 0] + 0.05 * x[0] * p[0] + 1 / p[0] - 0.15 * u
exact = 2 * sp.sqrt(x[0] / (0.25 - 2 * k))
problem = fnl.Problem(F, 0, exact=exact, branch="concave", parameters={k: 1 / 72})


def mesh(n: int = 64) -> firedrake.MeshGeometry:
    return firedrake.IntervalMesh(n, 0.5, 2)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
