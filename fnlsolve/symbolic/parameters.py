"""What a parameter may stand for. Firedrake's types are told apart by their attributes."""

import math

import numpy as np
import sympy as sp

from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import (
    Density,
)
from fnlsolve.symbolic.grid import Grid


def is_field(value: Density) -> bool:
    """Whether the value varies with x."""
    if hasattr(value, "function_space") and not hasattr(value, "values"):
        return value.ufl_element().family() != "Real"
    return isinstance(value, Grid) or (isinstance(value, np.ndarray) and value.ndim > 0)


def checked_value(symbol: sp.Symbol, value: Density) -> Density:
    if getattr(value, "ufl_shape", ()) != ():
        raise ProblemError(f"The parameter {symbol} must be scalar; give each entry a symbol.")
    if isinstance(value, np.ndarray) and value.ndim:
        try:
            return Grid(value, [(0, 1)] * value.ndim).values
        except ProblemError as error:
            raise ProblemError(f"In the parameter {symbol}: {error}") from None
    if not is_field(value):
        current_number(symbol, value)
    return value


def current_number(symbol: sp.Symbol, value: Density) -> float:
    try:
        number = None if isinstance(value, str | bytes) else float(value)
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


def snapshot(symbol: sp.Symbol, value: Density) -> Density:
    """The value as it is now, which later changes to a Constant or a Function leave alone."""
    if not is_field(value):
        return current_number(symbol, value)
    return value.copy(deepcopy=True) if hasattr(value, "function_space") else value
