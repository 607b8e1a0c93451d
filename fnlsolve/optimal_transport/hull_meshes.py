"""Meshes of convex sets, for the solves that cannot use the user's mesh."""

import itertools
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay

from fnlsolve.backend.parallel import Comm
from fnlsolve.equations.grids.bodies import ConvexBody
from fnlsolve.mesh.spaces import nearest

# A vertex of the hull at which the boundary turns by more than this angle is kept as a corner.
CORNER = 0.3
# New points keep this many spacings away from the boundary and from given points.
CLEARANCE = 0.6


def is_meshable(body: ConvexBody) -> bool:
    """Whether ``mesh_of`` meshes the body itself, and not its bounding box.

    In 3D it does so only for a box, because a Delaunay mesh there is full of flat cells.
    """
    return body.is_box or len(body.box) < 3


def mesh_of(
    body: ConvexBody, spacing: float, comm: Comm, given: np.ndarray | None = None
) -> fd.MeshGeometry:
    """A mesh of a convex body, or of its bounding box if the body is not meshable.

    Args:
        body: The convex set.
        spacing: The size of the cells.
        comm: The ranks that share the mesh.
        given: Points that become vertices in 1D and 2D, so that a density can jump along edges.
    """
    box, d = body.box, len(body.box)
    counts = np.maximum(np.round(np.ptp(box, axis=1) / spacing), 2).astype(int)
    if d == 3 or (d == 2 and body.is_box and given is None):
        return _box_mesh(box, counts, comm)
    points = np.empty((0, d)) if given is None else given
    if d == 1:
        points = _merged(points, np.linspace(box[:, 0], box[:, 1], counts[0] + 1), spacing)
        points = np.sort(points, axis=0)
        left_ends = np.arange(len(points) - 1)
        cells = np.column_stack([left_ends, left_ends + 1])
    else:
        points = _merged(points, _boundary_points(body, spacing), spacing)
        points = _merged(points, _lattice(body, spacing), spacing)
        cells = Delaunay(points - box.mean(axis=1)).simplices
        # Points in a row on the boundary give cells without area.
        edges = points[cells[:, 1:]] - points[cells[:, :1]]
        cells = cells[np.abs(np.linalg.det(edges)) > 1e-7 * (edges**2).sum(axis=(1, 2))]
    return fd.Mesh(plex_from_cell_list(d, cells, points, comm), comm=comm)


def _box_mesh(box: np.ndarray, counts: np.ndarray, comm: Comm) -> fd.MeshGeometry:
    unit_mesh = fd.UnitSquareMesh if len(box) == 2 else fd.UnitCubeMesh
    mesh = unit_mesh(*counts, comm=comm)
    vertices = mesh.coordinates.dat.data_with_halos
    vertices[:] = box[:, 0] + vertices * np.ptp(box, axis=1)
    return mesh


def _merged(points: np.ndarray, new: np.ndarray, spacing: float) -> np.ndarray:
    """The points, followed by those new ones that keep clear of them."""
    if len(points):
        distances, _ = nearest(points, new)
        new = new[distances > CLEARANCE * spacing]
    return np.concatenate([points, new])


def _boundary_points(body: ConvexBody, spacing: float) -> np.ndarray:
    """The corners of a polygon, and evenly spaced points of its boundary between them."""
    # The vertices are complex numbers here, and a point of the boundary is its arc length.
    closed = np.vstack([body.vertices, body.vertices[:1]]) @ [1, 1j]
    edges = np.diff(closed)
    arc_lengths = np.concatenate([[0], np.cumsum(np.abs(edges))])
    perimeter = arc_lengths[-1]

    def sides_between(corners: list[float]) -> Iterator[tuple[float, float]]:
        return itertools.pairwise([*corners, corners[0] + perimeter])

    turns = np.abs(np.angle(edges / np.roll(edges, 1)))
    corners = list(arc_lengths[:-1][turns > CORNER]) or [0.0]
    corners = [start for start, end in sides_between(corners) if end - start > spacing / 4]
    places = [
        np.linspace(start, end, max(round((end - start) / spacing), 1), endpoint=False)
        for start, end in sides_between(corners)
    ]
    points = np.interp(np.concatenate(places) % perimeter, arc_lengths, closed)
    return np.column_stack([points.real, points.imag])


def _lattice(body: ConvexBody, spacing: float) -> np.ndarray:
    """Inner points of a polygon that form equilateral triangles, each of the area spacing² / 2."""
    side = spacing * (2 / 3**0.5) ** 0.5
    (left, right), (bottom, top) = body.box
    x, y = np.meshgrid(np.arange(left, right, side), np.arange(bottom, top, side * 3**0.5 / 2))
    x[::2] += side / 2
    points = np.column_stack([x.ravel(), y.ravel()])
    return points[body.distance(points.T)(-1) < -CLEARANCE * spacing]
