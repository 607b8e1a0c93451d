"""Shift a Hessian by a multiple of the identity until an elliptic operator vanishes.

F(M + sI) grows with s, so on each branch of F there is at most one root. The branch that is wanted
is the one that holds the large definite matrices. So the search starts among those, and goes on by
a damped Newton method that refuses to step over a pole.
"""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np
import sympy as sp

from fnlsolve.symbolic.arrays.native import evaluate_natively
from fnlsolve.symbolic.spectral import eigenvalues
from fnlsolve.symbolic.variables import pack, packed_identity, variables

# At some points, given by their numbers, and for a shift s at each: F(M + sI) and its derivative by
# s. The value is NaN where F is not defined or not elliptic.
Shifted: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# The search ends when Newton's step is below this share of the size of the shifted Hessian.
ACCURACY = 1e-9
MOST_STEPS = 120
# It is given up when the steps have been damped to less than this share of Newton's, or when one
# that is longer than Newton's changes F by less than this share.
LEAST_DAMPING, LEVEL = 1e-30, 1e-3
# The edge of a branch is kept at a distance of this share of the Hessian, for fear of rounding.
MARGIN = 1e-6
# A diffusion matrix may have a negative eigenvalue of this share of its trace, from rounding.
INDEFINITE = 1e-8


def into_cone(hessian: np.ndarray, side: float) -> np.ndarray:
    """At each point, an s for which side · (M + sI) is positive definite: 0 if M clearly is."""
    is_diagonal = np.array(packed_identity({1: 1, 3: 2, 6: 3}[len(hessian)]), dtype=bool)
    size = np.abs(hessian).max(axis=0)
    # By Gershgorin's theorem, no eigenvalue of side · M is below this.
    least = (side * hessian[is_diagonal]).min(axis=0) - np.abs(hessian[~is_diagonal]).sum(axis=0)
    return side * np.where(least > MARGIN * size, 0, np.where(size > 0, 0.05 * size, 1) - least)


def shifts_to_root(
    operator: Shifted,
    hessian: np.ndarray,
    side: int,
    known: np.ndarray | None = None,
    poles: tuple[float, float] = (-np.inf, np.inf),
) -> np.ndarray:
    """At each point, the s with F(M + sI) = 0.

    Without a root, it is the search's start if F is valid at M itself. Otherwise it is the s that
    came closest, at the edge of the branch, or 0 if F is valid at no start.

    Args:
        operator: Evaluates F, which must grow with M.
        hessian: The stored entries of M, a row each.
        side: 1 for the branch of the positive definite matrices, and −1 for that of the negative.
        known: At each point a shift that is known to lie on that branch, or NaN.
        poles: The eigenvalues just inside any poles that are known to bound the branch. If there
            are two, the search starts with the spectrum centred between them.
    """
    size, points = np.abs(hessian).max(axis=0), np.arange(hessian.shape[1])
    shift = into_cone(hessian, side)
    if known is not None:
        shift = side * np.fmin(side * shift, side * known)
    (low, high), least, greatest = poles, *_eigenvalue_range(hessian)
    if np.isfinite(high - low):
        shift = (low + high - least - greatest) / 2
    # A step that would take the spectrum past a pole first stops short of it. So does one that
    # would leave the cone, at whose edge a pole such as that of 1 / λ² would not show from beyond.
    edge = side * MARGIN * size - (least if side > 0 else greatest)
    stops = [edge, *(stop for stop in (low - least, high - greatest) if np.isfinite(stop).any())]
    value, slope = operator(points, shift)
    # F may be valid only near M, or only on the other side.
    for other in (np.zeros(len(points)), into_cone(hessian, -side)):
        if len(invalid := np.flatnonzero(np.isnan(value))):
            shift[invalid] = other[invalid]
            value[invalid], slope[invalid] = operator(invalid, other[invalid])
    result, damping = np.where(np.isnan(value), 0, shift), np.ones(len(points))
    is_level, closest = np.zeros(len(points), dtype=bool), result.copy()
    for _ in range(MOST_STEPS):
        newton = -value / slope
        is_found = np.abs(newton) <= ACCURACY * (size[points] + np.abs(shift))
        # Where F is infinitely steep at the edge of its branch, the steps are short without a root.
        is_found &= (damping == 1) | (value == 0)
        closest[points] = np.where(is_found | np.isnan(value), np.nan, shift)
        result[points[is_found]] = (shift + newton)[is_found]
        is_open = ~is_found & np.isfinite(newton) & (damping > LEAST_DAMPING) & ~is_level
        if not is_open.any():
            break
        points, shift, value, slope, damping, newton = (
            array[is_open] for array in (points, shift, value, slope, damping, newton)
        )
        step = _cut_short(damping * newton, [stop[points] - shift for stop in stops], size[points])
        is_cut = step != damping * newton
        damping = np.where(is_cut, step / newton, damping)
        new_value, new_slope = operator(points, shift + step)
        # Across a pole the chord is flatter than the tangents at both its ends.
        is_smooth = (new_value - value) / step >= 0.99 * np.minimum(slope, new_slope)
        is_taken = is_smooth & (np.abs(new_value) < np.abs(value)) & (new_slope > 0)
        is_taken &= ~is_cut | (new_value * value > 0)
        # A bounded F levels off, and then has no root further on.
        is_level = is_smooth & (damping > 1) & (np.abs(new_value - value) < LEVEL * np.abs(value))
        is_level |= np.abs(new_value - value) <= 1e-14 * np.abs(value)
        is_level &= ~is_cut
        # Far from the root of an exponential, Newton's steps are too short.
        is_slow = is_taken & ~is_cut & (new_value / value > 0.2)
        damping = np.where(is_slow, 2 * damping, np.where(is_taken, 1, damping / 3))
        shift = np.where(is_taken, shift + step, shift)
        value, slope = np.where(is_taken, new_value, value), np.where(is_taken, new_slope, slope)
    if len(rootless := np.flatnonzero(np.isfinite(closest))):
        outside = rootless[np.isnan(operator(rootless, np.zeros(len(rootless)))[0])]
        result[outside] = closest[outside] + side * MARGIN * size[outside]
    return result


def _cut_short(step: np.ndarray, to_stops: list[np.ndarray], size: np.ndarray) -> np.ndarray:
    """Each step, ended at the first stop on its way. A stop that it starts from does not count."""
    for way in to_stops:
        is_on_the_way = (way / step > 0) & (way / step < 1) & (np.abs(way) > MARGIN * size / 2)
        step = np.where(is_on_the_way, way, step)
    return step


def _eigenvalue_range(hessian: np.ndarray) -> np.ndarray:
    """The least and the greatest eigenvalue at each point, from the stored entries of M."""
    M = variables({1: 1, 3: 2, 6: 3}[len(hessian)]).M
    values, count = dict(zip(pack(M), hessian, strict=True)), hessian.shape[1]
    return evaluate_natively(_extreme_eigenvalues(M.rows), values, count)[:, :count]


@cache
def _extreme_eigenvalues(d: int) -> list[sp.Expr]:
    values = eigenvalues(variables(d).M)
    return [values[0], values[-1]]


def is_semidefinite(slopes: np.ndarray) -> np.ndarray:
    """Sylvester's test of F′, from the derivatives of F by the stored entries of M, a row each."""
    if len(slopes) == 1:
        return slopes[0] >= 0
    if len(slopes) == 3:
        a, twice_b, c = slopes
        return (a + c >= 0) & (4 * a * c - twice_b**2 >= -4 * INDEFINITE * (a + c) ** 2)
    trace = slopes[0] + slopes[3] + slopes[5]
    a, b, c, d, e, f = slopes / (np.abs(trace) + 1e-300)
    a, d, f, b, c, e = a + INDEFINITE, d + INDEFINITE, f + INDEFINITE, b / 2, c / 2, e / 2
    # Elimination keeps the digits that the determinant of a matrix of rank one would lose.
    d, e, f = d - b * b / a, e - b * c / a, f - c * c / a
    return (a > 0) & (d > 0) & (f - e * e / d > 0)
