"""The 2-Hessian equation λ₁λ₂ + λ₁λ₃ + λ₂λ₃ = f in 3D.

On [0, 1]³, with u = exp(|x|²/2). The simplest k-Hessian equation after Poisson and Monge–Ampère.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(3)
sigma2 = (M.trace() ** 2 - (M * M).trace()) / 2
problem = fnl.Problem(sigma2, (3 + 2 * x.dot(x)) * sp.exp(x.dot(x)), exact=sp.exp(x.dot(x) / 2))


def mesh(n: int = 8) -> firedrake.MeshGeometry:
    return firedrake.UnitCubeMesh(n, n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
