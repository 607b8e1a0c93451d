"""Turn what a search found into what the user gets: a Solution, and any warnings."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import largest, worst_place
from fnlsolve.backend.progress import report
from fnlsolve.checks.between_nodes import missed_obstacle, smeared_mass
from fnlsolve.checks.indicators import error_indicators
from fnlsolve.checks.sides import unneeded_data
from fnlsolve.checks.transport import irregular_transport
from fnlsolve.checks.warnings import incompatibility, other_branch, overshoot, shock
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.records import Level
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.derivatives import SteadyDerivatives
from fnlsolve.solvers.estimation import (
    Again,
    Estimator,
    difference,
    solve_again,
    solve_finer,
    worst_cells,
)
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.settings import Settings

# A solution is checked on a finer mesh if the suspicion of some cell is above this.
SUSPICIOUS = 0.08
# For that check, the cells with at least this share of the greatest suspicion are refined.
REFINED = 0.05
# The warning is for errors above a tenth of the range. Estimates can be a little low.
INACCURATE = 0.08
# If refinement moves U by less than this share of its range, not even the slowest rate matters.
SETTLED = 0.008
ADVICE = "Use a finer mesh or fnlsolve.adapt, and see Solution.estimate_error()."


class History(NamedTuple):
    """Before a time step: each cell's greatest suspicion, a floor for u's range, a shock."""

    scores: np.ndarray
    least_extent: float
    shock: str | None = None


# The error of such a solution is known, so it is not screened.
MEASURED = History(np.zeros(1), 0.0)


def solution_of(
    found: VerifiedSolution,
    settings: Settings,
    levels: tuple[Level, ...] = (),
    again: Again = solve_again,
    derivatives: Callable[[sp.Symbol | str], State] | None = None,
) -> Solution:
    candidate, of = found.inspection.candidate, derivatives or SteadyDerivatives(found, settings)
    return Solution(
        candidate.u,
        found.hessian,
        replace(found.record, levels=levels),
        candidate.problem,
        levels[-1].errors if levels else None,
        contact=found.discrete.contact,
        estimator=Estimator(candidate, replace(settings, initial_guess=None), again),
        differentiate=lambda key: of(key).u,
    )


def issue_warnings(
    found: VerifiedSolution,
    settings: Settings,
    again: Again = solve_again,
    history: History | None = None,
) -> None:
    inspection = found.inspection
    for text in filter(None, [other_branch(inspection), incompatibility(inspection)]):
        warn(text)
    if (
        doubt := irregular_transport(inspection)
        or (history and history.shock)
        or shock(inspection)
        or unneeded_data(inspection)
        or overshoot(inspection)
        or missed_obstacle(inspection)
        or smeared_mass(inspection)
        or _inaccuracy(
            found, settings, again, history or History(error_indicators(inspection), 0.0)
        )
    ):
        warn(AccuracyWarning(doubt))


def _inaccuracy(
    found: VerifiedSolution, settings: Settings, again: Again, history: History
) -> str | None:
    inspection, scores = found.inspection, history.scores
    greatest = largest(inspection.comm, scores)
    if greatest <= SUSPICIOUS:
        return None
    report(inspection.comm, "Checking the accuracy on a finer mesh.")
    first = inspection.candidate
    try:
        finer = solve_finer(first, settings, scores >= REFINED * greatest, again)
        second = finer.inspection.candidate
        total = difference(first, second)
        size = max(total.extent, history.least_extent)
        # Where the whole range is in doubt, one small step may be luck.
        if (SETTLED * size < total.size or greatest > 1) and total.size <= INACCURATE * size:
            third = solve_finer(second, settings, worst_cells(finer), again).inspection.candidate
            total = difference(first, second, third)
    except (ConvergenceError, ProblemError):
        where = worst_place(inspection.comm, scores, inspection.geometry.centres[: len(scores)])
        return (
            f"U is rough near {where}, and on a finer mesh no solution was found to confirm it. "
            f"The problem may have none. {ADVICE}"
        )
    error = total.size
    if error <= INACCURATE * size + inspection.noise:
        return None
    return (
        f"The error of U is probably about {error:.2g}, which is {error / size:.0%} of the "
        f"solution's range, and greatest near {total.where}. {ADVICE}"
    )
