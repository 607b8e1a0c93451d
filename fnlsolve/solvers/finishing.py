"""Turn a verified solution into what the user gets: a Solution, and any warnings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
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
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.records import Level
from fnlsolve.schemes.interface import Candidate, Chain, State
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers.derivatives import SteadyDerivatives
from fnlsolve.solvers.estimation import (
    Again,
    Estimator,
    solve_again,
    solve_quietly,
)
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.processes.process import Process
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.screen import History, screen
from fnlsolve.solvers.settings import Settings


def solution_of(
    verified: VerifiedSolution,
    settings: Settings,
    levels: tuple[Level, ...] = (),
    again: Again = solve_again,
    derivatives: Callable[[sp.Symbol | str], State] | None = None,
    number: int = 0,
) -> Solution:
    """Make the Solution that the user gets.

    Args:
        verified: The result of the nonlinear solver.
        settings: The options with which it was found.
        levels: The levels of the adaptive loop that led to it, if one did.
        again: Solves on a finer mesh, for ``Solution.estimate_error``.
        derivatives: Gives the derivative of the state by a parameter, for
            ``Solution.derivative``. The default is that of a steady problem.
        number: In a system, the number of this unknown.
    """
    candidate, settings = verified.inspection.candidate, settings.by(verified.record.method)
    derivative_by = derivatives or SteadyDerivatives(verified, settings)
    spaces, chain = verified.inspection.spaces, verified.discrete.chain
    chain = chain or partial(_monotone_chain, candidate, settings, again)
    return Solution(
        candidate.u,
        verified.hessian,
        replace(verified.record, levels=levels),
        candidate.problem,
        levels[-1].errors if levels else None,
        contact=verified.discrete.contact,
        estimator=Estimator(candidate, replace(settings, initial_guess=None), again),
        differentiate=lambda key: derivative_by(key).u,
        process=Process(chain, spaces, number) if verified.record.time is None else None,
        impulses={s: _by_cell(s, values, spaces) for s, values in verified.impulses.items()},
    )


def _monotone_chain(candidate: Candidate, settings: Settings, again: Again) -> Chain:
    """The chain of a solution by the paper's scheme: that of the monotone one on the same nodes."""
    mesh, monotone = candidate.u.function_space().mesh(), Settings(method=MONOTONE)
    try:
        chain = solve_quietly(candidate, mesh, monotone, settings.degree, again).discrete.chain
    except (ConvergenceError, ProblemError) as error:
        error.args = (f"A distribution or a path needs the monotone scheme. {error}",)
        raise
    assert chain is not None
    return chain()


def _by_cell(control: sp.Symbol, at_nodes: np.ndarray, spaces: Spaces) -> fd.Function:
    """One value of a control for each cell. A mean would be no optimum where the control jumps."""
    function, values = fd.Function(spaces.cells, name=control.name), spaces.in_cells(at_nodes)
    function.dat.data_wo[:] = np.sort(values, axis=1)[:, values.shape[1] // 2]
    return function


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
