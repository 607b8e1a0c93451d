"""Boundary constraints: where the vertices of a moving mesh may go.

A vertex on the boundary, or on tagged facets inside the domain, slides along the smooth piece that
it lies in. Pieces end at corners, at creases and where the tag changes. In 3D a crease is a piece
itself. A vertex that lies inside no piece does not move.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from fnlsolve.backend.parallel import gathered
from fnlsolve.mesh.geometry import tagged
from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.mesh.pieces import components
from fnlsolve.mesh.spaces import global_numbers

# A boundary that turns by more than this angle at a vertex or an edge has a corner there.
CORNER = 0.55
# Two facets that meet at less than this angle lie in one plane.
STRAIGHT = 1e-7
# The nearest point of a piece is looked for on this many of its facets.
CANDIDATES = 10


class Projection(NamedTuple):
    """The nearest allowed vectors to some given ones.

    Attributes:
        nearest: (point, axis).
        tangents: (point, axis, axis): the projections onto the directions that remain free there.
    """

    nearest: np.ndarray
    tangents: np.ndarray


class NearestFacets(NamedTuple):
    """For each of some points, the nearest point on the straight facets of a piece.

    Attributes:
        facets: The number of the facet within the piece.
        weights: (point, corner): the barycentric coordinates on that facet.
        distances: How far the given point is from there.
    """

    facets: np.ndarray
    weights: np.ndarray
    distances: np.ndarray


class _Simplices(NamedTuple):
    """Facets, edges or vertices of a mesh, each given as a cell and some of that cell's corners.

    Attributes:
        cells: The cell of each simplex.
        local: (simplex, corner): which of the cell's corners it has.
        labels: Simplices with different labels never belong to one piece.
    """

    cells: np.ndarray
    local: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True, eq=False)
class Piece:
    """A smooth surface or curve of facets, or a crease of edges, along which vertices slide.

    Attributes:
        mesh: The mesh before any movement.
        cells: For each facet or edge, a cell that it belongs to.
        local: (facet, corner): which of that cell's corners it has.
        free: The numbers of the vertices that slide along the piece.
        positions: Where those vertices are before any movement.
    """

    mesh: WholeMesh
    cells: np.ndarray
    local: np.ndarray
    free: np.ndarray
    positions: np.ndarray

    def project(self, points: np.ndarray) -> Projection:
        """The nearest points of the piece. A flat or round one counts as its plane or sphere."""
        origin, axes = self._affine_hull
        is_flat = len(axes) < self.local.shape[1]
        if is_flat:
            onto_plane = axes.T @ axes
            nearest = origin + (points - origin) @ onto_plane
            return Projection(nearest, np.tile(onto_plane, (len(points), 1, 1)))
        if self._sphere is not None:
            centre, radius = self._sphere
            normals = (points - centre) @ axes.T @ axes
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            tangents = axes.T @ axes - normals[:, :, None] * normals[:, None]
            return Projection(centre + radius * normals, tangents)
        facets, weights, _ = self.nearest_facets(points)
        local = np.einsum("nk,nki->ni", weights, self.mesh.straight.lattice[self.local[facets]])
        nearest = self.mesh.curved.at(self.cells[facets], local)
        edges = self._corners[facets, 1:] - self._corners[facets, :1]
        return Projection(nearest, np.linalg.pinv(edges) @ edges)

    def nearest_facets(self, points: np.ndarray) -> NearestFacets:
        """For each point, the nearest point on the facets, which are taken to be straight."""
        count = min(CANDIDATES, len(self.cells))
        centres = KDTree(self._corners.mean(axis=1), balanced_tree=False)
        _, candidates = centres.query(points, [*range(1, count + 1)])
        candidates = candidates.ravel()
        weights, distances = _closest(self._corners[candidates], np.repeat(points, count, axis=0))
        best = np.arange(len(points)) * count + distances.reshape(-1, count).argmin(axis=1)
        return NearestFacets(candidates[best], weights[best], distances[best])

    @cached_property
    def _corners(self) -> np.ndarray:
        """(facet, corner, axis)"""
        return self.mesh.corners[self.cells[:, None], self.local]

    @cached_property
    def _affine_hull(self) -> tuple[np.ndarray, np.ndarray]:
        """A point of the least affine space that holds the piece, and an orthonormal basis."""
        points = self._corners.reshape(-1, self.mesh.dimension)
        offsets = points - points[0]
        axes = np.linalg.svd(offsets, full_matrices=False).Vh
        return points[0], axes[np.abs(offsets @ axes.T).max(axis=0) > self.mesh.rounding]

    @cached_property
    def _sphere(self) -> tuple[np.ndarray, float] | None:
        """The centre and radius of a circle or a sphere through all the vertices, or None."""
        origin, axes = self._affine_hull
        points = (self._corners.reshape(-1, self.mesh.dimension) - origin) @ axes.T
        # Too few points would lie on a sphere by chance.
        if len(axes) != self.local.shape[1] or len(self.free) < len(axes):
            return None
        centre, *_ = np.linalg.lstsq(2 * points, (points**2).sum(axis=1), rcond=None)
        radius = float(np.linalg.norm(centre))
        misfit = np.abs(np.linalg.norm(points - centre, axis=1) - radius).max()
        return (origin + centre @ axes, radius) if misfit <= self.mesh.rounding else None


class BoundaryConstraints:
    """The pieces along which the vertices of a mesh may slide, and the vertices that must stay.

    Args:
        mesh: The mesh before any movement.
        vertices: (cell, corner): the numbers of each cell's vertices.
        fixed_tags: The tags of the facets whose vertices must not move.
        fix_boundary: Whether no vertex of the boundary may move.

    Attributes:
        pieces: The surfaces, and then the creases between them.
    """

    def __init__(
        self, mesh: WholeMesh, vertices: np.ndarray, fixed_tags: list[int], fix_boundary: bool
    ) -> None:
        self._mesh, self._vertices = mesh, vertices
        simplices, is_fixed = _constrained_facets(mesh, fixed_tags, fix_boundary)
        facet_vertices = vertices[simplices.cells[:, None], simplices.local]
        self._pinned = np.unique(facet_vertices[is_fixed])
        self._is_inner = np.ones(vertices.max() + 1, dtype=bool)
        self._is_inner[facet_vertices] = False
        # (vertex, axis). A periodic mesh keeps its seams, so that it covers the same box.
        self._is_free = np.ones((len(self._is_inner), mesh.dimension), dtype=bool)
        on_side = np.abs(mesh.corners[..., None] - mesh.box).min(axis=-1) <= mesh.rounding
        self._is_free[vertices] = ~(on_side & mesh.periodic)
        self.pieces: list[Piece] = []
        # Each pass lowers the dimension by one, until only points are left.
        while simplices.local.shape[1] > 1 and len(simplices.cells):
            simplices = self._add_pieces(simplices)

    def project(self, displacement: np.ndarray) -> Projection:
        """The nearest allowed displacement of each vertex, and the directions that remain free."""
        allowed = displacement * self._is_inner[:, None]
        tangents = self._is_inner[:, None, None] * np.eye(self._mesh.dimension)
        for piece in self.pieces:
            on_piece = piece.project(piece.positions + displacement[piece.free])
            allowed[piece.free] = on_piece.nearest - piece.positions
            tangents[piece.free] = on_piece.tangents
        free = self._is_free
        return Projection(allowed * free, tangents * free[:, None] * free[:, :, None])

    def _add_pieces(self, simplices: _Simplices) -> _Simplices:
        """Add the pieces that these simplices form, and return the simplices at their rims."""
        cells, local, labels = simplices
        count, size = local.shape

        # List the sides of every simplex. Side k lies opposite corner k.
        others = np.array([np.delete(np.arange(size), k) for k in range(size)])
        owners, side_local = (
            np.repeat(np.arange(count), size),
            local[:, others].reshape(-1, size - 1),
        )
        side_vertices = np.sort(self._vertices[cells[owners, None], side_local], axis=1)
        sides = np.arange(len(owners))

        # A joint is a side that exactly two simplices share. It is listed as ``one`` and ``other``.
        _, side_ids, uses = np.unique(
            side_vertices, axis=0, return_inverse=True, return_counts=True
        )
        side_ids = side_ids.ravel()
        order = np.argsort(side_ids, kind="stable")
        one, other = order[uses[side_ids[order]] == 2].reshape(-1, 2).T
        left, right = owners[one], owners[other]

        # Measure the angle by which the boundary turns at each joint.
        corners = self._mesh.corners[cells[owners]]
        inward = _conormals(corners[sides[:, None], side_local], corners[sides, local.ravel()])
        half_chords = np.linalg.norm(inward[one] + inward[other], axis=1) / 2
        turns = 2 * np.arcsin(np.minimum(half_chords, 1))

        # Pieces are connected by smooth joints. Between two flat parts any turn is a corner.
        is_flat = turns < STRAIGHT
        _, plane_of = components(count, left[is_flat], right[is_flat])
        in_flat_part = np.bincount(plane_of)[plane_of] >= size
        is_smooth = is_flat | ((turns < CORNER) & ~(in_flat_part[left] & in_flat_part[right]))
        is_smooth &= labels[left] == labels[right]
        _, piece_of = components(count, left[is_smooth], right[is_smooth])
        is_rim = ~np.isin(sides, [one[is_smooth], other[is_smooth]])
        held = np.concatenate([self._pinned, side_vertices[is_rim].ravel()])
        for number in np.unique(piece_of):
            chosen = piece_of == number
            self._add_piece(cells[chosen], local[chosen], held)

        # A crease is labelled by the pieces that meet in it, as a sum of square roots.
        crease_labels = np.bincount(side_ids, np.sqrt(2 + piece_of[owners]))
        _, distinct = np.unique(side_ids[is_rim], return_index=True)
        rim = sides[is_rim][distinct]
        return _Simplices(
            cells[owners[rim]], side_local[rim], crease_labels[side_ids[rim]].round(9)
        )

    def _add_piece(self, cells: np.ndarray, local: np.ndarray, held: np.ndarray) -> None:
        """Add these simplices as one piece, unless all their vertices are among the held ones."""
        where = cells[:, None], local
        vertices, first = np.unique(self._vertices[where], return_index=True)
        positions = self._mesh.corners[where].reshape(-1, self._mesh.dimension)[first]
        is_free = ~np.isin(vertices, held)
        if is_free.any():
            self.pieces.append(
                Piece(self._mesh, cells, local, vertices[is_free], positions[is_free])
            )


def _constrained_facets(
    whole: WholeMesh, fixed_tags: list[int], fix_boundary: bool
) -> tuple[_Simplices, np.ndarray]:
    """The outer facets and the tagged inner facets of all ranks, and whether each is fixed."""
    geometry, mesh = whole.geometry, whole.geometry.mesh
    tags = [int(tag) for tag in mesh.exterior_facets.unique_markers]
    cell_numbers = global_numbers(fd.FunctionSpace(mesh, "DG", 0))[:, 0]
    parts = []
    for facets, sides in (
        (mesh.exterior_facets, geometry.boundary),
        (mesh.interior_facets, geometry.inner_facets()[0]),
    ):
        # A sum of square roots tells one set of tags from another.
        labels = np.zeros(len(sides.cells))
        for k, tag in enumerate(tags):
            labels[tagged(mesh, facets, (tag,))] += np.sqrt(2 + k)
        is_outer = facets is mesh.exterior_facets
        is_fixed = tagged(mesh, facets, tuple(fixed_tags)) | (fix_boundary and is_outer)
        is_constrained = is_outer | (labels > 0)
        columns = cell_numbers[sides.cells], sides.local, labels, is_fixed
        parts.append([column[is_constrained] for column in columns])
    cells, local, labels, is_fixed = (
        gathered(mesh.comm, np.concatenate(column)) for column in zip(*parts, strict=True)
    )
    return _Simplices(cells, local, labels), is_fixed


def _conormals(sides: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    """Unit vectors at right angles to the sides, which are points or edges, towards the apexes."""
    inward = apexes - sides[:, 0]
    if sides.shape[1] == 2:
        along = sides[:, 1] - sides[:, 0]
        inward -= along * (np.einsum("ij,ij->i", inward, along) / (along**2).sum(axis=1))[:, None]
    return inward / np.linalg.norm(inward, axis=1, keepdims=True)


def _closest(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For pairs of a simplex and a point: the closest point's barycentric weights, and distance."""
    edges = corners[:, 1:] - corners[:, :1]
    gram = edges @ edges.transpose(0, 2, 1)
    along_edges = np.linalg.solve(gram, edges @ (points - corners[:, 0])[..., None])[..., 0]
    weights = np.column_stack([1 - along_edges.sum(axis=1), along_edges])
    distances = np.linalg.norm(np.einsum("nk,nki->ni", weights, corners) - points, axis=1)
    outside = np.flatnonzero(weights.min(axis=1) < 0)
    if not len(outside):
        return weights, distances
    # Where the projection lies outside the simplex, the closest point is on one of its sides.
    distances[outside] = np.inf
    for omitted in range(corners.shape[1]):
        on_side, to_side = _closest(np.delete(corners[outside], omitted, axis=1), points[outside])
        better = to_side < distances[outside]
        weights[outside[better]] = np.insert(on_side[better], omitted, 0, axis=1)
        distances[outside[better]] = to_side[better]
    return weights, distances
