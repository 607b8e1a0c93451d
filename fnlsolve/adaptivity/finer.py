"""The error that all degrees share on one mesh, and that only finer cells show.

The filter, viscosity and a spread mass all have the width of a cell, and every quadrature rule
misses part of a singular right side.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from fnlsolve.adaptivity.gaps import Gap
from fnlsolve.adaptivity.marking import refined
from fnlsolve.adaptivity.runs import Run
from fnlsolve.backend.parallel import descending, largest, norm, total
from fnlsolve.checks.indicators import error_indicators, under_masses
from fnlsolve.mesh.points import values_at
from fnlsolve.solvers.estimation import FEW_CELLS, NEAR_A_JUMP, remainder

# The cells with at least this share of the greatest suspicion are halved.
SUSPECT = 0.05
# By dimension, at most this share of a large mesh is, so that the check stays affordable.
MOST_HALVED = {1: 1, 2: 1 / 2, 3: 1 / 8}
# They are a singular point if they cover less than this share of the domain.
LOCAL = 0.01


def may_hide_errors(gap: Gap, is_smooth: bool) -> bool:
    """Beside Dirichlet data U is pinned, so a singular point there does no harm far away."""
    found, comm = gap.high.found, gap.comm
    inspection, record = found.inspection, found.record
    if total(comm, under_masses(inspection)) or (record.viscosity and not is_smooth):
        return True
    marks, scores = suspects(gap.high)
    # A rate may be good by luck. Then the screen suspects far more than the degrees show.
    is_smooth = is_smooth and largest(comm, scores) <= gap.size
    if is_smooth and not record.smoothing and found.discrete.contact is None:
        return False
    volumes, inside = (
        gap.spaces.cell_size.dat.data_ro**inspection.dimension,
        ~inspection.inspector.at_dirichlet,
    )
    is_local = total(comm, volumes[marks]) < LOCAL * total(comm, volumes)
    is_pinned = all(
        largest(comm, s * inside) < 0.999 * largest(comm, s) for s in (gap.ripples, scores)
    )
    return not (is_local and is_pinned) or record.has_spread_jumps


def suspects(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The cells, and each cell's suspicion."""
    inspection = run.found.inspection
    scores = error_indicators(inspection)
    return (scores >= SUSPECT * largest(inspection.comm, scores)) | under_masses(inspection), scores


def error_on_finer_cells(
    run: Run,
    base: Run,
    again: Callable[[fd.MeshGeometry], Run],
    points: np.ndarray | None,
    sizes: np.ndarray,
) -> float:
    """The distance from the run to the limit of the base, as its suspect cells are halved twice."""
    runs = [base]
    for _ in range(2):
        runs.append(again(_halved(runs[-1])))
    inspection = runs[1].found.inspection
    comm, jumps, nodes = inspection.comm, inspection.candidate.jumps, inspection.spaces.nodes
    radius = NEAR_A_JUMP * inspection.spaces.diameter
    places = nodes[jumps.are_beyond(nodes, radius)] if points is None else points
    own, first, second, third = (
        np.array([values_at(u, places, "The solution") for u in each.kept]) / sizes[:, None]
        for each in (run, *runs)
    )
    # The rate is the slower of that overall and that where the last step is greatest.
    steps = second - first, third - second, third - first
    worst = np.abs(steps[1]) >= 0.5 * largest(comm, np.abs(steps[1]))
    rest = max(remainder(*(norm(comm, step * part) for step in steps)) for part in (1, worst))
    return largest(comm, np.abs(third - own) + max(1, 1.5 * rest) * np.abs(steps[1]))


def _halved(run: Run) -> fd.MeshGeometry:
    inspection = run.found.inspection
    spaces, scores = inspection.spaces, error_indicators(inspection)
    ordered = descending(spaces.comm, scores)
    most = int(MOST_HALVED[spaces.dimension] * max(len(ordered), FEW_CELLS))
    least = max(SUSPECT * ordered[0], 0.999 * ordered[:most][-1])
    return refined(spaces.mesh, (scores >= least) | under_masses(inspection))
