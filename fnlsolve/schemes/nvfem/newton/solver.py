"""Run either method on a system, from a start."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fnlsolve.records import Step
from fnlsolve.schemes.interface import Observer
from fnlsolve.schemes.nvfem.fnfem import FNFEM
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.linear.directions import directions_of
from fnlsolve.schemes.nvfem.linear.fieldsplit import LinearSolver
from fnlsolve.schemes.nvfem.linear.options import Options
from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.schemes.nvfem.newton.endings import Ending
from fnlsolve.schemes.nvfem.newton.stopping import Limits, Progress, StoppingRule
from fnlsolve.schemes.nvfem.newton_nvfem import NewtonNVFEM
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

METHODS: dict[str, Callable[[Forms, LinearSolver], FNFEM | NewtonNVFEM]] = {
    "fnfem": FNFEM,
    "newton-nvfem": NewtonNVFEM,
}
# No error of one multigrid cycle is this share of the conditions' terms.
CLEARLY = 0.05


@dataclass(frozen=True, eq=False)
class Run:
    """Where Newton's method ended, and on which equations."""

    system: MixedSystem
    evaluation: Evaluation
    # The nodes that an obstacle holds, if there are obstacles.
    touching: np.ndarray | None
    steps: tuple[Step, ...]
    ending: Ending
    # Whether no step was left, even if the last one converged.
    used_all_steps: bool
    fixes_unknowns: bool = True

    @property
    def state(self) -> MixedState:
        return self.evaluation.state

    @property
    def converged(self) -> bool:
        return self.ending.converged

    def after(self, steps: tuple[Step, ...]) -> "Run":
        return replace(self, steps=steps + self.steps)


class Newton:
    """One method, compiled for one set of forms."""

    def __init__(
        self, forms: Forms, method: str, options: Options, observer: Observer | None
    ) -> None:
        self.forms, self._options, self._observer = forms, options, observer
        self.limits = Limits(float(options.petsc["snes_rtol"]), int(options.petsc["snes_max_it"]))
        self.has_users_step_limit = "snes_max_it" in options.given
        linear = LinearSolver(forms.boundary, options)
        self._method = METHODS[method](forms, linear)
        self.linearise, self.schur = self._method.linearise, linear.schur

    def solve(
        self,
        system: MixedSystem,
        start: MixedState,
        stage: str,
        full_steps: bool = False,
        interrupts: Callable[[Progress], bool] | None = None,
        limits: Limits | None = None,
    ) -> Run:
        """Without limits, those of the options hold."""
        limits = limits or self.limits
        with np.errstate(all="ignore"):
            directed = replace(system.bordered(), directions=self.directions(system, start))
            rule = StoppingRule(directed, self._options, stage, limits, self._observer, interrupts)
            progress = self._method.run(rule, directed.state_of(start.vector, start), full_steps)
        steps, ran_out = progress.steps, len(progress.steps) > limits.steps_left
        assert progress.ending is not None
        evaluation = progress.evaluation
        is_fixed = directed.fixes_unknowns(evaluation.state, directed.directions)
        return Run(system, evaluation, progress.touching, steps, progress.ending, ran_out, is_fixed)

    def jacobian_at(self, system: MixedSystem, state: MixedState) -> LinearSystem:
        """With its contact, for solves in which the unknown constants move too."""
        evaluation = system.evaluate(state)
        rows = system.rows(evaluation) if system.equation.obstacles else None
        return self.linearise(system.bordered(), evaluation, rows)

    def directions(
        self, system: MixedSystem, state: MixedState, is_exact: bool = False
    ) -> tuple[MixedState, ...]:
        """One cycle finds them, unless its error could hide that the conditions fix nothing."""
        if system.constraints is None:
            return ()
        linear = self.jacobian_at(system, state)
        rough = () if is_exact else directions_of(linear, self.schur, is_rough=True)
        if rough and system.fixes_unknowns(state, rough, CLEARLY):
            return rough
        return directions_of(linear, self.schur, is_rough=False)
