"""A mesh's cells and facets as arrays of corners. Curved cells count as straight here."""

import functools
import math
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from scipy.spatial import ConvexHull, KDTree

from fnlsolve.backend.assembly import UFLExpression, interpolation
from fnlsolve.backend.meshes import FACET_TAGS, FacetSet
from fnlsolve.backend.parallel import gathered, total
from fnlsolve.mesh.spaces import broken_family, nearest, vector_space

# A domain counts as convex if its convex hull is larger by less than this share.
CONVEX_SLACK = 0.005


@dataclass(frozen=True, eq=False)
class Facets:
    """Facets, each as seen from one of its cells. The first axis of every array runs over them.

    Attributes:
        cells: The number of the facet's cell.
        local: Which of that cell's corners the facet has.
        corners: The positions of those corners, indexed by (facet, corner, axis).
        cell_centres: The centre of the facet's cell.
    """

    cells: np.ndarray
    local: np.ndarray
    corners: np.ndarray
    cell_centres: np.ndarray

    @cached_property
    def centres(self) -> np.ndarray:
        """The centre of each facet."""
        return self.corners.mean(axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        """The unit normal of each facet, which points out of its cell."""
        normals = self._crossed / np.maximum(np.linalg.norm(self._crossed, axis=1), 1e-300)[:, None]
        outward = np.einsum("ij,ij->i", normals, self.centres - self.cell_centres)
        return normals * np.sign(outward)[:, None]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The length or the area of each facet. In 1D it is 1."""
        return np.linalg.norm(self._crossed, axis=1) / math.factorial(self.corners.shape[2] - 1)

    @cached_property
    def _crossed(self) -> np.ndarray:
        """The cross product of each facet's edges: a normal of length (d − 1)! times its size."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        count, _, dimension = edges.shape
        if dimension == 1:
            return np.ones((count, 1))
        if dimension == 2:
            dx, dy = edges[:, 0].T
            return np.column_stack([dy, -dx])
        return np.cross(edges[:, 0], edges[:, 1])


class Geometry:
    """The cells and facets of this rank's part of a mesh, as arrays that are computed on demand.

    Attributes:
        vertex_space: The continuous piecewise linear functions.
        corners_of_facet: For each facet of the reference cell, the numbers of its corners.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.geometric_dimension
        self.vertex_space = fd.FunctionSpace(mesh, "CG", 1)
        topology = self.vertex_space.finat_element.cell.get_topology()[self.dimension - 1]
        self.corners_of_facet = np.array([topology[number] for number in sorted(topology)])

    @cached_property
    def corners(self) -> np.ndarray:
        """The positions by (cell, corner, axis), of this rank's own cells and then of its halo."""
        coordinates = self.mesh.coordinates
        if coordinates.ufl_element().degree() > 1:
            return self.at_corners(list(fd.SpatialCoordinate(self.mesh)))
        points = coordinates.dat.data_ro_with_halos.reshape(-1, self.dimension)
        return points[coordinates.cell_node_map().values_with_halo]

    @cached_property
    def centres(self) -> np.ndarray:
        """The centre of each cell, in the order of ``corners``."""
        return np.einsum("ijk->ik", self.corners) / self.corners.shape[1]

    @cached_property
    def corner_space(self) -> fd.FunctionSpace:
        """The discontinuous space that has a node at each corner of each cell."""
        return fd.FunctionSpace(self.mesh, broken_family(self.mesh), 1, variant="equispaced")

    def at_corners(self, expressions: list[UFLExpression]) -> np.ndarray:
        """The values of UFL scalars, indexed by (cell, corner, expression)."""
        space = self.corner_space
        values = fd.Function(vector_space(space, len(expressions)))
        interpolation(fd.as_vector(expressions), values)()
        table = values.dat.data_ro_with_halos.reshape(-1, len(expressions))
        return table[space.cell_node_map().values_with_halo]

    @cached_property
    def boundary(self) -> Facets:
        """This rank's own boundary facets, in Firedrake's order."""
        return self._seen_from(self.mesh.exterior_facets, 0)

    @cached_property
    def whole_boundary(self) -> Facets:
        """The boundary facets of all ranks. Their ``cells`` have no meaning."""
        fields = (getattr(self.boundary, name) for name in Facets.__dataclass_fields__)
        return Facets(*(gathered(self.comm, field) for field in fields))

    def periodic_axes(self, box: np.ndarray) -> np.ndarray:
        """For each axis, whether the mesh is periodic along it. ``box`` is its bounding box."""
        one, other = self.inner_facets()
        apart = np.abs(one.centres - other.centres) > np.ptp(box, axis=1) / 2
        return gathered(self.comm, apart.sum(axis=0)[None]).sum(axis=0) > 0

    def inner_facets(self) -> tuple[Facets, Facets]:
        """This rank's own inner facets, as seen from one side and as seen from the other."""
        facets = self.mesh.interior_facets
        return self._seen_from(facets, 0), self._seen_from(facets, 1)

    def boundary_nodes(self, space: fd.FunctionSpace) -> np.ndarray:
        """A space's nodes on each facet of ``boundary``, a row each. Some lie in the halo."""
        on_facets = space.finat_element.entity_closure_dofs()[self.dimension - 1]
        local = np.array([on_facets[number] for number in sorted(on_facets)])
        numbers = self.mesh.exterior_facets.local_facet_dat.data_ro.ravel()
        return space.cell_node_map().values_with_halo[self.boundary.cells[:, None], local[numbers]]

    def boundary_facets_with(self, tags: tuple[int, ...]) -> np.ndarray:
        """For each facet of ``boundary``, whether it has one of the tags."""
        return tagged(self.mesh, self.mesh.exterior_facets, tags)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the domain is convex. A mesh without a boundary counts as convex."""
        facets = self.whole_boundary
        points = facets.corners.reshape(-1, self.dimension)
        if self.dimension == 1 or not len(points):
            return len(points) <= 2
        # In these coordinates the hull of a very thin domain is found as accurately as any other.
        centre, widths = points.mean(axis=0), np.ptp(points, axis=0)
        heights = np.einsum("ij,ij->i", facets.centres - centre, facets.normals)
        # By the divergence theorem.
        volume = heights @ facets.sizes / self.dimension / widths.prod()
        return ConvexHull((points - centre) / widths).volume <= (1 + CONVEX_SLACK) * volume

    def covers(self, point: np.ndarray) -> bool:
        """Whether a point lies in a cell of any rank, to within rounding."""
        return total(self.comm, self.cells_around(point[None], 1e-9)) > 0

    def cells_around(self, points: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """For each point, the number of this rank's cells that contain it.

        The slack is how far outside a cell a point may lie, as a share of the cell.
        """
        count, d = self.mesh.cell_set.size, self.dimension
        simplices = self.corners[:count]
        if simplices.shape[1] > d + 1:
            # A quadrilateral is two triangles.
            simplices = np.concatenate([simplices[:, :3], simplices[:, 1:]])

        # Pair each simplex with the points in a ball around it.
        centres = np.einsum("ijk->ik", simplices) / (d + 1)
        offsets = simplices - centres[:, None]
        radii = (1 + slack) * np.sqrt(
            np.einsum("ijk,ijk->ij", offsets, offsets).max(axis=1, initial=0)
        )
        distances, _ = nearest(points, centres, radii.max(initial=0))
        near = np.flatnonzero(distances <= radii)
        in_balls = KDTree(points, balanced_tree=False).query_ball_point(centres[near], radii[near])
        cells = np.repeat(near, [len(rows) for rows in in_balls])
        rows = np.concatenate([[], *in_balls]).astype(int)

        # Test each pair by its barycentric coordinates.
        edges = (simplices[cells, 1:] - simplices[cells, :1]).transpose(0, 2, 1)
        local = np.linalg.solve(edges, (points[rows] - simplices[cells, 0])[..., None])[..., 0]
        within = (local.min(axis=1) > -slack) & (local.sum(axis=1) < 1 + slack)
        return np.bincount(rows[within], minlength=len(points))

    def spread(self, values: np.ndarray, layers: int) -> np.ndarray:
        """For each cell, the greatest of the cells' values within so many layers of neighbours."""
        for _ in range(layers):
            self._by_cell.dat.data_wo[:] = values
            known = self._by_cell.dat.data_ro_with_halos
            values = np.maximum(values, functools.reduce(np.maximum, known[self._beside]))
        return values

    @cached_property
    def _by_cell(self) -> fd.Function:
        return fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))

    @cached_property
    def _beside(self) -> np.ndarray:
        """By (facet, cell): the neighbour beyond that facet, or on the boundary the cell itself."""
        facets, count = self.mesh.interior_facets, self.mesh.cell_set.size
        cells = facets.facet_cell.reshape(-1, 2)
        local = facets.local_facet_dat.data_ro_with_halos.reshape(-1, 2)
        is_own = (cells < count) & (cells >= 0).all(axis=1, keepdims=True)
        beside = np.tile(np.arange(count), (len(self.corners_of_facet), 1))
        beside[local[is_own], cells[is_own]] = cells[:, ::-1][is_own]
        return beside

    def _seen_from(self, facets: FacetSet, side: int) -> Facets:
        count = facets.set.size
        sides = 2 if facets.kind == "interior" else 1
        cells = facets.facet_cell.reshape(-1, sides)[:count, side]
        local = self.corners_of_facet[facets.local_facet_dat.data_ro.reshape(-1, sides)[:, side]]
        return Facets(cells, local, self.corners[cells[:, None], local], self.centres[cells])


def tagged(mesh: fd.MeshGeometry, facets: FacetSet, tags: tuple[int, ...]) -> np.ndarray:
    """Which of this rank's exterior or interior facets have one of the tags."""
    # Firedrake's own subset() logs a warning for each one that is empty.
    plex, label = mesh.topology_dm, FACET_TAGS
    points = [plex.getStratumIS(label, t).indices for t in tags if plex.getStratumSize(label, t)]
    return np.isin(facets.facets[: facets.set.size], np.concatenate([[], *points]))


def count_tagged(mesh: fd.MeshGeometry, facets: FacetSet, tags: list[int]) -> float:
    """How many of the exterior or interior facets of all ranks have one of the tags."""
    return total(mesh.comm, tagged(mesh, facets, tuple(tags)))
