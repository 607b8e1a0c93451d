"""Densities on a fine regular grid, whatever they were given as.

``SampledDensity`` holds the user's density, scaled to the mass 1. ``Blurrable`` is the positive
version of it that the Monge–Ampère equation reads.
"""

import os
from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.fft
import scipy.ndimage
import sympy as sp

from fnlsolve.equations.grids.bodies import ConvexBody, grid_points
from fnlsolve.equations.grids.grid import Grid, grid_lookup
from fnlsolve.equations.grids.measures import GridMeasure
from fnlsolve.equations.parameters import checked_value, is_field
from fnlsolve.equations.problem import require_symbols
from fnlsolve.errors import ProblemError, place, warn
from fnlsolve.mesh.data.fields import covering_grid, snapshot
from fnlsolve.mesh.lookup import WholeFunction
from fnlsolve.optimal_transport.regions import Region
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.rewriting import scalar_expression
from fnlsolve.symbolic.variables import variables

# The fewest and the most intervals of the grid along a side of a square domain, by dimension.
INTERVALS = {1: (8192, 2**18), 2: (512, 2048), 3: (64, 160)}
# This share of the mean is added everywhere, because Newton's method divides by the density.
FLOOR = 5e-4
# A support counts as convex if it fills all but this share of its hull.
CONVEX_SLACK = 0.01
# A second difference of the logarithm above this is a jump, or a bend that the mesh cannot follow.
RESOLVED = 0.4
# A Function of degree 2 or more may dip below zero by this share of its maximum between its nodes.
UNDERSHOOT = 0.15


class SampledDensity:
    """A density on a regular grid over its region's bounding box, scaled to the mass 1.

    Args:
        name: What messages call the density.
        density: The density in any form that ``transport`` takes.
        region: Where it lives. It is zero outside.
        spacing: The finest detail that the mesh could show.
        periodic: Whether each axis is periodic. By default none is.

    Attributes:
        points: (*shape, axis): the points of the grid.
        steps: The distance between those points, along each axis.
        masses: The share of the whole mass that each point stands for.

    Raises:
        ProblemError: The density is negative, not finite, or zero everywhere.
    """

    def __init__(
        self,
        name: str,
        density: Coefficient,
        region: Region,
        spacing: float,
        periodic: np.ndarray | None = None,
    ) -> None:
        self.name, self.region = name, region
        box = region.hull.box
        d, shape = len(box), _grid_shape(box, spacing)
        self._periodic = np.zeros(d, dtype=bool) if periodic is None else periodic
        self.steps = np.ptp(box, axis=1) / np.subtract(shape, 1)
        self.points = grid_points(box, shape)
        self._given = _as_field(name, density, box)

        # Just inside the box, so that rounding cannot put a point on its edge outside the region.
        points = (self.points + 1e-9 * (box.mean(axis=1) - self.points)).reshape(-1, d)
        inside, values = region.contains(points), np.zeros(len(points))
        values[inside] = _sampled(name, self._given, points[inside], box)
        if not values.max() > 0:
            raise ProblemError(f"The {name} is zero everywhere on its region, so it has no mass.")
        values, weights = values.reshape(shape) / values.max(), _trapezoidal_weights(shape)
        self.masses = values * weights / (values * weights).sum()
        self._values = self.masses / weights / self.steps.prod()
        self._inside = inside.reshape(shape)
        # The results of ``_within`` and of ``on``.
        self._masks: dict[ConvexBody, np.ndarray] = {}
        self._on: dict[ConvexBody, Blurrable] = {}

    @cached_property
    def support(self) -> ConvexBody:
        """The convex hull of where the density is positive."""
        positive = self._values > 0
        if positive.sum() >= (1 - CONVEX_SLACK / 10) * self._inside.sum():
            return self.region.hull
        rim = self.points[positive & ~scipy.ndimage.binary_erosion(positive)]
        # Each point stands for the cell around it, which reaches halfway to its neighbours.
        steps = [*np.diag(self.steps), *-np.diag(self.steps)]
        halfway = np.concatenate([((rim + step) + rim) / 2 for step in steps])
        return ConvexBody(np.clip(halfway, *self.region.hull.box.T))

    @cached_property
    def is_regular(self) -> bool:
        """Whether the density is positive on a convex set. Then the map onto it is continuous."""
        inner = self._within(self.support)
        return bool(np.sum(inner & (self._values == 0)) <= CONVEX_SLACK * inner.sum())

    def on(self, body: ConvexBody) -> "Blurrable":
        """The density on this convex set, continued beyond the set by its nearest values."""
        if body not in self._on:
            self._on[body] = self._continued(self._within(body), body.volume)
        return self._on[body]

    def on_region(self) -> "Blurrable":
        """The density on its region, continued beyond the region by its nearest values."""
        return self._continued(self._inside, self.region.hull.volume)

    def _continued(self, known: np.ndarray, volume: float) -> "Blurrable":
        """The density where it is ``known``, and elsewhere the nearest known value."""
        values = self._values
        if not known.all():
            nearest = scipy.ndimage.distance_transform_edt(
                ~known, self.steps, return_distances=False, return_indices=True
            )
            values = values[tuple(nearest)]
        return Blurrable(values, self.region.hull.box, self._periodic, volume)

    @cached_property
    def measure(self) -> GridMeasure:
        """The masses as a measure on the grid, cropped to where they are not negligible."""
        return GridMeasure(self.masses, self.region.hull.box).cropped()

    @cached_property
    def histogram(self) -> GridMeasure | None:
        """The masses at the user's own grid points, if some of those are empty. Otherwise None.

        The density must have been given on a grid that covers exactly its region.
        """
        grid, box = self._given, self.region.hull.box
        if not isinstance(grid, Grid) or grid.values.min() > 0 or not self._inside.all():
            return None
        if np.abs(grid.bounds - box).max() > 1e-6 * self.region.hull.diameter:
            return None
        masses = np.maximum(grid.values, 0) * _trapezoidal_weights(grid.values.shape)
        return GridMeasure(masses, box).cropped()

    @cached_property
    def as_grid(self) -> Grid:
        """The density with no floor, continued a little beyond a boundary that cuts the grid."""
        rim = scipy.ndimage.maximum_filter(self._values, 3, mode="nearest")
        is_cut = ~self._within(self.region.hull) & ~self._inside
        return Grid(np.where(is_cut, rim, self._values), self.region.hull.box)

    def in_box(self) -> "Blurrable":
        """The density on its region's bounding box, with no mass outside the region."""
        box = self.region.hull.box
        return Blurrable(self._values, box, self._periodic, np.ptp(box, axis=1).prod())

    def _within(self, body: ConvexBody) -> np.ndarray:
        """Whether each point has mass or lies well inside a body that holds the support."""
        if body.is_box and np.allclose(body.box, self.region.hull.box, 0, 1e-9 * body.diameter):
            return np.ones(self._values.shape, dtype=bool)
        # The hull holds the support, so only the other points need a test.
        if body not in self._masks:
            mask = self._masks[body] = self._values > 0
            mask[~mask] = body.distance(self.points[~mask].T)(-1) < -self.steps.max()
        return self._masks[body]


class Blurrable:
    """A density on a grid that is made positive by a small floor, and that can be blurred.

    A blur reflects at the edges of the grid, or wraps around, so it keeps the mass.

    Args:
        values: The density at the points of the grid.
        box: The least and the greatest coordinate of the grid along each axis.
        periodic: Whether each axis is periodic.
        volume: The volume of the set over which a floor is spread.

    Attributes:
        is_constant: Whether the density is the same everywhere.
    """

    def __init__(
        self, values: np.ndarray, box: np.ndarray, periodic: np.ndarray, volume: float
    ) -> None:
        self._values, self._box, self._periodic = values + FLOOR / volume, box, periodic
        self._volume = volume
        self.is_constant = bool(np.ptp(values) <= 1e-12 * self._values.max())

    def is_resolved(self, length: float) -> bool:
        """Whether the density's logarithm bends only a little within this length."""
        if self.is_constant:
            return True
        for axis in range(self._values.ndim):
            logs = np.log(np.moveaxis(self._values, axis, 0))
            k = int(np.clip(length / np.ptp(self._box[axis]) * len(logs), 1, (len(logs) - 1) // 2))
            second_differences = logs[2 * k :] - 2 * logs[k:-k] + logs[: -2 * k]
            if np.abs(second_differences).max() > RESOLVED:
                return False
        return True

    def grid(self, length: float, floor: float = 0.0) -> Grid:
        """The density as a Grid, in which a periodic axis is continued for half a period.

        Args:
            length: The width of a Gaussian by which to blur the density.
            floor: The share of the mass to spread evenly.
        """
        values = (1 - floor) * self._blurred(length) + floor / self._volume
        box = self._box.copy()
        for axis in np.flatnonzero(self._periodic):
            count = values.shape[axis] - 1
            values = np.take(values, np.arange(-(count // 2), count + count // 2 + 1) % count, axis)
            box[axis] += np.ptp(box[axis]) * (count // 2) / count * np.array([-1, 1])
        return Grid(values, box)

    def _blurred(self, length: float) -> np.ndarray:
        values = self._values
        if not length or self.is_constant:
            return values
        for axis in range(values.ndim):
            lines, count = np.moveaxis(values, axis, -1), values.shape[axis] - 1
            # The heat equation on the grid, which unlike a sampled Gaussian stays positive.
            rate = 2 * (length * count / np.ptp(self._box[axis])) ** 2
            damping = np.exp(-rate * np.sin(np.pi * np.arange(count + 1) / count / 2) ** 2)
            if self._periodic[axis]:
                lines = scipy.fft.irfft(scipy.fft.rfft(lines[..., :-1]) * damping[::2], count)
                lines = np.concatenate([lines, lines[..., :1]], axis=-1)
            else:
                lines = scipy.fft.idct(scipy.fft.dct(lines, 1) * damping, 1)
            values = np.moveaxis(lines, -1, axis)
        return np.maximum(values, self._values.min())


def _grid_shape(box: np.ndarray, spacing: float) -> list[int]:
    """The numbers of points of a grid with about this spacing, and with fast Fourier transforms."""
    d, widths = len(box), np.ptp(box, axis=1)
    side = widths.prod() ** (1 / d)
    intervals = np.maximum(np.clip(side / spacing, *INTERVALS[d]) * widths / side, 16)
    return [scipy.fft.next_fast_len(int(count), real=True) + 1 for count in intervals]


def _trapezoidal_weights(shape: Sequence[int]) -> np.ndarray:
    weights = np.ones(shape)
    for axis in range(len(shape)):
        np.moveaxis(weights, axis, 0)[[0, -1]] /= 2
    return weights


def _as_field(name: str, density: Coefficient, box: np.ndarray) -> Coefficient:
    """An image's path or an array as a Grid over the box, and any other density as it is."""
    if isinstance(density, str | os.PathLike) and len(box) == 2:
        return Grid.from_image(density, box)
    if not isinstance(density, list | tuple | np.ndarray):
        return density
    symbol, array = sp.Symbol(name), np.asanyarray(density)
    if array.ndim == 2 and len(box) in array.shape and max(array.shape) > 5 * len(box):
        warn(
            f"The {name} has the shape {array.shape}, like a cloud of points, but is read as a "
            "density on a grid. Bin a cloud first, as in numpy.histogramdd(points, 32, box)[0]."
        )
    value = snapshot(symbol, checked_value(symbol, array))
    return covering_grid(name, value, box) if is_field(value) else value


def _sampled(name: str, density: Coefficient, points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The density at the points. A ProblemError is raised where it is negative or not finite."""
    symbol, d = sp.Symbol(name), len(box)
    # Values may dip below zero by this share of the largest.
    slack = 1e-12
    if not is_field(density):
        expr = scalar_expression(name, float(density) if hasattr(density, "ufl_shape") else density)
        require_symbols(name, expr, variables(d).x)
        (values,) = evaluate([expr], dict(zip(variables(d).x, points.T, strict=True)))
    elif isinstance(density := snapshot(symbol, checked_value(symbol, density)), fd.Function):
        values = _of_function(name, density, points)
        if density.dat.data_ro.min(initial=0) >= 0:
            slack = UNDERSHOOT
        slack = min(density.comm.allgather(slack))
    else:
        values = grid_lookup(covering_grid(name, density, box))(points.T)(-1)
    for bad, fault in (
        (~np.isfinite(values), "not finite"),
        (values < -slack * np.abs(values).max(initial=0), "negative"),
    ):
        if bad.any():
            raise ProblemError(
                f"The {name} is {fault} at {place(points[bad][0])}. A density must be finite and "
                "not negative."
            )
    return np.maximum(values, 0)


def _of_function(name: str, function: fd.Function, points: np.ndarray) -> np.ndarray:
    """A scalar Function at the points, which its mesh must cover. They are read in batches."""
    whole = WholeFunction(function, f"The {name}")
    if whole.mesh.dimension != points.shape[1]:
        raise ProblemError(f"The {name} lives on a mesh of dimension {whole.mesh.dimension}.")
    whole.mesh.require_near(points[::7], f"The mesh of the {name} does not cover its region")
    return np.concatenate([whole.read(part)[0][:, 0] for part in np.array_split(points, 16)])
