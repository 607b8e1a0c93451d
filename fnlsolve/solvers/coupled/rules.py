"""Quadrature rules for an integrand that is known only up to the values of u in it.

A *weight* stands in for the size of the integrand, as the density of the jumps does. The
rule is composite Gauss, on panels that cover the weight's support and resolve the weight.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fnlsolve.errors import ProblemError

# The weight, from an array of values for each variable.
Weight = Callable[[Sequence[np.ndarray]], np.ndarray]

GAUSS_POINTS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
# By the number of variables, at how many values of each the weight's support is looked for.
SCANNED = {1: 20_000, 2: 1_000, 3: 120}
# On an infinite interval, the scan reaches from 1 / REACH to REACH.
REACH = 1e9
# This share of the weight's mass may be left out at each end.
TAIL = 1e-11
# No panel is halved more often than this.
MOST_HALVINGS = 40
# An integral does not converge if the last of those halvings still changes it by this share.
DIVERGENT = 1e-4


class Unbounded(ProblemError):
    """The weight does not decay on an infinite interval."""


class Rule(NamedTuple):
    """The points of a rule, as an array for each variable, and their weights."""

    points: list[np.ndarray]
    weights: np.ndarray


def product(rules: Sequence[Rule]) -> Rule:
    """The tensor product of rules in one variable each."""
    points = np.meshgrid(*(rule.points[0] for rule in rules), indexing="ij")
    weights = np.meshgrid(*(rule.weights for rule in rules), indexing="ij")
    return Rule([axis.ravel() for axis in points], np.prod(weights, axis=0).ravel())


def rule_for(
    weight: Weight, limits: Sequence[tuple[float, float]], panels: int, tolerance: float
) -> Rule:
    """A rule over a box, with at least so many panels along each axis.

    A panel is halved while that changes its mass by more than ``tolerance`` times the whole.

    Raises:
        ProblemError: The integral of the weight does not converge.
    """
    sign = math.prod(1 if low <= high else -1 for low, high in limits)
    edges = [_scan(min(ends), max(ends), SCANNED[len(limits)]) for ends in limits]
    rules = [Rule([(each[1:] + each[:-1]) / 2], np.diff(each)) for each in edges]
    for axis in range(len(limits)):

        def marginal(values: np.ndarray, axis: int = axis) -> np.ndarray:
            whole = product(
                [*rules[:axis], Rule([values], np.ones(len(values))), *rules[axis + 1 :]]
            )
            shape = math.prod(len(rule.weights) for rule in rules[:axis]), len(values), -1
            sizes = np.nan_to_num(np.abs(weight(whole.points)), posinf=0) * whole.weights
            return sizes.reshape(shape).sum(axis=(0, 2))

        first = _first_panels(marginal, edges[axis], panels, np.isinf(sorted(limits[axis])))
        rules[axis] = _gauss(*_halved(marginal, first, tolerance))
    points, weights = product(rules)
    return Rule(points, sign * weights)


def _scan(low: float, high: float, count: int) -> np.ndarray:
    """The edges of many small panels. They are graded towards 0, or an end that is finite."""
    centre = float(np.clip(0, low, high))
    steps = np.geomspace(1 / REACH, REACH, count // 2)
    even = np.array([centre])
    if np.isfinite(high - low):
        steps, even = steps[::4], np.append(even, np.linspace(low, high, count))
    edges = [centre - steps, even, centre + steps]
    return np.unique(np.clip(np.concatenate(edges), low, high))


def _first_panels(
    weight: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, count: int, is_open: np.ndarray
) -> np.ndarray:
    """The edges of panels over the support: half of equal width, and half of equal mass."""
    masses = np.append(0, np.cumsum(weight((edges[1:] + edges[:-1]) / 2) * np.diff(edges)))
    if not masses[-1]:
        return np.linspace(edges[0], edges[-1], count + 1)
    shares = masses / masses[-1]
    far = np.interp([edges[0] / 10, edges[-1] / 10], edges, shares)
    if (is_open & ([far[0], 1 - far[1]] > np.array(DIVERGENT))).any():
        raise Unbounded("An Integral does not converge at infinity.")
    first = max(np.searchsorted(shares, TAIL) - 2, 0)
    last = np.searchsorted(shares, 1 - TAIL) + 2
    edges, shares = edges[first:last], shares[first:last]
    measure = shares + (edges - edges[0]) / (edges[-1] - edges[0])
    even = np.interp(np.linspace(measure[0], measure[-1], count + 1), measure, edges)
    # Densities of jumps often have a kink or a jump at 0.
    return np.union1d(even, np.clip(0, edges[0], edges[-1]))


def _halved(
    weight: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper ends of the panels, once those that need it have been halved."""

    def masses(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        (points,), weights = _gauss(lows, highs)
        return (weight(points) * weights).reshape(len(lows), -1).sum(axis=1)

    lows, highs = edges[:-1], edges[1:]
    whole, done = masses(lows, highs).sum(), []
    for _ in range(MOST_HALVINGS):
        middles = (lows + highs) / 2
        changes = np.abs(masses(lows, middles) + masses(middles, highs) - masses(lows, highs))
        is_fine = changes <= tolerance * whole
        done.append(np.array([lows, highs])[:, is_fine])
        lows, middles, highs = (each[~is_fine] for each in (lows, middles, highs))
        lows, highs = np.append(lows, middles), np.append(middles, highs)
        if not 0 < len(lows) <= 16 * len(edges):
            break
    if changes.max() > DIVERGENT * whole:
        raise ProblemError(
            f"An Integral does not converge near {middles[0]:.3g}, term by term. Jumps of infinite "
            "activity are not supported: leave out the small ones, and add their variance to the "
            "diffusion. A narrow kernel in z − x must be written as k(z) value_at(u, x + z)."
        )
    all_lows, all_highs = np.hstack([*done, [lows, highs]])
    return all_lows, all_highs


def _gauss(lows: np.ndarray, highs: np.ndarray) -> Rule:
    middles, halves = (highs + lows)[:, None] / 2, (highs - lows)[:, None] / 2
    return Rule([(middles + halves * GAUSS_POINTS).ravel()], (halves * GAUSS_WEIGHTS).ravel())
