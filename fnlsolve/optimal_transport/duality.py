"""Optimal transport between two measures f and g on grids, by Kantorovich's dual problem.

The potential u minimises ∫ u f + ∫ u* g, where u* is its convex conjugate, and its gradient is the
map. The descent is the back-and-forth method of Jacobs and Léger. It divides by neither density, so
both may vanish. On each grid, positions are measured from the middle of its box.
"""

import math

import numpy as np
import scipy.fft
import scipy.ndimage

from fnlsolve.equations.grids.measures import GridMeasure, conjugate, conjugate_on_support

# The coarsest grids have at least this many intervals along a side.
COARSEST = 10
# A descent ends when a window of steps gains less than this share of the squared distance.
LEAST_GAIN = 1e-4
# The steps of one window visit about this many grid points in all.
WINDOW_POINTS = 2e5
# The fewest and the most steps in a window.
WINDOW_STEPS = (20, 200)
# A descent ends after this many windows.
MOST_WINDOWS = 12
# This share of a step is added to the next one. Mass is slow to cross a gap without it.
MOMENTUM = 0.8


def optimal_potential(f: GridMeasure, g: GridMeasure) -> np.ndarray:
    """The potential u, on the grid of f, whose gradient carries f to g.

    The descent starts from the result on coarser grids or, if that is worse, from the maps between
    the marginals. In 1D that map is the answer.
    """
    u = _between_marginals(f, g)
    if u.ndim == 1:
        return u
    intervals = max(f.masses.size, g.masses.size) ** (1 / f.masses.ndim)
    if intervals > 2 * COARSEST:
        coarse = optimal_potential(f.coarsened(intervals / 2), g.coarsened(intervals / 2))
        factors = np.divide(u.shape, coarse.shape)
        interpolated = scipy.ndimage.zoom(coarse, factors, order=2, mode="nearest")
        u = max(u, interpolated, key=lambda start: distance_of(start, f, g))
    return _back_and_forth(u, f, g)


def distance_of(u: np.ndarray, f: GridMeasure, g: GridMeasure, is_smooth: bool = False) -> float:
    """The lower bound on the 2-Wasserstein distance that any potential u gives.

    Its error is the square of the map's. If u ``is_smooth``, it is read between the points of its
    grid too.
    """
    v, maximisers = conjugate_on_support(u, f, g)
    if is_smooth:
        v = _conjugate_between_points(v, maximisers, u, f, g)
    else:
        u, _ = conjugate_on_support(v, g, f)
    value = np.vdot(np.nan_to_num(u), f.masses) + np.vdot(v, g.masses)
    return math.sqrt(max(_second_moments(f, g) - 2 * value, 0))


def _conjugate_between_points(
    v: np.ndarray, maximisers: np.ndarray, u: np.ndarray, f: GridMeasure, g: GridMeasure
) -> np.ndarray:
    """Raise the discrete conjugate v by what a parabola along each axis gains on its maximisers."""
    for axis, step in enumerate(f.steps):
        slopes = np.diff(np.moveaxis(u, axis, -1), prepend=np.nan, append=np.nan) / step
        left = np.moveaxis(slopes[..., :-1], -1, axis).flat[maximisers]
        right = np.moveaxis(slopes[..., 1:], -1, axis).flat[maximisers]
        y = g.offsets[..., axis]
        gains = step * (y - (left + right) / 2) ** 2 / (2 * (right - left) + 1e-300)
        v = v + np.where((left <= y) & (y <= right), gains, 0)
    return v


def _second_moments(f: GridMeasure, g: GridMeasure) -> float:
    """The part of the squared distance that no map changes. The rest is −2 times the dual value."""
    (f_means, f_squares), (g_means, g_squares) = _moments(f), _moments(g)
    shift = f.middle - g.middle
    return float(np.sum([f_squares, g_squares]) + shift @ (shift + 2 * (f_means - g_means)))


def _moments(measure: GridMeasure) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each coordinate, and the mean of its square."""
    marginals = list(zip(measure.marginals, measure.axes, strict=True))
    return np.array([m @ x for m, x in marginals]), np.array([m @ x**2 for m, x in marginals])


def _between_marginals(f: GridMeasure, g: GridMeasure) -> np.ndarray:
    """The sum over the axes of the potentials of the monotone maps between the marginals."""
    parts = []
    for step, y, have, want in zip(f.steps, g.axes, f.marginals, g.marginals, strict=True):
        # Where two cumulative masses are equal, the slope lies midway between their points.
        quantiles = np.cumsum(have)[:-1] + np.array([[-1e-13], [1e-13]])
        slopes = y[np.searchsorted(np.cumsum(want)[:-1], quantiles)].mean(axis=0)
        parts.append(step * np.cumsum([0, *slopes]))
    return np.sum(np.meshgrid(*parts, indexing="ij"), axis=0)


def _back_and_forth(start: np.ndarray, f: GridMeasure, g: GridMeasure) -> np.ndarray:
    """Descend by steps for u and for u* in turn, and return the u with the least dual value."""
    forth, back = _GradientSteps(f, g), _GradientSteps(g, f)
    moments = _second_moments(f, g)
    window = int(np.clip(WINDOW_POINTS / max(f.masses.size, g.masses.size), *WINDOW_STEPS))
    # ``moving`` is the potential that takes the next step, and ``dual`` is its conjugate.
    moving, (dual, maximisers) = start, conjugate(start, f, g)
    value = np.vdot(moving, f.masses) + np.vdot(dual, g.masses)
    best, least_values = start, [value]
    for count in range(MOST_WINDOWS * window):
        side = back if count % 2 else forth
        # Conjugating twice makes the potential convex again after its step.
        dual, _ = conjugate(moving - side.step(maximisers), side.here, side.there)
        moving, maximisers = conjugate(dual, side.there, side.here)
        before, value = value, np.vdot(moving, side.here.masses) + np.vdot(dual, side.there.masses)
        side.adapt_length(before - value, count)

        if value < least_values[-1]:
            best = moving if side is forth else dual
        least = min(least_values[-1], value)
        least_values.append(least)
        gain = least_values[-window - 1] - least if count >= window else np.inf
        if gain <= LEAST_GAIN * (abs(moments / 2 - least) + 1e-3 * f.steps @ g.steps):
            break
        moving = dual
    return best


class _GradientSteps:
    """Gradient steps in the H¹ norm, with momentum, for the potential on one of the two grids.

    Attributes:
        here: The measure on this potential's grid.
        there: The other measure.
    """

    def __init__(self, here: GridMeasure, there: GridMeasure) -> None:
        self.here, self.there = here, there
        self._length = self._safe_length = 1 / (here.masses.max() * here.masses.size)
        self._last_step, self._predicted_gain = np.zeros(here.masses.shape), 0.0
        # The eigenvalues of the Neumann Laplacian, with each axis scaled as the map scales it.
        by_axis = [
            width / image_width * (2 / step * np.sin(np.pi * np.arange(n) / n / 2)) ** 2
            for width, image_width, step, n in zip(
                here.widths, there.widths, here.steps, here.masses.shape, strict=True
            )
        ]
        self._laplacian = np.sum(np.meshgrid(*by_axis, indexing="ij"), axis=0) / here.masses.size
        # A step has no constant part.
        self._laplacian.flat[0] = np.inf

    def step(self, origins: np.ndarray) -> np.ndarray:
        """What to subtract from the potential: the inverse Laplacian of the surplus of mass.

        Args:
            origins: For each point of the other grid, the flat index here that its mass comes from.
        """
        masses = self.here.masses
        taken = np.bincount(origins.ravel(), self.there.masses.ravel(), masses.size)
        surplus = masses - taken.reshape(masses.shape)
        change = self._length * scipy.fft.idctn(scipy.fft.dctn(surplus) / self._laplacian)
        self._predicted_gain = float(np.vdot(change, surplus))
        self._last_step = MOMENTUM * self._last_step + change
        return self._last_step

    def adapt_length(self, gain: float, count: int) -> None:
        """Apply Armijo and Goldstein's rule, after step number ``count`` has gained so much."""
        share = gain / (self._predicted_gain + 1e-300)
        if share > 0.75:
            self._length *= 1.25
        elif share < 0.25:
            self._length *= 0.8
        # The dual is not smooth, so the length shrinks no faster than a subgradient method's.
        self._length = max(self._length, self._safe_length / (count + 10))
