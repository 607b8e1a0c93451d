"""In time: every level set of u moves by its curvature.

u_t = Δu − ∇u · D²u ∇u / |∇u|² on [−1, 1]², with u = atan(|x|² / 2 + t), whose level sets are
shrinking circles. A classical geometric flow.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
t, u_t = fnl.time_variables()
F = u_t - M.trace() + p.dot(M * p) / p.dot(p)
problem = fnl.Problem(F, 0, exact=sp.atan(x.dot(x) / 2 + t))
span = (0, 0.5)


def mesh(n: int = 16) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span).final.errors())
