"""Problems that have no solution, on the unit square unless they say otherwise."""

from collections.abc import Callable

import firedrake
import sympy as sp

import fnlsolve as fnl
from hunting.draws import Draw

Case = tuple[fnl.Problem, firedrake.MeshGeometry]


def _case(r: Draw, F: sp.Expr, rhs: sp.Expr, data: sp.Expr = sp.S.Zero) -> Case:
    return fnl.Problem(F, rhs, data, parameters=r.parameters), r.perturbed_mesh()


def beyond_the_range(r: Draw) -> Case:
    bounded = [sp.atan(r.M.trace()) / 2, sp.tanh(fnl.pucci_plus(r.M, 1, 2)), -sp.exp(-r.M.trace())]
    return _case(r, bounded[r.random.integers(3)], r.coefficient(1.01, 3), r.plane(1))


def too_much_curvature(r: Draw) -> Case:
    """The gradient's image holds at most π of this measure."""
    return _case(r, r.M.det(), r.coefficient(4, 40) * (1 + r.p.dot(r.p)) ** 2)


def too_much_mean_curvature(r: Draw) -> Case:
    """The flux through the boundary is at most its length, 4."""
    q = 1 + r.p.dot(r.p)
    return _case(r, q * r.M.trace() - r.p.dot(r.M * r.p), r.coefficient(5, 20) * q**1.5)


def past_the_fold(r: Draw) -> Case:
    """Bratu's problem has solutions up to 6.81."""
    return _case(r, r.M.trace() + r.coefficient(7.2, 30) * sp.exp(r.u), sp.S.Zero)


def not_real(r: Draw) -> Case:
    F = r.M.det() if r.random.random() < 0.5 else r.M.trace()
    return _case(r, F, sp.sqrt(r.u), r.x.dot(r.x) - r.coefficient(0.5, 5))


def no_constant_fits(r: Draw) -> Case:
    F, rhs = r.M.trace() - sp.exp(r.u), r.size(2)
    return fnl.Problem(F, rhs, boundary=fnl.Neumann(0), parameters=r.parameters), r.perturbed_mesh()


def flat_data_at_a_notch(r: Draw) -> Case:
    return fnl.Problem(r.M.det(), r.size(2), r.plane(1), parameters=r.parameters), r.l_shape()


def concave_data(r: Draw) -> Case:
    """No convex function has boundary values that are concave along a side."""
    return _case(r, r.M.det(), r.size(1), r.coefficient(0.5, 3) * r.x[0] * (1 - r.x[0]))


FAMILIES: list[Callable[[Draw], Case]] = [
    beyond_the_range, too_much_curvature, too_much_mean_curvature, past_the_fold, not_real,
    no_constant_fits, flat_data_at_a_notch, concave_data,
]  # fmt: skip
