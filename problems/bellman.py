"""A Bellman equation: the largest of three linear operators.

On [0, 1]², with u = exp(xy) sin πx sin πy. Made for this catalogue.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
F = sp.Max(
    M.trace() - u,
    2 * M[0, 0] + M[0, 1] + M[1, 1] / 2 + p[0],
    M[0, 0] / 2 - M[0, 1] + 2 * M[1, 1] - p[1] - 2 * u,
)
problem = fnl.Problem(F, exact=sp.exp(x[0] * x[1]) * sp.sin(sp.pi * x[0]) * sp.sin(sp.pi * x[1]))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
