"""One implicit time step, as an elliptic problem for the nonlinear solver.

A BDF formula replaces u_t by a (u − w), where w combines the earlier levels. The factor a is about
1 / Δt. As in PETSc's TS it is called the shift, since the step's Jacobian is ∂F/∂u + a ∂F/∂u_t.

As in CVODE, most steps are a predictor and a corrector with a kept Jacobian. The others get a full
solve with all the checks, as the ``VerificationSchedule`` decides. ``Stepper.step`` is the
algorithm.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fnlsolve.backend.parallel import largest
from fnlsolve.backend.progress import silenced
from fnlsolve.equations.problem import Problem
from fnlsolve.schemes.interface import (
    CORRECTION_TOLERANCE,
    State,
)
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError, NoContinuation
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.variables import TIME
from fnlsolve.timestepping.budget import Budget
from fnlsolve.timestepping.formulas import TimeLevel, backward_difference, extrapolated
from fnlsolve.timestepping.intervals import Interval
from fnlsolve.timestepping.schedule import AGREEMENT, VerificationSchedule
from fnlsolve.timestepping.tangents import Tangents
from fnlsolve.timestepping.timetable import Timetable

# The kept Jacobian serves while the BDF shift stays within this share of the one it was made for.
SHIFT_SLACK = 0.1


class Stepper(ABC):
    """Takes implicit steps on one mesh. The caller chooses their order and length.

    A subclass states and solves the equations of a step: one, or several that are coupled.

    Args:
        solvers: The solver of each equation.
        settings: The options of each step's solve.
        span: The first and the last time of the run.

    Attributes:
        first: The initial data, as a solution.
        timetable: What the data do in time.
        volumes: A weight for each node, about proportional to the volume around it.
        tangents: The derivatives by a parameter, or None.
        budget: If it is set, the full solves are charged to it.
        is_linear: Whether the discrete equations are linear.
        is_monotone: Whether they are monotone. Only steps of order 1 keep them so.
    """

    first: VerifiedSolution
    timetable: Timetable

    def __init__(
        self, solvers: Sequence[NonlinearSolver], settings: Settings, span: tuple[float, float]
    ) -> None:
        self.comm, self.span = solvers[0].spaces.comm, span
        self.volumes = solvers[0].scheme.node_volumes
        self.is_monotone = solvers[0].scheme.is_monotone
        self.is_linear = all(solver.scheme.is_linear for solver in solvers)
        self._is_piecewise_linear = all(solver.scheme.is_piecewise_linear for solver in solvers)
        self.tangents: Tangents | None = None
        self.budget: Budget | None = None
        # PETSc options ask for PETSc's own solver in every step, so they rule out the corrector.
        self._is_default_solver = not settings.solver_parameters and settings.preset == "fieldsplit"
        self._schedule = VerificationSchedule(self.is_linear)
        self._jacobian_shift = 1 / (span[1] - span[0])
        # The predictor–corrector distance of the latest step. It is several times that step's
        # local error.
        self._last_correction = 0.0

    def step(
        self,
        past: Sequence[TimeLevel],
        order: int,
        elapsed: float,
        interval: Interval,
        latest: VerifiedSolution,
        recover: bool,
        is_kept: bool,
    ) -> VerifiedSolution:
        """Take one step, and return its solution. ``unverified`` is positive if it had no checks.

        Args:
            past: The levels for the predictor. The formula uses the last ``order`` of them.
            order: The order of the BDF formula.
            elapsed: The time from the beginning of the interval to the end of the step.
            interval: The interval that the step lies in.
            latest: The solution at the last of the past levels.
            recover: Whether a full solve may go on to other strategies if its first one fails.
            is_kept: Whether the user gets this solution. It is then always verified.

        Raises:
            ConvergenceError: The full solve failed.
            ProblemError: The data are wrong at this time.
        """
        # 1. Predict, and state the equations of the step.
        is_first = len(past) == 1
        predicted = self._predict(past, elapsed)
        shift, earlier = backward_difference(past[-order:], elapsed)
        problems = self._problems_at(interval.data_time(interval.begin + elapsed), shift, earlier)

        # 2. Correct with the kept Jacobian.
        is_due = is_kept or latest.unverified + 1 >= self._schedule.period
        tries_corrector = self._tries_corrector(is_first)
        corrected = None
        if tries_corrector:
            renew = abs(shift / self._jacobian_shift - 1) > SHIFT_SLACK
            self._jacobian_shift = shift if renew else self._jacobian_shift
            corrected = self._corrected(problems, predicted, latest, renew, trust_rate=not is_due)

        if corrected is not None and not is_due:
            solution = corrected
        else:
            # 3. Solve in full, with the checks, if they are due or the corrector gave nothing.
            start = predicted
            if corrected is not None:
                start = corrected.state
                self._last_correction = self._distance(start, predicted)
            # The correction of a step in another interval says nothing of a first step's error.
            may_stop_early = self._is_default_solver and not is_kept and not is_first
            solution = self._solve(problems, start, latest, recover, may_stop_early)
            self._last_correction = self._distance(solution.state, predicted)

            # 4. Verify less often if the corrector agreed with the full solve, and else more.
            if tries_corrector and not is_first:
                remainder = np.inf if corrected is None else self._distance(solution.state, start)
                self._schedule.update(self._last_correction + 1e-9, remainder)

        if self.tangents is not None:
            self.tangents.step(past[-order:], elapsed, solution)
        return solution

    @abstractmethod
    def time_scale(self, latest: VerifiedSolution, interval: Interval) -> float:
        """The time in which u, or a small perturbation of it, would change by a factor e.

        It comes from the rates at the beginning of the interval, and is at most the span. The call
        also renews ``typical_rate``.
        """

    @abstractmethod
    def typical_rate(self) -> np.ndarray | float:
        """A typical u_t, which predicts a first step."""

    @abstractmethod
    def _problems_at(self, time: float, shift: float, past: np.ndarray) -> list[Problem]:
        """The elliptic problems with u_t = shift (u − past)."""

    @abstractmethod
    def _corrected(
        self,
        problems: list[Problem],
        predicted: State,
        latest: VerifiedSolution,
        renew: bool,
        trust_rate: bool,
    ) -> VerifiedSolution | None:
        """The unverified root next to the predictor, or None; see ``Scheme.correct``."""

    @abstractmethod
    def _verified(
        self,
        problems: list[Problem],
        start: State,
        latest: VerifiedSolution,
        recover: bool,
        tolerance: float,
    ) -> VerifiedSolution:
        """A root that has passed the checks; see ``NonlinearSolver.solve``."""

    def _predict(self, past: Sequence[TimeLevel], elapsed: float) -> State:
        """Extrapolate from the past levels, or from a single one with a typical u_t."""
        predicted = extrapolated(past, elapsed)
        if len(past) > 1:
            return predicted
        return replace(predicted, u=predicted.u + (elapsed - past[0].elapsed) * self.typical_rate())

    def _tries_corrector(self, is_first: bool) -> bool:
        """Whether to try the corrector in this step.

        After it fails or disagrees with a full solve, the corrector is left out for some steps.
        This method counts those steps, so call it once a step.
        """
        # Rough initial data are no start for a kept Jacobian, unless any start will do.
        has_start = not is_first or (self._is_piecewise_linear and not self.is_linear)
        if not (has_start and self._is_default_solver):
            return False
        self._schedule.count_step()
        return not self._schedule.is_paused

    def _solve(
        self,
        problems: list[Problem],
        start: State,
        latest: VerifiedSolution,
        recover: bool,
        may_stop_early: bool,
    ) -> VerifiedSolution:
        """A full solve with the checks.

        With ``may_stop_early``, it stops once its residual is well below the error of the step.
        """
        tolerance = 0.0
        if may_stop_early:
            tolerance = min(AGREEMENT * self._last_correction, CORRECTION_TOLERANCE)
        time = problems[0].parameters[TIME]
        try:
            with silenced():
                verified = self._verified(problems, start, latest, recover, tolerance)
        except ConvergenceError as failure:
            if self.budget and not isinstance(failure, NoContinuation):
                self.budget.charge(latest, time, len(failure.history), True)
            raise
        if self.budget:
            record = verified.record
            self.budget.charge(verified, time, len(record.history), bool(record.recoveries))
        return verified

    def _distance(self, state: State, other: State) -> float:
        """The largest difference in U between two states, relative to the first's largest |U|."""
        size = largest(self.comm, np.abs(state.u)) + 1e-300
        return largest(self.comm, np.abs(state.u - other.u)) / size


def dated(solution: VerifiedSolution, time: float) -> VerifiedSolution:
    """A copy of the solution whose records have this time."""
    parts = tuple(dated(part, time) for part in solution.parts)
    return replace(solution, record=replace(solution.record, time=time), parts=parts)


def after(solution: VerifiedSolution, earlier: VerifiedSolution) -> VerifiedSolution:
    """A step's solution, whose record also has the stabilisation of the steps before."""
    return replace(solution, record=solution.record.after(earlier.record))
