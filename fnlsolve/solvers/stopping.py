"""When Newton's method stops, and how accurately each step is solved."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.solvers.history import Step, report
from fnlsolve.solvers.level import has_free_level, is_level_settled
from fnlsolve.solvers.options import Options

EPSILON = float(np.finfo(float).eps)
# Rounding inside F, or a kink, can hold the residual above the tolerance. This much may remain.
ROUNDING_PLATEAU = 1e-7
# The default tolerance moves between these, with the discretisation error.
TIGHTEST, LOOSEST = 1e-12, 1e-8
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
    _norms: list[float] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return self.converged or self.failure is not None

    def examine(self, krylov_iterations: int) -> np.ndarray:
        """Linearise at the last evaluated state, judge it, and return its residual."""
        system, count = self.system, len(self.steps)
        system.linearise(
            not count or count <= LAG_UNTIL_STEP and self.steps[-1].residual > LAG_UNTIL_RESIDUAL
        )
        residual, u = system.residual(), system.split(system.get_state())[0]
        self._norm = system.norm(residual)
        self._reduction = self._norm / self._norms[-1] if count else 0.0
        self._norms.append(self._norm)
        relative = self._set_target(u, residual)
        self.steps.append(Step(count, relative, krylov_iterations, self.stage))
        krylov = f", {krylov_iterations} Krylov iterations" if count else ""
        gained = np.log(max(relative, EPSILON)) / np.log(max(self.tolerance, EPSILON))
        message = f"{self.stage} step {count}: residual {relative:.2e}{krylov}"
        report(system.comm, message, newton_progress=gained)
        if self.observer:
            self.observer(u - system.mean(u) if system.boundary.floating else u.copy())

        if not np.isfinite(self._norm):
            self.failure = "F is not finite at the iterate"
        elif self._is_accurate_enough():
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
            return 1e-14, min(max(self._target / 100, self._floor / 10), self._norm / 10)
        forcing = min(self.steps[-1].residual, self._reduction**2 if self._reduction else 1)
        return float(np.clip(forcing, 1e-5, 1e-2)), self._target / 2

    @property
    def _is_linear(self) -> bool:
        return self.system.operator.equation.is_linear and self.system.boundary.is_linear

    @property
    def _is_adjustable(self) -> bool:
        return not self._is_linear and "snes_rtol" not in self.options.given

    def _set_target(self, u: np.ndarray, residual: np.ndarray) -> float:
        system = self.system
        scale = system.norm(system.emphasised(system.hessian.moments(u)))
        # What C makes of rounding errors in U: no residual can be much smaller.
        signs = np.random.default_rng(0).integers(0, 2, len(u)) * 2 - 1
        noise = 4 * EPSILON * system.norm(system.emphasised(system.hessian.moments(u * signs)))
        if not self.steps:
            # Towards the solution 0 both measures vanish along with the residual.
            self._negligible = EPSILON * noise
        if has_free_level(system) and not is_level_settled(system, residual):
            noise = 0.0  # Or a huge wrong constant would excuse any residual.
        atol = float(self.options.petsc["snes_atol"])
        self._floor = max(min(self.tolerance, TIGHTEST) * scale, noise, self._negligible, atol)
        self._target = max(self.tolerance * scale, self._floor)
        reference = max(scale, max(noise, self._negligible) / ROUNDING_PLATEAU)
        relative = self._norm / reference if reference else float(self._norm != 0)
        if self._is_adjustable and self.tolerance < relative < LOOSEST**0.5:
            self._target = max(self._target, min(self._negligible_residual(), LOOSEST) * scale)
        return relative

    def _is_accurate_enough(self) -> bool:
        is_start = len(self.steps) == 1
        must_step = is_start and self._is_linear and self._norm > 0
        if self._norm <= self._target and not must_step and not self._tighten():
            return True
        return not is_start and self._on_plateau() and self._is_pointless_to_go_on()

    def _on_plateau(self) -> bool:
        return bool(self.steps) and self.steps[-1].residual <= ROUNDING_PLATEAU

    def _is_pointless_to_go_on(self) -> bool:
        """Rounding has stopped Newton, or it crawls far below the discretisation error."""
        if self._reduction > 0.9:
            return True
        if self._reduction < 0.05 or "snes_rtol" in self.options.given:
            return False
        return self.steps[-1].residual <= self._negligible_residual()

    def _tighten(self) -> bool:
        """Where the mesh represents the solution all but exactly, aim for rounding level."""
        if not self._is_adjustable or self.tolerance > ROUNDING_PLATEAU:
            return False
        if (
            self._norm <= self._floor
            or self.steps[-1].residual <= self._discretisation_error() / 1e4
        ):
            return False
        self._target = self._floor
        return True

    def _negligible_residual(self) -> float:
        """The error in U is at least about the square of that in the Hessian."""
        return self._discretisation_error() ** 2 / 100

    def _discretisation_error(self) -> float:
        """G is zero only weakly. Its pointwise size bounds the Hessian's relative error below."""
        system, operator, rule = self.system, self.system.operator, self.system.spaces.quadrature
        slopes = rule.mean(np.einsum("ij,ij->i", operator.coefficients, operator.coefficients))
        size = abs(system.mean((system.split(system.get_state())[1] ** 2).sum(axis=1)))
        return float(np.sqrt(np.divide(rule.mean(operator.values**2), slopes * size)))

    def _has_stalled(self) -> bool:
        if len(self._norms) <= STALL_STEPS or "snes_max_it" in self.options.given:
            return False
        return min(self._norms[-STALL_STEPS:]) > min(self._norms[:-STALL_STEPS]) / 2
