"""An evolution as it was asked for, and carrying it out on a mesh."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import sympy as sp

from fnlsolve.backend.progress import report, silenced
from fnlsolve.checks.branch import REVERSE
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.interface import Candidate, State
from fnlsolve.solvers.derivatives import scalar_parameter
from fnlsolve.solvers.estimation import Again
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.evolution import Evolution
from fnlsolve.solvers.results.failure import AgainstTime, ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.screen import solution_of
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.timestepping.controlled_steps import to_tolerance
from fnlsolve.timestepping.equal_steps import in_equal_steps
from fnlsolve.timestepping.legs import Reached
from fnlsolve.timestepping.stepper import Stepper
from fnlsolve.timestepping.watch import Watch

# Below this, rounding errors would decide.
LEAST_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    span: tuple[float, float]
    initial: Coefficient
    times: list[float]
    steps: int | None
    tolerance: float
    # Among the times, those that are only looked at. The tolerance need not hold there.
    glances: frozenset[float] = frozenset()
    _derivatives: dict[tuple[sp.Symbol, float], State] = field(default_factory=dict, init=False)

    def stepper(
        self, mesh: fd.MeshGeometry, settings: Settings, symbol: sp.Symbol | None = None
    ) -> Stepper:
        return Stepper(self.problem, mesh, settings, self.span, self.initial, symbol)

    def derivative(
        self, time: float, mesh: fd.MeshGeometry, settings: Settings, key: sp.Symbol | str
    ) -> State:
        """One more run gives it at all the kept times."""
        symbol = scalar_parameter(self.problem, key)
        if (symbol, time) not in self._derivatives:
            stepper = self.stepper(mesh, settings, symbol)
            assert stepper.tangents is not None
            # A run that failed fails again, after the times that it reached.
            with silenced(), contextlib.suppress(ConvergenceError):
                for reached in self.march(stepper):
                    if reached.time in (time, *self.times):
                        self._derivatives[symbol, reached.time] = stepper.tangents.of[
                            reached.found.state
                        ]
        return self._derivatives[symbol, time]

    def march(self, stepper: Stepper) -> Iterator[Reached]:
        yield Reached(self.span[0], stepper.first, False)
        if self.steps is None:
            yield from to_tolerance(
                stepper,
                self.times,
                self.tolerance,
                [t for t in self.times if t not in self.glances],
            )
        else:
            yield from in_equal_steps(stepper, self.times, self.steps)

    def again(self, time: float, first: Candidate, finer_in_time: bool) -> Again:
        """Evolves to this time on a finer mesh: for ``first``, and then for what that gave."""

        def run(
            candidate: Candidate, mesh: fd.MeshGeometry, settings: Settings
        ) -> VerifiedSolution:
            factor = (2 if candidate is first else 4) if finer_in_time else 1
            steps = self.steps and self.steps * factor
            for reached in replace(self, steps=steps, tolerance=self.tolerance / factor**2).march(
                self.stepper(mesh, settings)
            ):
                if reached.time == time:
                    break
            return reached.found

        return run


class Outcome(NamedTuple):
    evolution: Evolution
    last: VerifiedSolution
    stepper: Stepper
    watch: Watch


def carried_out(
    plan: Plan, mesh: fd.MeshGeometry, settings: Settings, folder: Path | None
) -> Outcome:
    (begin, end), stepper = plan.span, plan.stepper(mesh, settings)
    solutions, taken, last, watch = list[Solution](), 0, None, Watch()

    def results(reached: Reached) -> Evolution:
        is_kept = bool(solutions) and solutions[-1].time == reached.time
        final = solutions[-1] if is_kept else _solution(plan, reached, settings)
        if not is_kept:
            save(final, folder, plan)
        return Evolution(plan.times[: len(solutions)], solutions, final, taken)

    try:
        for reached in plan.march(stepper):
            taken += reached.is_step
            done = (reached.time - begin) / (end - begin)
            report(mesh.comm, f"Step {taken}: t = {reached.time:.6g}", time_progress=done)
            if reached.found.unverified:
                continue
            last = reached
            is_kept = plan.times[len(solutions) : len(solutions) + 1] == [last.time]
            if is_kept:
                solutions.append(_solution(plan, last, settings))
                save(solutions[-1], folder, plan)
            if taken:
                watch.see(last.found, taken, is_kept or last.time == end)
    except (ConvergenceError, ProblemError) as error:
        if last is None:
            raise
        if not taken and isinstance(error, AgainstTime):
            raise ProblemError(
                f"The problem is ill posed in this direction of time. {REVERSE}."
            ) from None
        advice = " Or leave out steps=, so that they can shrink." * bool(
            plan.steps and isinstance(error, ConvergenceError)
        )
        error.args = (f"The evolution ends at t = {last.time:.6g}. {error}{advice}",)
        vars(error).update(time=last.time, evolution=results(last))
        raise
    assert last is not None
    return Outcome(results(last), last.found, stepper, watch)


def _solution(plan: Plan, reached: Reached, settings: Settings) -> Solution:
    again = plan.again(reached.time, reached.found.inspection.candidate, True)
    derivatives = partial(
        plan.derivative, reached.time, reached.found.inspection.spaces.mesh, settings
    )
    return solution_of(reached.found, settings, again=again, derivatives=derivatives)


def save(solution: Solution, folder: Path | None, plan: Plan) -> None:
    """Named by its time, so that a restart into the same folder overwrites no other."""
    if folder is not None and (time := solution.time) is not None:
        gap = min(abs(other - time) for other in [*plan.span, *plan.times] if other != time)
        name = f"{time:.12g}"
        solution.save(folder / f"t_{name if abs(float(name) - time) < 1e-6 * gap else time}.h5")
