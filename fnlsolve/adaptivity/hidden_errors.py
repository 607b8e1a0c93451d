"""Find a hidden error: one that all degrees share on one mesh, and that only finer cells show.

A smoothed Hessian, artificial viscosity and a spread point mass all have the width of a cell,
whatever the degree. And every quadrature rule misses part of a singular right side.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from fnlsolve.adaptivity.differences import TIED, Difference
from fnlsolve.adaptivity.marking import Marking
from fnlsolve.adaptivity.runs import Run
from fnlsolve.backend.parallel import descending, largest, total
from fnlsolve.checks.indicators import error_indicators, under_masses
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.refinement import refined
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.solvers.estimation import FEW_CELLS, NEAR_A_JUMP
from fnlsolve.solvers.extrapolation import SAFETY, Extrapolation, slowest

# A cell is rough if it has at least this share of the greatest of the screen's error indicators.
ROUGH_CELL = 0.05
# By dimension, at most this share of a large mesh is halved, so that the check stays affordable.
MOST_HALVED = {1: 1, 2: 1 / 2, 3: 1 / 8}
# The rough cells are a singular point if they cover less than this share of the domain.
LOCAL = 0.01


def mark_rough_cells(run: Run) -> Marking:
    """Mark the cells that the screen's indicators find rough, and those under a point mass."""
    inspection = run.verified.inspection
    indicators = error_indicators(inspection)
    is_rough = indicators >= ROUGH_CELL * largest(inspection.comm, indicators)
    return Marking(is_rough | under_masses(inspection), indicators)


def may_hide_errors(difference: Difference, converges_fast: bool) -> bool:
    """Whether the runs may share an error that their difference does not show.

    Args:
        difference: The difference of two runs on one mesh.
        converges_fast: Whether higher degrees gain as much as they do for a smooth u.
    """
    verified, comm = difference.high.verified, difference.comm
    inspection, record = verified.inspection, verified.record
    if total(comm, under_masses(inspection)) or (record.viscosity and not converges_fast):
        return True
    if not (difference.high.is_steady or inspection.candidate.is_rough or record.smoothing):
        return False  # An evolution's runs are costly, and one is enough without stabilisation.

    rough = mark_rough_cells(difference.high)
    # A rate may be good by luck. The screen's indicators are then far above the difference.
    is_smooth = converges_fast and largest(comm, rough.indicators) <= difference.size
    if is_smooth and not record.smoothing and verified.discrete.contact is None:
        return False

    # Beside Dirichlet data U is pinned, so a singular point there does no harm far away.
    volumes = difference.spaces.cell_size.dat.data_ro**inspection.dimension
    is_inside = ~inspection.inspector.at_dirichlet
    is_local = total(comm, volumes[rough.cells]) < LOCAL * total(comm, volumes)
    is_pinned = all(
        largest(comm, indicators * is_inside) < TIED * largest(comm, indicators)
        for indicators in (difference.local_indicators, rough.indicators)
    )
    return not (is_local and is_pinned) or record.has_spread_jumps


def error_on_finer_cells(
    run: Run,
    base: Run,
    run_on: Callable[[fd.MeshGeometry], Run],
    difference: Difference,
    points: np.ndarray | None,
    is_rough: bool,
) -> float:
    """Estimate the relative error of a run from runs on finer cells.

    If the solution ``is_rough`` its rough cells are halved twice, to extrapolate from. Otherwise it
    is enough to halve the cells with the largest errors once.

    Args:
        run: The run whose error is wanted.
        base: The run on the same mesh from which to refine. A lower degree makes that cheaper.
        run_on: Makes a run with the degree of ``base`` on another mesh.
        difference: That of two degrees on the mesh. The error is a share of its scales.
        points: Where the accuracy is wanted, or None for everywhere.
        is_rough: Whether the runs ``may_hide_errors``.
    """
    if is_rough:
        finer = run_on(_with_rough_cells_halved(base))
        finest = run_on(_with_rough_cells_halved(finer))
    else:
        worst = _affordable(difference.spaces, difference.indicators, 0)
        finer = finest = run_on(refined(difference.spaces.mesh, worst))

    inspection = finer.verified.inspection
    comm, jumps, nodes = inspection.comm, inspection.candidate.jumps, inspection.spaces.nodes
    if inspection.dimension == 1:
        # There the error of a high degree can peak far from every node of the halved cells.
        nodes = np.concatenate([nodes, inspection.rule.points])
    radius = NEAR_A_JUMP * inspection.spaces.diameter
    places = nodes[jumps.are_beyond(nodes, radius)] if points is None else points
    own, first, second, third = (
        np.array([values_at(u, places, "The solution") for u in each.kept])
        / difference.scales[:, None]
        for each in (run, base, finer, finest)
    )

    if not is_rough:
        return SAFETY * largest(comm, np.abs(second - own))
    changes = second - first, third - second, third - first
    last_change = np.abs(third - second)
    # The rate is the slower of that overall and that where the last change is greatest.
    is_worst = last_change >= 0.5 * largest(comm, last_change)
    extrapolation = slowest(
        Extrapolation.of_arrays(comm, *changes),
        Extrapolation.of_arrays(comm, *(change * is_worst for change in changes)),
    )
    return largest(comm, np.abs(third - own) + extrapolation.safe_error_of_third * last_change)


def _with_rough_cells_halved(run: Run) -> fd.MeshGeometry:
    """The run's mesh with its rough cells refined, or the roughest of them if they are many."""
    inspection = run.verified.inspection
    is_rough = _affordable(inspection.spaces, error_indicators(inspection), ROUGH_CELL)
    return refined(inspection.spaces.mesh, is_rough | under_masses(inspection))


def _affordable(spaces: Spaces, indicators: np.ndarray, least_share: float) -> np.ndarray:
    """Mark the cells with this share of the greatest indicator, or the worst of them if many."""
    ordered = descending(spaces.comm, indicators)
    affordable = ordered[: int(MOST_HALVED[spaces.dimension] * max(len(ordered), FEW_CELLS))]
    return indicators >= max(least_share * ordered[0], TIED * affordable[-1])
