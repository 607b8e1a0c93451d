"""Problems with known solutions that are hard to find or to resolve.

Each states its own right side and boundary data, so nothing comes from ``exact=``.
"""

from collections.abc import Callable
from typing import NamedTuple

import firedrake
import sympy as sp

import fnlsolve as fnl
from hunting.draws import Draw


class Case(NamedTuple):
    problem: fnl.Problem
    mesh: firedrake.MeshGeometry
    exact: sp.Expr
    guess: sp.Expr | None = None


def _case(r: Draw, F: sp.Expr, exact: sp.Expr, mesh: firedrake.MeshGeometry | None = None) -> Case:
    rhs = fnl.Problem(F, exact=exact, parameters=r.parameters).rhs
    problem = fnl.Problem(F, rhs, exact, branch=r.branch, parameters=r.parameters)
    return Case(problem, mesh or r.perturbed_mesh(), exact)


def _some_operator(r: Draw) -> sp.Expr:
    return fnl.pucci_plus(r.M, 1, r.coefficient(1, 4)) if r.random.random() < 0.5 else r.M.trace()


def pole(r: Draw) -> Case:
    low, high = fnl.eigenvalues(r.M)
    operators = [
        -1 / low - 1 / high,
        r.M.det() / r.M.trace(),
        -(1 + r.p.dot(r.p)) / r.M.trace() - r.u,
    ]
    return _case(r, operators[r.random.integers(3)], r.convex_function())


def root(r: Draw) -> Case:
    low, high = fnl.eigenvalues(r.M)
    operators = [
        sp.sqrt(low) + sp.sqrt(high),
        sp.log(low) + 2 * sp.log(high),
        sp.sqrt(r.M.det()) - r.u,
    ]
    return _case(r, operators[r.random.integers(3)], r.convex_function())


def large_lower_order(r: Draw) -> Case:
    drift = r.size(3) * (r.coefficient(-1, 1) * r.p[0] + r.coefficient(-1, 1) * r.p[1])
    return _case(r, _some_operator(r) + drift - r.size(5) * r.u, r.any_function())


def near_resonance(r: Draw) -> Case:
    return _case(r, r.M.trace() + r.coefficient(15, 900) * r.u, r.any_function())


def layer(r: Draw) -> Case:
    width = 10 ** r.random.uniform(-2.5, -0.5)
    across = r.x[0] - 1 if r.random.random() < 0.5 else r.x[0] + r.x[1] / 3 - 0.7
    profile = sp.exp(across / width) if across == r.x[0] - 1 else sp.tanh(across / width)
    return _case(r, _some_operator(r), profile * (1 + r.x[1]))


def convection_layer(r: Draw) -> Case:
    """The layer comes from the equation; no datum shows it."""
    width = 10 ** r.random.uniform(-3, -0.5)
    viscosity, exact = r.coefficient(width, width), sp.exp((r.x[0] - 1) / width)
    sides = {(3, 4): fnl.Neumann(0)}
    F, ends = viscosity * r.M.trace() - r.p[0], {(1, 2): exact}
    return Case(
        fnl.Problem(F, 0, ends, boundary=sides, parameters=r.parameters), r.perturbed_mesh(), exact
    )


def reentrant_corner(r: Draw) -> Case:
    angle = sp.atan2(r.x[0] + r.x[1], r.x[1] - r.x[0])
    exact = r.x.dot(r.x) ** sp.Rational(1, 3) * sp.cos(2 * angle / 3)
    return Case(fnl.Problem(r.M.trace(), 0, exact), r.l_shape(), exact)


def convex_on_a_notched_domain(r: Draw) -> Case:
    return _case(r, r.M.det(), r.on_either_branch(), r.l_shape())


def cusp(r: Draw) -> Case:
    centre = sp.Matrix(r.random.uniform(0.2, 0.8, 2))
    exact = (r.x - centre).dot(r.x - centre) ** r.random.uniform(0.55, 0.95)
    return _case(r, r.M.det() if r.random.random() < 0.5 else _some_operator(r), exact)


def bad_guess(r: Draw) -> Case:
    operators = [r.M.det(), _some_operator(r), r.M.det() / (1 + r.p.dot(r.p)), r.M.trace() - r.u**3]
    case = _case(r, operators[r.random.integers(4)], r.convex_function())
    size = r.random.choice([-1, 1]) * 10 ** r.random.uniform(-3, 30)
    return case._replace(
        guess=size * (r.any_function() if r.random.random() < 0.5 else r.x.dot(r.x))
    )


FAMILIES: list[Callable[[Draw], Case]] = [
    pole, root, large_lower_order, near_resonance, layer, convection_layer, reentrant_corner,
    convex_on_a_notched_domain, cusp, bad_guess,
]  # fmt: skip
