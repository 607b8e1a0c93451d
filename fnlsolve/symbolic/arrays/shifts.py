"""Shift a Hessian by a multiple of the identity until an elliptic operator vanishes.

F(M + sI) grows with s, so on each branch of F there is at most one root. The branch that is wanted
is the one that holds the large definite matrices. So the search starts among those, and goes on by
a damped Newton method that refuses to step over a pole.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fnlsolve.symbolic.variables import packed_identity

# At some points, given by their numbers, and for a shift s at each: F(M + sI) and its derivative by
# s. The value is NaN where F is not defined or not elliptic.
Shifted: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# The search ends when Newton's step is below this share of the size of the shifted Hessian.
ACCURACY = 1e-9
MOST_STEPS = 120


def shifts_to_root(operator: Shifted, hessian: np.ndarray, side: int) -> np.ndarray:
    """At each point, the s with F(M + sI) = 0. Where there is none, one at which F is valid, or 0.

    Args:
        operator: Evaluates F, which must grow with M.
        hessian: The stored entries of M, a row each.
        side: 1 for the branch of the positive definite matrices, and −1 for that of the negative.
    """
    d = {1: 1, 3: 2, 6: 3}[len(hessian)]
    is_diagonal = np.array(packed_identity(d), dtype=bool)
    size = np.abs(hessian).max(axis=0)
    # By Gershgorin's theorem, no eigenvalue of side · M is below this.
    least = (side * hessian[is_diagonal]).min(axis=0) - np.abs(hessian[~is_diagonal]).sum(axis=0)
    start = side * np.where(least > 0, 0, 0.05 * np.where(size > 0, size, 20) - least)
    points, result = np.arange(len(start)), start.copy()
    shift, (value, slope), boldness = start, operator(points, start), np.ones(len(start))
    result[np.isnan(value)] = 0
    for _ in range(MOST_STEPS):
        newton = -value / slope
        is_found = np.abs(newton) <= ACCURACY * np.where(
            size[points] > 0, size[points] + np.abs(shift), np.abs(shift)
        )
        result[points[is_found]] = (shift + newton)[is_found]
        is_open = ~is_found & np.isfinite(newton) & (np.abs(shift) < 1e12 * (size[points] + 1e20))
        if not is_open.any():
            break
        points, shift, value, slope, boldness, newton = (
            array[is_open] for array in (points, shift, value, slope, boldness, newton)
        )
        step = boldness * newton
        new_value, new_slope = operator(points, shift + step)
        # Across a pole the chord is flatter than the tangents at both its ends.
        is_smooth = (new_value - value) / step >= 0.99 * np.minimum(slope, new_slope)
        is_taken = is_smooth & (np.abs(new_value) < np.abs(value)) & (new_slope > 0)
        # Far from the root of an exponential, Newton's steps are too short.
        is_slow = is_taken & (new_value / value > 0.2)
        boldness = np.where(is_slow, 2 * boldness, np.where(is_taken, 1, boldness / 3))
        shift = np.where(is_taken, shift + step, shift)
        value, slope = np.where(is_taken, new_value, value), np.where(is_taken, new_slope, slope)
    return result
