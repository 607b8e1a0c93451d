"""Optimal transport between two heaps f and g, by Kantorovich's dual problem.

The potential u minimises ∫ u f + ∫ u* g, and its gradient is the map. The descent is the
back-and-forth method of Jacobs and Léger. It divides by neither density, so both may vanish.
"""

import math

import numpy as np
import scipy.fft
import scipy.ndimage

from fnlsolve.equations.grids.measures import GridMeasure, conjugate, conjugate_on_support

# The coarsest grids have at least this many intervals along a side.
COARSEST = 10
# A descent ends when a window of steps gains less than this share of the squared distance.
SETTLED = 1e-4
# A window visits about this many points, within these numbers of steps.
WINDOW_POINTS, WINDOWS = 2e5, (20, 200)
MOST_WINDOWS = 12
# This share of a step is added to the next one. Mass is slow to cross a gap without it.
MOMENTUM = 0.8


def optimal_potential(f: GridMeasure, g: GridMeasure) -> np.ndarray:
    """It starts from coarser grids, or from the maps along each axis, which are exact in 1D."""
    u, intervals = (
        _between_marginals(f, g),
        max(f.masses.size, g.masses.size) ** (1 / f.masses.ndim),
    )
    if u.ndim == 1:
        return u
    if intervals > 2 * COARSEST:
        coarse = optimal_potential(f.coarsened(intervals / 2), g.coarsened(intervals / 2))
        factors = np.divide(u.shape, coarse.shape)
        finer = scipy.ndimage.zoom(coarse, factors, order=2, mode="nearest")
        u = max(u, finer, key=lambda start: distance_of(start, f, g))
    return _descended(u, f, g)


def distance_of(u: np.ndarray, f: GridMeasure, g: GridMeasure, is_smooth: bool = False) -> float:
    """The lower bound that any potential gives. Its error is the square of the map's.

    A smooth u is read between the points of its grid too, by a parabola along each axis.
    """
    v, index = conjugate_on_support(u, f, g)
    if not is_smooth:
        u = conjugate_on_support(v, g, f)[0]
    for axis in range(u.ndim) if is_smooth else ():
        lines, step = np.moveaxis(u, axis, -1), f.steps[axis]
        slopes = np.diff(lines, prepend=np.nan, append=np.nan) / step
        low, high = (
            np.moveaxis(s, -1, axis).flat[index] for s in (slopes[..., :-1], slopes[..., 1:])
        )
        y = g.offsets[..., axis]
        gains = step * (y - (low + high) / 2) ** 2 / (2 * (high - low) + 1e-300)
        v = v + np.where((low <= y) & (y <= high), gains, 0)
    value = np.vdot(np.nan_to_num(u), f.masses) + np.vdot(v, g.masses)
    return math.sqrt(max(_second_moments(f, g) - 2 * value, 0))


def _second_moments(f: GridMeasure, g: GridMeasure) -> float:
    """The squared distance is this, less twice the dual value."""
    moments = [
        [(m @ x, m @ x**2) for m, x in zip(h.marginals, h.axes, strict=True)] for h in (f, g)
    ]
    (first, second), shift = np.moveaxis(np.array(moments), -1, 0), f.middle - g.middle
    return float(second.sum() + shift @ (shift + 2 * (first[0] - first[1])))


def _between_marginals(f: GridMeasure, g: GridMeasure) -> np.ndarray:
    parts = []
    for step, y, have, want in zip(f.steps, g.axes, f.marginals, g.marginals, strict=True):
        # Where two shares are equal, the slope lies midway between their points.
        shares = np.cumsum(have)[:-1] + np.array([[-1e-13], [1e-13]])
        slopes = y[np.searchsorted(np.cumsum(want)[:-1], shares)].mean(axis=0)
        parts.append(step * np.cumsum([0, *slopes]))
    return np.sum(np.meshgrid(*parts, indexing="ij"), axis=0)


def _descended(start: np.ndarray, f: GridMeasure, g: GridMeasure) -> np.ndarray:
    """Steps for u and for u* alternate. Each is the surplus of mass, times an inverse Laplacian."""
    sides, moments = [_Side(f, g), _Side(g, f)], _second_moments(f, g)
    window = int(np.clip(WINDOW_POINTS / max(f.masses.size, g.masses.size), *WINDOWS))
    u, (v, index) = start, conjugate(start, f, g)
    best, least = start, [value := np.vdot(u, f.masses) + np.vdot(v, g.masses)]
    for count in range(MOST_WINDOWS * window):
        side = sides[count % 2]
        v = conjugate(u - side.step(index), side.here, side.there)[0]
        u, index = conjugate(v, side.there, side.here)
        before, value = value, np.vdot(u, side.here.masses) + np.vdot(v, side.there.masses)
        side.learn(before - value, count)
        if value < least[-1]:
            best = v if count % 2 else u
        least.append(min(least[-1], value))
        gain = least[-window - 1] - least[-1] if count >= window else np.inf
        if gain <= SETTLED * (abs(moments / 2 - least[-1]) + 1e-3 * f.steps @ g.steps):
            break
        u = v
    return best


class _Side:
    """The steps of the potential on one grid."""

    def __init__(self, here: GridMeasure, there: GridMeasure) -> None:
        self.here, self.there = here, there
        self._length = self._safe = 1 / (here.masses.max() * here.masses.size)
        self._last, self._promise = np.zeros(here.masses.shape), 0.0
        waves = [
            a / b * (2 / step * np.sin(np.pi * np.arange(n) / n / 2)) ** 2
            for a, b, step, n in zip(
                here.widths, there.widths, here.steps, here.masses.shape, strict=True
            )
        ]
        self._laplacian = np.sum(np.meshgrid(*waves, indexing="ij"), axis=0) / here.masses.size
        self._laplacian.flat[0] = np.inf

    def step(self, index: np.ndarray) -> np.ndarray:
        """``index`` tells where each mass of the other heap comes from."""
        masses = self.here.masses
        taken = np.bincount(index.ravel(), self.there.masses.ravel(), masses.size)
        surplus = masses - taken.reshape(masses.shape)
        change = self._length * scipy.fft.idctn(scipy.fft.dctn(surplus) / self._laplacian)
        self._last, self._promise = MOMENTUM * self._last + change, float(np.vdot(change, surplus))
        return self._last

    def learn(self, gain: float, count: int) -> None:
        """Armijo and Goldstein's rule, above the shrinking steps of a subgradient method."""
        share = gain / (self._promise + 1e-300)
        self._length *= 1.25 if share > 0.75 else 0.8 if share < 0.25 else 1
        self._length = max(self._length, self._safe / (count + 10))
