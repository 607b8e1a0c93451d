"""det D²u = π δ, a point mass, whose solution is a cone.

On [0, 1]², with u the distance to (½, ½).
Source: the Monge–Ampère benchmarks of B. Froese and A. Oberman.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
mass = sp.pi * sp.DiracDelta(x[0] - 0.5) * sp.DiracDelta(x[1] - 0.5)
problem = fnl.Problem(M.det(), mass, exact=sp.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
