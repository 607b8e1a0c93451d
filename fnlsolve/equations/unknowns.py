"""Constants that are solved for with u, and the functionals that their conditions are made of."""

from collections.abc import Mapping

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.printing.printer import Printer

from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Expression, Operand
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.nodes import Tabulated
from fnlsolve.symbolic.rewriting import scalar_expression
from fnlsolve.symbolic.variables import PDESymbol, TimeSymbol

# The message for a functional anywhere but in the condition of an unknown.
ONLY_IN_CONDITIONS = (
    "value_at and integral can stand only in the conditions of unknowns. Write a symbol c in "
    "their place, and give the Problem unknowns={c: sympy.Eq(c, integral(...))}."
)


class DefaultStart(float):
    """The starting value of an unknown constant for which the user gave none."""


def value_at(expr: Expression, point: ArrayLike) -> sp.Expr:
    """Return an expression in p, u and x at one point, for the condition of an unknown.

    Args:
        expr: A scalar expression in p, u, x and parameters.
        point: The d coordinates of the point, as numbers.

    Returns:
        An expression that may stand only in a condition of ``Problem(..., unknowns=...)``.

    Raises:
        ProblemError: The point is not finite numbers, or expr is not a supported scalar expression
            or has a ``value_at`` or an ``integral`` of its own.

    >>> lam = sp.Symbol("lam")
    >>> depth = sp.Eq(fnl.value_at(u, [0.5, 0.5]), -1)
    >>> problem = fnl.Problem(M.trace(), lam, dirichlet=0, unknowns={lam: depth})
    """
    try:
        coordinates = np.array(point, dtype=float).ravel()
    except (TypeError, ValueError):
        coordinates = np.array([np.nan])
    if not np.isfinite(coordinates).all():
        raise ProblemError(f"The point of value_at must be finite numbers, not {brief(point)}.")
    return Functional(_integrand("value_at", expr), *map(sp.Float, coordinates))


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
        raise ProblemError(ONLY_IN_CONDITIONS)
    return expr


class Functional(Tabulated):
    """Functional(expr) is the integral of expr, and Functional(expr, *point) its value there."""

    @property
    def integrand(self) -> sp.Expr:
        """The expression that is integrated, or evaluated at the point."""
        return self.args[0]

    @property
    def point(self) -> tuple[float, ...]:
        """The coordinates of the point. An integral has none."""
        return tuple(map(float, self.args[1:]))

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        """The symbols that the functional depends on, which exclude p, u and x."""
        return {s for s in self.integrand.free_symbols if not isinstance(s, PDESymbol)}

    def interpret(self, run: Interpreter) -> Operand:
        """Raise ProblemError, since a functional cannot be evaluated point by point."""
        raise ProblemError(ONLY_IN_CONDITIONS)

    def _sympystr(self, printer: Printer) -> str:
        inner = printer._print(self.integrand)
        return f"value_at({inner}, {list(self.point)})" if self.point else f"integral({inner})"

    def _latex(self, printer: Printer) -> str:
        inner = printer._print(self.integrand)
        return rf"\left.{inner}\right|_{{{self.point}}}" if self.point else rf"\int {inner}\, dx"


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
