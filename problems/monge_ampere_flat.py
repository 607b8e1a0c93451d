"""det D²u = 0, whose solution has a crease.

On [0, 1]², with u = |x₁ − ½|.
Source: the Monge–Ampère benchmarks of B. Froese and A. Oberman.
"""

import firedrake

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
problem = fnl.Problem(M.det(), 0, exact=abs(x[0] - 0.5))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
