"""The next mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from fnlsolve.adaptivity.gaps import Gap
from fnlsolve.backend.parallel import descending, largest, total
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.measures.gradient_recovery import SMALLEST_CELL
from fnlsolve.mesh.refinement import refine_at_vertex, refine_locally, refine_uniformly

# A cell is refined if its own error is above this share of the goal, and this of the greatest.
OF_GOAL, OF_GREATEST = 0.4, 0.02
# An error that is this many times any cell's own has come from elsewhere.
POLLUTED = 2.0
# Then, and for an accuracy at points, the cells that cause this share of it are refined.
BULK = 0.75
# The cells within this share of the worst one form its peak.
PEAK = 0.4
# The first time, the cells at a singular point are halved at most this often.
FIRST_DEPTH = 12


@dataclass(frozen=True, eq=False)
class Zoom:
    """A singular point, the excess before its cells were halved, and how often they were."""

    point: np.ndarray
    excess: float
    depth: int


def marks_for(gap: Gap, goal: float) -> tuple[np.ndarray, np.ndarray]:
    """The cells to refine, and each cell's share of the blame."""
    comm, spaces, ripples = gap.comm, gap.spaces, gap.ripples
    top = largest(comm, ripples)
    blame, marks = ripples, ripples >= min(max(OF_GOAL * goal, OF_GREATEST * top), top / 2)
    if gap.rows is not None or gap.size > POLLUTED * top:
        blame = gap.sources
        ordered = descending(comm, blame)
        least = ordered[np.searchsorted(np.cumsum(ordered), BULK * ordered.sum())]
        # The margin treats cells alike that only rounding tells apart.
        marks = (blame >= 0.999 * least) | (marks & (gap.rows is None))
    is_large = spaces.cell_size.dat.data_ro > SMALLEST_CELL * np.abs(spaces.box).max()
    return marks & is_large, blame * is_large


def zoom_for(
    gap: Gap, blame: np.ndarray, excess: float, last: Zoom | None, exponent: float
) -> Zoom | None:
    """At a singular point one halving gains little, so several are made between two solves.

    ``excess`` is the error over the goal. It falls as h^exponent, until a zoom has measured that.
    """
    comm, geometry = gap.comm, gap.high.found.inspection.geometry
    peak = blame > PEAK * largest(comm, blame)
    if not 0 < total(comm, peak) <= 4 * math.factorial(geometry.dimension + 1):
        return None
    point = gap.roughest_corner(blame >= 0.999 * largest(comm, blame))
    if point is None:
        return None
    if total(comm, blame[_corners_at(geometry, point).any(axis=1)]) < PEAK * total(
        comm, blame[peak]
    ):
        return None
    gain, most = exponent, FIRST_DEPTH
    if last is not None and np.array_equal(last.point, point):
        gain, most = np.clip(math.log2(last.excess / excess) / last.depth, 0.1, 2), 3 * last.depth
    return Zoom(point, excess, int(np.clip(math.log2(2 * excess) / gain + 1, 1, most)))


def refined(mesh: fd.MeshGeometry, marks: np.ndarray) -> fd.MeshGeometry:
    # Firedrake's uniform refinement flattens the tetrahedra of a box, with five times the error.
    is_even = not total(mesh.comm, ~marks) and mesh.geometric_dimension < 3
    if is_even or not mesh.ufl_cell().is_simplex:
        return refine_uniformly(mesh)
    return refine_locally(mesh, marks)


def zoomed(
    mesh: fd.MeshGeometry, zoom: Zoom, is_too_fine: Callable[[fd.MeshGeometry], object]
) -> tuple[fd.MeshGeometry, Zoom]:
    """The halvings after the first, as many of them as can be made."""
    geometry = Geometry(mesh)
    is_vertex = _corners_at(geometry, zoom.point)
    if mesh.ufl_cell().is_simplex and total(mesh.comm, is_vertex):
        around = geometry.corners[: len(is_vertex)][is_vertex.any(axis=1)]
        size, reach = (
            largest(mesh.comm, a) for a in (np.ptp(around, axis=1), abs(geometry.corners))
        )
        times = min(zoom.depth - 1, math.ceil(math.log2(size / (SMALLEST_CELL * reach))))
        while times > 0:
            if not is_too_fine(finer := refine_at_vertex(mesh, is_vertex, times)):
                return finer, replace(zoom, depth=times + 1)
            times = times * 3 // 4
    return mesh, replace(zoom, depth=1)


def _corners_at(geometry: Geometry, point: np.ndarray) -> np.ndarray:
    corners = geometry.corners[: geometry.mesh.cell_set.size]
    distances = np.abs(corners - point).max(axis=2)
    return distances <= 1e-3 * distances.max(axis=1, keepdims=True)
