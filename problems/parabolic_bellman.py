"""In time: a Bellman equation with two intervals of controls.

u_t is the operator of bellman_smears_suli less a source, on [0, 1]², with
u = (1 − exp(−t)) exp(xy) sin πx sin πy. Source: after I. Smears and E. Süli.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
t, u_t = fnl.time_variables()
theta, phi = sp.symbols("theta phi")
sigma = sp.Matrix([[1, sp.sin(theta)], [0, sp.cos(theta)]])
R = sp.Matrix([[sp.cos(phi), -sp.sin(phi)], [sp.sin(phi), sp.cos(phi)]])
A = R.T * sigma * sigma.T * R / 2
payoff = (A * M).trace() - sp.pi**2 * u - sp.sqrt(3) * sp.sin(theta) ** 2 / sp.pi**2
F = fnl.sup(payoff, (theta, 0, sp.pi / 3), (phi, 0, sp.pi)) - u_t
steady = sp.exp(x[0] * x[1]) * sp.sin(sp.pi * x[0]) * sp.sin(sp.pi * x[1])
problem = fnl.Problem(F, exact=(1 - sp.exp(-t)) * steady)
span = (0, 1)


def mesh(n: int = 8) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span).final.errors())
