"""In time: two circles grow and merge, as the zero level set of u_t + |∇u| = 0.

On [−1, 1]², after Osher and Sethian. The fronts move outwards, so no side needs a condition.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
t, u_t = fnl.time_variables()
distance = sp.sqrt((abs(x[0]) - 0.35) ** 2 + x[1] ** 2)
exact = sp.Max(distance - t, 0) - 0.2
problem = fnl.Problem(u_t + sp.sqrt(p.dot(p)), 0, boundary=fnl.Free(), exact=exact)
span = (0, 0.25)


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span).final.errors())
