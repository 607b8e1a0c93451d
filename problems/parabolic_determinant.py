"""In time: −u_t det D²u = f, which is nonlinear in u_t too.

On [0, 1]², with u = exp(|x|² / 2 − t). Manufactured for this catalogue.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
t, u_t = fnl.time_variables()
problem = fnl.Problem(-u_t * M.det(), exact=sp.exp(x.dot(x) / 2 - t))
span = (0, 1)


def mesh(n: int = 16) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span).final.errors())
