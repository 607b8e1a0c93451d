"""Run either method on a system: straight from a start, or by continuation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fnlsolve.discretisation.forms import Forms
from fnlsolve.discretisation.state import State
from fnlsolve.discretisation.system import MixedSystem, Tie
from fnlsolve.linear.fieldsplit import LinearSolver
from fnlsolve.linear.options import Options
from fnlsolve.newton.fnfem import FNFEM
from fnlsolve.newton.nvfem import NewtonNVFEM
from fnlsolve.newton.stopping import Observer, StoppingRule
from fnlsolve.parallel import total
from fnlsolve.records import Step

METHODS: dict[str, Callable[[Forms, LinearSolver], FNFEM | NewtonNVFEM]] = {
    "fnfem": FNFEM,
    "newton-nvfem": NewtonNVFEM,
}
# A stage of a continuation only supplies the next one's start, so this tolerance is enough.
STAGE_TOLERANCE = 1e-4
# A stage that needs more Newton steps than this went too far, and is better shortened.
STEPS_PER_STAGE = 10
# A continuation that can only advance by less than this has met the end of the solutions.
SMALLEST_INCREMENT = 1 / 32
# This bounds the time that a hopeless continuation takes.
MOST_STAGES = 20


@dataclass(frozen=True, eq=False)
class Run:
    """Where Newton's method ended. ``failure`` is None if it converged."""

    state: State
    steps: tuple[Step, ...]
    failure: str | None
    ran_out_of_steps: bool


class Newton:
    """One method, compiled for one set of forms."""

    def __init__(
        self, forms: Forms, method: str, options: Options, observer: Observer | None
    ) -> None:
        self.forms, self._options, self._observer = forms, options, observer
        linear = LinearSolver(forms.boundary, options)
        self._method = METHODS[method](forms, linear)
        self.linearise, self.schur = self._method.linearise, linear.schur

    def solve(self, system: MixedSystem, start: State, stage: str, full_steps: bool = False) -> Run:
        options = self._options.petsc
        limits = float(options["snes_rtol"]), int(options["snes_max_it"])
        return self._run(system, start, stage, *limits, full_steps)

    def solve_by_continuation(self, system: MixedSystem, start: State) -> Run:
        """Move the right side from the one that the start solves to the true one."""
        defect, steps = system.evaluate(start).values.copy(), tuple[Step, ...]()
        reached, increment, growth = 0.0, 0.25, 2
        for _ in range(MOST_STAGES):
            fraction = min(1.0, reached + increment)
            eased = replace(system, offset=(1 - fraction) * defect)
            stage = f"continuation to {fraction:.3g}"
            run = self._run(eased, start, stage, STAGE_TOLERANCE, STEPS_PER_STAGE, False)
            steps += run.steps
            if run.failure is None:
                start = run.state
                increment, reached, growth = growth * (fraction - reached), fraction, 2
            else:
                increment, growth = (fraction - reached) / 4, 1
            if reached == 1:
                run = self.solve(system, start, "continuation to 1")
                return replace(run, steps=steps + run.steps)
            if increment < SMALLEST_INCREMENT:
                break
        return Run(run.state, steps, f"continuation came only to {reached:.3g}", False)

    def _run(
        self,
        system: MixedSystem,
        start: State,
        stage: str,
        tolerance: float,
        most_steps: int,
        full_steps: bool,
    ) -> Run:
        with np.errstate(all="ignore"):
            system = self._tied(system, start)
            rule = StoppingRule(system, self._options, stage, tolerance, most_steps, self._observer)
            progress = self._method.run(rule, system.state_of(start.vector), full_steps)
        ran_out = len(progress.steps) > most_steps
        return Run(progress.iterate.state, progress.steps, progress.failure, ran_out)

    def _tied(self, system: MixedSystem, start: State) -> MixedSystem:
        """Tie the compatibility unknown to the mean of U, so that it acts as the shift does."""
        if not system.boundary.floating:
            return system
        column = self.linearise(system, system.evaluate(start)).column
        assert column is not None
        response = total(system.comm, column)
        per_mean = system.shift * system.hessian.volume / response if response else 0.0
        at_zero_mean = start.compatibility - per_mean * system.hessian.mean(start.u)
        return replace(system, tie=Tie(at_zero_mean, per_mean))
