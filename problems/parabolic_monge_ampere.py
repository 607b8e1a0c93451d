"""In time: u_t = log det D²u − f.

On [0, 1]², with u = exp((1 + t) |x|² / 2). Manufactured for this catalogue.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
t, u_t = fnl.time_variables()
problem = fnl.Problem(sp.log(M.det()) - u_t, exact=sp.exp((1 + t) * x.dot(x) / 2))
span = (0, 1)


def mesh(n: int = 16) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span).final.errors())
