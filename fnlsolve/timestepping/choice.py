"""``method="auto"`` in time: choose between the paper's scheme and the monotone one.

The choice is made for a whole run, as it is for a steady problem in ``fnlsolve.solvers.choice``.

1. Run the paper's scheme. Give it up early if a rough solution makes its steps too costly.
2. If it reached the end, and the solutions that are kept are not rough, return it.
3. Otherwise run the monotone scheme. Return the paper's run unless that one refutes it at a kept
   time, or there is none.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import firedrake as fd

from fnlsolve.backend.progress import report, silenced
from fnlsolve.errors import ProblemError, Unsupported
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers import choice
from fnlsolve.solvers.opinion import Opinion, other_degree
from fnlsolve.solvers.results.failure import ConvergenceError, NoContinuation, TooCostly
from fnlsolve.solvers.results.solution import Solution, give_reason
from fnlsolve.solvers.settings import Settings
from fnlsolve.timestepping.plan import Outcome, Plan, carried_out, save

TOO_COSTLY = "the paper's scheme was given up, as a rough solution made its steps too costly"


def chosen_run(
    plan: Plan, mesh: fd.MeshGeometry, settings: Settings, folder: Path | None
) -> Outcome:
    """Run the plan by the method that the settings name, or choose one. See ``carried_out``."""
    if not settings.is_automatic:
        return carried_out(plan, mesh, settings, folder)
    outcome, reason = _chosen(plan, mesh, settings, folder)
    # The files of the paper's run were written as it went, so that a failure would leave them.
    for solution in _kept(outcome) if reason else ():
        give_reason(solution, reason)
        save(solution, folder, plan)
    return outcome


def _chosen(
    plan: Plan, mesh: fd.MeshGeometry, settings: Settings, folder: Path | None
) -> tuple[Outcome, str | None]:
    """The algorithm in the module's docstring. It gives the better run, and the reason."""
    # 1. The paper's scheme.
    try:
        paper = carried_out(plan, mesh, settings, folder, may_give_up=True)
    except Unsupported:
        return carried_out(plan, mesh, settings.by(MONOTONE), folder), choice.UNSUPPORTED
    except ConvergenceError as failure:
        if not isinstance(failure, NoContinuation) and (
            monotone := _by_monotone(plan, mesh, settings)
        ):
            return monotone, TOO_COSTLY if isinstance(failure, TooCostly) else choice.NOT_FOUND
        if not isinstance(failure, TooCostly):
            raise
        return carried_out(plan, mesh, settings, folder), choice.UNCONFIRMED

    # 2. A smooth solution needs no more.
    if not paper.monitor.is_rough:
        return paper, None

    # 3. The second opinion, at each kept time.
    if (monotone := _by_monotone(plan, mesh, settings)) is None:
        return paper, choice.UNCONFIRMED
    opinions = _opinions(plan, monotone, settings)
    for solution in _kept(paper):
        if refutation := opinions[solution.time].refutation(solution.u):
            monotone.monitor.attach(opinions)
            return monotone, choice.REFUTED.format(f"at t = {solution.time:.6g} {refutation}")
    paper.monitor.attach(opinions)
    is_compared = opinions[plan.span[1]].other is not None
    return paper, choice.CONFIRMED if is_compared else choice.UNCONFIRMED


def _by_monotone(plan: Plan, mesh: fd.MeshGeometry, settings: Settings) -> Outcome | None:
    """The run by the monotone scheme, or None if that does not reach the end, or has a shock."""
    report(mesh.comm, "Running the monotone scheme.")
    try:
        outcome = carried_out(plan, mesh, settings.by(MONOTONE), None)
    except (ConvergenceError, ProblemError):
        return None
    # It is not conservative, so a shock may stand still on every mesh.
    return None if outcome.monitor.history.shock else outcome


def _opinions(plan: Plan, monotone: Outcome, settings: Settings) -> dict[float | None, Opinion]:
    """By kept time, a monotone run's solution together with that of another degree."""
    ours, degree = _kept(monotone), other_degree(settings.degree)
    # Equal steps change with the degree too, or their error would not show.
    steps = plan.steps and max(plan.steps * degree // settings.degree, 1)
    with silenced(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        other = _by_monotone(
            replace(plan, steps=steps), ours[0].mesh, replace(settings, degree=degree)
        )
    opinions = {solution.time: Opinion(solution.u) for solution in ours}
    for time, candidate in other.candidates.items() if other else ():
        opinions[time] = Opinion.of(opinions[time].u, candidate, time - plan.span[0])
    return opinions


def _kept(outcome: Outcome) -> list[Solution]:
    """The solutions at the user's times and at the end."""
    evolution = outcome.evolution
    return list({each.time: each for each in [*evolution.solutions, evolution.final]}.values())
