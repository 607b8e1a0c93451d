"""Constants that are solved for with u, and the functionals ``value_at`` and ``integral``."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.printing.printer import Printer

from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Expression, Operand
from fnlsolve.symbolic.calculus import Differentiate, rule
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.nodes import Tabulated
from fnlsolve.symbolic.rewriting import scalar_expression
from fnlsolve.symbolic.variables import PDESymbol, TimeSymbol

# The message for a functional where it has no meaning.
MISPLACED = (
    "integral can stand only in the conditions of unknowns, and value_at only there, in F or in a "
    "boundary condition. Write a symbol c in its place, and give the Problem "
    "unknowns={c: sympy.Eq(c, integral(...))}."
)


class DefaultStart(float):
    """The starting value of an unknown constant for which the user gave none."""


def value_at(expr: Expression, point: ArrayLike | Sequence[Expression]) -> sp.Expr:
    """Return the value of an expression at another point.

    In F or in a boundary condition it reads u, or another unknown of a ``System``, there. Outside
    the mesh, u is the Dirichlet formula of the nearest part if it has one, and else the nearest
    value. In the condition of an unknown constant it can also read p.

    Args:
        expr: A scalar expression in u, x and parameters.
        point: The d coordinates. They may depend on x, t, parameters, controls and the variables
            of a ``sympy.Integral``. In the condition of an unknown constant they are numbers.

    Returns:
        A scalar expression.

    Raises:
        ProblemError: The point is not finite, or expr is not a supported scalar expression or has a
            ``value_at`` or an ``integral`` of its own.

    >>> shifted = fnl.Problem(M.trace() + fnl.value_at(u, [x[0] + 0.1, x[1]]) - u, 1, dirichlet=0)
    >>> lam = sp.Symbol("lam")
    >>> depth = sp.Eq(fnl.value_at(u, [0.5, 0.5]), -1)
    >>> problem = fnl.Problem(M.trace(), lam, dirichlet=0, unknowns={lam: depth})
    """
    return Functional(_integrand("value_at", expr), *_coordinates(point))


def _coordinates(point: object) -> list[sp.Expr]:
    try:
        given = np.array(point, dtype=object).ravel()
        coordinates = [scalar_expression("The point", each) for each in given]
    except ValueError as error:
        raise ProblemError(
            f"The point of value_at must be finite numbers or expressions, not {brief(point)}. "
            f"{error}"
        ) from None
    if not coordinates:
        raise ProblemError("The point of value_at has no coordinates.")
    return [sp.Float(float(each)) if each.is_number else each for each in coordinates]


def integral(expr: Expression) -> sp.Expr:
    """Return the integral of an expression over the domain, for the condition of an unknown.

    Args:
        expr: A scalar expression in p, u, x and parameters.

    Returns:
        An expression that may stand only in a condition of ``Problem(..., unknowns=...)``.

    Raises:
        ProblemError: expr is not a supported scalar expression, or has a ``value_at`` or an
            ``integral`` of its own.

    >>> lam = sp.Symbol("lam")
    >>> problem = fnl.Problem(M.trace() + lam * u, 0, 0, unknowns={lam: fnl.integral(u**2) - 1})
    """
    return Functional(_integrand("integral", expr))


def _integrand(name: str, expr: Expression) -> sp.Expr:
    expr = scalar_expression(f"The expression of {name}", expr)
    if expr.has(Functional):
        raise ProblemError(MISPLACED)
    return expr


class Functional(Tabulated):
    """Functional(expr) is the integral of expr, and Functional(expr, *point) its value there."""

    @property
    def integrand(self) -> sp.Expr:
        """The expression that is integrated, or evaluated at the point."""
        return self.args[0]

    @property
    def coordinates(self) -> tuple[sp.Expr, ...]:
        """The coordinates of the point. An integral has none."""
        return self.args[1:]

    @property
    def point(self) -> tuple[float, ...]:
        """The coordinates, which must be numbers."""
        return tuple(map(float, self.args[1:]))

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        """The symbols that the functional depends on, which exclude the integrand's p, u and x."""
        inside = {s for s in self.integrand.free_symbols if not isinstance(s, PDESymbol)}
        return inside | sp.Tuple(*self.coordinates).free_symbols

    def interpret(self, run: Interpreter) -> Operand:
        """Raise ProblemError, since a functional cannot be evaluated point by point."""
        raise ProblemError(MISPLACED)

    def _sympystr(self, printer: Printer) -> str:
        inner, point = printer._print(self.integrand), self._point_by(printer)
        return f"value_at({inner}, [{point}])" if point else f"integral({inner})"

    def _latex(self, printer: Printer) -> str:
        inner, point = printer._print(self.integrand), self._point_by(printer)
        return rf"\left.{inner}\right|_{{({point})}}" if point else rf"\int {inner}\, dx"

    def _point_by(self, printer: Printer) -> str:
        return ", ".join(
            str(float(each)) if each.is_Float else printer._print(each) for each in self.coordinates
        )


@rule.register(Functional)
def _held_fixed(node: Functional, d: Differentiate) -> sp.Expr:
    """M, p and u at x do not change a value at another point."""
    return sp.S.Zero


def conditions_of(unknowns: object) -> dict[sp.Symbol, sp.Expr]:
    """Check the ``unknowns`` of a Problem, and return for each the expression that must vanish."""
    if not isinstance(unknowns, Mapping):
        raise ProblemError("unknowns must be a dict from SymPy symbols to their conditions.")
    conditions = {}
    for symbol, given in unknowns.items():
        if not isinstance(symbol, sp.Symbol) or isinstance(symbol, PDESymbol | TimeSymbol):
            raise ProblemError(f"An unknown must be a symbol of its own, not {brief(symbol)}.")
        if isinstance(given, bool | sp.logic.boolalg.BooleanAtom):
            raise ProblemError(f"The condition of {symbol} is just {given}. Write sympy.Eq(a, b).")
        given = given.lhs - given.rhs if isinstance(given, sp.Eq) else given
        conditions[symbol] = scalar_expression(f"The condition of {symbol}", given)
        if not conditions[symbol].has(Functional, *unknowns):
            raise ProblemError(
                f"Nothing fixes {symbol}: its condition has no unknown, value_at or integral."
            )
    return conditions
