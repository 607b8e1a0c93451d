"""Probability measures on regular grids, and the discrete Legendre transform between two grids.

The transform takes linear time. As in Lucet's algorithm it works axis by axis, on the convex hull
of each line of values.
"""

from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.optimize import isotonic_regression

# The share of a measure's mass that cropping may cut off at each end of an axis.
TAIL = 1e-12


class GridMeasure:
    """A probability measure with a mass at each point of a regular grid.

    Args:
        masses: A non-negative weight for each point. The weights are scaled to sum to 1.
        box: The first and the last coordinate on each axis, as rows (low, high).

    Attributes:
        middle: The centre of the box.
        widths: The length of each side of the box.
        steps: The grid's spacing along each axis.
        axes: The coordinates along each axis. They count from the middle, which keeps their digits
            in a box far from the origin.
    """

    def __init__(self, masses: np.ndarray, box: np.ndarray) -> None:
        self.masses = masses / masses.sum()
        self.box = box
        self.middle = box.mean(axis=1)
        self.widths = np.ptp(box, axis=1)
        self.steps = self.widths / np.subtract(masses.shape, 1)
        self.axes = [
            np.linspace(-w, w, n) / 2 for w, n in zip(self.widths, masses.shape, strict=True)
        ]

    @cached_property
    def offsets(self) -> np.ndarray:
        """The position of each point relative to the middle, in an array of shape (*shape, d)."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    @cached_property
    def marginals(self) -> list[np.ndarray]:
        """For each axis, the masses summed over all the other axes."""
        return [
            np.moveaxis(self.masses, axis, 0).reshape(count, -1).sum(axis=1)
            for axis, count in enumerate(self.masses.shape)
        ]

    def cropped(self) -> "GridMeasure":
        """Return the measure on the part of the grid that holds nearly all of its mass."""
        ends = np.array([np.searchsorted(np.cumsum(m), [TAIL, 1 - TAIL]) for m in self.marginals])
        # Keep one more point at each end, where the grid has one.
        last = np.subtract(self.masses.shape, 1)[:, None]
        ends = np.clip(ends + [-1, 1], 0, last)
        masses = self.masses[tuple(slice(low, high + 1) for low, high in ends)]
        lows, _ = self.box.T
        return GridMeasure(masses, lows[:, None] + ends * self.steps[:, None])

    def coarsened(self, intervals: float) -> "GridMeasure":
        """Return the measure on a grid with about this many intervals a side, and no finer.

        Each mass is shared between its two neighbours along each axis, so that it keeps its centre.
        """
        masses = self.masses
        factor = masses.size ** (1 / masses.ndim) / intervals
        for axis, count in enumerate(masses.shape):
            size = scipy.fft.next_fast_len(max(round(count / factor), 6), real=True)
            if size < count:
                lines = np.moveaxis(masses, axis, 0)
                coarse = _restriction(count, size) @ lines.reshape(count, -1)
                masses = np.moveaxis(coarse.reshape(size, *lines.shape[1:]), 0, axis)
        return GridMeasure(masses, self.box)


def _restriction(count: int, size: int) -> scipy.sparse.csr_array:
    """The matrix that shares masses at ``count`` points of a line among ``size`` points."""
    cells, shares = np.divmod(np.linspace(0, size - 1, count), 1)
    coarse = np.minimum([cells, cells + 1], size - 1).astype(int).ravel()
    fine = [*range(count)] * 2
    return scipy.sparse.csr_array((np.concatenate([1 - shares, shares]), (coarse, fine)))


def conjugate(
    u: np.ndarray, here: GridMeasure, there: GridMeasure
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the convex conjugate u*(y) = max x · y − u(x), with x and y from the boxes' middles.

    Args:
        u: The function's values at the points x.
        here: The measure whose grid holds the points x.
        there: The measure whose grid holds the points y.

    Returns:
        At each point y, the value of u* and the flat index of the x that attains it.
    """
    values, index = -u, np.arange(u.size).reshape(u.shape)
    for axis, (x, y) in enumerate(zip(here.axes, there.axes, strict=True)):
        lines = np.moveaxis(values, axis, -1)
        shape = (*lines.shape[:-1], len(y))
        lines = lines.reshape(-1, len(x))
        rows = np.arange(len(lines))[:, None]

        # The isotonic regression of a line's slopes gives the slopes of its convex hull. Lifted
        # above one another, all lines are one regression.
        slopes = -np.diff(lines) / here.steps[axis]
        lifts = rows * 3 * np.abs(slopes).max()
        hull = isotonic_regression((slopes + lifts).ravel()).x.reshape(slopes.shape) - lifts

        # The index of the best x for a y is the number of the hull's slopes that y has reached.
        first_y = np.clip(np.ceil((hull - y[0]) / there.steps[axis]), 0, len(y)).astype(int)
        bins = len(y) + 1
        counts = np.bincount((first_y + rows * bins).ravel(), minlength=rows.size * bins)
        best = np.cumsum(counts.reshape(len(lines), -1)[:, :-1], axis=1)

        flat = best + rows * len(x)
        values = np.moveaxis((lines.ravel()[flat] + x[best] * y).reshape(shape), -1, axis)
        index = np.moveaxis(np.moveaxis(index, axis, -1).ravel()[flat].reshape(shape), -1, axis)
    return values, index


def conjugate_on_support(
    u: np.ndarray, here: GridMeasure, there: GridMeasure
) -> tuple[np.ndarray, np.ndarray]:
    """Compute ``conjugate`` with the maximum taken only over the points x that have mass."""
    has_mass = here.masses > 0
    # No x at which u is this high can be the best.
    barrier = u[has_mass].max() + here.widths @ there.widths
    return conjugate(np.where(has_mass, u, barrier), here, there)
