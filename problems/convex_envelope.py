"""The convex envelope of a double well: max(u − g, −λ_min) = 0.

On [−1, 1]², with g = (r² − ¼)² and u = ((r² − ¼)⁺)². Source: after A. Oberman.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
well = x.dot(x) - sp.Rational(1, 4)
F = sp.Max(u - well**2, -fnl.eigenvalues(M)[0])
problem = fnl.Problem(F, 0, exact=sp.Max(well, 0) ** 2)


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
