"""Find a root of an expression in one symbol t, at each of many points.

The size of the root is not known, so the method is bisection on log |t|, with one secant step at
the end.
"""

from collections.abc import Callable

import numpy as np
import sympy as sp

from fnlsolve.symbolic.aliases import Numbers, Values
from fnlsolve.symbolic.arrays.numeric import Selection, evaluate, restrict

# The search covers |t| from exp(−70) to exp(70), whose powers do not yet overflow.
LOG_RANGE = 70.0
# The step in log |t| of the scan that serves expressions that are not monotone or partly undefined.
SCAN_STEP = 0.5
# Bisection ends when its interval of log |t| is no longer than this.
FINAL_WIDTH = 0.1

# The value of the expression at each point, as a function of t or of log |t|.
Operator = Callable[[Numbers], np.ndarray]
# Finds intervals of log |t| across which the sign changes. It returns each point's lower end, which
# is NaN where there is no such interval, and the length that the intervals share.
Bracket = Callable[[Operator], tuple[np.ndarray, float]]


def pointwise_roots(expr: sp.Expr, symbol: sp.Symbol, values: Values, side: int) -> np.ndarray:
    """Solve expr = 0 for one symbol, at each point.

    Args:
        expr: The expression.
        symbol: The symbol to solve for.
        values: The values of the other symbols.
        side: The sign of the roots that are looked for first, 1 or −1.

    Returns:
        An approximate root near 0 at each point, or NaN where none was found.
    """

    def operator_at(points: Selection) -> Operator:
        here = restrict(values, points)
        return lambda t: evaluate([expr], here | {symbol: t})[0]

    # A root that is smaller than exp(−LOG_RANGE) counts as 0.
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
    """The root with the sign ``side`` at each point, by bisection. NaN where that finds none."""

    def at(log_t: Numbers) -> np.ndarray:
        return operator(side * np.exp(log_t))

    low, width = bracket(at)
    is_bracketed = np.isfinite(low)
    if not is_bracketed.any():
        return low
    sign = np.sign(at(low))
    while width > FINAL_WIDTH:
        width /= 2
        low = low + width * (at(low + width) * sign > 0)
    near, far, at_near, at_far = np.exp(low), np.exp(low + width), at(low), at(low + width)
    t = side * (near + (far - near) * at_near / (at_near - at_far))
    # The sign changes at a pole too, but the value is not small there.
    is_root = np.abs(operator(t)) <= np.maximum(np.abs(at_near), np.abs(at_far))
    return np.where(is_bracketed & is_root, t, np.nan)


def _whole_range(at: Operator) -> tuple[np.ndarray, float]:
    """Bracket by the whole range: cheap, and enough for a monotone expression defined for all t."""
    changes = np.sign(at(-LOG_RANGE)) * np.sign(at(LOG_RANGE)) <= 0
    return np.where(changes, -LOG_RANGE, np.nan), 2 * LOG_RANGE


def _first_change(at: Operator) -> tuple[np.ndarray, float]:
    """Bracket by the first of many short intervals across which the expression changes sign."""
    before = np.sign(at(-LOG_RANGE))
    low = np.full(len(before), np.nan)
    for start in np.arange(-LOG_RANGE, LOG_RANGE, SCAN_STEP):
        after = np.sign(at(start + SCAN_STEP))
        low[np.isnan(low) & (before * after <= 0)] = start
        before = after
    return low, SCAN_STEP
