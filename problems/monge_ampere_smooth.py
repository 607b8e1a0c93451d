"""det D²u = f with a smooth solution.

On [−1, 1]², with u = exp(|x|²/2).
Source: O. Lakkis and T. Pryer, A finite element method for nonlinear elliptic problems.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
problem = fnl.Problem(M.det(), exact=sp.exp(x.dot(x) / 2))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1, diagonal="crossed")


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
