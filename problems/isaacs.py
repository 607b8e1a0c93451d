"""An Isaacs equation: the least of two Bellman operators.

It is neither convex nor concave in D²u. On [0, 1]², with u = sin 3x cos 2y.
Made for this catalogue.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
F = sp.Min(
    sp.Max(M.trace() + p[0], 3 * M[0, 0] + M[1, 1] - u),
    sp.Max(M[0, 0] + 2 * M[1, 1] + 1, 2 * M.trace() + 2 * M[0, 1] - p[1]),
)
problem = fnl.Problem(F, exact=sp.sin(3 * x[0]) * sp.cos(2 * x[1]))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
