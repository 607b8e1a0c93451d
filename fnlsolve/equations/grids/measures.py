"""Masses at the points of a regular grid, and convex conjugates between two such grids."""

from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.optimize import isotonic_regression

# A heap is cropped to where all but this share of its mass lies.
TAIL = 1e-12


class GridMeasure:
    """The masses sum to 1. ``axes`` count from the box's middle, which keeps their digits."""

    def __init__(self, masses: np.ndarray, box: np.ndarray) -> None:
        self.masses, self.box, self.middle = masses / masses.sum(), box, box.mean(axis=1)
        self.widths = np.ptp(box, axis=1)
        self.steps = self.widths / np.subtract(masses.shape, 1)
        self.axes = [
            np.linspace(-w, w, n) / 2 for w, n in zip(self.widths, masses.shape, strict=True)
        ]

    @cached_property
    def offsets(self) -> np.ndarray:
        """(*shape, axis)"""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    @cached_property
    def marginals(self) -> list[np.ndarray]:
        return [
            np.moveaxis(self.masses, axis, 0).reshape(count, -1).sum(axis=1)
            for axis, count in enumerate(self.masses.shape)
        ]

    def cropped(self) -> "GridMeasure":
        ends = np.array([np.searchsorted(np.cumsum(m), [TAIL, 1 - TAIL]) for m in self.marginals])
        ends = np.clip(ends + [-1, 1], 0, np.subtract(self.masses.shape, 1)[:, None])
        masses = self.masses[tuple(slice(low, high + 1) for low, high in ends)]
        return GridMeasure(masses, self.box[:, :1] + ends * self.steps[:, None])

    def coarsened(self, intervals: float) -> "GridMeasure":
        """With about so many intervals along a side. Each mass keeps its centre."""
        factor, masses = self.masses.size ** (1 / self.masses.ndim) / intervals, self.masses
        for axis, count in enumerate(masses.shape):
            size = scipy.fft.next_fast_len(max(round(count / factor), 6), real=True)
            if size < count:
                cells, shares = np.divmod(np.linspace(0, size - 1, count), 1)
                columns = np.minimum([cells, cells + 1], size - 1).astype(int).ravel()
                entries = np.concatenate([1 - shares, shares]), (columns, [*range(count)] * 2)
                lines = np.moveaxis(masses, axis, 0)
                coarse = scipy.sparse.csr_array(entries) @ lines.reshape(count, -1)
                masses = np.moveaxis(coarse.reshape(size, *lines.shape[1:]), 0, axis)
        return GridMeasure(masses, self.box)


def conjugate(
    u: np.ndarray, here: GridMeasure, there: GridMeasure
) -> tuple[np.ndarray, np.ndarray]:
    """u*(y) = max x · y − u(x) on the other grid, and the flat index of each best x.

    It takes linear time, axis by axis: the monotone regression of a line's slopes gives its hull.
    """
    values, index = -u, np.arange(u.size).reshape(u.shape)
    for axis, (x, y) in enumerate(zip(here.axes, there.axes, strict=True)):
        lines = np.moveaxis(values, axis, -1)
        shape, lines = (*lines.shape[:-1], len(y)), lines.reshape(-1, len(x))
        rows, slopes = np.arange(len(lines))[:, None], -np.diff(lines) / here.steps[axis]
        # Lifted above one another, all lines are one regression.
        lifts = rows * 3 * np.abs(slopes).max()
        hull = isotonic_regression((slopes + lifts).ravel()).x.reshape(slopes.shape) - lifts
        passed = np.clip(np.ceil((hull - y[0]) / there.steps[axis]), 0, len(y)).astype(int)
        counts = np.bincount((passed + rows * (len(y) + 1)).ravel(), None, rows.size * (len(y) + 1))
        best = np.cumsum(counts.reshape(len(lines), -1)[:, :-1], axis=1)
        flat = best + rows * len(x)
        values = np.moveaxis((lines.ravel()[flat] + x[best] * y).reshape(shape), -1, axis)
        index = np.moveaxis(np.moveaxis(index, axis, -1).ravel()[flat].reshape(shape), -1, axis)
    return values, index


def conjugate_on_support(
    u: np.ndarray, here: GridMeasure, there: GridMeasure
) -> tuple[np.ndarray, np.ndarray]:
    """The same, among the x that have mass."""
    has_mass = here.masses > 0
    barrier = u[has_mass].max() + here.widths @ there.widths
    return conjugate(np.where(has_mass, u, barrier), here, there)
