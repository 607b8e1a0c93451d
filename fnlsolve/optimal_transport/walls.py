"""Where the vertices of a mesh may go: along the smooth pieces of its boundary, and of tagged
facets inside it. Pieces end at corners, at creases and where the tag changes.
"""

from dataclasses import dataclass
from functools import cached_property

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
# Below this angle, two facets lie in one plane.
STRAIGHT = 1e-7
# The nearest point of a piece is looked for on this many of its facets.
CANDIDATES = 10


@dataclass(frozen=True, eq=False)
class Piece:
    """Facets or edges, each as a cell and some of its corners. ``free`` are the vertices inside."""

    mesh: WholeMesh
    cells: np.ndarray
    local: np.ndarray
    free: np.ndarray
    # Where those vertices are.
    places: np.ndarray

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points of the piece, and the projections onto its tangent planes there."""
        middle, span = self._span
        if len(span) < self.local.shape[1]:
            flat = span.T @ span
            return middle + (points - middle) @ flat, np.tile(flat, (len(points), 1, 1))
        if self._sphere is not None:
            centre, radius = self._sphere
            normals = (points - centre) @ span.T @ span
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            return centre + radius * normals, span.T @ span - normals[:, :, None] * normals[:, None]
        rows, weights, _ = self.on_facets(points)
        local = np.einsum("nk,nki->ni", weights, self.mesh.straight.lattice[self.local[rows]])
        edges = self._corners[rows, 1:] - self._corners[rows, :1]
        return self.mesh.curved.at(self.cells[rows], local), np.linalg.pinv(edges) @ edges

    def on_facets(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point the nearest straight facet, its corners' weights, and the distance."""
        count = min(CANDIDATES, len(self.cells))
        near = KDTree(self._corners.mean(axis=1), balanced_tree=False).query(
            points, [*range(1, count + 1)]
        )[1]
        weights, gaps = _closest(self._corners[near.ravel()], np.repeat(points, count, axis=0))
        best = np.arange(len(points)) * count + gaps.reshape(-1, count).argmin(axis=1)
        return near.ravel()[best], weights[best], gaps[best]

    @cached_property
    def _corners(self) -> np.ndarray:
        return self.mesh.corners[self.cells[:, None], self.local]

    @cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray]:
        """A point of the least affine space that holds the piece, and an orthonormal basis."""
        points = self._corners.reshape(-1, self.mesh.dimension)
        offsets = points - points[0]
        axes = np.linalg.svd(offsets, full_matrices=False)[2]
        return points[0], axes[np.abs(offsets @ axes.T).max(axis=0) > self.mesh.rounding]

    @cached_property
    def _sphere(self) -> tuple[np.ndarray, float] | None:
        """Vertices that lie on a circle or a sphere stay on it, and not on its chords."""
        middle, span = self._span
        points = (self._corners.reshape(-1, self.mesh.dimension) - middle) @ span.T
        # So few points lie on a sphere by chance.
        if len(span) != self.local.shape[1] or len(self.free) < len(span):
            return None
        centre = np.linalg.lstsq(2 * points, (points**2).sum(axis=1), rcond=None)[0]
        radius = float(np.linalg.norm(centre))
        is_round = (
            np.abs(np.linalg.norm(points - centre, axis=1) - radius).max() <= self.mesh.rounding
        )
        return (middle + centre @ span, radius) if is_round else None


class Walls:
    """``vertices`` has the numbers of each cell's corners. Those on the fixed tags do not move."""

    def __init__(
        self, mesh: WholeMesh, vertices: np.ndarray, fixed_tags: list[int], fix_boundary: bool
    ) -> None:
        self._mesh, self._vertices = mesh, vertices
        cells, local, labels, is_fixed = _wall_facets(mesh, fixed_tags, fix_boundary)
        self._is_inner = np.ones(vertices.max() + 1, dtype=bool)
        self._is_inner[vertices[cells[:, None], local]] = False
        # (vertex, axis). A periodic mesh keeps its seams, so that it covers the same box.
        self._is_free = np.ones((len(self._is_inner), mesh.dimension), dtype=bool)
        on_side = np.abs(mesh.corners[..., None] - mesh.box).min(axis=-1) <= mesh.rounding
        self._is_free[vertices] = ~(on_side & mesh.periodic)
        self.pinned = np.unique(vertices[cells[:, None], local][is_fixed])
        # Surfaces come before the creases between them.
        self.pieces: list[Piece] = []
        while local.shape[1] > 1 and len(cells):
            cells, local, labels = self._split(cells, local, labels)

    def obeyed(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest allowed displacement, and projections onto the ways each vertex can go on."""
        result = displacement * self._is_inner[:, None]
        freedom = self._is_inner[:, None, None] * np.eye(self._mesh.dimension)
        for piece in self.pieces:
            moved, freedom[piece.free] = piece.nearest(piece.places + displacement[piece.free])
            result[piece.free] = moved - piece.places
        free = self._is_free
        return result * free, freedom * free[:, None] * free[:, :, None]

    def _split(
        self, cells: np.ndarray, local: np.ndarray, labels: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Add the pieces that these simplices form, and return the simplices at their rims."""
        count, size = local.shape
        others = np.array([np.delete(np.arange(size), k) for k in range(size)])
        owners, joints = np.repeat(np.arange(count), size), local[:, others].reshape(-1, size - 1)
        numbers = np.sort(self._vertices[cells[owners, None], joints], axis=1)
        _, same, uses = np.unique(numbers, axis=0, return_inverse=True, return_counts=True)
        order = np.argsort(same.ravel(), kind="stable")
        one, other = order[uses[same.ravel()[order]] == 2].reshape(-1, 2).T
        corners = self._mesh.corners[cells[owners]]
        rows = np.arange(len(owners))
        away = _across(corners[rows[:, None], joints], corners[rows, local.ravel()])
        turns = 2 * np.arcsin(np.minimum(np.linalg.norm(away[one] + away[other], axis=1) / 2, 1))
        left, right, is_flat = owners[one], owners[other], turns < STRAIGHT
        _, planes = components(count, left[is_flat], right[is_flat])
        # Between two flat sides even a slight turn is a corner.
        in_plane = np.bincount(planes)[planes] >= size
        is_smooth = is_flat | ((turns < CORNER) & ~(in_plane[left] & in_plane[right]))
        is_smooth &= labels[left] == labels[right]
        _, piece_of = components(count, left[is_smooth], right[is_smooth])
        is_rim = ~np.isin(rows, [one[is_smooth], other[is_smooth]])
        held = np.concatenate([self.pinned, numbers[is_rim].ravel()])
        for chosen in (piece_of == number for number in np.unique(piece_of)):
            where = cells[chosen, None], local[chosen]
            vertices, first = np.unique(self._vertices[where], return_index=True)
            is_free = ~np.isin(vertices, held)
            places = self._mesh.corners[where].reshape(-1, self._mesh.dimension)[first]
            if is_free.any():
                self.pieces.append(
                    Piece(
                        self._mesh, cells[chosen], local[chosen], vertices[is_free], places[is_free]
                    )
                )
        # A crease is labelled by the pieces that meet in it.
        marks = np.bincount(same.ravel(), np.sqrt(2 + piece_of[owners]))
        rim = rows[is_rim][np.unique(same.ravel()[is_rim], return_index=True)[1]]
        return cells[owners[rim]], joints[rim], marks[same.ravel()[rim]].round(9)


def _wall_facets(mesh: WholeMesh, fixed_tags: list[int], fix_boundary: bool) -> list[np.ndarray]:
    """Of all ranks: each one's cell, its corners, a label for its tags, and whether it is fixed."""
    geometry, grid = mesh.geometry, mesh.geometry.mesh
    tags = [int(tag) for tag in grid.exterior_facets.unique_markers]
    cell_numbers = global_numbers(fd.FunctionSpace(grid, "DG", 0))[:, 0]
    parts = []
    for facets, seen in (
        (grid.exterior_facets, geometry.boundary),
        (grid.interior_facets, geometry.inner_facets()[0]),
    ):
        labels = sum(
            (np.sqrt(2 + k) * tagged(grid, facets, (tag,)) for k, tag in enumerate(tags)),
            np.zeros(len(seen.cells)),
        )
        is_outer = facets is grid.exterior_facets
        is_fixed = tagged(grid, facets, tuple(fixed_tags)) | (fix_boundary and is_outer)
        parts.append(
            [
                part[is_outer | (labels > 0)]
                for part in (cell_numbers[seen.cells], seen.local, labels, is_fixed)
            ]
        )
    return [gathered(grid.comm, np.concatenate(column)) for column in zip(*parts, strict=True)]


def _across(joints: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    """Unit vectors at right angles to the joints, towards the apexes."""
    away = apexes - joints[:, 0]
    if joints.shape[1] == 2:
        along = joints[:, 1] - joints[:, 0]
        away -= along * (np.einsum("ij,ij->i", away, along) / (along**2).sum(axis=1))[:, None]
    return away / np.linalg.norm(away, axis=1, keepdims=True)


def _closest(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For pairs of a simplex and a point: the weights of the closest point, and its distance."""
    edges = corners[:, 1:] - corners[:, :1]
    rest = np.linalg.solve(
        edges @ edges.transpose(0, 2, 1), edges @ (points - corners[:, 0])[..., None]
    )[..., 0]
    weights = np.column_stack([1 - rest.sum(axis=1), rest])
    gaps = np.linalg.norm(np.einsum("nk,nki->ni", weights, corners) - points, axis=1)
    outside = np.flatnonzero(weights.min(axis=1) < 0)
    gaps[outside] = np.inf
    for omitted in range(corners.shape[1]) if len(outside) else ():
        on_side, less = _closest(np.delete(corners[outside], omitted, axis=1), points[outside])
        better = less < gaps[outside]
        weights[outside[better]] = np.insert(on_side[better], omitted, 0, axis=1)
        gaps[outside[better]] = less[better]
    return weights, gaps
