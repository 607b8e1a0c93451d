"""A system with obstacles: a firm that can enter a market at a cost, and leave it at another.

Idle: max(Lu, active − 2 − u) = 0. Active: max(Lu + x − 1, idle − 0.5 − u) = 0. Here
Lu = 0.02x²u″ − 0.05u, and x is the price. In Dixit's closed form the firm enters at 1.6392 and
leaves at 0.6806, and at x = 1 the values are 4.69804 and 5.08179.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, (x,) = fnl.variables(1)
idle, active = sp.symbols("idle active")
waiting = 0.02 * x**2 * M[0, 0] - 0.05 * u
# At a high price the active firm's value has this slope, but for a term that decays as a power.
beta = 0.5 - 2.75**0.5
far = fnl.Oblique(x * p[0] - beta * u - (1 - beta) * x / 0.05 - beta / 0.05)
problem = fnl.System(
    {
        idle: fnl.Problem(sp.Max(waiting, active - 2 - u), dirichlet={1: 0, 2: active - 2}),
        active: fnl.Problem(
            sp.Max(waiting + x - 1, idle - 0.5 - u), dirichlet={1: idle - 0.5}, boundary={2: far}
        ),
    }
)


def mesh(n: int = 400) -> firedrake.MeshGeometry:
    return firedrake.IntervalMesh(n, 4)


if __name__ == "__main__":
    print({symbol: solution.at(1) for symbol, solution in fnl.solve(problem, mesh()).items()})
