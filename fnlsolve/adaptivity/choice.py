"""``method="auto"`` with ``accuracy=``: choose the scheme for a whole adaptive loop.

The loop compares solutions of one scheme, so it cannot change scheme from level to level. It runs
with the paper's. It is repeated with the monotone one if that finds no solution, or if its rough
result is refuted by a second opinion on the last mesh.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import firedrake as fd

from fnlsolve.adaptivity.hp_strategy import HpStrategy
from fnlsolve.adaptivity.loop import Stop, adaptive_loop
from fnlsolve.adaptivity.request import Request
from fnlsolve.adaptivity.runs import Run, Runner
from fnlsolve.backend.progress import silenced
from fnlsolve.checks.warnings import shock
from fnlsolve.errors import ProblemError, Unsupported
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers import choice
from fnlsolve.solvers.opinion import Opinion
from fnlsolve.solvers.results.failure import ConvergenceError, NoContinuation
from fnlsolve.solvers.settings import Settings

AnyRunner = TypeVar("AnyRunner", bound=Runner)


class Finished(NamedTuple, Generic[AnyRunner]):
    """An adaptive loop that has ended, and why its scheme was chosen, if there was a choice."""

    strategy: HpStrategy
    runner: AnyRunner
    stop: Stop
    reason: str | None = None


def chosen_loop(
    request: Request, settings: Settings, mesh: fd.MeshGeometry, new_runner: Callable[[], AnyRunner]
) -> Finished[AnyRunner]:
    """Run the loop by the method that the settings name, or choose one.

    Raises:
        ProblemError: The input is wrong.
        ConvergenceError: The first level has no solution.
    """

    def loop(settings: Settings, reason: str | None = None) -> Finished[AnyRunner]:
        runner = new_runner()
        strategy = HpStrategy(request, settings, runner)
        return Finished(strategy, runner, adaptive_loop(strategy, mesh), reason)

    if not settings.is_automatic:
        return loop(settings)
    monotone = settings.by(MONOTONE)
    try:
        paper = loop(settings)
    except Unsupported:
        return loop(monotone, choice.UNSUPPORTED)
    except ConvergenceError as failure:
        if isinstance(failure, NoContinuation):
            raise
        try:
            second = loop(monotone, choice.NOT_FOUND)
        except (ConvergenceError, ProblemError):
            raise failure from None
        if shock(second.strategy.best.run.verified.inspection):
            raise
        return second

    best = paper.strategy.best
    if not best.run.verified.inspection.candidate.is_rough:
        return paper
    try:
        opinion = _opinion(best.run, new_runner(), monotone, request.accuracy)
        if opinion is None:
            return paper._replace(reason=choice.UNCONFIRMED)
        if refutation := opinion.refutation(best.run.kept[-1], allowed=2 * best.error):
            return loop(monotone, choice.REFUTED.format(refutation))
    except (ConvergenceError, ProblemError):
        return paper._replace(reason=choice.UNCONFIRMED)
    return paper._replace(reason=choice.CONFIRMED)


def _opinion(run: Run, runner: Runner, monotone: Settings, time_error: float) -> Opinion | None:
    """The monotone solutions of the degrees 2 and 1, on the mesh of a run and at its end.

    There is none on a shock, which a scheme that is not conservative may misplace.
    """
    mesh = run.verified.inspection.spaces.mesh
    with silenced(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        ours, other = (
            runner.run(mesh, replace(monotone, degree=k), run, time_error) for k in (2, 1)
        )
    if shock(ours.verified.inspection):
        return None
    return Opinion.of(ours.kept[-1], other.verified.inspection.candidate, runner.duration)
