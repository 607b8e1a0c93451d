"""det D²u = f with a cusp, where f is infinite.

On [−1, 1]², with u = |x|^(2α) for α > 1/2. For α ≤ 3/4, f is not in L².
Source: O. Lakkis and T. Pryer, A finite element method for nonlinear elliptic problems.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
alpha = sp.Symbol("alpha")
problem = fnl.Problem(M.det(), exact=x.dot(x) ** alpha, parameters={alpha: 0.55})


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1, diagonal="crossed")


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
