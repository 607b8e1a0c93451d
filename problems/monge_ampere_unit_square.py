"""det D²u = f with a smooth solution, on the unit square.

On [0, 1]², with u = exp(|x|²/2).
Source: the Monge–Ampère benchmarks of B. Froese and A. Oberman.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
problem = fnl.Problem(M.det(), (1 + x.dot(x)) * sp.exp(x.dot(x)), exact=sp.exp(x.dot(x) / 2))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
