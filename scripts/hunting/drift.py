"""Smooth problems with drift, on which viscosity must do no harm. Some meshes are very coarse."""

from collections.abc import Callable

import firedrake
import sympy as sp

import fnlsolve as fnl
from hunting.draws import Draw

Case = tuple[fnl.Problem, firedrake.MeshGeometry]


def _case(r: Draw, F: sp.Expr, exact: sp.Expr) -> Case:
    problem = fnl.Problem(F, exact=exact, parameters=r.parameters)
    if r.d == 1:
        return problem, firedrake.UnitIntervalMesh(int(2 ** r.random.uniform(2, 7)))
    return problem, r.perturbed_mesh(int(2 ** r.random.uniform(1.6, 4.6)))


def _diffusion(r: Draw) -> sp.Symbol:
    symbol = r.coefficient(0, 1)
    r.parameters[symbol] = 10 ** r.random.uniform(-5, 0)
    return symbol


def _drift(r: Draw) -> sp.Expr:
    return sum((r.coefficient(-1, 1) + r.plane(1)) * entry for entry in r.p)


def convection(r: Draw) -> Case:
    F = _diffusion(r) * r.M.trace() + _drift(r) - r.coefficient(0, 2) * r.u
    return _case(r, F, r.any_function())


def pucci_with_drift(r: Draw) -> Case:
    F = _diffusion(r) * fnl.pucci_plus(r.M, 1, r.coefficient(1, 4)) + _drift(r) - r.u
    return _case(r, F, r.any_function())


def hamiltonian(r: Draw) -> Case:
    """The slope keeps ∇u from vanishing, where the limit of no diffusion could have a kink."""
    F = r.u + r.p.dot(r.p) / 2 - _diffusion(r) * r.M.trace()
    return _case(r, F, r.any_function() / 8 + r.coefficient(2, 4) * r.x[0])


def two_drifts(r: Draw) -> Case:
    members = [_diffusion(r) * r.M.trace() + _drift(r) - r.u for _ in range(2)]
    return _case(r, sp.Max(*members, evaluate=False), r.any_function())


def steep_gauss_curvature(r: Draw) -> Case:
    F = sp.exp(-r.coefficient(0, 1) * r.u) * r.M.det() / (1 + r.p.dot(r.p)) ** 2
    return _case(r, F, r.coefficient(0.3, 2) * r.convex_function())


FAMILIES: list[tuple[Callable[[Draw], Case], int]] = [
    (convection, 1), (convection, 2), (pucci_with_drift, 2), (hamiltonian, 1), (hamiltonian, 2),
    (two_drifts, 2), (steep_gauss_curvature, 2),
]  # fmt: skip
