"""Turn a verified solution into what the user gets: a Solution, and any warnings."""

from collections.abc import Callable
from dataclasses import replace

import sympy as sp

from fnlsolve.checks.between_nodes import missed_boundary_data, missed_obstacle, smeared_mass
from fnlsolve.checks.chords import unattainable_data
from fnlsolve.checks.sides import unbounded_at_free, unneeded_data
from fnlsolve.checks.transport import irregular_transport
from fnlsolve.checks.warnings import (
    incompatibility,
    is_rounding_noise,
    other_branch,
    overshoot,
    shock,
)
from fnlsolve.errors import AccuracyWarning, warn
from fnlsolve.records import Level
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.derivatives import SteadyDerivatives
from fnlsolve.solvers.estimation import (
    Again,
    Estimator,
    solve_again,
)
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.screen import History, screen
from fnlsolve.solvers.settings import Settings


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
    candidate, settings = verified.inspection.candidate, settings.by(verified.record.method)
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
    inspection, settings = verified.inspection, settings.by(verified.record.method)
    if not inspection.candidate.is_monotone and is_rounding_noise(inspection):
        return
    for message in filter(None, [other_branch(inspection), incompatibility(inspection)]):
        warn(message)
    inaccuracy = (
        irregular_transport(inspection)
        or (history and history.shock)
        or shock(inspection)
        or unbounded_at_free(inspection)
        or unneeded_data(inspection)
        or unattainable_data(inspection)
        or overshoot(inspection)
        or missed_boundary_data(inspection)
        or missed_obstacle(inspection)
        or smeared_mass(inspection)
        or screen(verified, settings, again, history)
    )
    if inaccuracy:
        warn(AccuracyWarning(inaccuracy))
