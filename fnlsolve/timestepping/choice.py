"""``method="auto"`` in time: choose between the paper's scheme and the monotone one.

The choice is made for a whole run, as it is for a steady problem in ``fnlsolve.solvers.choice``.

1. Run the paper's scheme. Give it up early if a rough solution makes its steps too costly.
2. If it reached the end, and the solutions that are kept are not rough, return it.
3. Otherwise run the monotone scheme. Return the paper's run unless that one refutes it at a kept
   time, or there is none.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import firedrake as fd

from fnlsolve.backend.progress import report, silenced
from fnlsolve.errors import ProblemError, Unsupported
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers import choice
from fnlsolve.solvers.opinion import Opinion, other_degree
from fnlsolve.solvers.results.failure import ConvergenceError, NoContinuation, TooCostly
from fnlsolve.solvers.results.solution import Solution, give_reason
from fnlsolve.solvers.settings import Settings
from fnlsolve.timestepping.plan import Plan
from fnlsolve.timestepping.runs import Outcome, carried_out, save

# By kept time, the second opinion on one unknown.
Opinions: TypeAlias = dict[float | None, Opinion]
TOO_COSTLY = "the paper's scheme was given up, as a rough solution made its steps too costly"


def chosen_run(
    plan: Plan, mesh: fd.MeshGeometry, settings: Settings, folder: Path | None
) -> list[Outcome]:
    """Run the plan by the method that the settings name, or choose one. See ``carried_out``."""
    if not settings.is_automatic:
        return carried_out(plan, mesh, settings, folder)
    outcomes, reason = _chosen(plan, mesh, settings, folder)
    # The files of the paper's run were written as it went, so that a failure would leave them.
    for solutions in zip(*map(_kept, outcomes), strict=True) if reason else ():
        for solution in solutions:
            give_reason(solution, reason)
        save(solutions, folder, plan)
    return outcomes


def _chosen(
    plan: Plan, mesh: fd.MeshGeometry, settings: Settings, folder: Path | None
) -> tuple[list[Outcome], str | None]:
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
    if not any(outcome.monitor.is_rough for outcome in paper):
        return paper, None

    # 3. The second opinion, at each kept time.
    if (monotone := _by_monotone(plan, mesh, settings)) is None:
        return paper, choice.UNCONFIRMED
    opinions = _opinions(plan, monotone, settings)
    refutation = next(_refutations(paper, opinions), None)
    for outcome, own in zip(monotone if refutation else paper, opinions, strict=True):
        outcome.monitor.attach(own)
    if refutation:
        return monotone, choice.REFUTED.format(refutation)
    is_compared = opinions[0][plan.span[1]].other is not None
    return paper, choice.CONFIRMED if is_compared else choice.UNCONFIRMED


def _by_monotone(plan: Plan, mesh: fd.MeshGeometry, settings: Settings) -> list[Outcome] | None:
    """The run by the monotone scheme, or None if that does not reach the end, or has a shock."""
    report(mesh.comm, "Running the monotone scheme.")
    try:
        outcomes = carried_out(plan, mesh, settings.by(MONOTONE), None)
    except (ConvergenceError, ProblemError):
        return None
    # It is not conservative, so a shock may stand still on every mesh.
    return None if any(outcome.monitor.history.shock for outcome in outcomes) else outcomes


def _refutations(paper: list[Outcome], opinions: list[Opinions]) -> Iterator[str]:
    """Yield what the opinions hold against each unknown at each kept time."""
    for outcome, own in zip(paper, opinions, strict=True):
        for solution in _kept(outcome):
            if refutation := own[solution.time].refutation(solution.u):
                yield f"at t = {solution.time:.6g} {refutation}"


def _opinions(plan: Plan, monotone: list[Outcome], settings: Settings) -> list[Opinions]:
    """For each unknown, a monotone run's solutions together with those of another degree."""
    mesh, degree = monotone[0].evolution.final.mesh, other_degree(settings.degree)
    # Equal steps change with the degree too, or their error would not show.
    steps = plan.steps and max(plan.steps * degree // settings.degree, 1)
    with silenced(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        other = _by_monotone(replace(plan, steps=steps), mesh, replace(settings, degree=degree))
    opinions = [{each.time: Opinion(each.u) for each in _kept(outcome)} for outcome in monotone]
    for own, outcome in zip(opinions, other or (), strict=False):
        for time, candidate in outcome.candidates.items():
            own[time] = Opinion.of(own[time].u, candidate, time - plan.span[0])
    return opinions


def _kept(outcome: Outcome) -> list[Solution]:
    """The solutions at the user's times and at the end."""
    evolution = outcome.evolution
    return list({each.time: each for each in [*evolution.solutions, evolution.final]}.values())
