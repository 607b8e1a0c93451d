"""Find the whole of the set where a formula is negative, however far apart its parts lie."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from fnlsolve.equations.grids.bodies import LevelSet, grid_points, ray_lengths

# Seeds are looked for in nested boxes about the origin, with these half-widths.
SCALES = 8.0 ** np.arange(-3, 8)
# The points a side, by dimension, of the grid on which each of the nested boxes is searched.
SEARCHED = {1: 2001, 2: 129, 3: 25}
# The most points of one such grid from which a descent starts.
MOST_STARTS = 40
# The points a side, by dimension, of the grid on which the set itself is sampled.
SAMPLED = {1: 2**14, 2: 512, 3: 64}


def seeds(level_set: LevelSet, guides: Sequence[LevelSet], d: int) -> np.ndarray:
    """Return points deep in the set, by descent from many starts.

    Args:
        level_set: The set. Its local minima on grids of many scales are starts.
        guides: Other functions, whose minima may lie in small and distant parts of the set. A
            minimum of each is a start too.
        d: The dimension.
    """
    starts, steps = [], []
    for scale in SCALES:
        points, step = grid_over(scale * np.array([[-1.0, 1.0]] * d), SEARCHED[d])
        values = _heights(level_set, points)
        is_minimum = values == scipy.ndimage.minimum_filter(values, 3)
        # A plateau counts only if it lies in the set.
        is_minimum &= (values < 0) | (values < scipy.ndimage.maximum_filter(values, 3))
        # Choose among the minima at random, but those in the set first.
        shuffled = np.random.default_rng(0).permutation(is_minimum.sum())
        is_outside = values[is_minimum][shuffled] >= 0
        chosen = shuffled[np.argsort(is_outside, kind="stable")][:MOST_STARTS]
        starts.append(points[is_minimum][chosen])
        steps.append(np.full(len(chosen), step.max()))
    for guide in guides:
        starts.append(_descended(guide, np.zeros((1, d)), np.ones(1)))
        steps.append(np.full(1, SCALES[0]))
    minima = _descended(level_set, np.concatenate(starts), np.concatenate(steps))
    return minima[_heights(level_set, minima) < 0]


def enclosing_box(level_set: LevelSet, inside: np.ndarray) -> np.ndarray | None:
    """Return a box around the set, or None if the set seems to be unbounded.

    The box grows from the points ``inside`` until the set keeps clear of its sides.
    """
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
    """Lay a grid over a box, with about ``count`` points a side and nearly square cells.

    Returns:
        The points, in an array of shape (*shape, d), and the spacing along each axis.
    """
    widths = np.ptp(box, axis=1)
    counts = np.clip(count * widths / widths.prod() ** (1 / len(box)), 16, 32 * count).round()
    return grid_points(box, counts), widths / (counts - 1)


def _heights(level_set: LevelSet, points: np.ndarray) -> np.ndarray:
    """The level set's values at an array of points of any shape, with +∞ in place of NaN."""
    values = level_set(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
    return np.where(np.isnan(values), np.inf, values)


def _descended(height: LevelSet, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Move each point towards a local minimum, by a pattern search that begins with its step."""
    moves = np.array(list(itertools.product((0, -1, 1), repeat=points.shape[1])))
    for _ in range(100):
        best = _heights(height, points[:, None] + steps[:, None, None] * moves).argmin(axis=1)
        points = points + steps[:, None] * moves[best]
        # The first of the moves is to stay.
        steps = steps * np.where(best > 0, 1.5, 0.5)
    return points
