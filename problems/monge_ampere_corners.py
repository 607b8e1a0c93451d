"""det D²u = f with an infinite gradient in the four corners.

On [−1, 1]², with u = −√(2 − |x|²).
Source: O. Lakkis and T. Pryer, A finite element method for nonlinear elliptic problems.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
problem = fnl.Problem(M.det(), exact=-sp.sqrt(2 - x.dot(x)))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1, diagonal="crossed")


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
