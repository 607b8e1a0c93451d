"""Sets in space, as plain arrays: convex hulls, and the sets where a formula is negative.

An array of points has a row for each point. A box has a row (low, high) for each axis.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.optimize
from scipy.spatial import ConvexHull, KDTree

from fnlsolve.symbolic.aliases import NO_DERIVATIVE, Numbers

# Describes a set: given points, it returns a value for each that is negative inside the set.
LevelSet = Callable[[np.ndarray], np.ndarray]

# This many rays give a body's moments to about a percent, which is enough for a start.
RAYS = 1000
# A ray grows by this factor until it leaves the body. A larger one could leap to beyond a pole.
GROWTH = 1.15
# A level set is sampled on a grid with this many points a side, by dimension.
SAMPLES = {1: 4001, 2: 161, 3: 41}
# The parts of a set are looked for in boxes that are this many times as wide as a first guess.
WIDTHS = (1.3, 4, 16, 100)
# Up to this many facets are all tried for each point. Among more, a tree finds the nearest.
FEW_PLANES = 64


def grid_points(box: np.ndarray, counts: Iterable[int]) -> np.ndarray:
    """Return a regular grid from side to side of a box, as an array of shape (*counts, d)."""
    axes = [np.linspace(low, high, int(n)) for (low, high), n in zip(box, counts, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


class HighestAffine:
    """Finds which of many affine functions, slope · point − offset, is the highest at a point.

    Args:
        slopes: The gradient of each function, as a row.
        offsets: The offset of each function.
    """

    def __init__(self, slopes: np.ndarray, offsets: np.ndarray) -> None:
        # With one more coordinate, that is a search for the nearest neighbour.
        lifts = 2 * offsets - (slopes**2).sum(axis=1)
        self._tree = KDTree(
            np.column_stack([slopes, np.sqrt(lifts - lifts.min())]),
            leafsize=32,
            balanced_tree=False,
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the index of the highest function at each point."""
        lifted = np.pad(np.clip(np.nan_to_num(points), -1e6, 1e6), [(0, 0), (0, 1)])
        _, nearest = self._tree.query(lifted)
        return nearest


class ConvexBody:
    """The convex hull of some points.

    Attributes:
        vertices: The corners of the hull. In 2D they run anticlockwise.
        volume: The hull's length, area or volume.
        box: The bounding box.
        diameter: The length of the bounding box's diagonal.
    """

    def __init__(self, points: np.ndarray) -> None:
        self.box = np.column_stack([points.min(axis=0), points.max(axis=0)])
        self._centre = points.mean(axis=0) if points.shape[1] > 1 else self.box.mean(axis=1)
        self.diameter = float(np.linalg.norm(np.ptp(self.box, axis=1)))
        scaled = (points - self._centre) / self.diameter
        # A row (n, c) of the planes is a facet n · y + c = 0, in these scaled coordinates y.
        if points.shape[1] == 1:
            self.vertices, self.volume = self.box.T, self.diameter
            self._planes = np.array([[1, -0.5], [-1, -0.5]])
        else:
            hull = ConvexHull(scaled)
            self.vertices, self._planes = points[hull.vertices], np.unique(hull.equations, axis=0)
            self.volume = hull.volume * self.diameter ** points.shape[1]

    @classmethod
    def of_box(cls, box: np.ndarray) -> "ConvexBody":
        """Return the body that fills a box."""
        return cls(np.array(list(itertools.product(*box))))

    @property
    def is_box(self) -> bool:
        """Whether the body fills its bounding box."""
        return bool(self.volume >= (1 - 1e-6) * np.ptp(self.box, axis=1).prod())

    def distance(self, coordinates: Sequence[Numbers] | np.ndarray) -> Callable[[int], np.ndarray]:
        """Read the greatest signed distance from a facet's plane, which is negative inside.

        This method is a Lookup: the function that it returns gives the distances, or one component
        of their gradients.
        """
        points = (np.column_stack(np.broadcast_arrays(*coordinates)) - self._centre) / self.diameter
        planes = self._planes[self._highest(points)]
        normals, constants = planes[:, :-1], planes[:, -1]
        distances = self.diameter * (np.einsum("ij,ij->i", normals, points) + constants)
        return lambda axis: distances if axis == NO_DERIVATIVE else planes[:, axis]

    def clamped(self, points: np.ndarray) -> np.ndarray:
        """Return the points, with those that lie just outside moved onto the boundary."""
        points, d = points.copy(), points.shape[1]
        outside = np.arange(len(points))
        for _ in range(2 * d):
            read = self.distance(points[outside].T)
            distances = read(NO_DERIVATIVE)
            normals = np.column_stack([read(axis) for axis in range(d)])
            points[outside] -= np.maximum(distances, 0)[:, None] * normals
            outside = outside[distances > 0]
        return points

    @cached_property
    def _highest(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function that gives each scaled point the facet whose plane it is farthest beyond."""
        normals, offsets = self._planes[:, :-1], -self._planes[:, -1]
        if len(offsets) <= FEW_PLANES:
            return lambda points: (points @ normals.T - offsets).argmax(axis=1)
        highest = HighestAffine(normals, offsets)
        # Rays that are stretched as the body is meet facets all around it, however thin it is.
        stretch = np.linalg.cholesky(np.cov(self.vertices.T))
        rays = np.random.default_rng(0).normal(size=(FEW_PLANES, len(self.box))) @ stretch.T
        few = (rays @ (normals / offsets[:, None]).T).argmax(axis=1)
        duals = normals[few] / offsets[few, None]

        def near_boundary(points: np.ndarray) -> np.ndarray:
            # Far from the boundary the search is slow, and any facet that way will do.
            reaches = points @ duals.T
            rows = few[reaches.argmax(axis=1)]
            is_near = np.abs(reaches.max(axis=1) - 1) < 0.3
            rows[is_near] = highest(points[is_near])
            return rows

        return near_boundary


def body_moments(
    level_set: LevelSet, d: int, likely: Iterable[np.ndarray] = ()
) -> tuple[np.ndarray, np.ndarray] | None:
    """Estimate the centroid and the covariance of one part of a set, by casting rays.

    Args:
        level_set: The set.
        d: The dimension.
        likely: Points that may lie in the set, to try before searching for one.

    Returns:
        The centroid and the covariance, or None if no point is found or the part is unbounded.
    """
    known = [point for point in likely if level_set(point[None])[0] < 0]
    centre = known[0] if known else inner_point(level_set, d)
    if centre is None:
        return None
    directions = np.random.default_rng(0).normal(size=(RAYS, d))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    directions = np.concatenate([directions, -directions])
    frame = np.eye(d)
    # Each pass casts its rays in the frame that the last one found, to sample thin bodies evenly.
    for _ in range(3):
        rays = directions @ frame
        lengths = ray_lengths(level_set, centre, rays)
        if lengths is None:
            return None
        # Each ray stands for a thin cone with its tip at the centre.
        volumes = (lengths / lengths.max()) ** d
        volumes /= volumes.sum()
        ends = rays * lengths[:, None]
        mean = d / (d + 1) * volumes @ ends
        covariance = d / (d + 2) * (ends.T * volumes) @ ends - np.outer(mean, mean)
        centre, frame = centre + mean, scipy.linalg.sqrtm(covariance).real
        if not level_set(centre[None])[0] < 0:
            break
    return centre, covariance


def inner_point(level_set: LevelSet, d: int) -> np.ndarray | None:
    """Return a point of the set, by Nelder and Mead's method from the origin. None if that fails.

    The search ends at the first point inside: beyond a pole of the formula there may be far lower
    values.
    """
    inside: list[np.ndarray] = []

    def objective(point: np.ndarray) -> float:
        value = level_set(point[None])[0]
        if value < 0:
            inside.append(point.copy())
        return 0.0 if inside else float(np.nan_to_num(value, nan=1e300))

    def stop_once_inside(_: np.ndarray) -> None:
        if inside:
            raise StopIteration

    for size in (1, -1, 1e-2, 1e2):
        simplex = size * np.eye(d + 1, d, -1)
        options = {"xatol": 1e-14, "fatol": 0, "initial_simplex": simplex, "maxfev": 300 * d}
        scipy.optimize.minimize(
            objective, np.zeros(d), method="Nelder-Mead", options=options, callback=stop_once_inside
        )
        if inside:
            return inside[0]
    return None


def ray_lengths(level_set: LevelSet, centre: np.ndarray, rays: np.ndarray) -> np.ndarray | None:
    """Return where each ray from the centre first leaves the set, as a multiple of that ray.

    The result is None if some ray never leaves.
    """
    # A few rays find the scale at which all of them need to begin.
    scales = 1e-20 * 2.0 ** np.arange(130)
    is_inside = level_set(centre + (scales[:, None, None] * rays[:20]).reshape(-1, len(centre))) < 0
    all_inside = np.append(is_inside.reshape(len(scales), -1).all(axis=1), False)
    lengths = np.full(len(rays), scales[max(int(all_inside.argmin()) - 2, 0)])
    growing = np.arange(len(rays))
    while len(growing) and lengths.max() < 1e20:
        growing = growing[level_set(centre + GROWTH * lengths[growing, None] * rays[growing]) < 0]
        lengths[growing] *= GROWTH
    if len(growing):
        return None
    inside = centre + lengths[:, None] * rays
    ends = crossings(level_set, inside, inside + (GROWTH - 1) * (inside - centre), 10)
    return np.linalg.norm(ends - centre, axis=1) / np.linalg.norm(rays, axis=1)


def crossings(
    level_set: LevelSet, inside: np.ndarray, outside: np.ndarray, halvings: int
) -> np.ndarray:
    """Return points just inside the set's boundary, by bisection between pairs on either side."""
    for _ in range(halvings):
        middle = (inside + outside) / 2
        is_inside = (level_set(middle) < 0)[:, None]
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return inside


def bounded_parts(level_set: LevelSet, box: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Find the set's bounded connected parts, in and around a box.

    Returns:
        For each part, the points of a regular grid that lie in it, and that grid's spacings.
    """
    d, centre, widths = len(box), box.mean(axis=1), np.ptp(box, axis=1)
    parts = []
    # The half-widths of the last box that was searched. The parts within it are known.
    seen = np.zeros(d)
    for width in WIDTHS:
        half = width * (widths if width == WIDTHS[0] else np.full(d, widths.max())) / 2
        grid = grid_points(np.column_stack([-half, half]), [SAMPLES[d]] * d)
        is_inside = level_set(grid.reshape(-1, d) + centre).reshape(grid.shape[:-1]) < 0
        labels, count = scipy.ndimage.label(is_inside)
        for label in range(1, count + 1):
            part = grid[labels == label]
            reach = np.abs(part).max(axis=0)
            # A part that reaches the edge is cut off, or lies beyond a pole of the formula.
            if np.all(reach < half) and np.any(reach >= seen):
                parts.append((part + centre, 2 * half / (SAMPLES[d] - 1)))
        seen = half
    return parts
