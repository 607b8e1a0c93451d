"""In time: the price of an American put, backwards from its expiry.

max(u_t + σ²x²u″/2 + r (xu′ − u), payoff − u) = 0 on [0, 400], with strike 100 and one year to run.
A binomial tree gives u(100) = 6.0903 today. A classical problem of finance.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(1)
t, u_t = fnl.time_variables()
r, sigma = sp.symbols("r sigma")
S, initial = x[0], sp.Max(100 - x[0], 0)
hold = u_t + sigma**2 * S**2 * M[0, 0] / 2 + r * (S * p[0] - u)
problem = fnl.Problem(
    sp.Max(hold, initial - u), dirichlet=initial, parameters={r: 0.05, sigma: 0.2}
)
span = (1, 0)


def mesh(n: int = 400) -> firedrake.MeshGeometry:
    return firedrake.IntervalMesh(n, 400)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span, initial).final.at(100))
