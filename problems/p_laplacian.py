"""The p-Laplacian with p = 4, which has no second derivatives where ∇u = 0.

On the unit disk, with u = ¾ (1 − r^(4/3)) / ∛2.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
F = -p.dot(p) * M.trace() - 2 * p.dot(M * p)
problem = fnl.Problem(F, 1, exact=3 * (1 - sp.cbrt(x.dot(x)) ** 2) / (4 * sp.cbrt(2)))


def mesh(n: int = 16) -> firedrake.MeshGeometry:
    return firedrake.UnitDiskMesh(n.bit_length() - 1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
