"""sin(Δu) + 2Δu = f, smooth and uniformly elliptic.

On [−1, 1]², with u = exp(−10|x|²).
Source: O. Lakkis and T. Pryer, A finite element method for nonlinear elliptic problems.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
problem = fnl.Problem(sp.sin(M.trace()) + 2 * M.trace(), exact=sp.exp(-10 * x.dot(x)))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
