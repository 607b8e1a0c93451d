"""det D²u = f with a gradient that blows up in one corner.

On [0, 1]², with u = −√(2 − |x|²).
Source: the Monge–Ampère benchmarks of B. Froese and A. Oberman.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
problem = fnl.Problem(M.det(), 2 / (2 - x.dot(x)) ** 2, exact=-sp.sqrt(2 - x.dot(x)))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
