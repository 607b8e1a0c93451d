"""Point masses: products of one DiracDelta for each coordinate."""

import sympy as sp
from sympy.printing.printer import Printer

from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Operand
from fnlsolve.symbolic.calculus import Differentiate, rule
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.nodes import Tabulated
from fnlsolve.symbolic.variables import PDESymbol, variables

_HOW = (
    "A point mass is a product of one DiracDelta(x[i] - c) for each coordinate, in the right side."
)


class PointMass(Tabulated):
    """PointMass(*offsets) is the unit mass where every x[i] − cᵢ is zero."""

    @property
    def position(self) -> list[sp.Expr]:
        return [
            axis - offset
            for axis, offset in zip(variables(len(self.args)).x, self.args, strict=True)
        ]

    def as_deltas(self) -> sp.Expr:
        return sp.Mul(*map(sp.DiracDelta, self.args))

    def interpret(self, run: Interpreter) -> Operand:
        raise ProblemError(f"{self} has no value at a point. {_HOW}")

    def _sympystr(self, printer: Printer) -> str:
        return printer._print(self.as_deltas())

    _latex = _sympystr


@rule.register(PointMass)
def _held_fixed(node: PointMass, d: Differentiate) -> sp.Expr:
    return sp.S.Zero


def with_point_masses(expr: object) -> object:
    """Replace the products of DiracDelta in a sum. Anything else is left for others to judge."""
    if not isinstance(expr, sp.Expr) or not expr.has(sp.DiracDelta):
        return expr
    return sp.Add(*map(_term, sp.Add.make_args(sp.expand_mul(expr))))


def _term(term: sp.Expr) -> sp.Expr:
    if not term.has(sp.DiracDelta):
        return term
    weight, product = term.as_independent(sp.DiracDelta, as_Add=False)
    dimensions = {s.dimension for s in product.free_symbols if isinstance(s, PDESymbol)}
    refusal = ProblemError(f"{brief(term)} is not a point mass. {_HOW}")
    if len(dimensions) != 1:
        raise refusal
    x, position = variables(dimensions.pop()).x, {}
    for delta in sp.Mul.make_args(product):
        unknowns = [s for s in delta.free_symbols if isinstance(s, PDESymbol)]
        if not isinstance(delta, sp.DiracDelta) or len(delta.args) > 1 or len(unknowns) != 1:
            raise refusal
        (axis,), slope = unknowns, delta.args[0].diff(unknowns[0])
        if axis not in x or axis in position or slope.has(axis):
            raise refusal
        position[axis], weight = -delta.args[0].subs(axis, 0) / slope, weight / abs(slope)
    if len(position) < len(x):
        raise refusal
    return weight.xreplace(position) * PointMass(*[axis - position[axis] for axis in x])
