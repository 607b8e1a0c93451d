"""When Newton's method stops, and how accurately each step is solved."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.solvers.history import Step, report
from fnlsolve.solvers.options import Options

EPSILON = float(np.finfo(float).eps)
# Rounding inside F can hold the residual above the tolerance. Below this it is accepted.
ROUNDING_PLATEAU = 1e-7
# Give up when this many steps together fail to halve the residual.
STALL_STEPS = 8
# Lagged weights cost Newton its fast convergence, so they are frozen near the end.
LAG_UNTIL_RESIDUAL, LAG_UNTIL_STEP = 1e-5, 12

Observer = Callable[[np.ndarray], None]


@dataclass
class StoppingRule:
    """Judges the iterates of one run of Newton's method, by either path.

    The residual is compared with ‖C U‖, the size of the terms that balance in it, so the test
    depends neither on the scale of the data nor on how good the start was.
    """

    system: MixedSystem
    options: Options
    stage: str
    tolerance: float
    most_steps: int
    observer: Observer | None = None
    steps: list[Step] = field(default_factory=list)
    converged: bool = False
    failure: str | None = None

    @property
    def finished(self) -> bool:
        return self.converged or self.failure is not None

    def examine(self, krylov_iterations: int) -> np.ndarray:
        """Linearise at the last evaluated state, judge it, and return its residual."""
        system, count = self.system, len(self.steps)
        system.linearise(
            not count or count <= LAG_UNTIL_STEP and self.steps[-1].residual > LAG_UNTIL_RESIDUAL
        )
        residual, state = system.residual(), system.get_state()
        self._norm, previous = system.norm(residual), getattr(self, "_norm", np.inf)
        self._reduction = self._norm / previous if previous else 0.0
        relative = self._set_target(system.split(state)[0])
        self.steps.append(Step(count, relative, krylov_iterations, self.stage))
        krylov = f", {krylov_iterations} Krylov iterations" if count else ""
        report(system.comm, f"{self.stage} step {count}: residual {relative:.2e}{krylov}")
        if self.observer:
            self.observer(state)

        must_step = not count and self._is_linear and self._norm > 0
        if not np.isfinite(self._norm):
            self.failure = "F is not finite at the iterate"
        elif self._norm <= self._target and not must_step:
            self.converged = True
        elif count and self._reduction > 0.9 and self._on_plateau():
            self.converged = True
        elif count >= self.most_steps:
            self.failure = f"the limit of {self.most_steps} Newton steps (snes_max_it) was reached"
        elif self._has_stalled():
            self.failure = "the residual stopped falling"
        return residual

    def abandon(self, reason: str) -> None:
        """The method could not take another step."""
        if self._on_plateau() or (self.steps and self._norm <= self._target):
            self.converged = True
        else:
            self.failure = reason

    def krylov_tolerances(self) -> tuple[float, float]:
        """Inexact Newton: no more accuracy than the step itself can deliver."""
        if self._is_linear:
            return 1e-14, min(self._target / 10, self._norm / 10)
        forcing = min(self.steps[-1].residual, self._reduction**2 if self._reduction else 1)
        return float(np.clip(forcing, 1e-5, 1e-2)), self._target / 2

    @property
    def _is_linear(self) -> bool:
        return self.system.operator.equation.is_linear and self.system.boundary.is_linear

    def _set_target(self, u: np.ndarray) -> float:
        system = self.system
        scale = system.norm(system.hessian.moments(u))
        # What C makes of rounding errors in U: no residual can be much smaller.
        signs = np.random.default_rng(0).integers(0, 2, len(u)) * 2 - 1
        noise = 4 * EPSILON * system.norm(system.hessian.moments(u * signs))
        if not self.steps:
            # Towards the solution 0 both measures vanish along with the residual.
            self._negligible = EPSILON * noise
        atol = float(self.options.petsc["snes_atol"])
        self._target = max(self.tolerance * scale, noise, self._negligible, atol)
        reference = max(scale, max(noise, self._negligible) / ROUNDING_PLATEAU)
        return self._norm / reference if reference else float(self._norm != 0)

    def _on_plateau(self) -> bool:
        return bool(self.steps) and self.steps[-1].residual <= ROUNDING_PLATEAU

    def _has_stalled(self) -> bool:
        self._norms = [*getattr(self, "_norms", []), self._norm]
        if len(self._norms) <= STALL_STEPS or "snes_max_it" in self.options.given:
            return False
        return min(self._norms[-STALL_STEPS:]) > min(self._norms[:-STALL_STEPS]) / 2
