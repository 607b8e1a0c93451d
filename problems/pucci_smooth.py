"""Pucci's equation α λ_max + λ_min = 0 with a smooth solution.

On an irregular mesh of [−0.95, 1]², with u = −((x + 1)² + (y + 1)²)^((1 − α)/2).
Source: O. Lakkis and T. Pryer, A finite element method for nonlinear elliptic problems.
"""

import firedrake
import numpy as np
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
alpha = sp.Symbol("alpha")
smallest, largest = fnl.eigenvalues(M)
exact = -(((x[0] + 1) ** 2 + (x[1] + 1) ** 2) ** ((1 - alpha) / 2))
problem = fnl.Problem(alpha * largest + smallest, 0, exact=exact, parameters={alpha: 2})


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    grid = firedrake.RectangleMesh(n, n, 1, 1, originX=-0.95, originY=-0.95)
    vertices, h = grid.coordinates.dat.data, 1.95 / n
    i, j = np.rint((vertices + 0.95) / h).astype(int).T
    inside = (i > 0) & (i < n) & (j > 0) & (j < n)
    # Looked up by position, so that the mesh is the same on any number of ranks.
    shifts = np.random.default_rng(0).uniform(-0.2, 0.2, (n + 1, n + 1, 2))
    vertices[inside] += h * shifts[i, j][inside]
    return grid


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
