"""Run either method on a system, from a start."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fnlsolve.backend.petsc import blaming_options
from fnlsolve.records import Step
from fnlsolve.schemes.interface import Observer
from fnlsolve.schemes.nvfem.fnfem import FNFEM
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.linear.directions import directions_of
from fnlsolve.schemes.nvfem.linear.fieldsplit import LinearSolver
from fnlsolve.schemes.nvfem.linear.options import Options
from fnlsolve.schemes.nvfem.linear.schur import SchurInverse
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
# The conditions clearly fix the unknown constants if they respond by this share of their terms. The
# error of one multigrid cycle is never so large.
CLEARLY = 0.05


@dataclass(frozen=True, eq=False)
class Run:
    """Where Newton's method ended, and on which equations.

    Attributes:
        system: The equations.
        evaluation: The last iterate, evaluated.
        touching: Whether an obstacle holds each node. None if there are no obstacles.
        steps: One entry an iterate, the start included.
        ending: Why the run ended.
        used_all_steps: Whether no step was left, even if the last one converged.
        fixes_unknowns: Whether the conditions determine the unknown constants at the last iterate.
    """

    system: MixedSystem
    evaluation: Evaluation
    touching: np.ndarray | None
    steps: tuple[Step, ...]
    ending: Ending
    used_all_steps: bool
    fixes_unknowns: bool = True

    @property
    def state(self) -> MixedState:
        """The last iterate."""
        return self.evaluation.state

    @property
    def converged(self) -> bool:
        """Whether the last iterate is a root."""
        return self.ending.converged

    def after(self, steps: tuple[Step, ...]) -> "Run":
        """The same run, with these steps counted before its own."""
        return replace(self, steps=steps + self.steps)


class Newton:
    """FNFEM or Newton–NVFEM, compiled for one set of forms.

    Args:
        forms: The forms of the mixed system.
        method: A key of ``METHODS``.
        options: The PETSc options.
        observer: Is called with every iterate.

    Attributes:
        limits: The tolerance and the most steps that the options give.
        has_users_step_limit: Whether the user chose that number of steps.
        linearise: The method's linearisation.
        schur: An approximate inverse of the Schur complement, for starts and derivatives.
    """

    def __init__(
        self, forms: Forms, method: str, options: Options, observer: Observer | None
    ) -> None:
        self.forms, self._options, self._observer = forms, options, observer
        self.limits = Limits(float(options.petsc["snes_rtol"]), int(options.petsc["snes_max_it"]))
        self.has_users_step_limit = "snes_max_it" in options.given
        linear = LinearSolver(forms.boundary, options)
        with blaming_options(bool(options.given)):
            self._method = METHODS[method](forms, linear)
        self.linearise = self._method.linearise
        # The user's preconditioner is for Newton's steps. It may be far too weak for a start.
        self.schur = SchurInverse(forms.boundary, {}) if options.schur else linear.schur

    def solve(
        self,
        system: MixedSystem,
        start: MixedState,
        stage: str,
        full_steps: bool = False,
        interrupts: Callable[[Progress], bool] | None = None,
        limits: Limits | None = None,
    ) -> Run:
        """Run Newton's method on a system whose stabilisation is fixed.

        Args:
            system: The equations.
            start: The first iterate.
            stage: The name under which the steps are logged.
            full_steps: Whether to do without a line search.
            interrupts: Is asked after each step whether to end the run and change the equations.
            limits: The tolerance and the most steps. By default, those of the options.

        Returns:
            The run. A failure to converge is in its ``ending``, and raises nothing.
        """
        limits = limits or self.limits
        with np.errstate(all="ignore"), blaming_options(bool(self._options.given)):
            directed = replace(system.bordered(), directions=self.directions(system, start))
            rule = StoppingRule(directed, self._options, stage, limits, self._observer, interrupts)
            progress = self._method.run(rule, directed.state_of(start.vector, start), full_steps)
        self._options.name_unread(system.comm, has_solved=len(progress.steps) > 1)
        assert progress.ending is not None
        return Run(
            system,
            progress.evaluation,
            progress.touching,
            progress.steps,
            progress.ending,
            used_all_steps=len(progress.steps) > limits.steps_left,
            fixes_unknowns=directed.fixes_unknowns(progress.evaluation.state, directed.directions),
        )

    def jacobian_at(self, system: MixedSystem, state: MixedState) -> LinearSystem:
        """The Jacobian at a state, with its contact set, for solves that move the constants too."""
        evaluation = system.evaluate(state)
        rows = system.rows(evaluation) if system.equation.obstacles else None
        return self.linearise(system.bordered(), evaluation, rows)

    def directions(
        self, system: MixedSystem, state: MixedState, is_exact: bool = False
    ) -> tuple[MixedState, ...]:
        """For each unknown constant, about how the state changes with it.

        One multigrid cycle finds each direction. They are solved for accurately if ``is_exact``,
        or if the cycle's error could hide that the conditions fix nothing.
        """
        if system.constraints is None:
            return ()
        linear = self.jacobian_at(system, state)
        rough = () if is_exact else directions_of(linear, self.schur, is_rough=True)
        if rough and system.fixes_unknowns(state, rough, CLEARLY):
            return rough
        return directions_of(linear, self.schur, is_rough=False)
