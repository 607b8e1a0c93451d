"""Find the whole of the set where a formula is negative, however far apart its parts lie."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from fnlsolve.equations.grids.bodies import LevelSet, grid_points, ray_lengths

# Seeds are looked for in nested boxes about the origin, with these half-widths.
SCALES = 8.0 ** np.arange(-3, 8)
# Each box has this many points a side, by dimension, and gives at most so many starts.
SEARCHED, MOST_STARTS = {1: 2001, 2: 129, 3: 25}, 40
# The set itself is sampled at this many points a side.
SAMPLED = {1: 2**14, 2: 512, 3: 64}


def seeds(level_set: LevelSet, guides: Sequence[LevelSet], d: int) -> np.ndarray:
    """Points deep in the set: its local minima, and the extremes of the guides that lie in it."""
    starts, steps = [], []
    for scale in SCALES:
        points, step = grid_over(scale * np.array([[-1.0, 1.0]] * d), SEARCHED[d])
        values = _heights(level_set, points)
        lowest = (values == scipy.ndimage.minimum_filter(values, 3)) & (
            (values < 0) | (values < scipy.ndimage.maximum_filter(values, 3))
        )
        order = np.random.default_rng(0).permutation(lowest.sum())
        starts.append(
            points[lowest][order[np.argsort(values[lowest][order] >= 0, kind="stable")]][
                :MOST_STARTS
            ]
        )
        steps.append(np.full(len(starts[-1]), step.max()))
    for guide in guides:
        starts.append(_descended(guide, np.zeros((1, d)), np.ones(1)))
        steps.append(np.full(1, SCALES[0]))
    found = _descended(level_set, np.concatenate(starts), np.concatenate(steps))
    return found[_heights(level_set, found) < 0]


def enclosing_box(level_set: LevelSet, inside: np.ndarray) -> np.ndarray | None:
    """It grows from these points until the set keeps clear of its sides. None if it never does."""
    d = inside.shape[1]
    rays = np.concatenate([np.eye(d), -np.eye(d)])
    lengths = ray_lengths(level_set, inside[0], rays)
    if lengths is None:
        return None
    known = np.concatenate([inside, inside[0] + lengths[:, None] * rays])
    for _ in range(60):
        box = np.column_stack([known.min(axis=0), known.max(axis=0)])
        margin = np.ptp(box, axis=1)[:, None] * [-1, 1]
        points, steps = grid_over(box + margin / 8, SAMPLED[d])
        points = points[_heights(level_set, points) < 0]
        beyond = points[((points < box[:, 0] - steps) | (points > box[:, 1] + steps)).any(axis=1)]
        if not len(beyond):
            return box + margin / 32
        known = np.concatenate([box.T, [beyond.min(axis=0), beyond.max(axis=0)]])
    return None


def grid_over(box: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(*shape, axis) of points about equally far apart along each axis, and those steps."""
    widths = np.ptp(box, axis=1)
    counts = np.clip(count * widths / widths.prod() ** (1 / len(box)), 16, 32 * count).round()
    return grid_points(box, counts), widths / (counts - 1)


def _heights(level_set: LevelSet, points: np.ndarray) -> np.ndarray:
    values = level_set(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
    return np.where(np.isnan(values), np.inf, values)


def _descended(height: LevelSet, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A pattern search from each point."""
    moves = np.array(list(itertools.product((0, -1, 1), repeat=points.shape[1])))
    for _ in range(100):
        best = _heights(height, points[:, None] + steps[:, None, None] * moves).argmin(axis=1)
        points, steps = points + steps[:, None] * moves[best], steps * np.where(best, 1.5, 0.5)
    return points
