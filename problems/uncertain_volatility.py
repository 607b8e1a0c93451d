"""In time: the lowest or highest price of a butterfly if the volatility is uncertain.

u_t + σ²x²u″/2 + 0.1 (xu′ − u) = 0 on [0, 200], with the worst σ in [0.15, 0.25] at each point.
Finite differences give u(100) = 2.2977 for side = −1, and 4.8815 for side = 1. A usual test.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(1)
t, u_t = fnl.time_variables()
side, S = sp.Symbol("side"), x[0]
diffusion = side * sp.Max(*[side * sigma**2 * S**2 * M[0, 0] / 2 for sigma in (0.15, 0.25)])
problem = fnl.Problem(u_t + diffusion + 0.1 * (S * p[0] - u), dirichlet=0, parameters={side: -1})
span, initial = (0.25, 0), sp.Max(10 - abs(S - 100), 0)


def mesh(n: int = 400) -> firedrake.MeshGeometry:
    return firedrake.IntervalMesh(n, 200)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span, initial).final.at(100))
