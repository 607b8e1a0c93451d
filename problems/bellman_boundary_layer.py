"""A Bellman equation with a thin boundary layer and strong anisotropy.

The supremum over rotations R of A : D²u + ∂u/∂y − 10u − f, with A = ½ Rᵀ [[20, 1], [1, 0.1]] R, on
[0, 1]². f is such that every member vanishes at u, which has a layer of width δ at y = 1.
Source: after I. Smears and E. Süli.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
angle, delta = sp.symbols("angle delta")
R = sp.Matrix([[sp.cos(angle), -sp.sin(angle)], [sp.sin(angle), sp.cos(angle)]])
A = R.T * sp.Matrix([[20, 1], [1, 0.1]]) * R / 2
z = 2 * x[0] - 1
layer = (sp.exp(-1 / delta) - sp.exp((x[1] - 1) / delta)) / (1 - sp.exp(-1 / delta))
exact = z * (sp.exp(1 - abs(z)) - 1) * (x[1] + layer)


def of_exact(expr: sp.Expr) -> sp.Expr:
    return fnl.Problem(expr, exact=exact, parameters={delta: 1}).rhs


# Each member is linear, so subtracting f is subtracting the exact solution.
gap = M - M.applyfunc(of_exact)
lower_order = M[0, 0] + p[1] - 10 * u
F = fnl.sup((A * gap).trace(), (angle, 0, sp.pi)) + lower_order - of_exact(lower_order) - gap[0, 0]
problem = fnl.Problem(F, 0, exact=exact, parameters={delta: 0.1})


def mesh(n: int = 16) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
