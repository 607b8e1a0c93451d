"""Prescribed Gauss curvature, det D²u = K (1 + |∇u|²)².

On the unit disk. The graph of u = −√(1/K − |x|²) is part of a sphere, for 0 < K < 1.
A classical problem of differential geometry.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
K = sp.Symbol("K")
exact = -sp.sqrt(1 / K - x.dot(x))
problem = fnl.Problem(M.det(), K * (1 + p.dot(p)) ** 2, exact=exact, parameters={K: 0.5})


def mesh(n: int = 16) -> firedrake.MeshGeometry:
    return firedrake.UnitDiskMesh(n.bit_length() - 1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
