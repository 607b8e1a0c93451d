"""A : D²u = f with a coefficient that changes steeply across a circle.

On [−1, 1]², with A = diag(1, 2 + atan(k (|x|² − 1))) and u = sin πx sin πy.
A usual test of methods for equations in nondivergence form.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
k = sp.Symbol("k")
F = M[0, 0] + (2 + sp.atan(k * (x.dot(x) - 1))) * M[1, 1]
problem = fnl.Problem(F, exact=sp.sin(sp.pi * x[0]) * sp.sin(sp.pi * x[1]), parameters={k: 5000})


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
