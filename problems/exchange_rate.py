"""In time, with an impulse: a bank steers an exchange rate by interest, and by intervening.

max(u_t + 0.045u″ − 0.02u − x² + sup over q of (−qu′/4 − 3q²), sup over z of (u(z) − |z − x| − 0.1)
− u) = 0 on [−2, 2], with |q| ≤ 0.07 and u = 0 at t = 10. Finite differences give u(0) = −1.597 at
t = 0. After Azimzadeh and Forsyth.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, (x,) = fnl.variables(1)
t, u_t = fnl.time_variables()
q, z = sp.symbols("q z")
steer = fnl.sup(-q * p[0] / 4 - 3 * q**2, (q, -0.07, 0.07))
intervene = fnl.sup(fnl.value_at(u, [z]) - sp.Abs(z - x) - 0.1, (z, -2, 2))
F = sp.Max(u_t + 0.045 * M[0, 0] - 0.02 * u - x**2 + steer, intervene - u)
problem = fnl.Problem(F, boundary=fnl.Neumann(0))
initial, span = 0, (10, 0)


def mesh(n: int = 100) -> firedrake.MeshGeometry:
    return firedrake.IntervalMesh(n, -2, 2)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span, initial).final.at(0))
