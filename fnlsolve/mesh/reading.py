"""Sparse matrices that read U at any points, from its values at the nodes of all ranks."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay, KDTree

from fnlsolve.backend.parallel import gathered
from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.mesh.spaces import Spaces, global_numbers, reference_basis

# The nearest point of the boundary is looked for on the facets with so many nearest centres.
NEAR_FACETS = 8
# Points are located in blocks of so many, which bounds the memory.
BLOCK = 200_000


class Projection(NamedTuple):
    """Points, with each that lay outside the mesh moved to the nearest point of its boundary.

    Attributes:
        points: The points.
        facets: The number of that point's facet among those of all ranks, or −1 if it was inside.
    """

    points: np.ndarray
    facets: np.ndarray


class Reader:
    """Interpolates in one space. All ranks must make it, and each can then use it alone.

    Args:
        spaces: The spaces.
        is_linear: Whether to interpolate linearly between neighbouring nodes, and not by the
            element's basis. No weight is then negative.
    """

    def __init__(self, spaces: Spaces, is_linear: bool) -> None:
        self.spaces, self.is_linear, self.mesh = spaces, is_linear, WholeMesh(spaces.mesh)
        cells = spaces.mesh.cell_set.size
        self._nodes = gathered(spaces.comm, global_numbers(spaces.scalar)[:cells])
        self._facets = self.mesh.geometry.whole_boundary
        self._is_periodic = bool(self.mesh.periodic.any())

    def projected(self, points: np.ndarray) -> Projection:
        """Bring finite points into the mesh: by whole periods, and then to the boundary."""
        points = self.mesh.wrapped(points) if self._is_periodic else points.copy()
        facets, (low, high) = np.full(len(points), -1), self.mesh.box.T
        is_outside = (np.maximum(low - points, points - high) > self.mesh.rounding).any(axis=1)
        _, gaps = self.mesh.cells_at(points[~is_outside])
        is_outside[~is_outside] = gaps > self.mesh.rounding
        outside = np.flatnonzero(is_outside)
        for first in range(0, len(outside), BLOCK):
            some = outside[first : first + BLOCK]
            points[some], facets[some] = self._on_boundary(points[some])
        return Projection(points, facets)

    def near_facets(self, points: np.ndarray) -> np.ndarray:
        """For points beyond the bounding box, about the nearest facet. It is quick to find."""
        return self._facet_tree.query(np.clip(points, *self.mesh.box.T))[1]

    def matrix(self, points: np.ndarray) -> scipy.sparse.csr_array:
        """The matrix that gives U at points in the mesh."""
        blocks = [scipy.sparse.csr_array((0, self.spaces.dofs))]
        for first in range(0, len(points), BLOCK):
            cells, local, _ = self.mesh.locate(points[first : first + BLOCK])
            if self.is_linear:
                corners, weights = self._between_nodes(local)
                columns = self._nodes[cells[:, None], corners]
            else:
                columns, weights = self._nodes[cells], reference_basis(self.spaces.scalar, local).T
            starts = np.arange(len(cells) + 1) * columns.shape[1]
            entries = np.where(np.abs(weights) < 1e-11, 0, weights).ravel(), columns.ravel(), starts
            blocks.append(scipy.sparse.csr_array(entries, (len(cells), self.spaces.dofs)))
        matrix = scipy.sparse.vstack(blocks, format="csr")
        matrix.eliminate_zeros()
        return matrix

    def _between_nodes(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For points of the reference cell, the nodes around each and their linear weights."""
        nodes = self._reference_nodes
        if self.spaces.dimension == 1:
            order = np.argsort(nodes[:, 0])
            left, share = np.divmod(np.interp(local[:, 0], nodes[order, 0], range(len(order))), 1)
            pairs = np.minimum(left.astype(int)[:, None] + [0, 1], len(order) - 1)
            return order[pairs], np.column_stack([1 - share, share])
        # A point on a facet is drawn in a little, so that rounding cannot leave it outside.
        local = local + 1e-13 * (nodes.mean(axis=0) - local)
        pieces, d = self._pieces, self.spaces.dimension
        found = pieces.find_simplex(local, tol=1e-9)
        maps = pieces.transform[found]
        weights = np.einsum("nij,nj->ni", maps[:, :d], local - maps[:, d])
        weights = np.maximum(np.column_stack([weights, 1 - weights.sum(axis=1)]), 0)
        return pieces.simplices[found], weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def _reference_nodes(self) -> np.ndarray:
        functionals = self.spaces.scalar.finat_element.fiat_equivalent.dual_basis()
        return np.array([point for node in functionals for point in node.get_point_dict()])

    @cached_property
    def _pieces(self) -> Delaunay:
        return Delaunay(self._reference_nodes)

    @cached_property
    def _facet_tree(self) -> KDTree:
        return KDTree(self._facets.centres, balanced_tree=False)

    def _on_boundary(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest point of the boundary to each point, and its facet."""
        corners, count = self._facets.corners, min(NEAR_FACETS, len(self._facets.centres))
        # From far away, the centres of many facets are about equally near.
        _, near = self._facet_tree.query(np.clip(points, *self.mesh.box.T), [*range(1, count + 1)])
        best, facets, least = points.copy(), near[:, 0].copy(), np.full(len(points), np.inf)
        sizes = range(1, corners.shape[1] + 1)
        faces = [face for k in sizes for face in itertools.combinations(range(sizes[-1]), k)]
        for candidates, face in itertools.product(near.T, faces):
            feet, is_within = _feet(points, corners[candidates][:, face])
            # The square of the distance, less a term that all candidates share.
            distances = np.einsum("ij,ij->i", feet, feet - 2 * points)
            is_nearer = is_within & (distances < least)
            best[is_nearer], facets[is_nearer] = feet[is_nearer], candidates[is_nearer]
            least[is_nearer] = distances[is_nearer]
        return best, facets


def _feet(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The foot of each point in the span of its simplex, and whether that lies in the simplex."""
    origin, edges = corners[:, 0], corners[:, 1:] - corners[:, :1]
    if not edges.shape[1]:
        return origin, np.ones(len(points), dtype=bool)
    moments = edges @ (points - origin)[..., None]
    products = edges @ edges.transpose(0, 2, 1)
    shares = moments / products if edges.shape[1] == 1 else np.linalg.solve(products, moments)
    is_within = (shares >= 0).all(axis=(1, 2)) & (shares.sum(axis=(1, 2)) <= 1)
    return origin + (shares * edges).sum(axis=1), is_within
