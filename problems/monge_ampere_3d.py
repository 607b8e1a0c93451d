"""det D²u = f in 3D with a smooth solution.

On [0, 1]³, with u = exp(|x|²/2).
Source: the Monge–Ampère benchmarks of B. Froese and A. Oberman.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(3)
problem = fnl.Problem(M.det(), exact=sp.exp(x.dot(x) / 2))


def mesh(n: int = 8) -> firedrake.MeshGeometry:
    return firedrake.UnitCubeMesh(n, n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
