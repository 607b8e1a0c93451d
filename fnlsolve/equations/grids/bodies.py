"""Sets in space, as plain arrays: convex hulls, and the sets where a formula is negative."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.optimize
from scipy.spatial import ConvexHull, KDTree

from fnlsolve.symbolic.aliases import Numbers

# It takes a row a point, and is negative inside.
LevelSet = Callable[[np.ndarray], np.ndarray]

# This many rays give a body's moments to about a percent, which is enough for a start.
RAYS = 1000
# A ray grows by this factor until it leaves the body. A larger one could leap to beyond a pole.
GROWTH = 1.15
# A level set is sampled on a grid with this many points a side, by dimension.
SAMPLES = {1: 4001, 2: 161, 3: 41}
# Its parts are looked for in boxes that are this many times as wide as a first guess.
WIDTHS = (1.3, 4, 16, 100)


# So many facets are all tried for each point. Among more, a tree finds the nearest.
FEW_PLANES = 64


def grid_points(box: np.ndarray, counts: Iterable[int]) -> np.ndarray:
    """(*counts, axis): evenly spaced, from side to side."""
    axes = [np.linspace(low, high, int(n)) for (low, high), n in zip(box, counts, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


class Highest:
    """Finds which of many affine functions, slope · point − offset, is the highest."""

    def __init__(self, slopes: np.ndarray, offsets: np.ndarray) -> None:
        # With one more coordinate, that is a search for the nearest neighbour.
        lifts = 2 * offsets - (slopes**2).sum(axis=1)
        self._tree = KDTree(
            np.column_stack([slopes, np.sqrt(lifts - lifts.min())]),
            leafsize=32,
            balanced_tree=False,
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._tree.query(
            np.pad(np.clip(np.nan_to_num(points), -1e6, 1e6), [(0, 0), (0, 1)])
        )[1]


class ConvexBody:
    """The convex hull of some points. In 2D its vertices run anticlockwise."""

    def __init__(self, points: np.ndarray) -> None:
        self.box = np.column_stack([points.min(axis=0), points.max(axis=0)])
        self._centre = points.mean(axis=0) if points.shape[1] > 1 else self.box.mean(axis=1)
        self.diameter = float(np.linalg.norm(np.ptp(self.box, axis=1)))
        scaled = (points - self._centre) / self.diameter
        if points.shape[1] == 1:
            self.vertices, self.volume = self.box.T, self.diameter
            self._planes = np.array([[1, -0.5], [-1, -0.5]])
        else:
            hull = ConvexHull(scaled)
            self.vertices, self._planes = points[hull.vertices], np.unique(hull.equations, axis=0)
            self.volume = hull.volume * self.diameter ** points.shape[1]

    @classmethod
    def of_box(cls, box: np.ndarray) -> "ConvexBody":
        return cls(np.array(list(itertools.product(*box))))

    @property
    def is_box(self) -> bool:
        return bool(self.volume >= (1 - 1e-6) * np.ptp(self.box, axis=1).prod())

    def distance(self, coordinates: Sequence[Numbers] | np.ndarray) -> Callable[[int], np.ndarray]:
        """A Lookup of the greatest signed distance from the plane of a facet."""
        points = (np.column_stack(np.broadcast_arrays(*coordinates)) - self._centre) / self.diameter
        planes = self._planes[self._highest(points)]
        distances = self.diameter * (np.einsum("ij,ij->i", planes[:, :-1], points) + planes[:, -1])
        return lambda axis: distances if axis < 0 else planes[:, axis]

    def clamped(self, points: np.ndarray) -> np.ndarray:
        """Points that lie just outside, moved onto the boundary."""
        points, d = points.copy(), points.shape[1]
        outside = np.arange(len(points))
        for _ in range(2 * d):
            read = self.distance(points[outside].T)
            points[outside] -= np.maximum(read(-1), 0)[:, None] * np.column_stack(
                [*map(read, range(d))]
            )
            outside = outside[read(-1) > 0]
        return points

    @cached_property
    def _highest(self) -> Callable[[np.ndarray], np.ndarray]:
        normals, offsets = self._planes[:, :-1], -self._planes[:, -1]
        if len(offsets) <= FEW_PLANES:
            return lambda points: (points @ normals.T - offsets).argmax(axis=1)
        highest = Highest(normals, offsets)
        # Rays that are stretched as the body is meet facets all around it, however thin it is.
        stretch = np.linalg.cholesky(np.cov(self.vertices.T))
        rays = np.random.default_rng(0).normal(size=(FEW_PLANES, len(self.box))) @ stretch.T
        few = (rays @ (normals / offsets[:, None]).T).argmax(axis=1)
        duals = normals[few] / offsets[few, None]

        def near_boundary(points: np.ndarray) -> np.ndarray:
            # Far from the boundary the search is slow, and any facet that way will do.
            reaches = points @ duals.T
            rows, is_near = few[reaches.argmax(axis=1)], np.abs(reaches.max(axis=1) - 1) < 0.3
            rows[is_near] = highest(points[is_near])
            return rows

        return near_boundary


def body_moments(
    level_set: LevelSet, d: int, likely: Iterable[np.ndarray] = ()
) -> tuple[np.ndarray, np.ndarray] | None:
    """The centroid and covariance of a part of the set, if that is bounded and not empty."""
    known = [point for point in likely if level_set(point[None])[0] < 0]
    centre = known[0] if known else inner_point(level_set, d)
    if centre is None:
        return None
    directions = np.random.default_rng(0).normal(size=(RAYS, d))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    directions, frame = np.concatenate([directions, -directions]), np.eye(d)
    # Each pass casts its rays in the frame that the last one found, to sample thin bodies evenly.
    for _ in range(3):
        rays = directions @ frame
        lengths = ray_lengths(level_set, centre, rays)
        if lengths is None:
            return None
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
    """The first that a search meets: beyond a pole of the formula there may be far lower values."""
    found = []

    def height(point: np.ndarray) -> float:
        value = level_set(point[None])[0]
        if value < 0:
            found.append(point.copy())
        return 0.0 if found else float(np.nan_to_num(value, nan=1e300))

    for size in (1, -1, 1e-2, 1e2):
        simplex = size * np.eye(d + 1, d, -1)
        search = {"xatol": 1e-14, "fatol": 0, "initial_simplex": simplex, "maxfev": 300 * d}
        scipy.optimize.minimize(
            height,
            np.zeros(d),
            method="Nelder-Mead",
            options=search,
            callback=lambda _: _stop_if(found),
        )
        if found:
            return found[0]
    return None


def _stop_if(found: list[np.ndarray]) -> None:
    if found:
        raise StopIteration


def ray_lengths(level_set: LevelSet, centre: np.ndarray, rays: np.ndarray) -> np.ndarray | None:
    """Where each ray first leaves the set. None if one never does."""
    lengths, growing = np.full(len(rays), 1e-20), np.arange(len(rays))
    # A few rays find the scale at which all of them need to begin.
    scales = 1e-20 * 2.0 ** np.arange(130)
    is_inside = level_set(centre + (scales[:, None, None] * rays[:20]).reshape(-1, len(centre))) < 0
    all_inside = np.append(is_inside.reshape(len(scales), -1).all(axis=1), False)
    lengths[:] = scales[max(int(all_inside.argmin()) - 2, 0)]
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
    """Points just inside the boundary, between pairs of points on either side."""
    for _ in range(halvings):
        middle = (inside + outside) / 2
        is_inside = (level_set(middle) < 0)[:, None]
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return inside


def bounded_parts(level_set: LevelSet, box: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The set's bounded parts in and around a box, each as the points of a grid and its spacing."""
    d, centre, widths = len(box), box.mean(axis=1), np.ptp(box, axis=1)
    found, seen = [], np.zeros(d)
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
                found.append((part + centre, 2 * half / (SAMPLES[d] - 1)))
        seen = half
    return found
