"""Turn a verified solution into what the user gets: a Solution, and any warnings.

The screen is the last of the tests for a warning. Cheap error indicators show whether the error
may be large. Only then is the problem solved on one or two finer meshes, to measure that error.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import Comm, extent, largest, total, worst_place
from fnlsolve.backend.progress import report
from fnlsolve.checks.between_nodes import missed_obstacle, smeared_mass
from fnlsolve.checks.chords import unattainable_data
from fnlsolve.checks.indicators import error_indicators
from fnlsolve.checks.inspection import Inspection
from fnlsolve.checks.sides import unneeded_data
from fnlsolve.checks.transport import irregular_transport
from fnlsolve.checks.warnings import (
    incompatibility,
    other_branch,
    overshoot,
    shock,
)
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.spaces import bounding_box, node_positions, resampled
from fnlsolve.records import Level
from fnlsolve.schemes.interface import Candidate, State
from fnlsolve.solvers.derivatives import SteadyDerivatives
from fnlsolve.solvers.estimation import (
    NEAR_A_JUMP,
    Again,
    Estimator,
    finer_solutions,
    solve_again,
    solve_quietly,
)
from fnlsolve.solvers.extrapolation import Extrapolation
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.settings import Settings

# A solution is checked on a finer mesh if the error indicator of some cell is above this.
LARGE_INDICATOR = 0.08
# The first refinement takes the cells with at least this share of the greatest error indicator.
FIRST_REFINEMENT = 0.05
# An error above this share of U's range brings a warning. The aim is a tenth, but estimates can
# be a little low.
INACCURATE = 0.08
# If one refinement moves U by less than this share of its range, a second is normally not needed.
# Even with the largest contraction factor, the extrapolated error would be below INACCURATE.
SETTLED = 0.008
# A point is beside a jump in the boundary data within this many times the width of its spreading.
WIDTHS_OF_A_JUMP = 5.0
# A monotone scheme's error is at most about this multiple of its change with half the nodes.
ERROR_PER_CHANGE = 2.0
# Halving the spacing multiplies the error of a monotone scheme by a factor in this range.
CONTRACTIONS = 0.25, 0.65
# Beyond this share of the cells, refining them all is quicker than refining some.
LOCAL_SHARE = 0.2
ADVICE = "Use a finer mesh or fnlsolve.adapt, and see Solution.estimate_error()."


class History(NamedTuple):
    """What the screen needs to know of the time steps that led to a solution.

    Attributes:
        scores: For each cell, the greatest error indicator so far.
        least_extent: Errors are measured against U's range, or against this if it is larger.
        shock: The warning of a shock that was seen on the way, or None.
    """

    scores: np.ndarray
    least_extent: float
    shock: str | None = None


# The history to give for a solution whose error has been measured. It turns the screen off.
MEASURED = History(np.zeros(1), 0.0)


def solution_of(
    verified: VerifiedSolution,
    settings: Settings,
    levels: tuple[Level, ...] = (),
    again: Again = solve_again,
    derivatives: Callable[[sp.Symbol | str], State] | None = None,
) -> Solution:
    """Make the Solution that the user gets.

    Args:
        verified: The result of the nonlinear solver.
        settings: The options with which it was found.
        levels: The levels of the adaptive loop that led to it, if one did.
        again: Solves on a finer mesh, for ``Solution.estimate_error``.
        derivatives: Gives the derivative of the state by a parameter, for
            ``Solution.derivative``. The default is that of a steady problem.
    """
    candidate = verified.inspection.candidate
    derivative_by = derivatives or SteadyDerivatives(verified, settings)
    return Solution(
        candidate.u,
        verified.hessian,
        replace(verified.record, levels=levels),
        candidate.problem,
        levels[-1].errors if levels else None,
        contact=verified.discrete.contact,
        estimator=Estimator(candidate, replace(settings, initial_guess=None), again),
        differentiate=lambda key: derivative_by(key).u,
    )


def issue_warnings(
    verified: VerifiedSolution,
    settings: Settings,
    again: Again = solve_again,
    history: History | None = None,
) -> None:
    """Warn of surprising data, and give at most one AccuracyWarning: the first that applies.

    Args:
        verified: The result of the nonlinear solver.
        settings: The options with which it was found.
        again: Solves on a finer mesh, for the screen.
        history: What earlier time steps showed, or ``MEASURED``. None for a steady solve.
    """
    inspection = verified.inspection
    for message in filter(None, [other_branch(inspection), incompatibility(inspection)]):
        warn(message)
    inaccuracy = (
        irregular_transport(inspection)
        or (history and history.shock)
        or shock(inspection)
        or unneeded_data(inspection)
        or unattainable_data(inspection)
        or overshoot(inspection)
        or missed_obstacle(inspection)
        or smeared_mass(inspection)
        or _screen(inspection, settings, again, history)
    )
    if inaccuracy:
        warn(AccuracyWarning(inaccuracy))


class _LargestError(NamedTuple):
    """The largest estimated error at a node, its place, and the range of the finer solution."""

    size: float
    where: str | None
    extent: float


def _screen(
    inspection: Inspection, settings: Settings, again: Again, history: History | None
) -> str | None:
    """The warning of a large error, or None if the error seems small."""
    if history is not MEASURED and inspection.candidate.is_monotone:
        return _screen_monotone(inspection, settings, again, history.least_extent if history else 0)
    history = history or History(error_indicators(inspection), 0.0)
    comm, first, indicators = inspection.comm, inspection.candidate, history.scores
    greatest = largest(comm, indicators)
    if greatest <= LARGE_INDICATOR:
        return None

    report(comm, "Checking the accuracy on a finer mesh.")
    finer = finer_solutions(first, settings, indicators >= FIRST_REFINEMENT * greatest, again)
    try:
        second = next(finer)
        error = _largest_error(first, second)
        scale = max(error.extent, history.least_extent)
        # If an indicator exceeds the whole range, one small change may be luck.
        is_unsettled = SETTLED * scale < error.size or greatest > 1
        if is_unsettled and error.size <= INACCURATE * scale:
            error = _largest_error(first, second, next(finer))
    except (ConvergenceError, ProblemError):
        return _unconfirmed(inspection, indicators)
    return _too_large(inspection, error, scale)


def _screen_monotone(
    inspection: Inspection, settings: Settings, again: Again, least_extent: float
) -> str | None:
    """The warning of a large error in a monotone solution, or None if the error seems small.

    That error builds up along the characteristics, and no residual in a cell shows it. So the
    indicator is the change from a solution of another degree, and a finer mesh confirms it.
    """
    comm, spaces, first = inspection.comm, inspection.spaces, inspection.candidate
    # The error does not fall beside a jump in the data, so those nodes are left out.
    _, jumps = inspection.inspector.boundary.dirichlet_values(first.problem.parameters, True)
    first = replace(first, jumps=jumps)
    changes = _changes_with_degree(inspection, first, settings, again)
    scale = max(extent(comm, first.u.dat.data_ro), least_extent) + 1e3 * inspection.noise
    change = largest(comm, changes)
    if ERROR_PER_CHANGE * change <= INACCURATE * scale:
        return None

    report(comm, "Checking the accuracy on a finer mesh.")
    marked = changes >= FIRST_REFINEMENT * change
    is_local = total(comm, marked) < LOCAL_SHARE * total(comm, len(marked))
    try:
        second = next(finer_solutions(first, settings, marked if is_local else None, again))
    except (ConvergenceError, ProblemError):
        return _unconfirmed(inspection, changes)
    error = _largest_error(first, second)
    has_rate = spaces.degree > 1 and np.isfinite(change)
    contraction = np.clip(error.size / change, *CONTRACTIONS) if has_rate else 0.5
    error = error._replace(size=error.size / (1 - contraction))
    return _too_large(inspection, error, max(error.extent, least_extent))


def _changes_with_degree(
    inspection: Inspection, first: Candidate, settings: Settings, again: Again
) -> np.ndarray:
    """In each cell, how far U is from the solution of half its degree, or at degree 1 of twice."""
    spaces = inspection.spaces
    try:
        other = solve_quietly(
            first, spaces.mesh, settings, spaces.degree // 2 or 2, again
        ).inspection
    except (ConvergenceError, ProblemError):
        # So few nodes may miss the data altogether.
        return np.full(len(spaces.node_spacing), np.inf)
    lower = min(spaces, other.spaces, key=lambda each: each.degree)
    changes = resampled(first.u, lower.scalar) - resampled(other.candidate.u, lower.scalar)
    changes *= _is_counted(first, lower.nodes, spaces.diameter)
    return lower.in_cells(np.abs(changes)).max(axis=1, initial=0)


def _unconfirmed(inspection: Inspection, indicators: np.ndarray) -> str:
    where = worst_place(inspection.comm, indicators, inspection.geometry.centres[: len(indicators)])
    return (
        f"U is rough near {where}, and on a finer mesh no solution was found to confirm it. "
        f"The problem may have none. {ADVICE}"
    )


def _too_large(inspection: Inspection, error: _LargestError, scale: float) -> str | None:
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
