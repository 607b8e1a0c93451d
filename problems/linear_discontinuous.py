"""A : D²u = f with a discontinuous coefficient.

On [−1, 1]², with A = [[2, s], [s, 2]], s = sign(xy), and u = xy (1 − e^(1−|x|))(1 − e^(1−|y|)).
A usual test of methods for equations in nondivergence form.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
exact = x[0] * x[1] * (1 - sp.exp(1 - abs(x[0]))) * (1 - sp.exp(1 - abs(x[1])))
problem = fnl.Problem(2 * M.trace() + 2 * sp.sign(x[0] * x[1]) * M[0, 1], exact=exact)


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
