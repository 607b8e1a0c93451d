"""Why an accuracy cannot be reached, in words that follow "The accuracy reached is …:"."""

import firedrake as fd

from fnlsolve.adaptivity.degrees import Ladder
from fnlsolve.adaptivity.gaps import Gap
from fnlsolve.adaptivity.request import Request, error_of_polygon
from fnlsolve.backend.parallel import largest
from fnlsolve.solvers.memory import available_to, needed_bytes
from fnlsolve.solvers.settings import Settings

# The search ends if this many levels together fail to halve the error.
PATIENCE = 4
# Rounding errors in U are about this share of its size. Far above it they are not the cause.
ROUNDING, FAR_ABOVE = 1e-13, 1e4
# A solve may take this share of the memory, as the results of two levels are kept beside it.
OF_MEMORY = 0.3


def excess(
    mesh: fd.MeshGeometry, ladder: Ladder, request: Request, settings: Settings
) -> str | None:
    limit, top = request.max_dofs, ladder.degrees[-1]
    if limit and (dofs := fd.FunctionSpace(mesh, "CG", ladder.kept).dim()) > limit:
        return f"{dofs:,} unknowns would be more than max_dofs={limit:,}"
    dofs, d = fd.FunctionSpace(mesh, "CG", top).dim(), mesh.geometric_dimension
    if needed_bytes(dofs, d, top, settings.preset) > OF_MEMORY * available_to(mesh.comm):
        return f"a solve with {dofs:,} unknowns of degree {top} might not fit in memory"
    return None


def floor_of(gap: Gap, request: Request) -> tuple[float, str]:
    """An error that no refinement removes, if it is above the request, and its cause."""
    inspection = gap.high.found.inspection
    floors = {
        "the boundary is a polygon. If it stands for a curve, start from a finer or a curved "
        "mesh": error_of_polygon(inspection) / gap.sizes[-1],
        "rounding errors are about that large": 3 * _rounding(gap),
    }
    reason, floor = max(floors.items(), key=lambda item: item[1])
    if floor > request.accuracy:
        return floor, reason
    if len(inspection.candidate.jumps.places) and request.points is None:
        return 0.0, "it holds only away from the jumps in the boundary data. Use at= for points"
    return 0.0, ""


def stall(gap: Gap, errors: list[float], limit: str | None) -> str | None:
    """``errors`` are those of the levels so far. The last has this gap, and met this limit."""
    if limit and errors[-1] > errors[-2] / 2 ** (1 / PATIENCE):
        return limit
    if min(errors[:-1]) < errors[-1] and may_be_rounding(gap, errors[-1]):
        return "rounding errors grow as fast as the others fall"
    if len(errors) > PATIENCE and min(errors[-PATIENCE:]) > min(errors[:-PATIENCE]) / 2:
        return limit or f"the error has stopped falling near {gap.where}, as it does at a jump"
    return None


def may_be_rounding(gap: Gap, error: float) -> bool:
    return error < FAR_ABOVE * _rounding(gap)


def _rounding(gap: Gap) -> float:
    return ROUNDING * largest(gap.comm, abs(gap.high.found.state.u)) / gap.sizes[-1]
