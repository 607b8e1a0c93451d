"""det D²u = f in 3D with a gradient that blows up in one corner.

On [0, 1]³, with u = −√(3 − |x|²).
Source: the Monge–Ampère benchmarks of B. Froese and A. Oberman.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(3)
problem = fnl.Problem(M.det(), exact=-sp.sqrt(3 - x.dot(x)))


def mesh(n: int = 8) -> firedrake.MeshGeometry:
    return firedrake.UnitCubeMesh(n, n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
