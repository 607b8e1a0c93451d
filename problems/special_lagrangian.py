"""The special Lagrangian equation atan λ₁ + atan λ₂ = π/2.

In 2D its solutions are the convex ones of det D²u = 1. On [0, 1]², with
u = x² / (2 (y + 1)) + (y + 1)³ / 6. The equation is from calibrated geometry.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
phase = sum(sp.atan(value) for value in fnl.eigenvalues(M))
problem = fnl.Problem(phase, sp.pi / 2, exact=x[0] ** 2 / (2 * (x[1] + 1)) + (x[1] + 1) ** 3 / 6)


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
