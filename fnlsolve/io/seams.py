"""Join cells that touch but were written with points of their own."""

import itertools

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

# Points closer than this share of their cells' shortest edge differ only by rounding.
SAME_POINT = 1e-4


def glued(
    points: np.ndarray, cells: np.ndarray, tagged: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray | None]:
    """For each point, the one that stands for it; and a place on a seam, if one was closed.

    Two tagged facets that coincide are a slit, and stay apart.
    """
    numbers = np.arange(len(points))
    used = np.unique(cells)
    is_soup = len(used) == cells.size and len(cells) > 1
    facets = _unshared_facets(cells, points.shape[1])
    reach = np.full(len(points), np.inf)
    pairs = np.array(list(itertools.combinations(range(cells.shape[1]), 2)))
    shortest = np.linalg.norm(np.diff(points[cells[:, pairs]], axis=2), axis=3).min(axis=(1, 2))
    np.minimum.at(reach, cells, SAME_POINT * shortest[:, None])

    if is_soup:
        # Some programs write every cell and facet like that. No slit can be told from the rest.
        every = np.unique(np.concatenate([used, *(rows.ravel() for rows in tagged)]))
        tree = KDTree(points[every], balanced_tree=False)
        found = tree.query_ball_point(points[used], reach[used])
        ends = np.repeat(used, [len(rows) for rows in found]), every[np.concatenate(found)]
    else:
        marked = {tuple(sorted(row)) for rows in tagged for row in rows.tolist()}
        facets = facets[[tuple(row) not in marked for row in facets.tolist()]]
        if len(facets) < 2:
            return numbers, None
        centres = points[facets].mean(axis=1)
        gaps, rows = KDTree(centres, balanced_tree=False).query(centres, k=2)
        twin = np.where(rows[:, 0] == np.arange(len(rows)), rows[:, 1], rows[:, 0])
        close = gaps[:, 1] <= reach[facets].min(axis=1)
        ours, theirs = facets[close], facets[twin[close]]
        distances = np.linalg.norm(points[ours][:, :, None] - points[theirs][:, None], axis=3)
        ends = ours.ravel(), np.take_along_axis(theirs, distances.argmin(axis=2), axis=1).ravel()

    # Exact copies in a soup are a way of writing a mesh, and no mistake.
    notable = (points[ends[0]] != points[ends[1]]).any(axis=1) if is_soup else ends[0] != ends[1]
    graph = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(points),) * 2)
    labels = connected_components(graph, directed=False)[1]
    first = np.unique(labels, return_index=True)[1]
    return first[labels], points[ends[0][notable][0]] if notable.any() else None


def _unshared_facets(cells: np.ndarray, d: int) -> np.ndarray:
    """Their corners, in ascending order."""
    is_quadrilateral = cells.shape[1] > d + 1
    sides = [(0, 1), (1, 2), (2, 3), (3, 0)]
    local = sides if is_quadrilateral else list(itertools.combinations(range(d + 1), d))
    facets, counts = np.unique(np.sort(cells[:, local].reshape(-1, d)), axis=0, return_counts=True)
    return facets[counts == 1]
