"""One run of a plan on a mesh, and the solutions that it keeps and saves."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fnlsolve.backend.progress import report
from fnlsolve.checks.branch import REVERSE
from fnlsolve.equations.coupling import Equations
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.interface import Candidate
from fnlsolve.solvers.coupled.steady import as_result
from fnlsolve.solvers.finishing import solution_of
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.evolution import Evolution
from fnlsolve.solvers.results.failure import AgainstTime, ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.results.systems import SystemEvolution
from fnlsolve.solvers.settings import Settings
from fnlsolve.timestepping.budget import Budget
from fnlsolve.timestepping.distribution import densities_of
from fnlsolve.timestepping.intervals import Reached
from fnlsolve.timestepping.monitor import Monitor
from fnlsolve.timestepping.plan import Plan
from fnlsolve.timestepping.stepper import Stepper


class Outcome(NamedTuple):
    """What one run of a plan gives for one unknown.

    Attributes:
        evolution: The result for the user.
        last: The verified solution at the end of the span.
        stepper: The stepper that took the steps.
        monitor: The monitor, with the error indicators of the whole run.
        candidates: By time, each solution after the first that the user gets, as the checks saw it.
    """

    evolution: Evolution
    last: VerifiedSolution
    stepper: Stepper
    monitor: Monitor
    candidates: dict[float, Candidate]


def carried_out(
    plan: Plan,
    mesh: fd.MeshGeometry,
    settings: Settings,
    folder: Path | None,
    may_give_up: bool = False,
) -> list[Outcome]:
    """Run the plan on a mesh, and return the outcome for each unknown.

    With a folder, the kept solutions are saved when they are reached.

    Raises:
        ProblemError: The data are wrong, or the problem is ill posed in this direction of time.
        ConvergenceError: A step failed. Like a ProblemError that arises on the way, it has the last
            verified ``time``, and the results so far in ``evolution``.
        TooCostly: The run ``may_give_up``, and does.
    """
    begin, end = plan.span
    stepper = plan.stepper(mesh, settings)
    if may_give_up:
        stepper.budget = Budget(plan.span, counts_iterates=plan.steps is None)
    kept = [_Kept(plan, settings, number) for number in range(len(stepper.first.each))]
    steps, last = 0, None
    try:
        for reached in plan.integrate(stepper):
            if reached.is_step:
                steps += 1
            done = (reached.time - begin) / (end - begin)
            report(mesh.comm, f"Step {steps}: t = {reached.time:.6g}", time_progress=done)
            if reached.solution.unverified:
                continue
            last = reached
            is_kept = reached.time == kept[0].next_time
            for own in kept:
                own.observe(reached, steps)
            if is_kept:
                save([own.solutions[-1] for own in kept], folder, plan)
    except (ConvergenceError, ProblemError) as error:
        if last is None:
            raise
        if not steps and isinstance(error, AgainstTime):
            raise ProblemError(
                f"The problem is ill posed in this direction of time. {REVERSE}."
            ) from None
        message = f"The evolution ends at t = {last.time:.6g}. {error}"
        if plan.steps and isinstance(error, ConvergenceError):
            message += " Or leave out steps=, so that they can shrink."
        error.args = (message,)
        so_far = [own.evolution(last, steps) for own in kept]
        vars(error).update(time=last.time, evolution=result_of(plan, so_far, is_whole=False))
        raise
    assert last is not None
    outcomes = [
        Outcome(own.evolution(last, steps), part, stepper, own.monitor, own.candidates)
        for own, part in zip(kept, last.solution.each, strict=True)
    ]
    if end not in plan.times:
        save([outcome.evolution.final for outcome in outcomes], folder, plan)
    return outcomes


def result_of(
    plan: Plan, evolutions: Sequence[Evolution], is_whole: bool = True
) -> Evolution | SystemEvolution:
    """What the user gets, from each unknown's evolution. A whole one can give its distribution."""
    first, densities = evolutions[0], None
    if is_whole:
        densities = partial(
            densities_of, plan, first.final.mesh, first.final.u.ufl_element().degree()
        )
    if isinstance(plan.problem, Equations) and plan.problem.is_system:
        return SystemEvolution(dict(zip(plan.problem.symbols, evolutions, strict=True)), densities)
    return Evolution(first.times, first.solutions, first.final, first.steps, densities)


class _Kept:
    """What a run keeps of the unknown with this number.

    Attributes:
        solutions: The Solutions at those of the plan's times that the run has reached.
        monitor, candidates: Those of the ``Outcome``.
    """

    def __init__(self, plan: Plan, settings: Settings, number: int) -> None:
        self._plan, self._settings, self._number = plan, settings, number
        self.solutions, self.monitor = list[Solution](), Monitor()
        self.candidates = dict[float, Candidate]()

    @property
    def next_time(self) -> float | None:
        """The first of the plan's times that has no Solution yet, or None."""
        times, count = self._plan.times, len(self.solutions)
        return times[count] if count < len(times) else None

    def observe(self, reached: Reached, steps: int) -> None:
        """Take note of a verified solution, which so many steps have led to."""
        own, is_kept = reached.solution.each[self._number], reached.time == self.next_time
        if is_kept:
            self.solutions.append(self._solution_of(reached))
        is_given = is_kept or reached.time == self._plan.span[1]
        if steps and is_given:
            self.candidates[reached.time] = own.inspection.candidate
        if steps:
            self.monitor.observe(own, steps, is_given)

    def evolution(self, last: Reached, steps: int) -> Evolution:
        """The result of a run that ends here."""
        solutions = self.solutions
        if solutions and solutions[-1].time == last.time:
            final = solutions[-1]
        else:
            final = self._solution_of(last)
        return Evolution(self._plan.times[: len(solutions)], solutions, final, steps)

    def _solution_of(self, reached: Reached) -> Solution:
        """A Solution whose error estimate and derivatives repeat the run."""
        plan, settings, own = self._plan, self._settings, reached.solution.each[self._number]
        rerun = plan.rerun_to(reached.time, own.inspection.candidate, True, self._number)
        derivatives = partial(plan.derivative, reached.time, own.inspection.spaces.mesh, settings)
        return solution_of(own, settings, again=rerun, derivatives=derivatives)


def save(solutions: Sequence[Solution], folder: Path | None, plan: Plan) -> None:
    """Save the unknowns' solutions at one time as t_TIME.h5 in the folder, if there is one.

    The name holds the time, so that a restart into the same folder overwrites no other time. It has
    12 digits, or all of them if the plan has another time that close.
    """
    time = solutions[0].time
    if folder is None or time is None:
        return
    place = np.searchsorted(plan.marks, time)
    gap = min(abs(other - time) for other in plan.marks[max(place - 1, 0) :][:3] if other != time)
    rounded = f"{time:.12g}"
    name = rounded if abs(float(rounded) - time) < 1e-6 * gap else f"{time}"
    result = (
        as_result(plan.problem, solutions) if isinstance(plan.problem, Equations) else solutions[0]
    )
    result.save(folder / f"t_{name}.h5")
