"""Optimal stopping: the price of a perpetual American put.

On [0, 400], with strike 100, interest r and volatility σ. The holder exercises below
b = 100γ / (1 + γ), γ = 2r / σ². A classical problem of finance.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(1)
r, sigma = sp.symbols("r sigma")
S, gamma = x[0], 2 * r / sigma**2
b = 100 * gamma / (1 + gamma)
F = sp.Min(r * u - r * S * p[0] - sigma**2 * S**2 * M[0, 0] / 2, u - sp.Max(100 - S, 0))
exact = sp.Piecewise((100 - S, b > S), ((100 - b) * (S / b) ** -gamma, True))
problem = fnl.Problem(F, 0, exact=exact, parameters={r: 0.05, sigma: 0.3})


def mesh(n: int = 400) -> firedrake.MeshGeometry:
    return firedrake.IntervalMesh(n, 400)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
