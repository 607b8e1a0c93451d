"""Close the seams of a mesh: join cells that touch, but were written with points of their own."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

# Points closer than this share of their cells' shortest edge differ only by rounding.
SAME_POINT = 1e-4


class MergedPoints(NamedTuple):
    """The result of merging the points that coincide.

    Attributes:
        representatives: For each point, the number of the point that stands for it.
        seam: The position of a point on a seam to warn of, or None if there is none.
    """

    representatives: np.ndarray
    seam: np.ndarray | None


def merge_points(points: np.ndarray, cells: np.ndarray, tagged: list[np.ndarray]) -> MergedPoints:
    """Merge the points of cells that touch. Tagged facets that coincide are a slit, and stay apart.

    Args:
        points: The positions, with a row for each point.
        cells: The numbers of each cell's corners.
        tagged: For each physical group, the numbers of its facets' corners.
    """
    tolerances = _tolerances(points, cells)
    # Some programs write a "soup", in which no two cells share a point.
    is_soup = len(np.unique(cells)) == cells.size and len(cells) > 1
    if is_soup:
        originals, copies = _coinciding_points(points, cells, tagged, tolerances)
        # Exact copies in a soup are a way of writing a mesh, and no mistake.
        is_on_seam = (points[originals] != points[copies]).any(axis=1)
    else:
        facets = _unshared_facets(cells, points.shape[1])
        in_a_group = {tuple(sorted(row)) for rows in tagged for row in rows.tolist()}
        facets = facets[[tuple(row) not in in_a_group for row in facets.tolist()]]
        if len(facets) < 2:
            return MergedPoints(np.arange(len(points)), None)
        originals, copies = _corners_of_coinciding_facets(points, facets, tolerances)
        is_on_seam = originals != copies

    graph = scipy.sparse.coo_array(
        (np.ones(len(originals)), (originals, copies)), shape=(len(points), len(points))
    )
    _, components = connected_components(graph, directed=False)
    _, first_of_component = np.unique(components, return_index=True)
    seam = points[originals[is_on_seam][0]] if is_on_seam.any() else None
    return MergedPoints(first_of_component[components], seam)


def _tolerances(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """For each point, the distance within which another is the same point."""
    pairs = np.array(list(itertools.combinations(range(cells.shape[1]), 2)))
    shortest = np.linalg.norm(np.diff(points[cells[:, pairs]], axis=2), axis=3).min(axis=(1, 2))
    tolerances = np.full(len(points), np.inf)
    np.minimum.at(tolerances, cells, SAME_POINT * shortest[:, None])
    return tolerances


def _coinciding_points(
    points: np.ndarray, cells: np.ndarray, tagged: list[np.ndarray], tolerances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each corner of a soup with every point at its place. A soup cannot show a slit."""
    corners = np.unique(cells)
    candidates = np.unique(np.concatenate([corners, *(rows.ravel() for rows in tagged)]))
    tree = KDTree(points[candidates], balanced_tree=False)
    neighbours = tree.query_ball_point(points[corners], tolerances[corners])
    counts = [len(rows) for rows in neighbours]
    return np.repeat(corners, counts), candidates[np.concatenate(neighbours)]


def _corners_of_coinciding_facets(
    points: np.ndarray, facets: np.ndarray, tolerances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where two facets have the same centre, pair each corner of one with the other's nearest."""
    centres = points[facets].mean(axis=1)
    gaps, neighbours = KDTree(centres, balanced_tree=False).query(centres, k=2)
    # One of the two nearest centres is the facet's own, but in a tie it may come second.
    (nearest, second_nearest), (_, gap_to_twin) = neighbours.T, gaps.T
    twins = np.where(nearest == np.arange(len(facets)), second_nearest, nearest)
    coincides = gap_to_twin <= tolerances[facets].min(axis=1)
    ours, theirs = facets[coincides], facets[twins[coincides]]
    distances = np.linalg.norm(points[ours][:, :, None] - points[theirs][:, None], axis=3)
    return ours.ravel(), np.take_along_axis(theirs, distances.argmin(axis=2), axis=1).ravel()


def _unshared_facets(cells: np.ndarray, d: int) -> np.ndarray:
    """The facets that belong to one cell only, each as its corners in ascending order."""
    is_quadrilateral = cells.shape[1] > d + 1
    sides = [(0, 1), (1, 2), (2, 3), (3, 0)]
    local = sides if is_quadrilateral else list(itertools.combinations(range(d + 1), d))
    facets, counts = np.unique(np.sort(cells[:, local].reshape(-1, d)), axis=0, return_counts=True)
    return facets[counts == 1]
