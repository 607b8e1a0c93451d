"""Run either method on a system, from a start."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fnlsolve.linear.fieldsplit import LinearSolver
from fnlsolve.linear.options import Options
from fnlsolve.newton.fnfem import FNFEM
from fnlsolve.newton.nvfem import NewtonNVFEM
from fnlsolve.newton.stopping import Observer, Progress, StoppingRule
from fnlsolve.parallel import total
from fnlsolve.records import Step
from fnlsolve.scheme.forms import Forms
from fnlsolve.scheme.state import Evaluation, State
from fnlsolve.scheme.system import MixedSystem, Tie

METHODS: dict[str, Callable[[Forms, LinearSolver], FNFEM | NewtonNVFEM]] = {
    "fnfem": FNFEM,
    "newton-nvfem": NewtonNVFEM,
}


class Limits(NamedTuple):
    tolerance: float
    most_steps: int


@dataclass(frozen=True, eq=False)
class Run:
    """Where Newton's method ended, and on which equations. ``failure`` is None if it converged."""

    system: MixedSystem
    evaluation: Evaluation
    # The nodes that an obstacle holds, if there are obstacles.
    touching: np.ndarray | None
    steps: tuple[Step, ...]
    failure: str | None
    ran_out_of_steps: bool

    @property
    def state(self) -> State:
        return self.evaluation.state

    def after(self, steps: tuple[Step, ...]) -> "Run":
        return replace(self, steps=steps + self.steps)


class Newton:
    """One method, compiled for one set of forms."""

    def __init__(
        self, forms: Forms, method: str, options: Options, observer: Observer | None
    ) -> None:
        self.forms, self._options, self._observer = forms, options, observer
        self.limits = Limits(float(options.petsc["snes_rtol"]), int(options.petsc["snes_max_it"]))
        linear = LinearSolver(forms.boundary, options)
        self._method = METHODS[method](forms, linear)
        self.linearise, self.schur = self._method.linearise, linear.schur

    def solve(
        self,
        system: MixedSystem,
        start: State,
        stage: str,
        full_steps: bool = False,
        interrupts: Callable[[Progress], bool] | None = None,
        limits: Limits | None = None,
    ) -> Run:
        """Without limits, those of the options hold."""
        limits = limits or self.limits
        with np.errstate(all="ignore"):
            tied = self._tied(system, start)
            rule = StoppingRule(tied, self._options, stage, *limits, self._observer, interrupts)
            progress = self._method.run(rule, tied.state_of(start.vector), full_steps)
        steps, ran_out = progress.steps, len(progress.steps) > limits.most_steps
        return Run(system, progress.evaluation, progress.touching, steps, progress.failure, ran_out)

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
