"""Operators of every usual kind, with smooth exact solutions."""

from collections.abc import Callable

import sympy as sp

import fnlsolve as fnl
from hunting.draws import Draw

Equation = tuple[sp.Expr, sp.Expr]  # The operator and the exact solution.


def monge_ampere(r: Draw) -> Equation:
    return r.M.det(), r.on_either_branch()


def shifted_monge_ampere(r: Draw) -> Equation:
    shift = r.coefficient(0, 1) * (1 + r.x[0]) * sp.eye(2) + r.coefficient(0, 0.05) * r.p * r.p.T
    return (r.M + shift).det(), r.convex_function()


def gauss_curvature(r: Draw) -> Equation:
    return r.M.det() / (1 + r.p.dot(r.p)) ** 2, r.convex_function() / 8


def sigma2(r: Draw) -> Equation:
    return (r.M.trace() ** 2 - (r.M * r.M).trace()) / 2, r.on_either_branch()


def pucci(r: Draw) -> Equation:
    extremal = fnl.pucci_plus if r.random.random() < 0.5 else fnl.pucci_minus
    return extremal(r.M, 1, r.coefficient(1, 6)), r.any_function()


def bellman(r: Draw) -> Equation:
    return sp.Max(*[r.linear_operator() for _ in range(3)], evaluate=False), r.any_function()


def isaacs(r: Draw) -> Equation:
    pairs = [sp.Max(r.linear_operator(), r.linear_operator(), evaluate=False) for _ in range(2)]
    return sp.Min(*pairs, evaluate=False), r.any_function()


def controlled(r: Draw) -> Equation:
    angle = sp.Symbol("angle")
    direction = sp.Matrix([sp.cos(angle), sp.sin(angle)])
    payoff = r.M.trace() + r.coefficient(0.5, 4) * direction.dot(r.M * direction)
    payoff += r.coefficient(-1, 1) * direction.dot(r.p) - r.coefficient(0, 1) * angle**2
    return (fnl.sup if r.random.random() < 0.5 else fnl.inf)(
        payoff, (angle, -1, 2)
    ), r.any_function()


def special_lagrangian(r: Draw) -> Equation:
    return sum(sp.atan(value) for value in fnl.eigenvalues(r.M)), r.convex_function() / 2


def discontinuous(r: Draw) -> Equation:
    side = sp.sign(r.plane(1) + r.random.uniform(-0.2, 0.2))
    F = 2 * r.M.trace() + side * (
        r.coefficient(-2, 2) * r.M[0, 1] + r.coefficient(-1, 1) * r.M[0, 0]
    )
    return F, r.any_function()


FAMILIES: list[tuple[Callable[[Draw], Equation], int]] = [
    (monge_ampere, 2), (pucci, 2), (bellman, 2), (isaacs, 2), (controlled, 2), (discontinuous, 2),
    (shifted_monge_ampere, 2), (gauss_curvature, 2), (special_lagrangian, 2),
    (monge_ampere, 3), (sigma2, 3), (pucci, 3),
]  # fmt: skip
