"""Run either method on a system, from a start."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fnlsolve.linear.directions import directions_of
from fnlsolve.linear.fieldsplit import LinearSolver
from fnlsolve.linear.options import Options
from fnlsolve.linear.system import LinearSystem
from fnlsolve.newton.fnfem import FNFEM
from fnlsolve.newton.nvfem import NewtonNVFEM
from fnlsolve.newton.stopping import Observer, Progress, StoppingRule
from fnlsolve.records import Step
from fnlsolve.scheme.forms import Forms
from fnlsolve.scheme.state import Evaluation, State
from fnlsolve.scheme.system import MixedSystem

METHODS: dict[str, Callable[[Forms, LinearSolver], FNFEM | NewtonNVFEM]] = {
    "fnfem": FNFEM,
    "newton-nvfem": NewtonNVFEM,
}
# No error of one multigrid cycle is this share of the conditions' terms.
CLEARLY = 0.05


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
    fixes_unknowns: bool = True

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
            directed = replace(system.bordered(), directions=self.directions(system, start))
            rule = StoppingRule(directed, self._options, stage, *limits, self._observer, interrupts)
            progress = self._method.run(rule, directed.state_of(start.vector, start), full_steps)
        steps, ran_out = progress.steps, len(progress.steps) > limits.most_steps
        evaluation = progress.evaluation
        is_fixed = directed.fixes_unknowns(evaluation.state, directed.directions)
        return Run(
            system, evaluation, progress.touching, steps, progress.failure, ran_out, is_fixed
        )

    def jacobian_at(self, system: MixedSystem, state: State) -> LinearSystem:
        """With its contact, for solves in which the unknown constants move too."""
        evaluation = system.evaluate(state)
        rows = system.rows(evaluation) if system.equation.obstacles else None
        return self.linearise(system.bordered(), evaluation, rows)

    def directions(
        self, system: MixedSystem, state: State, is_exact: bool = False
    ) -> tuple[State, ...]:
        """One cycle finds them, unless its error could hide that the conditions fix nothing."""
        if system.constraints is None:
            return ()
        linear = self.jacobian_at(system, state)
        rough = () if is_exact else directions_of(linear, self.schur, is_rough=True)
        if rough and system.fixes_unknowns(state, rough, CLEARLY):
            return rough
        return directions_of(linear, self.schur, is_rough=False)
