"""``evolve(accuracy=)``: repeat an evolution with better degrees, meshes and time steps.

The adaptive loop and the hp strategy are those of a steady problem. This module gives them a whole
evolution in place of each solve.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np

from fnlsolve.adaptivity.choice import chosen_loop
from fnlsolve.adaptivity.degrees import count_dofs
from fnlsolve.adaptivity.differences import NEGLIGIBLE, Difference
from fnlsolve.adaptivity.request import Request
from fnlsolve.adaptivity.runs import Run, Sample
from fnlsolve.equations.problem import Problem
from fnlsolve.mesh.data_error import ProblemData
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers.finishing import issue_warnings
from fnlsolve.solvers.results.evolution import Evolution
from fnlsolve.solvers.results.solution import give_reason
from fnlsolve.solvers.screen import MEASURED
from fnlsolve.solvers.settings import Settings
from fnlsolve.timestepping.error_norm import loosening
from fnlsolve.timestepping.plan import LEAST_TOLERANCE, Plan
from fnlsolve.timestepping.runs import Outcome, carried_out, save
from fnlsolve.timestepping.scalar_stepper import ScalarStepper

# The errors that arise on the way are sampled at these shares of the time span.
SAMPLED = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])
# A sample is taken at a kept time if that is nearer than this share of the span.
SAME_TIME = 1e-4
# The loosest tolerance of the time steps. It suits the first level, which shows where to refine.
FIRST_TOLERANCE = 1e-3
# The steps are taken to cause at least this error for each unit of their tolerance.
LEAST_ERROR_PER_TOLERANCE = 0.5
# A monotone scheme of degree 1 has this times the allowed error as its loosened tolerance.
EULER_TOLERANCE = 6.0


def to_accuracy(
    plan: Plan, mesh: fd.MeshGeometry, request: Request, settings: Settings, folder: Path | None
) -> Evolution:
    """Evolve to an accuracy at every kept time and at the end, or warn that it was not reached.

    Args:
        plan: The evolution that the user asked for.
        mesh: The first mesh.
        request: The accuracy, where it is wanted, and the user's limits.
        settings: The options of every solve, apart from the degree.
        folder: Where the kept solutions are saved after each level, or None.
    """
    new_runner = partial(_EvolutionRunner, plan, request, folder)
    strategy, runner, stop, reason = chosen_loop(request, settings, mesh, new_runner)
    best = strategy.finish(stop)
    for solution in [*best.result.evolution.solutions, best.result.evolution.final]:
        give_reason(solution, reason)
    if reason or not strategy.best_is_last:
        # Its files lack the reason, or a later level has overwritten them.
        runner.save(best)
    history = MEASURED._replace(shock=best.result.monitor.history.shock)
    issue_warnings(best.verified, settings, history=history)
    return runner.as_asked(best)


class _EvolutionRunner:
    """The ``Runner`` of an evolution. Its runs stop at the sampled times as well as the user's."""

    def __init__(self, plan: Plan, request: Request, folder: Path | None) -> None:
        self._plan, self._request, self._folder = plan, request, folder
        begin, end = plan.span
        assert isinstance(plan.problem, Problem)
        self.duration, self.data = end - begin, ProblemData(plan.problem, plan.span, plan.initial)
        self._error_per_tolerance, self.least_error = 1.0, 0.0
        # The accuracy counts at the user's times and at the end.
        self._counted = list(dict.fromkeys([*plan.times, end]))
        sampled = (begin + SAMPLED * (end - begin)).tolist()
        self._sampled = [self._snapped(time) for time in sampled]
        self._sampling_plan = replace(
            plan,
            times=sorted({*self._counted, *self._sampled}, reverse=end < begin),
            glances=frozenset(self._sampled) - set(self._counted),
            least_scale=NEGLIGIBLE,
        )

    def run(
        self,
        mesh: fd.MeshGeometry,
        settings: Settings,
        latest: Run[Outcome] | None,
        time_error: float,
    ) -> Run[Outcome]:
        if settings.method == MONOTONE:
            # Steps of order 1 shrink with the degree, and cannot be far more accurate than needed.
            dofs = count_dofs(mesh, settings.degree)
            wanted = EULER_TOLERANCE * time_error / settings.degree
            return self._run(mesh, settings, wanted / loosening(dofs, mesh.geometric_dimension))
        if latest is None:
            self._error_per_tolerance = self._calibrated(mesh, settings)
            self.least_error = LEAST_TOLERANCE * self._error_per_tolerance
        return self._run(mesh, settings, time_error / self._error_per_tolerance)

    def _calibrated(self, mesh: fd.MeshGeometry, settings: Settings) -> float:
        """The error that the steps cause for each unit of their tolerance, from two runs.

        It is large if u grows, or if the accuracy is a share of a range that is small beside |u|.
        """
        rough, fine = (
            self._run(mesh, settings, tolerance, may_give_up=settings.is_automatic)
            for tolerance in (FIRST_TOLERANCE, FIRST_TOLERANCE / 10)
        )
        change = Difference(rough, fine, self._request.points).size
        return max(change / FIRST_TOLERANCE, LEAST_ERROR_PER_TOLERANCE)

    def _run(
        self, mesh: fd.MeshGeometry, settings: Settings, tolerance: float, may_give_up: bool = False
    ) -> Run[Outcome]:
        tolerance = float(np.clip(tolerance, LEAST_TOLERANCE, FIRST_TOLERANCE))
        plan = replace(self._sampling_plan, tolerance=tolerance)
        (outcome,) = carried_out(plan, mesh, settings, None, may_give_up)
        assert isinstance(outcome.stepper, ScalarStepper)
        u_at = {solution.time: solution.u for solution in outcome.evolution.solutions}
        shares = np.diff([0, *SAMPLED])
        return Run(
            result=outcome,
            verified=outcome.last,
            jacobian=partial(outcome.stepper.jacobian_of_span, outcome.last),
            kept=[u_at[time] for time in self._counted],
            samples=[
                Sample(share, u_at[time]) for share, time in zip(shares, self._sampled, strict=True)
            ],
        )

    def record(self, run: Run[Outcome], error: float) -> None:
        self.save(run)

    def save(self, run: Run[Outcome]) -> None:
        """Save the run's solutions at the user's times and at the end, if there is a folder."""
        evolution, (_, end) = self.as_asked(run), self._plan.span
        for solution in evolution.solutions:
            save([solution], self._folder, self._plan)
        if end not in self._plan.times:
            save([evolution.final], self._folder, self._plan)

    def as_asked(self, run: Run[Outcome]) -> Evolution:
        """The run's Evolution with only the times that the user asked for."""
        whole, times = run.result.evolution, set(self._plan.times)
        solutions = [solution for solution in whole.solutions if solution.time in times]
        return Evolution(self._plan.times, solutions, whole.final, whole.steps)

    def _snapped(self, time: float) -> float:
        """The counted time that is all but equal to this time, or else the time itself."""
        begin, end = self._plan.span
        margin = SAME_TIME * abs(end - begin)
        return next((counted for counted in self._counted if abs(counted - time) < margin), time)
