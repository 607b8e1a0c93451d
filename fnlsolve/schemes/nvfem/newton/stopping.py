"""When Newton's method stops, and how accurately each step is solved.

The residual is compared with ‖C U‖, the size of the terms that balance in it, so the tests depend
neither on the scale of the data nor on how good the start was. They say only that Newton's method
has nothing more to gain. Whether the result is a solution is for verification to decide.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import largest, norm
from fnlsolve.backend.progress import is_heard, report
from fnlsolve.records import Step
from fnlsolve.schemes.interface import Observer
from fnlsolve.schemes.nvfem.linear.fieldsplit import Tolerances
from fnlsolve.schemes.nvfem.linear.options import Options
from fnlsolve.schemes.nvfem.newton.endings import Ending, Reason
from fnlsolve.schemes.nvfem.newton.iterate import Iterate
from fnlsolve.schemes.nvfem.state import Evaluation
from fnlsolve.schemes.nvfem.system import MixedSystem

EPSILON = float(np.finfo(float).eps)
# Rounding inside F, or a kink, can hold the relative residual above the tolerance, up to this.
PLATEAU = 1e-7
# Below PLATEAU, a step that leaves more than this share of the residual is the last.
SLOW_STEP = 0.1
# No step is solved less accurately than this.
LOOSEST_STEP = 0.05
# This replaces SLOW_STEP if the user sets the tolerance, so that every useful step is taken.
USELESS_STEP = 0.9
# The default tolerance is never tighter than this, which is just above rounding errors.
TIGHTEST = 1e-12
# The default tolerance is never looser than this, so that two solves agree to many digits.
LOOSEST = 1e-8
# Give up when this many steps together fail to halve the residual.
STALL_STEPS = 8
# This replaces STALL_STEPS with obstacles. While the edge of a contact set moves, node by node, the
# residual does not fall at all.
STALL_STEPS_WITH_OBSTACLES = 25
# Give up sooner after so many steps in all that neither halve the residual nor bring it below 1.
WASTED_STEPS = 5
# Renewing the lag costs Newton its fast convergence, so that ends at this relative residual.
LAG_UNTIL_RESIDUAL = 1e-5
# The lag is not renewed after this many steps, in case its changes are what prevents convergence.
LAG_UNTIL_STEP = 12


def has_stalled(residuals: Sequence[float], patience: int) -> bool:
    """Whether the last so many residuals all exceed half the least of those before them."""
    return len(residuals) > patience and min(residuals[-patience:]) > min(residuals[:-patience]) / 2


def is_far_from_any_root(steps: Sequence[Step]) -> bool:
    """Whether too many steps have neither halved the relative residual nor brought it below 1."""
    pairs = itertools.pairwise(steps)
    wasted = [
        new for old, new in pairs if new.iteration and new.residual > max(1, old.residual / 2)
    ]
    return len(wasted) >= WASTED_STEPS


class Limits(NamedTuple):
    """When a run must end.

    Attributes:
        tolerance: The relative residual to reach.
        most_steps: The most steps, together with those of earlier runs from the same start.
        spent: How many of them those runs took.
        earlier: The iterates of those runs.
    """

    tolerance: float
    most_steps: int
    spent: int = 0
    earlier: tuple[Step, ...] = ()

    @property
    def steps_left(self) -> int:
        """The most steps that this run may take."""
        return self.most_steps - self.spent


class ErrorEstimate(NamedTuple):
    """An estimate of the Hessian's relative error, and the relative residual when it was made."""

    hessian_error: float
    residual: float


@dataclass(frozen=True, eq=False)
class Progress:
    """One run of Newton's method, up to its latest iterate.

    Attributes:
        iterate: The latest iterate.
        steps: One entry an iterate, with its relative residual.
        norms: The norm of each iterate's scaled residual.
        first_size: The largest |U| at the start.
        krylov_tolerances: How accurately to solve for the next step.
        estimate: The latest estimate of the discretisation error, if the tolerance follows one.
        ending: Why the run ended, or None while it goes on.
    """

    iterate: Iterate
    steps: tuple[Step, ...]
    norms: tuple[float, ...]
    first_size: float
    krylov_tolerances: Tolerances
    estimate: ErrorEstimate | None
    ending: Ending | None = None

    @property
    def evaluation(self) -> Evaluation:
        """The operator at the latest iterate."""
        return self.iterate.evaluation

    @property
    def touching(self) -> np.ndarray | None:
        """The nodes that an obstacle holds, if there are obstacles."""
        contact = self.iterate.linear.contact
        return contact.stiffness > 0 if contact else None

    @property
    def renews_lag(self) -> bool:
        """Whether the next iterate is to become the lag of the boundary and penalty terms."""
        # A residual that rises again shows that the weights flip back and forth.
        residuals = [step.residual for step in self.steps[1:]]
        if any(after > before for before, after in itertools.pairwise(residuals)):
            return False
        return len(self.steps) <= LAG_UNTIL_STEP and self.steps[-1].residual > LAG_UNTIL_RESIDUAL

    def abandoned(self, ending: Ending) -> "Progress":
        """End the run because no further step can be taken. A tiny residual still makes a root."""
        is_on_plateau = self.steps[-1].residual <= PLATEAU
        return replace(self, ending=Ending(Reason.STAGNATION) if is_on_plateau else ending)


@dataclass(frozen=True, eq=False)
class StoppingRule:
    """Judges the iterates of either method.

    Attributes:
        system: The equations.
        options: The PETSc options, with the user's tolerances.
        stage: The name under which the steps are logged.
        limits: The tolerance and the most steps.
        observer: Is called with every iterate.
        interrupts: Is asked after each step whether to end the run and change the equations.
    """

    system: MixedSystem
    options: Options
    stage: str
    limits: Limits
    observer: Observer | None = None
    interrupts: Callable[[Progress], bool] | None = None

    def judge(self, iterate: Iterate, krylov: int = 0, before: Progress | None = None) -> Progress:
        """Record an iterate, and decide whether the run ends there.

        Args:
            iterate: The new iterate.
            krylov: The number of Krylov iterations that the step to it took.
            before: The run up to the iterate before, or None if this one is the start.

        Returns:
            The run up to the new iterate, with its ``ending`` set if it ends.
        """
        comm, linear, u = self.system.comm, iterate.linear, iterate.state.u
        residual = norm(comm, iterate.residual)
        size = largest(comm, np.abs(u))
        # The residual is measured against ‖C U‖, and against the rounding errors in that product.
        scale = norm(comm, linear.rescaled(linear.hessian.moments(linear.hessian.centred(u))))
        noise = 4 * EPSILON * norm(comm, linear.rescaled(u * linear.row_sizes))
        reference = max(scale, noise / PLATEAU)
        relative = residual / reference if reference else float(residual != 0)
        estimate = self._estimate(iterate, relative, before.estimate if before else None)
        target = max(self._tolerance_for(estimate) * scale, float(self.options.petsc["snes_atol"]))

        steps, norms = (before.steps, before.norms) if before else ((), ())
        step = Step(len(steps), relative, krylov, self.stage)
        self._show(step, u)
        reduction = residual / before.norms[-1] if before else 0.0
        progress = Progress(
            iterate,
            steps=(*steps, step),
            norms=(*norms, residual),
            first_size=before.first_size if before else size,
            krylov_tolerances=self._for_krylov(residual, relative, reduction, max(target, noise)),
            estimate=estimate,
        )
        ending = self._success(progress, reduction, target, noise) or self._failure(progress, size)
        return replace(progress, ending=ending)

    def _success(
        self, progress: Progress, reduction: float, target: float, noise: float
    ) -> Ending | None:
        """Why the latest iterate counts as a root, if it does."""
        residual, is_start = progress.norms[-1], len(progress.norms) == 1
        is_rough = self.limits.tolerance > float(self.options.petsc["snes_rtol"])
        if is_start and self.system.is_linear and residual != 0 and not is_rough:
            # A linear equation gets its one step, which makes it exact whatever the start.
            return None
        if residual <= target < np.inf:
            return Ending(Reason.TOLERANCE)
        if residual <= noise < np.inf:
            return Ending(Reason.ROUNDING)
        slow = USELESS_STEP if "snes_rtol" in self.options.given else SLOW_STEP
        if progress.steps[-1].residual <= PLATEAU and reduction > slow:
            return Ending(Reason.STAGNATION)
        return None

    def _failure(self, progress: Progress, size: float) -> Ending | None:
        """Why the run cannot go on from an iterate with this largest |U|, if it cannot."""
        norms = progress.norms
        if not np.isfinite(norms[-1]):
            return Ending(Reason.NOT_FINITE)
        if len(norms) > self.limits.steps_left:
            return Ending(Reason.STEP_LIMIT, self.limits.most_steps)
        if size < EPSILON * progress.first_size:
            # Relative tests cannot end a run towards the solution 0. The default start finds it.
            return Ending(Reason.START_TOO_LARGE)
        may_give_up = "snes_max_it" not in self.options.given
        if may_give_up and is_far_from_any_root([*self.limits.earlier, *progress.steps]):
            return Ending(Reason.STALLED)
        if len(norms) > 1 and self.interrupts and self.interrupts(progress):
            return Ending(Reason.INTERRUPTED)
        patience = STALL_STEPS_WITH_OBSTACLES if self.system.equation.obstacles else STALL_STEPS
        return Ending(Reason.STALLED) if may_give_up and has_stalled(norms, patience) else None

    def _estimate(
        self, iterate: Iterate, relative: float, last: ErrorEstimate | None
    ) -> ErrorEstimate | None:
        """The estimate that the default tolerance follows, once the residual is small."""
        is_default = "snes_rtol" not in self.options.given and self.limits.tolerance < LOOSEST
        if not is_default or self.system.is_linear or not relative < LOOSEST**0.5:
            return None
        # It is estimated anew only while the residual could still be a good part of it.
        if last is None or last.hessian_error < 100 * last.residual:
            return ErrorEstimate(self._hessian_error(iterate), relative)
        return last

    def _tolerance_for(self, estimate: ErrorEstimate | None) -> float:
        """The relative tolerance. By default it stays far below the discretisation error."""
        if estimate is None:
            return self.limits.tolerance
        error = min(estimate.hessian_error, 1.0)
        # The error in U is at least about the square of that in the Hessian.
        wanted = min(max(error**2 / 100, self.limits.tolerance), error / 1e4)
        return float(np.clip(wanted, TIGHTEST, LOOSEST))

    def _hessian_error(self, iterate: Iterate) -> float:
        """A lower bound of the Hessian's relative error, from G, which is zero only weakly."""
        rule, evaluation = self.system.spaces.quadrature, iterate.evaluation
        slopes = rule.mean(np.einsum("ij,ij->i", evaluation.coefficients, evaluation.coefficients))
        size = abs(self.system.hessian.mean((iterate.state.hessian**2).sum(axis=1)))
        return float(
            np.nan_to_num(np.sqrt(np.divide(rule.mean(evaluation.values**2), slopes * size)))
        )

    def _for_krylov(
        self, residual: float, relative: float, reduction: float, target: float
    ) -> Tolerances:
        """The tolerances of an inexact Newton step: no more accuracy than the step can deliver."""
        if self.system.is_linear:
            return Tolerances(1e-14, min(target / 30, residual / 10))
        if reduction > SLOW_STEP:
            # At a kink of F the convergence is only linear, however small the residual is.
            return Tolerances(min(reduction**2, LOOSEST_STEP), target / 2)
        forcing = min(relative, reduction**2 if reduction else 1)
        return Tolerances(float(np.clip(forcing, 1e-5, 1e-2)), target / 2)

    def _show(self, step: Step, u: np.ndarray) -> None:
        """Pass an iterate to the observer, and its step to the log."""
        system = self.system
        if self.observer:
            self.observer(u)
        if not is_heard():
            return
        krylov = f", {step.krylov_iterations} Krylov iterations" if step.iteration else ""
        gained = np.log(max(step.residual, EPSILON)) / np.log(max(self.limits.tolerance, EPSILON))
        message = f"{self.stage} step {step.iteration}: residual {step.residual:.2e}{krylov}"
        report(system.comm, message, newton_progress=gained)
