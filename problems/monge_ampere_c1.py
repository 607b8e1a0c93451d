"""det D²u = f with f = 0 on a disk, and a solution that is only C¹.

On [0, 1]², with u = ½ ((r − 0.2)⁺)², where r is the distance to (½, ½).
Source: the Monge–Ampère benchmarks of B. Froese and A. Oberman.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
r = sp.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)
problem = fnl.Problem(M.det(), sp.Max(1 - 0.2 / r, 0), exact=sp.Max(r - 0.2, 0) ** 2 / 2)


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
