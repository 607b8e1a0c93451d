"""Signorini's problem: Δu = 0, with min(u, ∂u/∂n) = 0 on one side.

On [−1, 1] × [0, 1]. The solution Re (x + iy)^(3/2) touches the obstacle on the left half of y = 0.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
exact = x.dot(x) ** 0.75 * sp.cos(1.5 * sp.atan2(x[1], x[0]))
problem = fnl.Problem(M.trace(), 0, exact=exact, boundary={3: fnl.Oblique(sp.Min(u, -p[1]))})


def mesh(n: int = 16) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(2 * n, n, 1, 1, originX=-1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
