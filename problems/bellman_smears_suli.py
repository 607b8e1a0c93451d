"""A Bellman equation with two intervals of controls.

The supremum, over θ in [0, π/3] and rotations R, of A : D²u − π²u − √3 sin²θ / π² equals g,
with A = ½ RᵀσσᵀR and σ = [[1, sin θ], [0, cos θ]]. On [0, 1]², with u = exp(xy) sin πx sin πy.
Source: after I. Smears and E. Süli.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
theta, phi = sp.symbols("theta phi")
sigma = sp.Matrix([[1, sp.sin(theta)], [0, sp.cos(theta)]])
R = sp.Matrix([[sp.cos(phi), -sp.sin(phi)], [sp.sin(phi), sp.cos(phi)]])
A = R.T * sigma * sigma.T * R / 2
payoff = (A * M).trace() - sp.pi**2 * u - sp.sqrt(3) * sp.sin(theta) ** 2 / sp.pi**2
F = fnl.sup(payoff, (theta, 0, sp.pi / 3), (phi, 0, sp.pi))
problem = fnl.Problem(F, exact=sp.exp(x[0] * x[1]) * sp.sin(sp.pi * x[0]) * sp.sin(sp.pi * x[1]))


def mesh(n: int = 16) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
