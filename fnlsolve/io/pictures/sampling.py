"""Sample Functions at the points that a picture needs, and gather the values on rank 0."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from scipy.spatial import Delaunay

from fnlsolve.backend.assembly import UFLExpression
from fnlsolve.backend.parallel import total
from fnlsolve.mesh.points import probe_shared
from fnlsolve.mesh.spaces import bounding_box, on_lattice

# A slice of a 3D solution is sampled on a grid with this many points a side.
SLICE_POINTS = 101
# Cells are subdivided to show curvature only while the picture stays this small.
MOST_TRIANGLES = 20_000


@dataclass
class Samples:
    """Values at points of a line or plane. Only rank 0 is sure to have them.

    Attributes:
        points: The coordinates, with a row a point.
        triangles: In a plane, the indices of each triangle's three points.
        values: The value at each point. It is NaN outside the mesh.
        axes: Which coordinates of the mesh the columns of ``points`` are.
        where: For a slice of a 3D mesh, its position as a title.
    """

    points: np.ndarray
    triangles: np.ndarray
    values: np.ndarray
    axes: tuple[int, ...]
    where: str = ""


def by_cell(
    mesh: fd.MeshGeometry, expressions: list[UFLExpression], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sample expressions on a lattice of this degree in every cell.

    Returns:
        The lattice's points in the reference cell, and the values, indexed by cell, point and
        component. Rank 0 gets the values of all cells, and the other ranks get none.
    """
    lattice, mine = on_lattice(mesh, expressions, degree)
    return lattice, np.concatenate(mesh.comm.gather(mine) or [mine[:0]])


def subdivisions(mesh: fd.MeshGeometry, wanted: int) -> int:
    """Into how many pieces to divide each edge: as many as wanted, or fewer on a large mesh."""
    cells = total(mesh.comm, mesh.cell_set.size)
    return int(np.clip((MOST_TRIANGLES / cells) ** 0.5, 1, wanted))


def samples_of(function: fd.Function, normal: int = 2, at: float | None = None) -> Samples:
    """Sample a scalar Function on its whole mesh or, in 3D, on the slice x[normal] = at.

    By default the slice goes through the middle of the mesh.
    """
    mesh = function.function_space().mesh()
    d = mesh.geometric_dimension
    if d == 3:
        return _slice(function, normal, at)
    degree = subdivisions(mesh, function.ufl_element().degree() + 1)
    lattice, table = by_cell(mesh, [mesh.coordinates, function], degree)
    rows = table.reshape(-1, d + 1)
    # Shared points make contour lines continuous from cell to cell.
    rounded = np.round(rows[:, :d] / np.abs(bounding_box(mesh)).max(), 13)
    _, first, number = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    pieces = Delaunay(lattice).simplices if d == 2 else np.empty((0, 3), dtype=int)
    triangles = number.reshape(table.shape[:2])[:, pieces].reshape(-1, 3)
    return Samples(rows[first, :d], triangles, rows[first, d], tuple(range(d)))


def _slice(function: fd.Function, normal: int, at: float | None) -> Samples:
    box = bounding_box(function.function_space().mesh())
    axes = tuple(axis for axis in range(3) if axis != normal)
    level = float(box[normal].mean()) if at is None else at
    lines = [np.linspace(box[axis, 0], box[axis, 1], SLICE_POINTS) for axis in axes]
    plane = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    values = probe_shared(function, np.insert(plane, normal, level, axis=1))
    return Samples(
        plane, Delaunay(plane).simplices, values, axes, f"${'xyz'[normal]} = {level:.3g}$"
    )
