"""In time: a call in Heston's model, whose diffusion dies where the variance is zero.

On [0, 400] × [0, 3], with strike 100 and one year to run. Feller's condition is broken, so the
variance does reach zero. Heston's Fourier integral gives u(100, 0.04) = 4.8134 today.
"""

import firedrake
import numpy as np
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
t, u_t = fnl.time_variables()
(S, v), initial = x, sp.Max(x[0] - 100, 0)
F = u_t + v * (S**2 * M[0, 0] / 2 - 0.7 * S * M[0, 1] + M[1, 1] / 2) + 0.5 * (0.04 - v) * p[1]
problem = fnl.Problem(F, dirichlet={(1, 2): initial}, boundary={3: fnl.Free(), 4: fnl.Neumann(0)})
span = (1, 0)


def mesh(n: int = 24) -> firedrake.MeshGeometry:
    """Finest at the strike and at v = 0."""
    square = firedrake.UnitSquareMesh(2 * n, n)
    a, b = square.coordinates.dat.data_with_halos.T
    a[:] = 100 + np.where(a < 0.5, 100, 300) * np.sign(a - 0.5) * (2 * a - 1) ** 2
    b[:] = 3 * b**2
    return square


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span, initial).final.at([100, 0.04]))
