"""Diffusion in one direction only: v · D²u v = 0.

On [0, 1]², with v = (x^⅓, −y^⅓) and u = x^(4/3) − y^(4/3), which is Aronsson's function.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
v = sp.Matrix([sp.cbrt(x[0]), -sp.cbrt(x[1])])
problem = fnl.Problem(v.dot(M * v), 0, exact=sp.cbrt(x[0]) ** 4 - sp.cbrt(x[1]) ** 4)


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
