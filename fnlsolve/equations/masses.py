"""Point masses: products of one DiracDelta for each coordinate."""

import sympy as sp
from sympy.printing.printer import Printer

from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Operand
from fnlsolve.symbolic.calculus import Differentiate, rule
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.nodes import Tabulated
from fnlsolve.symbolic.rewriting import require_shallow
from fnlsolve.symbolic.variables import PDESymbol, variables

_HOW_TO_WRITE_ONE = (
    "A point mass is a product of one DiracDelta(x[i] - c) for each coordinate, in the right side."
)


class PointMass(Tabulated):
    """PointMass(*offsets) is the unit mass where every x[i] − cᵢ is zero."""

    @property
    def position(self) -> list[sp.Expr]:
        """The coordinates cᵢ of the mass."""
        return [
            axis - offset
            for axis, offset in zip(variables(len(self.args)).x, self.args, strict=True)
        ]

    def as_deltas(self) -> sp.Expr:
        """Return the mass as users write it, a product of DiracDelta."""
        return sp.Mul(*map(sp.DiracDelta, self.args))

    def interpret(self, run: Interpreter) -> Operand:
        """Raise ProblemError, since a point mass has no value at a point."""
        raise ProblemError(f"{self} has no value at a point. {_HOW_TO_WRITE_ONE}")

    def _sympystr(self, printer: Printer) -> str:
        return printer._print(self.as_deltas())

    _latex = _sympystr


@rule.register(PointMass)
def _held_fixed(node: PointMass, d: Differentiate) -> sp.Expr:
    return sp.S.Zero


def with_point_masses(expr: object) -> object:
    """Replace each product of DiracDelta in a sum by a PointMass.

    A value that is not an expression is returned as it is, for ``scalar_expression`` to judge.

    Raises:
        ProblemError: A term has a DiracDelta but is not a point mass.
    """
    require_shallow(expr)
    if not isinstance(expr, sp.Expr) or not expr.has(sp.DiracDelta):
        return expr
    return sp.Add(*map(_term, sp.Add.make_args(sp.expand_mul(expr))))


def _term(term: sp.Expr) -> sp.Expr:
    """Write one term as a weight times a PointMass, if it has a DiracDelta."""
    if not term.has(sp.DiracDelta):
        return term
    weight, product = term.as_independent(sp.DiracDelta, as_Add=False)
    dimensions = {s.dimension for s in product.free_symbols if isinstance(s, PDESymbol)}
    refusal = ProblemError(f"{brief(term)} is not a point mass. {_HOW_TO_WRITE_ONE}")
    if len(dimensions) != 1:
        raise refusal
    x = variables(dimensions.pop()).x
    position = {}
    for delta in sp.Mul.make_args(product):
        symbols = [s for s in delta.free_symbols if isinstance(s, PDESymbol)]
        if not isinstance(delta, sp.DiracDelta) or len(delta.args) > 1 or len(symbols) != 1:
            raise refusal
        (axis,), (argument,) = symbols, delta.args
        slope = argument.diff(axis)
        if axis not in x or axis in position or slope.has(axis):
            raise refusal
        # δ(a x + b) = δ(x + b / a) / |a|.
        position[axis] = -argument.subs(axis, 0) / slope
        weight = weight / abs(slope)
    if len(position) < len(x):
        raise refusal
    return weight.xreplace(position) * PointMass(*[axis - position[axis] for axis in x])
