"""The screen: warn of an error above about a twentieth of the solution's range.

Cheap error indicators show whether the error may be that large. Only then is it measured, on one or
two finer meshes. A second opinion gives the indicators wherever there is one.
"""

from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import Comm, extent, largest, worst_place
from fnlsolve.backend.progress import report
from fnlsolve.checks.indicators import error_indicators
from fnlsolve.checks.inspection import Inspection
from fnlsolve.checks.resonance import Resonance, resonance_of
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data_error import ProblemData
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.spaces import Spaces, bounding_box, node_positions
from fnlsolve.schemes.interface import Candidate
from fnlsolve.solvers.estimation import (
    NEAR_A_JUMP,
    Again,
    finer_solutions,
    opinion_of,
)
from fnlsolve.solvers.extrapolation import Extrapolation
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.opinion import Opinion
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.settings import Settings

# A solution is checked if the error indicator of some cell is above this.
LARGE_INDICATOR = 0.033
# A monotone solution is checked if halving its degree changes it by this share of its range. Its
# error is as large as that change at the order 1, and 2.4 times as large at the order ½.
LARGE_CHANGE = 0.025
# An error above this share of U's range brings a warning. The aim is a twentieth, but estimates can
# be a little low.
INACCURATE = 0.04
# The first refinement takes the cells with at least this share of the greatest error indicator.
FIRST_REFINEMENT = 0.05
# At the order 1, the error is this multiple of the change that one refinement makes.
ERROR_PER_CHANGE = 2.0
# If that change is between these shares of the range, the order decides, and a second refinement
# measures it.
UNSETTLED = 0.012, 0.025
# An error that both schemes share is at most this multiple of the paper's scheme's own indicator.
SHARED_PER_INDICATOR = 0.2
# A refinement that moves U by more than this share of its range shows no convergence.
DIVERGING = 0.5
# An indicator from a second opinion, times this, is the error where the order is 1 or a little
# less.
ERROR_PER_INDICATOR = 1.3
# A monotone solution is checked on a finer mesh only if that has at most so many nodes. An
# evolution, or the paper's scheme in 3D, may have a quarter as many.
AFFORDABLE = 40_000
# A point is beside a jump in the boundary data within this many times the width of its spreading.
WIDTHS_OF_A_JUMP = 5.0
# Rounding perturbs the equations by this share, times the squared number of nodes along a side.
ROUNDING = 1e-15
# A warning says that the problem is nearly singular if the gain is above this.
RESONANT = 30.0
ADVICE = "Use a finer mesh or fnlsolve.adapt, and see Solution.estimate_error()."


class History(NamedTuple):
    """What the screen needs to know of the time steps that led to a solution.

    Attributes:
        scores: For each cell, the greatest error indicator so far.
        least_extent: Errors are measured against U's range, or against this if it is larger.
        shock: The warning of a shock that was seen on the way, or None.
        duration: The time since the evolution began.
        is_measured: Whether the error has been measured already. That turns the screen off.
    """

    scores: np.ndarray
    least_extent: float
    shock: str | None = None
    duration: float = 0.0
    is_measured: bool = False


# The history to give for a solution whose error has been measured.
MEASURED = History(np.zeros(1), 0.0, is_measured=True)
_STEADY = History(np.zeros(1), 0.0)


class _LargestError(NamedTuple):
    """The largest estimated error at a node, its place, and the range of the finer solution."""

    size: float
    where: str | None
    extent: float


def screen(
    verified: VerifiedSolution, settings: Settings, again: Again, history: History | None
) -> str | None:
    """The warning of a large error, or None if the error seems small.

    The arguments are those of ``issue_warnings``.

    Raises:
        ConvergenceError: U stands in for a failed solve by the paper's scheme, and a finer mesh
            gives no solution, or moves U by over half its range.
    """
    resonance = Resonance() if history else resonance_of(verified.inspection, verified.resonance)
    if (gain := resonance.gain) <= RESONANT:
        return _large_error(verified, settings, again, history, resonance)
    spaces = verified.inspection.spaces
    if gain * ROUNDING * spaces.dofs ** (2 / spaces.dimension) > INACCURATE:
        warning: str | None = "U may be made of rounding errors."
    else:
        warning = _large_error(verified, settings, again, history, resonance)
    return warning and (
        f"{warning} U is {gain:.2g} times as large as its data explain, so the problem is nearly "
        "singular. If it is at resonance, it may have no solution: check its terms in u."
    )


def _large_error(
    verified: VerifiedSolution,
    settings: Settings,
    again: Again,
    history: History | None,
    resonance: Resonance,
) -> str | None:
    """The warning of a large error, from the indicators and if need be from finer meshes."""
    inspection, opinion, past = verified.inspection, verified.opinion, history or _STEADY
    comm, spaces, first = inspection.comm, inspection.spaces, inspection.candidate
    # With the noise added, rounding in an almost constant U does not look like an error.
    scale = max(extent(comm, first.u.dat.data_ro), past.least_extent) + 1e3 * inspection.noise
    if past.is_measured or not scale:
        return None

    # 1. The indicators: for each cell, the share of the range by which U may be wrong there.
    threshold, must_check = LARGE_INDICATOR, False
    if first.is_monotone:
        opinion = opinion or opinion_of(first, settings, again, past.duration)
        # The monotone scheme records no jumps in the data. Find them, to leave out errors nearby.
        _, jumps = inspection.inspector.boundary.dirichlet_values(first.problem.parameters, True)
        first = replace(first, jumps=jumps)
    can_refine = opinion is None or _is_affordable(first, spaces, in_time=history is not None)
    if opinion is None:
        indicators = history.scores if history else error_indicators(inspection)
    elif first.is_monotone:
        indicators = _in_cells(opinion.changes() + opinion.biases(), first, spaces) / scale
        threshold = LARGE_CHANGE
        if can_refine and not history:
            again, must_check = _with_data_resolved(first, again)
        # Both degrees may misplace an interface alike.
        must_check |= can_refine and inspection.written.has_interfaces
    elif can_refine:
        indicators = _in_cells(opinion.distances(first.u), first, spaces) / scale
    else:
        own = history.scores if history else error_indicators(inspection)
        indicators = _cautious_indicators(opinion, first, spaces, own, scale)

    # 2. Stop if they are small. Own indicators are local, and do not show what resonance adds.
    greatest = largest(comm, indicators)
    if opinion is None:
        is_cheap = spaces.dofs * 2**spaces.dimension <= AFFORDABLE / 4
        may_resonate = is_cheap and (resonance.gain > 1 or resonance.is_oscillatory)
        must_check = may_resonate or resonance.gain * greatest > threshold
    if greatest <= threshold and not must_check:
        return None

    # 3. Where a finer mesh would be costly, the indicators of a second opinion must do. They are
    # infinite if the other degree found no solution.
    if not can_refine and np.isfinite(greatest):
        return _as_indicated(inspection, indicators, scale)

    # 4 and 5. Measure the error on finer meshes.
    report(comm, "Checking the accuracy on a finer mesh.")
    try:
        error = _measured(first, settings, again, indicators, past)
    except (ConvergenceError, ProblemError):
        if verified.failure:
            raise verified.failure from None
        if opinion is not None and opinion.other is not None and not first.is_monotone:
            return _as_indicated(inspection, indicators, scale)
        return _unconfirmed(inspection, indicators)
    if verified.failure and error.size > ERROR_PER_CHANGE * DIVERGING * scale:
        raise verified.failure

    # 6. Add the bias, which a finer mesh does not show, and judge.
    if first.bias is not None:
        is_counted = _is_counted(first, spaces.nodes, spaces.diameter)
        biases = ERROR_PER_INDICATOR * np.abs(first.bias(past.duration)) * is_counted
        bias = largest(comm, biases)
        where = worst_place(comm, biases, spaces.nodes) if bias > error.size else error.where
        error = error._replace(size=error.size + bias, where=where)
    return _too_large(inspection, error)


def _with_data_resolved(monotone: Candidate, again: Again) -> tuple[Again, bool]:
    """Make the finer solve see data that the nodes misread, and say whether there are any.

    An evenly refined mesh may misread a thin layer in just the same way.
    """
    data, degree = (
        ProblemData(monotone.problem, only_formulas=True),
        monotone.u.ufl_element().degree(),
    )
    if (
        size := data.error(monotone.u.function_space().mesh(), [degree], True).size
    ) <= LARGE_CHANGE:
        return again, False

    def resolved(
        candidate: Candidate, mesh: fd.MeshGeometry, settings: Settings
    ) -> VerifiedSolution:
        return again(
            candidate, data.resolved(mesh, [degree], True, size / 3, lambda _: True), settings
        )

    return resolved, True


def _is_affordable(candidate: Candidate, spaces: Spaces, in_time: bool) -> bool:
    """Whether a solution that has a second opinion may be checked on a finer mesh too."""
    finer = spaces.dofs * 2**spaces.dimension
    if candidate.is_monotone:
        return finer <= (AFFORDABLE / 4 if in_time else AFFORDABLE)
    # The paper's scheme refines only some cells, but in time and in 3D it is far more costly.
    return spaces.dimension == 1 if in_time else spaces.dimension < 3 or finer <= AFFORDABLE / 4


def _cautious_indicators(
    opinion: Opinion, candidate: Candidate, spaces: Spaces, own: np.ndarray, scale: float
) -> np.ndarray:
    """The indicators on which a solution by the paper's scheme and a second opinion agree.

    No finer mesh will test them, and a gap between the two schemes may be the monotone one's error.
    So it counts only if U is rough by its ``own`` indicators, and less the bias. Where both smear a
    kink alike there is no gap, so the error that they may share is added.
    """
    comm, bias = spaces.comm, largest(spaces.comm, opinion.biases())
    if (roughness := largest(comm, own)) <= LARGE_INDICATOR:
        return np.zeros(len(own))
    gaps = np.abs(candidate.u.dat.data_ro - opinion.u.dat.data_ro) - bias
    gaps, changes = (_in_cells(v, candidate, spaces) / scale for v in (gaps, opinion.changes()))
    shared = np.clip(largest(comm, changes) - bias / scale, 0, SHARED_PER_INDICATOR * roughness)
    return np.maximum(gaps, 0) + shared


def _in_cells(errors: np.ndarray, candidate: Candidate, spaces: Spaces) -> np.ndarray:
    """For each cell, the largest of the errors that count at its nodes, or 0."""
    errors = np.where(_is_counted(candidate, spaces.nodes, spaces.diameter), errors, 0)
    return spaces.in_cells(errors).max(axis=1, initial=0)


def _measured(
    first: Candidate, settings: Settings, again: Again, indicators: np.ndarray, past: History
) -> _LargestError:
    """The largest error of a solution, from one finer mesh or, if that leaves doubt, from two."""
    greatest, d = largest(first.u.comm, indicators), first.problem.dimension
    # A monotone scheme's error builds up along the characteristics, so all its cells are refined.
    marked = None if first.is_monotone else indicators >= FIRST_REFINEMENT * greatest
    is_carried = first.is_rough and not past.duration and first.viscosity > 0
    finer = finer_solutions(first, settings, marked, again)
    second = next(finer)
    change = _largest_error(first, second)
    scale = max(change.extent, past.least_extent)
    error = _LargestError(ERROR_PER_CHANGE * change.size, change.where, scale)
    # If an indicator exceeds the whole range, one small change may be luck.
    least, most = UNSETTLED
    is_unsettled = (least * scale < change.size or greatest > 1) and change.size < most * scale
    # Viscosity carries errors along the characteristics, where a local refinement leaves them.
    is_settled = first.is_monotone or (is_carried and error.size > INACCURATE * scale)
    if is_unsettled and not is_settled and d < 3:
        return _largest_error(first, second, next(finer))._replace(extent=scale)
    return error


def _as_indicated(inspection: Inspection, indicators: np.ndarray, scale: float) -> str | None:
    """The warning that the indicators of a second opinion call for, with no finer mesh."""
    where = worst_place(inspection.comm, indicators, inspection.geometry.centres[: len(indicators)])
    size = ERROR_PER_INDICATOR * largest(inspection.comm, indicators) * scale
    return _too_large(inspection, _LargestError(size, where, scale))


def _unconfirmed(inspection: Inspection, indicators: np.ndarray) -> str:
    where = worst_place(inspection.comm, indicators, inspection.geometry.centres[: len(indicators)])
    return (
        f"U is rough near {where}, and on a finer mesh no solution was found to confirm it. "
        f"The problem may have none. {ADVICE}"
    )


def _too_large(inspection: Inspection, error: _LargestError) -> str | None:
    scale = error.extent or error.size
    if error.size <= INACCURATE * scale + inspection.noise:
        return None
    return (
        f"The error of U is probably about {error.size:.2g}, which is {error.size / scale:.0%} of "
        f"the solution's range, and greatest near {error.where}. {ADVICE}"
    )


def _is_counted(candidate: Candidate, points: np.ndarray, diameter: float) -> np.ndarray:
    """Whether each point is so far from all jumps in the boundary data that its error counts."""
    # On a coarse mesh a few widths of a jump would cover the domain, and hide every error.
    radii = np.minimum(WIDTHS_OF_A_JUMP * candidate.jumps.widths, NEAR_A_JUMP * diameter)
    return candidate.jumps.are_beyond(points, radii)


def _largest_error(
    first: Candidate, second: Candidate, third: Candidate | None = None
) -> _LargestError:
    """The distance of the first solution from the second or, given a third, from their limit."""
    comm, values = second.u.comm, second.u.dat.data_ro
    nodes = node_positions(second.u.function_space())
    changes = [values - values_at(first.u, nodes, "The coarser solution")]
    if third is not None:
        changes.append(values_at(third.u, nodes, "The finest solution") - values)

    diameter = np.linalg.norm(np.ptp(bounding_box(second.u.function_space().mesh()), axis=1))
    is_counted = _is_counted(first, nodes, float(diameter))
    changes = [change * is_counted for change in changes]

    errors = np.abs(changes[0]) if third is None else _extrapolated_errors(comm, *changes)
    return _LargestError(
        largest(comm, errors), worst_place(comm, errors, nodes), extent(comm, values)
    )


def _extrapolated_errors(
    comm: Comm, first_change: np.ndarray, second_change: np.ndarray
) -> np.ndarray:
    """The error of the first of three solutions at each node, from the two changes there."""
    total_change = first_change + second_change
    extrapolation = Extrapolation.of_arrays(comm, first_change, second_change, total_change)
    whole_series = (1 + extrapolation.remainder) * np.abs(first_change)
    # Changes that grow show no contraction. At least as much again is then to come.
    at_least = np.abs(total_change) * (2 if extrapolation.is_growing else 1)
    return np.maximum(whole_series, at_least)
