"""Bratu's problem at the fold of its branch.

Δu + λ exp(u) = 0 on [0, 1]², with u = 0. No solution exists beyond λ = 6.80812, and two below it.
So λ is an unknown, and the height at the centre is given. The height 1.39166 is at the fold.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
lam, height = sp.symbols("lam height")
problem = fnl.Problem(
    M.trace() + lam * sp.exp(u),
    dirichlet=0,
    parameters={height: 1.39166},
    unknowns={lam: sp.Eq(fnl.value_at(u, [0.5, 0.5]), height)},
)


def mesh(n: int = 16) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


if __name__ == "__main__":
    solver = fnl.Solver(problem, mesh())
    for value in (0.5, 1, 1.39166, 2, 4):
        print(value, solver.solve({height: value}).unknowns[lam])
