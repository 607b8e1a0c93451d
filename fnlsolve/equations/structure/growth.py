"""Recognise the operators that are defined for every Hessian, and grow linearly with it.

These are the linear ones, Pucci's, and any maxima and minima of them. They have no poles and no
other branches, so Newton's method needs no help with them.
"""

from functools import cache

import sympy as sp

from fnlsolve.equations.controls import Optimum
from fnlsolve.symbolic.nodes import IfPositive
from fnlsolve.symbolic.spectral import Eigenvalue
from fnlsolve.symbolic.variables import variables


def grows_linearly(operator: sp.Expr, d: int) -> bool:
    """Whether the operator is built from M by steps that keep it finite, and of degree 0 or 1."""
    entries = variables(d).M

    @cache
    def degree(node: sp.Expr) -> float:
        if not node.has(*entries):
            return 0
        if node.is_Symbol:
            return 1
        if node.is_Mul:
            return sum(map(degree, node.args))
        if node.is_Pow and node.exp.is_number and node.exp > 0:
            is_defined = node.exp.is_integer or node.base.is_nonnegative
            return degree(node.base) * float(node.exp) if is_defined else float("inf")
        return max(map(degree, _parts(node)), default=float("inf"))

    return degree(operator) in (0, 1)


def _parts(node: sp.Expr) -> list[sp.Expr]:
    """The expressions that a node grows as the greatest of, or none if it is of another kind."""
    if isinstance(node, sp.Add | sp.Max | sp.Min | sp.Abs | Eigenvalue):
        return list(node.args)
    if isinstance(node, IfPositive):
        return list(node.args[1:])
    if isinstance(node, sp.Piecewise):
        return [arm.expr for arm in node.args]
    return [node.objective] if isinstance(node, Optimum) else []
