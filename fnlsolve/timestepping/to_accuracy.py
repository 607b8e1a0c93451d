"""Repeat an evolution with better degrees, meshes and steps, until it is accurate enough."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np

from fnlsolve.adaptivity.hp_loop import Pursuit
from fnlsolve.adaptivity.request import Request
from fnlsolve.adaptivity.runs import Run
from fnlsolve.backend.parallel import largest
from fnlsolve.solvers.results.evolution import Evolution
from fnlsolve.solvers.screen import MEASURED, issue_warnings
from fnlsolve.solvers.settings import Settings
from fnlsolve.timestepping.plan import LEAST_TOLERANCE, Outcome, Plan, carried_out, save

# The errors that arise on the way are read at these shares of the span.
SAMPLED = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])
# The first level only shows where to refine, and its steps are no shorter than this asks.
FIRST_TOLERANCE = 1e-3


def to_accuracy(
    plan: Plan, mesh: fd.MeshGeometry, request: Request, settings: Settings, folder: Path | None
) -> Evolution:
    (begin, end), shares = plan.span, np.diff([0, *SAMPLED])
    counted = [*dict.fromkeys([*plan.times, end])]
    sampled = [
        next((kept for kept in counted if abs(kept - time) < 1e-4 * abs(end - begin)), time)
        for time in (begin + SAMPLED * (end - begin)).tolist()
    ]
    times = sorted({*counted, *sampled}, reverse=end < begin)
    wider = replace(plan, times=times, glances=frozenset(sampled) - set(counted))

    def evolved(
        mesh: fd.MeshGeometry,
        settings: Settings,
        latest: Run[Outcome] | None,
        in_time: float | None,
    ) -> Run[Outcome]:
        if latest is None or in_time is None:
            # Its runs differ in their steps too, or the error in time would not show.
            tolerance = min(FIRST_TOLERANCE, request.accuracy**0.5 / 10) * 4 / settings.degree**2
        else:
            tolerance = in_time / (largest(mesh.comm, np.abs(latest.found.state.u)) or 1.0)
        tolerance = float(np.clip(tolerance, LEAST_TOLERANCE, FIRST_TOLERANCE))
        outcome = carried_out(replace(wider, tolerance=tolerance), mesh, settings, None)
        at = {solution.time: solution.u for solution in outcome.evolution.solutions}
        return Run(
            outcome,
            outcome.last,
            partial(outcome.stepper.jacobian_of_span, outcome.last),
            [at[time] for time in counted],
            [(share, at[time]) for share, time in zip(shares, sampled, strict=True)],
        )

    def as_asked(run: Run[Outcome]) -> Evolution:
        whole = run.result.evolution
        solutions = [solution for solution in whole.solutions if solution.time in plan.times]
        return Evolution(plan.times, solutions, whole.final, whole.steps)

    written: Callable[[], object] = object

    def write(run: Run[Outcome], error: float = 0.0) -> None:
        nonlocal written
        if written() is not run:
            evolution, written = as_asked(run), weakref.ref(run)
            for solution in [*evolution.solutions, *[evolution.final] * (end not in plan.times)]:
                save(solution, folder, plan)

    best = Pursuit(request, settings, evolved, write).best_from(mesh)
    write(best)
    issue_warnings(
        best.found, settings, history=MEASURED._replace(shock=best.result.watch.history.shock)
    )
    return as_asked(best)
