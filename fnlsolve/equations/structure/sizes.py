"""The size of an expression's terms: the scale against which the checks judge its value."""

from collections.abc import Mapping
from functools import cache

import sympy as sp

from fnlsolve.equations.controls import Control, Optimum
from fnlsolve.symbolic.nodes import GridValue, IfPositive, NonNegative, Rate
from fnlsolve.symbolic.polynomials import BestControl
from fnlsolve.symbolic.special import SPECIAL
from fnlsolve.symbolic.spectral import Eigenvalue

# Functions whose size is their absolute value plus 1. Near a pole or a jump, a size that grew with
# the slope would excuse any residual.
_WITH_POLES = (
    sp.log, sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch, sp.asin, sp.acos, sp.acosh, sp.atanh,
    sp.acoth, sp.asec, sp.acsc, sp.asech, sp.acsch, sp.atan2, sp.sinc, sp.sign, sp.Heaviside,
)  # fmt: skip

# The share of u / Δt that counts in the size of u_t. The checks allow a small share of a size, so
# this allows for the rounding errors in the difference quotient.
ROUNDING_OF_A_RATE = 1e-7


def term_size(expr: sp.Expr, sizes: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Return what the absolute value of an expression would be if nothing in it cancelled.

    Args:
        expr: The expression.
        sizes: An expression for the size of each symbol that stands for the solution.
    """

    def absolute(node: sp.Expr) -> sp.Expr:
        return sp.Abs(node, evaluate=node.is_Number)

    @cache
    def size(node: sp.Expr) -> sp.Expr:
        if node in sizes:
            return sizes[node]
        if not node.free_symbols & sizes.keys() or isinstance(node, Control | BestControl):
            return absolute(node)
        if node.is_Add or node.is_Mul:
            return node.func(*map(size, node.args))
        if node.is_Pow and not node.exp.free_symbols & sizes.keys():
            growing = sp.Pow(size(node.base), node.exp, evaluate=False)
            return IfPositive(node.exp, growing, absolute(node))
        if node.is_Pow:
            return absolute(node)
        if isinstance(node, (*_WITH_POLES, *SPECIAL)):
            return absolute(node) + 1
        if isinstance(node, sp.Abs | NonNegative | sp.re | sp.im | sp.conjugate):
            return size(node.args[0])
        if isinstance(node, GridValue):
            data, _, *position = node.args
            slopes = [GridValue(data, sp.Integer(i), *position) for i in range(len(position))]
            pairs = zip(slopes, position, strict=True)
            return absolute(node) + sp.Add(*[absolute(slope) * size(at) for slope, at in pairs])
        if isinstance(node, Rate):
            # u − w cancels by design. Only its rounding errors may excuse anything.
            u, shift, _ = node.args
            return absolute(node) + ROUNDING_OF_A_RATE * absolute(shift) * size(u)
        if isinstance(node, Eigenvalue):
            _, *entries = node.args
            return sp.Max(*map(size, entries), evaluate=False)
        if isinstance(node, Optimum):
            return size(node.at_best_controls())
        if isinstance(node, sp.Max | sp.Min):
            # Only the member that is chosen counts.
            result = size(node.args[0])
            for member in node.args[1:]:
                result = IfPositive(absolute(member - node), result, size(member))
            return result
        if isinstance(node, IfPositive):
            test, yes, no = node.args
            return IfPositive(test, size(yes), size(no))
        if isinstance(node, sp.Piecewise):
            return sp.Piecewise(*[(size(arm.expr), arm.cond) for arm in node.args], evaluate=False)
        # What is left is a smooth function of one argument.
        return absolute(node) + absolute(node.fdiff()) * size(node.args[0])

    return size(expr)
