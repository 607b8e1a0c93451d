"""One implicit time step, as an elliptic problem for the nonlinear solver.

A BDF formula replaces u_t by a (u − w), where w combines the earlier levels. The factor a is about
1 / Δt. As in PETSc's TS it is called the shift, since the step's Jacobian is ∂F/∂u + a ∂F/∂u_t.

As in CVODE, most steps are a predictor and a corrector with a kept Jacobian. The others get a full
solve with all the checks, as the ``VerificationSchedule`` decides. ``Stepper.step`` is the
algorithm.
"""

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import gathered, largest, together, total
from fnlsolve.backend.progress import silenced
from fnlsolve.checks.branch import against_time
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.structure.written import written_form
from fnlsolve.equations.time_steps import BDF_SHIFT, PAST, implicit_step
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.fields import values_anywhere
from fnlsolve.mesh.data.initial import initial_values
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.interface import (
    CORRECTION_TOLERANCE,
    DiscreteSolution,
    Jacobian,
    Start,
    State,
)
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError, NoContinuation
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.symbolic.arrays.numeric import restrict
from fnlsolve.symbolic.arrays.roots import pointwise_roots
from fnlsolve.symbolic.variables import TIME, TIME_DERIVATIVE
from fnlsolve.timestepping.budget import Budget
from fnlsolve.timestepping.formulas import TimeLevel, backward_difference, extrapolated
from fnlsolve.timestepping.intervals import Interval
from fnlsolve.timestepping.schedule import AGREEMENT, VerificationSchedule
from fnlsolve.timestepping.tangents import Tangents
from fnlsolve.timestepping.timetable import Timetable

# A typical u_t, and what the data do in time, are read at about this many points.
SAMPLE_POINTS = 200
# The kept Jacobian serves while the BDF shift stays within this share of the one it was made for.
SHIFT_SLACK = 0.1


class Stepper:
    """Takes implicit steps of one problem on one mesh. The caller chooses their order and length.

    Args:
        problem: The equation, with u_t.
        mesh: The mesh.
        settings: The options of each step's solve.
        span: The first and the last time of the run.
        initial: u at the first time.
        symbol: A parameter by which to differentiate each step, if any.

    Attributes:
        first: The initial data, as a solution.
        timetable: What the data do in time.
        tangents: The derivatives by ``symbol``, or None.
        volumes: A weight for each node, about proportional to the volume around it.
        fixed: Whether each node has Dirichlet data.
        budget: If it is set, the full solves are charged to it.
        is_linear: Whether the discrete equations are linear.
        is_monotone: Whether they are monotone. Only steps of order 1 keep them so.

    Raises:
        ProblemError: The data are wrong, or the problem is ill posed in this direction of time.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: fd.MeshGeometry,
        settings: Settings,
        span: tuple[float, float],
        initial: Coefficient,
        symbol: sp.Symbol | None = None,
    ) -> None:
        self.comm, self.span, self._given = mesh.comm, span, problem
        # The BDF shift of one Euler step over the whole span.
        self._span_shift = 1 / (span[1] - span[0])
        step = implicit_step(problem).with_parameters({TIME: span[0], BDF_SHIFT: self._span_shift})
        self._solver = NonlinearSolver(step, mesh, settings, repeated=True)
        self._is_sample = _sample_of_points(self._solver.spaces)
        self.timetable = self._make_timetable()
        self._step_problem = implicit_step(problem, self.timetable.instants)
        if self.timetable.instants:
            self._solver = NonlinearSolver(self._step_problem, mesh, settings, repeated=True)
        solver = self._solver
        self.volumes, self.fixed = solver.scheme.node_volumes, solver.boundary.fixed
        self.is_linear, self.is_monotone = solver.scheme.is_linear, solver.scheme.is_monotone
        self._past = fd.Function(solver.spaces.scalar)

        # PETSc options ask for PETSc's own solver in every step, so they rule out the corrector.
        self._is_default_solver = not settings.solver_parameters and settings.preset == "fieldsplit"
        self.budget: Budget | None = None
        self._schedule = VerificationSchedule(self.is_linear)
        self._jacobian_shift = self._span_shift
        # The predictor–corrector distance of the latest step. It is several times that step's
        # local error.
        self._last_correction = 0.0

        parameters = {**problem.parameters, TIME: span[0]}
        u = initial_values(initial, parameters, solver.spaces)
        at_rest = self._problem_at(span[0], self._span_shift, u)
        self._typical_rate, _ = self._rates(solver.inspect_values(at_rest, u))
        self.first = dated(self._accept_initial(u), span[0])
        self.tangents: Tangents | None = None
        if symbol is not None:
            self.tangents = Tangents(symbol, solver, initial, parameters, self.first.state)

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
        problem = self._problem_at(interval.data_time(interval.begin + elapsed), shift, earlier)

        # 2. Correct with the kept Jacobian.
        is_due = is_kept or latest.unverified + 1 >= self._schedule.period
        tries_corrector = self._tries_corrector(is_first)
        corrected = self._correct(problem, predicted, latest, is_due) if tries_corrector else None

        if corrected is not None and not is_due:
            solution = replace(latest, discrete=corrected, unverified=latest.unverified + 1)
        else:
            # 3. Solve in full, with the checks, if they are due or the corrector gave nothing.
            start = predicted
            if corrected is not None:
                start = corrected.state
                self._last_correction = self._distance(start, predicted)
            # The correction of a step in another interval says nothing of a first step's error.
            may_stop_early = self._is_default_solver and not is_kept and not is_first
            solution = self._solve(problem, start, latest, recover, may_stop_early)
            self._last_correction = self._distance(solution.state, predicted)

            # 4. Verify less often if the corrector agreed with the full solve, and else more.
            if tries_corrector and not is_first:
                remainder = np.inf if corrected is None else self._distance(solution.state, start)
                self._schedule.update(self._last_correction + 1e-9, remainder)

        if self.tangents is not None:
            self.tangents.step(past[-order:], elapsed, solution)
        return solution

    def _predict(self, past: Sequence[TimeLevel], elapsed: float) -> State:
        """Extrapolate from the past levels, or from a single one with a typical u_t."""
        predicted = extrapolated(past, elapsed)
        if len(past) > 1:
            return predicted
        return replace(predicted, u=predicted.u + (elapsed - past[0].elapsed) * self._typical_rate)

    def _tries_corrector(self, is_first: bool) -> bool:
        """Whether to try the corrector in this step.

        After it fails or disagrees with a full solve, the corrector is left out for some steps.
        This method counts those steps, so call it once a step.
        """
        # Rough initial data are no start for a kept Jacobian, unless any start will do.
        has_start = not is_first or (self._solver.scheme.is_piecewise_linear and not self.is_linear)
        if not (has_start and self._is_default_solver):
            return False
        self._schedule.count_step()
        return not self._schedule.is_paused

    def _correct(
        self, problem: Problem, predicted: State, latest: VerifiedSolution, is_due: bool
    ) -> DiscreteSolution | None:
        """The unverified root next to the predictor, or None if the corrector fails."""
        shift = problem.parameters[BDF_SHIFT]
        renew = abs(shift / self._jacobian_shift - 1) > SHIFT_SLACK
        if renew:
            self._jacobian_shift = shift
        start = Start(state=predicted, context=latest.discrete.next_context)
        return self._solver.correct(problem, start, renew, trust_rate=not is_due)

    def _solve(
        self,
        problem: Problem,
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
        context = latest.discrete.next_context
        try:
            with silenced():
                verified = self._solver.solve(problem, None, start, context, recover, tolerance)
        except ConvergenceError as failure:
            if self.budget and not isinstance(failure, NoContinuation):
                self.budget.charge(latest, problem.parameters[TIME], len(failure.history), True)
            raise
        if self.budget:
            record = verified.record
            self.budget.charge(
                verified, problem.parameters[TIME], len(record.history), bool(record.recoveries)
            )
        return replace(verified, record=verified.record.after(latest.record))

    def jacobian_of_span(self, solution: VerifiedSolution) -> Jacobian:
        """The Jacobian, at this solution, of one backward Euler step as long as the whole span.

        It stands in for the whole run, to show how an error made elsewhere reaches the solution.
        """
        values, u = solution.inspection.problem.parameters, solution.state.u
        # This w gives the long step the u_t of the solution's own step.
        past = u - values[BDF_SHIFT] / self._span_shift * (u - values[PAST].dat.data_ro)
        problem = self._problem_at(values[TIME], self._span_shift, past)
        return self._solver.linearise(replace(solution.discrete, problem=problem))

    def time_scale(self, latest: VerifiedSolution, interval: Interval) -> float:
        """The time in which u, or a small perturbation of it, would change by a factor e.

        It comes from the rates at the beginning of the interval, and is at most the span. The call
        also renews the typical u_t, which predicts a first step.
        """
        u, shift = latest.state.u, self._span_shift
        time = interval.data_time(interval.begin)
        problem = self._problem_at(time, shift, u - self._typical_rate / shift)
        inspection = self._solver.inspect_values(problem, u)
        self._typical_rate, speed = self._rates(inspection)
        by_u, by_past = inspection.evaluate([inspection.written.by_u, inspection.written.by_past])
        with np.errstate(all="ignore"):
            growth = largest(self.comm, np.nan_to_num(1 + by_u / by_past, posinf=0)) * abs(shift)
        relative_speed = speed / (largest(self.comm, np.abs(u)) or np.inf)
        return 1 / max(abs(shift), growth, relative_speed)

    def size_driven_at(self, time: float) -> float:
        """The largest |u| that the data at this time produce, or 0 if that solve fails.

        It comes from one step from the initial data, as long as the data around the time allow.
        """
        length, state = self.span[1] - self.span[0], self.first.state
        while self.timetable.chord_deviation(time - length, time + length) > 0.5:
            length /= 2
        try:
            with silenced():
                problem = self._problem_at(time, 1 / length, state.u)
                driven = self._solver.solve(problem, None, state, None, False)
        except (ConvergenceError, ProblemError):
            return 0.0
        return largest(self.comm, np.abs(driven.state.u))

    def _accept_initial(self, u: np.ndarray) -> VerifiedSolution:
        """The initial data as a solution with the typical u_t, if time may run this way from it."""
        shift = self._span_shift
        problem = self._problem_at(self.span[0], shift, u - self._typical_rate / shift)
        first = self._solver.accept(problem, u)
        with np.errstate(all="ignore"):
            if fault := against_time(first.inspection):
                raise ProblemError(f"The problem is ill posed: {fault}.")
        return first

    def _distance(self, state: State, other: State) -> float:
        """The largest difference in U between two states, relative to the first's largest |U|."""
        size = largest(self.comm, np.abs(state.u)) + 1e-300
        return largest(self.comm, np.abs(state.u - other.u)) / size

    def _rates(self, inspection: Inspection) -> tuple[float, float]:
        """The median of u_t and the mean of |u_t|, from the equation at the sample points."""
        residual = written_form(self._given).residual
        values = restrict(inspection.values, self._is_sample)
        with np.errstate(all="ignore"):
            rates = together(
                self.comm, lambda: pointwise_roots(residual, TIME_DERIVATIVE, values, 1)
            )
        rates = gathered(self.comm, rates[np.isfinite(rates)][: self._is_sample.sum()])
        if not len(rates):
            return 0.0, 0.0
        return float(np.median(rates)), float(np.abs(rates).mean())

    def _make_timetable(self) -> Timetable:
        """Read the data at the sample points, and at some points of the boundary."""
        statement, spaces = statement_of(self._given), self._solver.spaces
        exprs = [statement.residual, *(c.expression for c in statement.conditions.values())]
        exprs = [expr for expr in exprs if expr.has(TIME)]
        centres = self._solver.inspector.geometry.whole_boundary.centres
        on_boundary = np.unique(centres, axis=0)[:: 1 + 4 * len(centres) // SAMPLE_POINTS]
        inside = gathered(self.comm, spaces.quadrature.points[self._is_sample])
        points = np.concatenate([inside, on_boundary])
        parameters = {s: v for s, v in self._given.parameters.items() if s != TIME}
        values = values_anywhere(exprs, parameters, spaces.mesh)(points)
        constants = {symbol: value for symbol, value in values.items() if not np.ndim(value)}
        fields = {symbol: value for symbol, value in values.items() if np.ndim(value)}
        return Timetable(exprs, self.span, constants, fields)

    def _problem_at(self, time: float, shift: float, past: np.ndarray) -> Problem:
        """The elliptic problem with u_t = shift (u − past).

        The next call overwrites its ``past``, so whatever must last longer takes a snapshot.
        """
        self._past.dat.data_wo[:] = past
        return self._step_problem.with_parameters({TIME: time, BDF_SHIFT: shift, PAST: self._past})


def dated(solution: VerifiedSolution, time: float) -> VerifiedSolution:
    """A copy of the solution whose record has this time."""
    return replace(solution, record=replace(solution.record, time=time))


def _sample_of_points(spaces: Spaces) -> np.ndarray:
    """A mask of about ``SAMPLE_POINTS`` quadrature points in all.

    They are chosen by a hash of their position, so they are the same on any number of ranks.
    """
    box = spaces.box
    in_unit_box = (spaces.quadrature.points - box[:, 0]) / np.ptp(box, axis=1)
    hashes = in_unit_box @ np.sqrt([2e8, 3e8, 5e8])[: len(box)]
    return hashes % 1 < SAMPLE_POINTS / total(spaces.comm, len(hashes))
