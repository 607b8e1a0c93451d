"""A system in time: a European put on a share whose volatility switches between two regimes.

The volatilities are 0.15 and 0.4, and are left at the rates 1 and 2. With strike 100, interest 0.05
and one year to run, a Fourier integral gives u(100) = 6.33813 and 9.49298 today.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, (S,) = fnl.variables(1)
t, u_t = fnl.time_variables()
calm, wild = sp.symbols("calm wild")
initial, span = sp.Max(100 - S, 0), (1, 0)


def regime(sigma: float, rate: float, other: sp.Symbol) -> fnl.Problem:
    F = u_t + sigma**2 * S**2 * M[0, 0] / 2 + 0.05 * (S * p[0] - u) + rate * (other - u)
    return fnl.Problem(F, dirichlet={1: 100 * sp.exp(0.05 * (t - 1)), 2: 0})


problem = fnl.System({calm: regime(0.15, 1, wild), wild: regime(0.4, 2, calm)})


def mesh(n: int = 400) -> firedrake.MeshGeometry:
    return firedrake.IntervalMesh(n, 400)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span, initial).at(100, 0))
