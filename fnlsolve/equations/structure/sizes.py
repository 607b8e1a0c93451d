"""The size of an expression's terms, against which its value is small or not."""

from collections.abc import Mapping
from functools import cache

import sympy as sp

from fnlsolve.equations.controls import Control, Optimum
from fnlsolve.symbolic.nodes import GridValue, IfPositive, NonNegative, Rate
from fnlsolve.symbolic.polynomials import BestControl
from fnlsolve.symbolic.special import SPECIAL
from fnlsolve.symbolic.spectral import Eigenvalue

# Near a pole a huge slope would excuse any value, so these count only their own size, plus 1.
_WITH_POLES = (
    sp.log, sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch, sp.asin, sp.acos, sp.acosh, sp.atanh,
    sp.acoth, sp.asec, sp.acsc, sp.asech, sp.acsch, sp.atan2, sp.sinc, sp.sign, sp.Heaviside,
)  # fmt: skip


# Verification allows a small share of a size, so this share of u / Δt allows its rounding errors.
ROUNDING_OF_A_RATE = 1e-7


def term_size(expr: sp.Expr, sizes: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """What expr would be if nothing in it cancelled, given the sizes of the unknowns."""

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
        if node.is_Pow or isinstance(node, (*_WITH_POLES, *SPECIAL)):
            return absolute(node) + (0 if node.is_Pow else 1)
        if isinstance(node, sp.Abs | NonNegative | sp.re | sp.im | sp.conjugate):
            return size(node.args[0])
        if isinstance(node, GridValue):
            data, _, *position = node.args
            slopes = [GridValue(data, sp.Integer(i), *position) for i in range(len(position))]
            pairs = zip(slopes, position, strict=True)
            return absolute(node) + sp.Add(*[absolute(slope) * size(at) for slope, at in pairs])
        if isinstance(node, Rate):
            # u − w cancels by design. Only its rounding errors may excuse anything.
            return absolute(node) + ROUNDING_OF_A_RATE * absolute(node.args[1]) * size(node.args[0])
        if isinstance(node, Eigenvalue):
            return sp.Max(*map(size, node.args[1:]), evaluate=False)
        if isinstance(node, Optimum):
            return size(node.at_best_controls())
        if isinstance(node, sp.Max | sp.Min):
            # Only the member that is chosen counts.
            result = size(node.args[0])
            for member in node.args[1:]:
                result = IfPositive(absolute(member - node), result, size(member))
            return result
        if isinstance(node, IfPositive):
            return IfPositive(node.args[0], size(node.args[1]), size(node.args[2]))
        if isinstance(node, sp.Piecewise):
            return sp.Piecewise(*[(size(arm.expr), arm.cond) for arm in node.args], evaluate=False)
        return absolute(node) + absolute(node.fdiff()) * size(node.args[0])

    return size(expr)
