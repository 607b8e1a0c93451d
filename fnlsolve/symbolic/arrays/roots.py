"""A root of an expression in one symbol, at each of many points."""

from collections.abc import Callable

import numpy as np
import sympy as sp

from fnlsolve.symbolic.aliases import Numbers, Values
from fnlsolve.symbolic.arrays.numeric import Selection, evaluate, restrict

# The search covers |t| from exp(−70) to exp(70), whose powers do not yet overflow.
LOG_RANGE = 70.0


# Where the expression is not monotone, or is partly undefined, log |t| is scanned in such steps.
SCAN_STEP = 0.5


Operator = Callable[[Numbers], np.ndarray]


# Gives each point's lower end for log |t|, or NaN, and the length of the intervals.
Bracket = Callable[[Operator], tuple[np.ndarray, float]]


def pointwise_roots(expr: sp.Expr, symbol: sp.Symbol, values: Values, side: int) -> np.ndarray:
    """At each point a root near 0, on this side if there is one; NaN where there is none."""

    def operator_at(points: Selection) -> Operator:
        here = restrict(values, points)
        return lambda t: evaluate([expr], here | {symbol: t})[0]

    # A root below that range counts as 0.
    left, middle, right = map(operator_at(slice(None)), np.exp(-LOG_RANGE) * np.array([-1, 0, 1]))
    is_crossed = (np.sign(left) == -np.sign(right)) & np.isfinite(middle)
    t = np.where((middle == 0) | is_crossed, 0, np.nan)
    for bracket in (_whole_range, _first_change):
        for sign in (side, -side):
            missing = np.flatnonzero(np.isnan(t))
            if len(missing):
                t[missing] = _root(operator_at(missing), sign, bracket)
    return t


def _root(operator: Operator, side: int, bracket: Bracket) -> np.ndarray:
    """By bisection on log |t|, with t on one side of 0. NaN where that finds none."""

    def at(log_t: Numbers) -> np.ndarray:
        return operator(side * np.exp(log_t))

    low, width = bracket(at)
    found = np.isfinite(low)
    if not found.any():
        return low
    sign = np.sign(at(low))
    while width > 0.1:
        width /= 2
        low = low + width * (at(low + width) * sign > 0)
    near, far, at_near, at_far = np.exp(low), np.exp(low + width), at(low), at(low + width)
    t = side * (near + (far - near) * at_near / (at_near - at_far))
    # The sign changes at a pole too, but the value is not small there.
    is_root = np.abs(operator(t)) <= np.maximum(np.abs(at_near), np.abs(at_far))
    return np.where(found & is_root, t, np.nan)


def _whole_range(at: Operator) -> tuple[np.ndarray, float]:
    """Enough for an expression that is monotone and defined for all t, and cheap."""
    changes = np.sign(at(-LOG_RANGE)) * np.sign(at(LOG_RANGE)) <= 0
    return np.where(changes, -LOG_RANGE, np.nan), 2 * LOG_RANGE


def _first_change(at: Operator) -> tuple[np.ndarray, float]:
    """The first of many short intervals across which the expression changes its sign."""
    before = np.sign(at(-LOG_RANGE))
    low = np.full(len(before), np.nan)
    for start in np.arange(-LOG_RANGE, LOG_RANGE, SCAN_STEP):
        after = np.sign(at(start + SCAN_STEP))
        low[np.isnan(low) & (before * after <= 0)] = start
        before = after
    return low, SCAN_STEP
