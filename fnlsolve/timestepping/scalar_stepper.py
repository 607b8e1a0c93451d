"""The time steps of one equation."""

from collections.abc import Iterable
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
    Jacobian,
    Start,
    State,
)
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.symbolic.arrays.numeric import restrict
from fnlsolve.symbolic.arrays.roots import pointwise_roots
from fnlsolve.symbolic.variables import TIME, TIME_DERIVATIVE
from fnlsolve.timestepping.intervals import Interval
from fnlsolve.timestepping.stepper import Stepper, after, dated
from fnlsolve.timestepping.tangents import Tangents
from fnlsolve.timestepping.timetable import Timetable

# A typical u_t, and what the data do in time, are read at about this many points.
SAMPLE_POINTS = 200


class ScalarStepper(Stepper):
    """The ``Stepper`` of one equation.

    Args:
        problem: The equation, with u_t.
        mesh: The mesh.
        settings: The options of each step's solve.
        span: The first and the last time of the run.
        initial: u at the first time.
        symbol: A parameter by which to differentiate each step, if any.
        terms: If the equation is coupled, the data in the terms that its fields stand for.
        beside: The solver of another such equation, whose spaces it shares.

    Attributes:
        solver: The solver of each step.
        fixed: Whether each node has Dirichlet data.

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
        terms: Iterable[sp.Expr] = (),
        beside: NonlinearSolver | None = None,
    ) -> None:
        self._given = problem
        # The BDF shift of one Euler step over the whole span.
        self._span_shift = 1 / (span[1] - span[0])
        step = implicit_step(problem).with_parameters({TIME: span[0], BDF_SHIFT: self._span_shift})
        self.solver = NonlinearSolver(step, mesh, settings, repeated=True, beside=beside)
        self._is_sample = _sample_of_points(self.solver.spaces)
        self.timetable = self._make_timetable(span, terms)
        self._step_problem = implicit_step(problem, self.timetable.instants)
        if self.timetable.instants:
            self.solver = NonlinearSolver(
                self._step_problem, mesh, settings, repeated=True, beside=beside
            )
        solver = self.solver
        super().__init__([solver], settings, span)
        self.fixed = solver.boundary.fixed
        self._past = fd.Function(solver.spaces.scalar)

        parameters = {**problem.parameters, TIME: span[0]}
        u = initial_values(initial, parameters, solver.spaces)
        at_rest = self.problem_at(span[0], self._span_shift, u)
        self._typical_rate, _ = self._rates(solver.inspect_values(at_rest, u))
        self.first = dated(self._accept_initial(u), span[0])
        if symbol is not None:
            self.tangents = Tangents(symbol, solver, initial, parameters, self.first.state)

    def typical_rate(self) -> float:
        """The median of u_t, as ``time_scale`` last found it."""
        return self._typical_rate

    def _problems_at(self, time: float, shift: float, past: np.ndarray) -> list[Problem]:
        return [self.problem_at(time, shift, past)]

    def _corrected(
        self,
        problems: list[Problem],
        predicted: State,
        latest: VerifiedSolution,
        renew: bool,
        trust_rate: bool,
    ) -> VerifiedSolution | None:
        start = Start(state=predicted, context=latest.discrete.next_context)
        root = self.solver.correct(problems[0], start, renew, trust_rate)
        if root is None:
            return None
        return replace(latest, discrete=root, unverified=latest.unverified + 1)

    def _verified(
        self,
        problems: list[Problem],
        start: State,
        latest: VerifiedSolution,
        recover: bool,
        tolerance: float,
    ) -> VerifiedSolution:
        context = latest.discrete.next_context
        return after(
            self.solver.solve(problems[0], None, start, context, recover, tolerance), latest
        )

    def jacobian_of_span(self, solution: VerifiedSolution) -> Jacobian:
        """The Jacobian, at this solution, of one backward Euler step as long as the whole span.

        It stands in for the whole run, to show how an error made elsewhere reaches the solution.
        """
        values, u = solution.inspection.problem.parameters, solution.state.u
        # This w gives the long step the u_t of the solution's own step.
        past = u - values[BDF_SHIFT] / self._span_shift * (u - values[PAST].dat.data_ro)
        problem = self.problem_at(values[TIME], self._span_shift, past)
        return self.solver.linearise(replace(solution.discrete, problem=problem))

    def time_scale(self, latest: VerifiedSolution, interval: Interval) -> float:
        """See ``Stepper.time_scale``."""
        u, shift = latest.state.u, self._span_shift
        time = interval.data_time(interval.begin)
        problem = self.problem_at(time, shift, u - self._typical_rate / shift)
        inspection = self.solver.inspect_values(problem, u)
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
                problem = self.problem_at(time, 1 / length, state.u)
                driven = self.solver.solve(problem, None, state, None, False)
        except (ConvergenceError, ProblemError):
            return 0.0
        return largest(self.comm, np.abs(driven.state.u))

    def _accept_initial(self, u: np.ndarray) -> VerifiedSolution:
        """The initial data as a solution with the typical u_t, if time may run this way from it."""
        shift = self._span_shift
        problem = self.problem_at(self.span[0], shift, u - self._typical_rate / shift)
        first = self.solver.accept(problem, u)
        with np.errstate(all="ignore"):
            if fault := against_time(first.inspection):
                raise ProblemError(f"The problem is ill posed: {fault}.")
        return first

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

    def _make_timetable(self, span: tuple[float, float], terms: Iterable[sp.Expr]) -> Timetable:
        """Read the data at the sample points, and at some points of the boundary."""
        statement, spaces = statement_of(self._given), self.solver.spaces
        exprs = [statement.residual, *(c.expression for c in statement.conditions.values())]
        exprs = [expr for expr in [*exprs, *terms] if expr.has(TIME)]
        centres = self.solver.inspector.geometry.whole_boundary.centres
        on_boundary = np.unique(centres, axis=0)[:: 1 + 4 * len(centres) // SAMPLE_POINTS]
        inside = gathered(spaces.comm, spaces.quadrature.points[self._is_sample])
        points = np.concatenate([inside, on_boundary])
        parameters = {s: v for s, v in self._given.parameters.items() if s != TIME}
        values = values_anywhere(exprs, parameters, spaces.mesh)(points)
        constants = {symbol: value for symbol, value in values.items() if not np.ndim(value)}
        fields = {symbol: value for symbol, value in values.items() if np.ndim(value)}
        return Timetable(exprs, span, constants, fields)

    def problem_at(self, time: float, shift: float, past: np.ndarray) -> Problem:
        """The elliptic problem with u_t = shift (u − past).

        The next call overwrites its ``past``, so whatever must last longer takes a snapshot.
        """
        self._past.dat.data_wo[:] = past
        return self._step_problem.with_parameters({TIME: time, BDF_SHIFT: shift, PAST: self._past})


def _sample_of_points(spaces: Spaces) -> np.ndarray:
    """A mask of about ``SAMPLE_POINTS`` quadrature points in all.

    They are chosen by a hash of their position, so they are the same on any number of ranks.
    """
    box = spaces.box
    in_unit_box = (spaces.quadrature.points - box[:, 0]) / np.ptp(box, axis=1)
    hashes = in_unit_box @ np.sqrt([2e8, 3e8, 5e8])[: len(box)]
    return hashes % 1 < SAMPLE_POINTS / total(spaces.comm, len(hashes))
