"""The eigenvalue of the Monge–Ampère operator.

det D²u = λu² on the unit disk, with u = 0 on the circle and u(0) = −1. Shooting gives λ = 7.49004.
Source: after P.-L. Lions.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
lam = sp.Symbol("lam")
depth = sp.Eq(fnl.value_at(u, [0, 0]), -1)
problem = fnl.Problem(M.det(), lam * u**2, dirichlet=0, unknowns={lam: depth})


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    """About n cells along a radius."""
    return firedrake.UnitDiskMesh(max(n, 2).bit_length() - 1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).unknowns[lam])
