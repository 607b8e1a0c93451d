"""Grade the mesh geometrically towards a singular vertex, as is usual in hp methods.

At a singularity r^α, halving the cells divides the error only by 2^α. So the cells at the vertex
are halved several times between two solves, as often as that rate says is needed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from fnlsolve.adaptivity.differences import TIED
from fnlsolve.adaptivity.loop import Stop
from fnlsolve.adaptivity.runs import Run
from fnlsolve.backend.parallel import gathered, largest, total
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.measures.gradient_recovery import SMALLEST_CELL
from fnlsolve.mesh.refinement import refine_at_vertex

# The cells with more than this share of the greatest error indicator form its peak.
PEAK = 0.4
# In the first grading towards a vertex, its cells are halved at most this often.
FIRST_DEPTH = 12


@dataclass(frozen=True, eq=False)
class Grading:
    """A geometric grading of the mesh, planned or carried out.

    Attributes:
        vertex: The coordinates of the singular vertex.
        excess: The error before the grading, as a multiple of the error that is wanted.
        depth: How often the cells at the vertex are halved.
    """

    vertex: np.ndarray
    excess: float
    depth: int


def singular_vertex(run: Run, indicators: np.ndarray) -> np.ndarray | None:
    """The vertex at which the error indicators have a narrow peak, or None if there is none."""
    comm, geometry = run.verified.inspection.comm, run.verified.inspection.geometry
    is_peak = indicators > PEAK * largest(comm, indicators)
    most_cells = 4 * math.factorial(geometry.dimension + 1)
    if not 0 < total(comm, is_peak) <= most_cells:
        return None
    vertex = _roughest_vertex(run, indicators >= TIED * largest(comm, indicators))
    if vertex is None:
        return None
    touches_vertex = _corners_at(geometry, vertex).any(axis=1)
    if total(comm, indicators[touches_vertex]) < PEAK * total(comm, indicators[is_peak]):
        return None
    return vertex


def plan_grading(
    vertex: np.ndarray, excess: float, exponent: float, previous: Grading | None
) -> Grading:
    """Choose how often to halve the cells at a vertex, for the error to fall to half the target.

    Args:
        vertex: The singular vertex.
        excess: The error, as a multiple of the error that is wanted.
        exponent: The α with which the error is expected to fall as h^α.
        previous: The grading of the last refinement. If that was towards the same vertex, the
            exponent that it achieved is used instead.
    """
    deepest = FIRST_DEPTH
    if previous is not None and np.array_equal(previous.vertex, vertex):
        exponent = np.clip(math.log2(previous.excess / excess) / previous.depth, 0.1, 2)
        deepest = 3 * previous.depth
    depth = math.log2(2 * excess) / exponent + 1
    return Grading(vertex, excess, int(np.clip(depth, 1, deepest)))


def graded(
    mesh: fd.MeshGeometry,
    grading: Grading,
    exceeded_limit: Callable[[fd.MeshGeometry], Stop | None],
) -> tuple[fd.MeshGeometry, Grading]:
    """Carry out as much of a grading as rounding and the limits allow.

    Args:
        mesh: A mesh in which the cells at the vertex have been halved once already.
        grading: The plan.
        exceeded_limit: Gives the limit that a mesh exceeds, or None.

    Returns:
        The graded mesh, and the grading with the depth that was reached.
    """
    geometry = Geometry(mesh)
    is_vertex = _corners_at(geometry, grading.vertex)
    if mesh.ufl_cell().is_simplex and total(mesh.comm, is_vertex):
        around = geometry.corners[: len(is_vertex)][is_vertex.any(axis=1)]
        cell_size = largest(mesh.comm, np.ptp(around, axis=1))
        smallest_size = SMALLEST_CELL * largest(mesh.comm, abs(geometry.corners))
        halvings = min(grading.depth - 1, math.ceil(math.log2(cell_size / smallest_size)))
        while halvings > 0:
            finer = refine_at_vertex(mesh, is_vertex, halvings)
            if exceeded_limit(finer) is None:
                return finer, replace(grading, depth=halvings + 1)
            halvings = halvings * 3 // 4
    return mesh, replace(grading, depth=1)


def _roughest_vertex(run: Run, cells: np.ndarray) -> np.ndarray | None:
    """The vertex beside which these cells have their largest Hessian. None if that is inside."""
    inspection = run.verified.inspection
    comm, spaces, geometry = inspection.comm, inspection.spaces, inspection.geometry
    nodes = spaces.scalar.cell_node_map().values[cells].ravel()
    nodes = nodes[nodes < spaces.owned]
    entries = spaces.stored_entries(run.verified.hessian.dat.data_ro[nodes])
    sizes = np.abs(entries).sum(axis=1)
    roughest_node = gathered(comm, spaces.nodes[nodes])[gathered(comm, sizes).argmax()]

    corners = gathered(comm, geometry.corners[: len(cells)][cells]).reshape(-1, geometry.dimension)
    distances = np.linalg.norm(corners - roughest_node, axis=1)
    return corners[distances.argmin()] if distances.min() < distances.max() / 4 else None


def _corners_at(geometry: Geometry, vertex: np.ndarray) -> np.ndarray:
    """For each cell of this rank and each of its corners, whether that corner is the vertex."""
    corners = geometry.corners[: geometry.mesh.cell_set.size]
    distances = np.abs(corners - vertex).max(axis=2)
    return distances <= 1e-3 * distances.max(axis=1, keepdims=True)
