"""Classify and check the values of parameters.

A value is a number or a field, which varies with x. This layer does not import Firedrake, so its
types are told apart by their attributes: a Function has ``function_space``, a Constant has
``values``, and every UFL expression has ``ufl_shape``.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
import sympy as sp

from fnlsolve.equations.grids.bodies import ConvexBody
from fnlsolve.equations.grids.grid import Grid
from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Coefficient, Expression, Parameters
from fnlsolve.symbolic.nodes import Slot

# What each of SymPy's assumptions says about a value.
_ASSUMPTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "positive": lambda a: a > 0,
    "negative": lambda a: a < 0,
    "nonnegative": lambda a: a >= 0,
    "nonpositive": lambda a: a <= 0,
    "nonzero": lambda a: a != 0,
    "integer": lambda a: a % 1 == 0,
    "even": lambda a: a % 2 == 0,
    "odd": lambda a: a % 2 == 1,
}


def is_field(value: Coefficient) -> bool:
    """Whether the value varies with x."""
    if hasattr(value, "function_space") and not hasattr(value, "values"):
        return value.ufl_element().family() != "Real"
    if hasattr(value, "ufl_shape"):
        return _is_on_a_mesh(value)
    return isinstance(value, Grid | ConvexBody) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def _is_on_a_mesh(expression: Coefficient) -> bool:
    """Whether a UFL expression holds a field, or a geometric quantity such as x."""
    if hasattr(expression, "values"):
        return False
    if hasattr(expression, "function_space"):
        return is_field(expression)
    operands = expression.ufl_operands
    return any(map(_is_on_a_mesh, operands)) if operands else bool(expression.ufl_domains())


def as_data(name: str, value: Coefficient) -> tuple[Expression, dict[sp.Symbol, Coefficient]]:
    """Turn data that were given in place of an expression into a parameter with this name.

    Returns:
        The parameter's symbol, and a dict that gives it the data. For a value that is not data, the
        value itself and an empty dict.
    """
    if not isinstance(value, sp.Basic) and (
        is_field(value) or hasattr(value, "ufl_shape") or hasattr(value, "block_variable")
    ):
        symbol = sp.Dummy(name, real=True)
        return symbol, {symbol: value}
    return value, {}


def checked_value(symbol: sp.Symbol, value: Coefficient) -> Coefficient:
    """Return a parameter's value unchanged, after the checks that need no mesh.

    Raises:
        ProblemError: The value is not scalar, real and finite, breaks an assumption of the symbol,
            or is a number although the symbol is called on a position.
    """
    if getattr(value, "ufl_shape", ()) != ():
        raise ProblemError(f"The parameter {symbol} must be scalar; give each entry a symbol.")
    if isinstance(symbol, Slot) and not is_field(value):
        raise ProblemError(
            f"{symbol} is called on a position, so it must be a Function, a Grid or a NumPy array, "
            f"not {brief(repr(value))}."
        )
    if isinstance(value, Grid):
        require_assumptions(symbol, value.values)
    elif is_field(value) and isinstance(value, np.ndarray):
        require_assumptions(symbol, current_array(symbol, value))
    elif not is_field(value):
        require_assumptions(symbol, np.array(current_number(symbol, value)))
    return value


def fingerprint(exprs: Iterable[sp.Expr], parameters: Parameters) -> tuple[object, ...]:
    """Return a key with which to cache the values of expressions.

    Two keys are equal only if their parameters give the expressions the same values. A parameter
    that can change in place, such as a Function, makes the key differ from every other.
    """
    used = set().union(*map(symbols_of, exprs))
    values = [value for symbol, value in parameters.items() if symbol in used]
    return tuple(value if isinstance(value, float | Grid) else object() for value in values)


@lru_cache(maxsize=256)
def symbols_of(expr: sp.Expr) -> set[sp.Symbol]:
    """Return the free symbols of an expression, from a cache. Do not change the set."""
    return expr.free_symbols


def require_assumptions(symbol: sp.Symbol, values: np.ndarray, role: str = "The parameter") -> None:
    """Raise ProblemError if a value breaks an assumption of its symbol, such as ``positive``.

    SymPy has already simplified F by the assumptions, so such a value would give another equation.
    The message begins with ``role``.
    """
    if broken := broken_assumption(symbol, values):
        raise ProblemError(f"{role} {symbol} {broken}. Make the symbol without that assumption.")


def broken_assumption(symbol: sp.Symbol, values: np.ndarray) -> str | None:
    """How a value breaks an assumption of its symbol, as a clause about that symbol, or None."""
    for name, holds in _ASSUMPTIONS.items():
        if getattr(symbol, f"is_{name}") and not np.all(kept := holds(values)):
            return f"was made as a {name} symbol, but takes the value {values[~kept].flat[0]:g}"
    return None


def current_array(symbol: sp.Symbol, value: np.ndarray) -> np.ndarray:
    """Return a read-only copy of an array parameter. ProblemError unless a Grid could hold it."""
    try:
        return Grid(value, [(0, 1)] * value.ndim).values
    except ProblemError as error:
        raise ProblemError(f"In the parameter {symbol}: {error}") from None


def _with_numbers(value: Coefficient) -> Coefficient:
    """The value, but in a UFL expression each Function in R becomes its number, as float needs."""
    if operands := getattr(value, "ufl_operands", ()):
        return type(value)(*map(_with_numbers, operands))
    return float(value) if hasattr(value, "function_space") and not value.ufl_shape else value


def current_number(symbol: sp.Symbol, value: Coefficient) -> float:
    """Return a constant parameter's present value. ProblemError unless it is real and finite."""
    try:
        number = None if isinstance(value, str | bytes) else float(_with_numbers(value))
    except (TypeError, ValueError):
        number = None
    if number is None:
        raise ProblemError(
            f"The parameter {symbol} must be a real number, a Constant, a Function, a Grid or a "
            f"NumPy array, not {brief(repr(value))}."
        )
    if not math.isfinite(number):
        raise ProblemError(f"The parameter {symbol} is {number}, which is not finite.")
    return number
