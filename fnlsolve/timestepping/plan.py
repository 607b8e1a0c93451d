"""An evolution as the user asked for it, and one run of it on a mesh."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.progress import report, silenced
from fnlsolve.checks.branch import REVERSE
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.interface import Candidate, State
from fnlsolve.solvers.derivatives import scalar_parameter
from fnlsolve.solvers.estimation import Again
from fnlsolve.solvers.finishing import solution_of
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.evolution import Evolution
from fnlsolve.solvers.results.failure import AgainstTime, ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.timestepping.budget import Budget
from fnlsolve.timestepping.controlled_steps import to_tolerance
from fnlsolve.timestepping.equal_steps import in_equal_steps
from fnlsolve.timestepping.error_norm import LEAST_SCALE
from fnlsolve.timestepping.intervals import Reached
from fnlsolve.timestepping.monitor import Monitor
from fnlsolve.timestepping.stepper import Stepper

# The least tolerance in time. Below it, rounding errors would decide the steps.
LEAST_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Plan:
    """All that defines an evolution, but for the mesh and the options of the solver.

    Attributes:
        problem: The equation, with u_t.
        span: The first and the last time.
        initial: u at the first time.
        times: The times at which a Solution is kept, in the order of the run.
        steps: The number of equal steps, or None if the steps follow the tolerance.
        tolerance: The error in time that is allowed, relative to the largest |u|.
        glances: Those of the times at which the tolerance need not hold.
        least_scale: The tolerance is relative to at least this share of the greatest |u| so far.
    """

    problem: Problem
    span: tuple[float, float]
    initial: Coefficient
    times: list[float]
    steps: int | None
    tolerance: float
    glances: frozenset[float] = frozenset()
    least_scale: float = LEAST_SCALE
    _derivatives: dict[tuple[sp.Symbol, float], State] = field(default_factory=dict, init=False)

    @cached_property
    def marks(self) -> np.ndarray:
        """The kept times and the ends of the span, in ascending order."""
        return np.unique([*self.span, *self.times])

    def stepper(
        self, mesh: fd.MeshGeometry, settings: Settings, symbol: sp.Symbol | None = None
    ) -> Stepper:
        """A new stepper for one run on this mesh. With a symbol, it differentiates by that."""
        return Stepper(self.problem, mesh, settings, self.span, self.initial, symbol)

    def integrate(self, stepper: Stepper) -> Iterator[Reached]:
        """Yield the initial data, and then the solution at each time that the run reaches."""
        yield Reached(self.span[0], stepper.first, is_step=False)
        if self.steps is None:
            goals = [time for time in self.times if time not in self.glances]
            yield from to_tolerance(stepper, self.times, self.tolerance, goals, self.least_scale)
        else:
            yield from in_equal_steps(stepper, self.times, self.steps)

    def derivative(
        self, time: float, mesh: fd.MeshGeometry, settings: Settings, key: sp.Symbol | str
    ) -> State:
        """The derivative of the state at this time by a scalar parameter.

        The first call for a parameter repeats the run, and stores the result at every kept time.
        """
        symbol = scalar_parameter(self.problem, key)
        if (symbol, time) not in self._derivatives:
            stepper, wanted = self.stepper(mesh, settings, symbol), {time, *self.times}
            assert stepper.tangents is not None
            # A run that failed fails again, after the times that it reached.
            with silenced(), contextlib.suppress(ConvergenceError):
                for reached in self.integrate(stepper):
                    if reached.time in wanted:
                        tangent = stepper.tangents.of[reached.solution.state]
                        self._derivatives[symbol, reached.time] = tangent
        return self._derivatives[symbol, time]

    def rerun_to(self, time: float, original: Candidate, refine_steps: bool) -> Again:
        """A function that repeats the run up to this time on a finer mesh, to estimate the error.

        Args:
            time: The time at which the repeated run ends.
            original: The result of the first run at that time.
            refine_steps: Whether to shorten the steps too. They are then halved in the run that
                refines ``original``, and quartered in one that refines that run's result.
        """

        def rerun(
            candidate: Candidate, mesh: fd.MeshGeometry, settings: Settings
        ) -> VerifiedSolution:
            factor = 1
            if refine_steps:
                factor = 2 if candidate is original else 4
            steps = None if self.steps is None else self.steps * factor
            finer = replace(self, steps=steps, tolerance=self.tolerance / factor**2)
            for reached in finer.integrate(self.stepper(mesh, settings)):
                if reached.time == time:
                    break
            return reached.solution

        return rerun


class Outcome(NamedTuple):
    """What one run of a plan gives.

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
) -> Outcome:
    """Run the plan on a mesh. With a folder, each kept solution is saved when it is reached.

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
    kept, monitor = _KeptSolutions(plan, settings, folder), Monitor()
    steps, last, candidates = 0, None, {}
    try:
        for reached in plan.integrate(stepper):
            if reached.is_step:
                steps += 1
            done = (reached.time - begin) / (end - begin)
            report(mesh.comm, f"Step {steps}: t = {reached.time:.6g}", time_progress=done)
            if reached.solution.unverified:
                continue
            last = reached
            is_kept = reached.time == kept.next_time
            if is_kept:
                kept.add(reached)
            if steps and (is_kept or reached.time == end):
                candidates[reached.time] = reached.solution.inspection.candidate
            if steps:
                monitor.observe(reached.solution, steps, is_kept or reached.time == end)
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
        vars(error).update(time=last.time, evolution=kept.evolution(last, steps))
        raise
    assert last is not None
    evolution = kept.evolution(last, steps)
    if end not in plan.times:
        save(evolution.final, folder, plan)
    return Outcome(evolution, last.solution, stepper, monitor, candidates)


class _KeptSolutions:
    """The Solutions at those of the plan's times that a run has reached."""

    def __init__(self, plan: Plan, settings: Settings, folder: Path | None) -> None:
        self._plan, self._settings, self._folder = plan, settings, folder
        self._solutions = list[Solution]()

    @property
    def next_time(self) -> float | None:
        """The first of the plan's times that has no Solution yet, or None."""
        times, count = self._plan.times, len(self._solutions)
        return times[count] if count < len(times) else None

    def add(self, reached: Reached) -> None:
        """Keep and save the solution at the next of the plan's times."""
        self._solutions.append(self._solution_of(reached))
        save(self._solutions[-1], self._folder, self._plan)

    def evolution(self, last: Reached, steps: int) -> Evolution:
        """The result of a run that ends here."""
        solutions = self._solutions
        if solutions and solutions[-1].time == last.time:
            final = solutions[-1]
        else:
            final = self._solution_of(last)
        return Evolution(self._plan.times[: len(solutions)], solutions, final, steps)

    def _solution_of(self, reached: Reached) -> Solution:
        """A Solution whose error estimate and derivatives repeat the run."""
        plan, settings, inspection = self._plan, self._settings, reached.solution.inspection
        rerun = plan.rerun_to(reached.time, inspection.candidate, refine_steps=True)
        derivatives = partial(plan.derivative, reached.time, inspection.spaces.mesh, settings)
        return solution_of(reached.solution, settings, again=rerun, derivatives=derivatives)


def save(solution: Solution, folder: Path | None, plan: Plan) -> None:
    """Save a solution as t_TIME.h5 in the folder, if there is one.

    The name holds the time, so that a restart into the same folder overwrites no other time. It has
    12 digits, or all of them if the plan has another time that close.
    """
    time = solution.time
    if folder is None or time is None:
        return
    place = np.searchsorted(plan.marks, time)
    gap = min(abs(other - time) for other in plan.marks[max(place - 1, 0) :][:3] if other != time)
    rounded = f"{time:.12g}"
    name = rounded if abs(float(rounded) - time) < 1e-6 * gap else f"{time}"
    solution.save(folder / f"t_{name}.h5")
