"""Meshes of convex sets, for the solves that cannot use the user's mesh."""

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
    """In 3D a Delaunay mesh is full of flat cells, so the bounding box stands in for the body."""
    return body.is_box or len(body.box) < 3


def mesh_of(
    body: ConvexBody, spacing: float, comm: Comm, given: np.ndarray | None = None
) -> fd.MeshGeometry:
    """In 1D and 2D the given points become vertices, so that a density can jump along edges."""
    box, d = body.box, len(body.box)
    counts = np.maximum(np.round(np.ptp(box, axis=1) / spacing), 2).astype(int)
    if d == 3 or (d == 2 and body.is_box and given is None):
        mesh = (fd.UnitSquareMesh if d == 2 else fd.UnitCubeMesh)(*counts, comm=comm)
        vertices = mesh.coordinates.dat.data_with_halos
        vertices[:] = box[:, 0] + vertices * np.ptp(box, axis=1)
        return mesh
    points = np.empty((0, d)) if given is None else given
    rim = np.linspace(box[:, 0], box[:, 1], counts[0] + 1) if d == 1 else _rim(body, spacing)
    for fresh in (rim,) if d == 1 else (rim, _lattice(body, spacing)):
        if len(points):
            fresh = fresh[nearest(points, fresh)[0] > CLEARANCE * spacing]
        points = np.concatenate([points, fresh])
    if d == 1:
        points = np.sort(points, axis=0)
        cells = np.arange(len(points) - 1)[:, None] + [0, 1]
    else:
        cells = Delaunay(points - box.mean(axis=1)).simplices
        # Points in a row on the boundary give cells without area.
        edges = points[cells[:, 1:]] - points[cells[:, :1]]
        cells = cells[np.abs(np.linalg.det(edges)) > 1e-7 * (edges**2).sum(axis=(1, 2))]
    return fd.Mesh(plex_from_cell_list(d, cells, points, comm), comm=comm)


def _rim(body: ConvexBody, spacing: float) -> np.ndarray:
    """The corners, and evenly spaced points between them."""
    closed = np.vstack([body.vertices, body.vertices[:1]]) @ [1, 1j]
    edges = np.diff(closed)
    along = np.concatenate([[0], np.cumsum(np.abs(edges))])
    corners = list(along[:-1][np.abs(np.angle(edges / np.roll(edges, 1))) > CORNER]) or [0.0]
    corners = [
        c
        for c, after in zip(corners, [*corners[1:], corners[0] + along[-1]], strict=True)
        if after - c > spacing / 4
    ]
    ends = zip(corners, [*corners[1:], corners[0] + along[-1]], strict=True)
    places = np.concatenate(
        [np.linspace(a, b, max(round((b - a) / spacing), 1), endpoint=False) for a, b in ends]
    )
    points = np.interp(places % along[-1], along, closed)
    return np.column_stack([points.real, points.imag])


def _lattice(body: ConvexBody, spacing: float) -> np.ndarray:
    """Equilateral triangles, each with the area of half a square of that spacing."""
    side = spacing * (2 / 3**0.5) ** 0.5
    (left, right), (bottom, top) = body.box
    x, y = np.meshgrid(np.arange(left, right, side), np.arange(bottom, top, side * 3**0.5 / 2))
    x[::2] += side / 2
    points = np.column_stack([x.ravel(), y.ravel()])
    return points[body.distance(points.T)(-1) < -CLEARANCE * spacing]
