"""Ramsey's model of growth: a first-order equation with no boundary conditions.

−(4/3) u′^(3/4) + (k^0.3/2 − 0.05k) u′ − 0.01u = 0, with consumption eliminated. Capital k moves
away from both ends, towards its steady state. These constants give a closed form.
With fewer than about 60 equal cells, U′ leaves the domain of F, and the solve fails.
"""

import firedrake

import fnlsolve as fnl

M, p, u, x = fnl.variables(1)
k, steady = x[0], 2.5 ** (1 / 0.7)
F = -4 / 3 * p[0] ** 0.75 + (k**0.3 / 2 - 0.05 * k) * p[0] - 0.01 * u
problem = fnl.Problem(F, 0, boundary=fnl.Free(), exact=-5 * k**-0.2 / 0.375**4)


def mesh(n: int = 200) -> firedrake.MeshGeometry:
    return firedrake.IntervalMesh(n, 0.1 * steady, 5 * steady)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
