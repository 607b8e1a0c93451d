"""What keeps the hp strategy from an accuracy: size, memory, rounding, a polygon or stagnation.

Each explanation is a clause that can follow "The accuracy reached is about …:" in a warning.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from fnlsolve.adaptivity.degrees import Degrees, count_dofs
from fnlsolve.adaptivity.differences import Difference
from fnlsolve.adaptivity.loop import Reason, Stop
from fnlsolve.adaptivity.request import Request
from fnlsolve.backend.parallel import gathered, largest
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.problem import statement_of
from fnlsolve.solvers.memory import available_to, needed_bytes
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.arrays.numeric import column_max_abs

# The loop ends if this many levels together fail to halve the error.
PATIENCE = 4
# Rounding errors in U are about this share of its size.
ROUNDING = 1e-13
# An error of more than this many times the rounding errors is not caused by them.
FAR_ABOVE = 1e4
# A solve may take this share of the memory, as the results of two levels are kept beside it.
OF_MEMORY = 0.3
# A bend between two boundary facets is gentle if their unit normals differ by less than this.
GENTLE = 0.8
# A boundary with fewer facets than this is a true polygon. The number of gentle bends that show a
# curve is a few more: 6 in 2D and 11 in 3D.
BENDS = 5


class Floor(NamedTuple):
    """A relative error that no refinement removes, and what the user is told of it, if anything."""

    error: float
    explanation: str


def exceeded_limit(
    mesh: fd.MeshGeometry, degrees: Degrees, request: Request, settings: Settings
) -> Stop | None:
    """The limit on unknowns or on memory that a level would exceed, or None if it is allowed."""
    if request.max_dofs and (dofs := count_dofs(mesh, degrees.kept)) > request.max_dofs:
        return Stop(
            Reason.MAX_DOFS, f"{dofs:,} unknowns would be more than max_dofs={request.max_dofs:,}"
        )
    dofs = count_dofs(mesh, degrees.high)
    needed = needed_bytes(dofs, mesh.geometric_dimension, degrees.high, settings.preset)
    if needed > OF_MEMORY * available_to(mesh.comm):
        return Stop(
            Reason.MEMORY,
            f"a solve with {dofs:,} unknowns of degree {degrees.high} might not fit in memory",
        )
    return None


def error_floor(difference: Difference, request: Request, of_steps: float) -> Floor:
    """The error that no refinement removes, if that is above the request, and otherwise zero.

    ``of_steps`` is the least error that time steps cause.
    """
    inspection = difference.high.verified.inspection
    polygon = Floor(
        _error_of_polygon(inspection) / difference.scales[-1],
        "the boundary is a polygon. If it stands for a curve, start from a finer or a curved mesh",
    )
    rounding = Floor(3 * _rounding_error(difference), "rounding errors are about that large")
    steps = Floor(of_steps, "the time steps cause that error even at their least tolerance")
    floor = max(polygon, rounding, steps, key=lambda each: each.error)
    if floor.error > request.accuracy:
        return floor
    if len(inspection.candidate.jumps.places) and request.points is None:
        return Floor(
            0.0, "it holds only away from the jumps in the boundary data. Use at= for points"
        )
    return Floor(0.0, "")


def stagnation(difference: Difference, errors: list[float], limit: Stop | None) -> Stop | None:
    """Why more levels would not reduce the error, or None if they may.

    Args:
        difference: The difference of two runs on the last level.
        errors: The errors of the levels so far.
        limit: The limit that made the last refinement smaller than was wanted, if one did.
    """
    *earlier, last = errors
    if not earlier:
        return None
    if limit and last > earlier[-1] / 2 ** (1 / PATIENCE):
        return limit
    if min(earlier) < last and may_be_rounding(difference, last):
        return Stop(Reason.ROUNDING, "rounding errors grow as fast as the others fall")
    if len(errors) > PATIENCE and min(errors[-PATIENCE:]) > min(errors[:-PATIENCE]) / 2:
        near = f" near {difference.where}, as it does at a jump" if difference.where else ""
        return limit or Stop(Reason.STAGNATION, f"the error has stopped falling{near}")
    return None


def may_be_rounding(difference: Difference, error: float) -> bool:
    """Whether a relative error of these runs is so small that rounding may have caused it."""
    return error < FAR_ABOVE * _rounding_error(difference)


def _rounding_error(difference: Difference) -> float:
    size = largest(difference.comm, abs(difference.high.verified.state.u))
    return ROUNDING * size / difference.scales[-1]


def _error_of_polygon(inspection: Inspection) -> float:
    """About how much U would change if a gently bending boundary were the curve through it."""
    geometry, problem = inspection.geometry, inspection.problem
    facets, statement = geometry.whole_boundary, statement_of(problem)
    has_exact_data = problem.exact is not None and all(
        condition == Dirichlet(problem.exact) for condition in statement.conditions.values()
    )
    is_curved = geometry.mesh.coordinates.ufl_element().degree() > 1
    if has_exact_data or is_curved or geometry.dimension == 1 or len(facets.cells) < BENDS:
        return 0.0

    # The nearest centre to a facet's is its own, so its d neighbours begin with the second nearest.
    tree = KDTree(facets.centres, balanced_tree=False)
    distances, neighbours = tree.query(facets.centres, [*range(2, geometry.dimension + 2)])
    angles = np.linalg.norm(facets.normals[neighbours] - facets.normals[:, None], axis=2)
    is_gentle = (angles > 1e-6) & (angles < GENTLE)
    # An arc of length l that turns by an angle θ rises l θ / 8 above its chord.
    heights = (distances * angles * is_gentle).max(axis=1) / 8
    if np.count_nonzero(heights) < BENDS * geometry.dimension - 4:
        return 0.0

    slopes = inspection.rule.by_cell(column_max_abs(inspection.gradient)).max(axis=1)
    slopes_at_facets = gathered(inspection.comm, slopes[geometry.boundary.cells])
    # The mean height of an arc over its chord is two thirds of the greatest.
    return float(np.mean(2 / 3 * heights * slopes_at_facets))
