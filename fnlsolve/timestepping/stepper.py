"""One implicit step, by the elliptic solver."""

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
from fnlsolve.schemes.interface import CORRECTION_TOLERANCE, Jacobian, Start, State
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.symbolic.arrays.numeric import restrict
from fnlsolve.symbolic.arrays.roots import pointwise_roots
from fnlsolve.symbolic.variables import TIME, TIME_DERIVATIVE
from fnlsolve.timestepping.formulas import Moment, backward_difference, extrapolated
from fnlsolve.timestepping.legs import Leg
from fnlsolve.timestepping.pacing import AGREES, Pacing
from fnlsolve.timestepping.tangents import Tangents
from fnlsolve.timestepping.timetable import Timetable

# A typical u_t, and what the data do in time, are read at about this many points.
PLACES = 200
# The kept Jacobian serves while 1 / Δt stays within this share of its own.
SAME_PACE = 0.1


class Stepper:
    """``first`` holds the initial data. With a symbol, ``tangents`` follow the derivative by it."""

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
        pace = 1 / (span[1] - span[0])
        step = implicit_step(problem).with_parameters({TIME: span[0], BDF_SHIFT: pace})
        self._search = search = NonlinearSolver(step, mesh, settings, repeated=True)
        rule, box = search.spaces.quadrature, search.spaces.box
        # Chosen by position, so that they are the same on any number of ranks.
        noise = (
            (rule.points - box[:, 0]) / np.ptp(box, axis=1) @ np.sqrt([2e8, 3e8, 5e8])[: len(box)]
        )
        self._few = noise % 1 < PLACES / total(self.comm, len(noise))
        self.timetable = self._timetable()
        self._problem = implicit_step(problem, self.timetable.instants)
        if self.timetable.instants:
            self._search = search = NonlinearSolver(self._problem, mesh, settings, repeated=True)
        self.volumes, self.fixed = search.scheme.node_volumes, search.boundary.fixed
        self.is_linear = search.scheme.is_linear
        self._past = fd.Function(search.spaces.scalar)
        u = initial_values(initial, {**problem.parameters, TIME: span[0]}, search.spaces)
        self._rate = self._rates(search.inspect_values(self._at(span[0], pace, u), u))[0]
        first = search.accept(self._at(span[0], pace, u - self._rate / pace), u)
        with np.errstate(all="ignore"):
            if fault := against_time(first.inspection):
                raise ProblemError(f"The problem is ill posed: {fault}.")
        # PETSc options ask for PETSc's own solver in every step.
        self._is_default = not settings.solver_parameters and settings.preset == "fieldsplit"
        self._pacing, self._pace = Pacing(self.is_linear), pace
        # How far the latest step was from its extrapolated start: several times its own error.
        self._surprise = 0.0
        self.first, self.tangents = dated(first, span[0]), None
        if symbol is not None:
            parameters = {**problem.parameters, TIME: span[0]}
            self.tangents = Tangents(symbol, search, initial, parameters, first.state)

    def step(
        self,
        past: Sequence[Moment],
        order: int,
        age: float,
        leg: Leg,
        latest: VerifiedSolution,
        recover: bool,
        is_kept: bool,
    ) -> VerifiedSolution:
        """``past`` ends with the moment of ``latest``, and gives Newton's method its start."""
        guess = extrapolated(past, age)
        if len(past) == 1:
            guess = replace(guess, u=guess.u + (age - past[0].age) * self._rate)
        pace, earlier = backward_difference(past[-order:], age)
        problem = self._at(leg.data_time(leg.begin + age), pace, earlier)
        found = self._solved(problem, guess, latest, len(past) == 1, recover, is_kept)
        if self.tangents:
            self.tangents.follow(past[-order:], age, found)
        return found

    def _solved(
        self,
        problem: Problem,
        guess: State,
        latest: VerifiedSolution,
        is_first: bool,
        recover: bool,
        is_kept: bool,
    ) -> VerifiedSolution:
        pace, state = problem.parameters[BDF_SHIFT], None
        context = latest.discrete.next_context
        # Rough initial data are no start for a kept Jacobian, unless any start will do.
        has_start = not is_first or (self._search.scheme.is_piecewise_linear and not self.is_linear)
        may_correct = has_start and self._is_default and self._pacing.may_correct()
        if may_correct:
            renew = abs(pace / self._pace - 1) > SAME_PACE
            self._pace = pace if renew else self._pace
            is_due = is_kept or latest.unverified + 1 >= self._pacing.interval
            start = Start(state=guess, context=context)
            corrected = self._search.correct(problem, start, renew, trust_rate=not is_due)
            if corrected is not None and not is_due:
                return replace(latest, discrete=corrected, unverified=latest.unverified + 1)
            state = corrected.state if corrected else None
            if state is not None:
                self._surprise = self._gap(state, guess)
        # Another leg's surprise says nothing of this one's.
        may_stop_early = self._is_default and not is_kept and not is_first
        tolerance = min(AGREES * self._surprise, CORRECTION_TOLERANCE) * may_stop_early
        with silenced():
            found = self._search.solve(problem, None, state or guess, context, recover, tolerance)
        self._surprise = self._gap(found.state, guess)
        if may_correct and not is_first:
            remainder = self._gap(found.state, state) if state else np.inf
            self._pacing.judge(self._surprise + 1e-9, remainder)
        return replace(found, record=found.record.after(latest.record))

    def jacobian_of_span(self, found: VerifiedSolution) -> Jacobian:
        """That of one step over the whole span to this solution. It shows how errors travel."""
        values, pace = found.inspection.problem.parameters, 1 / (self.span[1] - self.span[0])
        u = found.state.u
        past = u - values[BDF_SHIFT] / pace * (u - values[PAST].dat.data_ro)
        problem = self._at(values[TIME], pace, past)
        return self._search.linearise(replace(found.discrete, problem=problem))

    def time_scale(self, latest: VerifiedSolution, leg: Leg) -> float:
        """The time in which u, or a small change of it, would double at the start of the leg."""
        u, pace = latest.state.u, 1 / (self.span[1] - self.span[0])
        problem = self._at(leg.data_time(leg.begin), pace, u - self._rate / pace)
        inspection = self._search.inspect_values(problem, u)
        self._rate, speed = self._rates(inspection)
        by_u, by_past = inspection.evaluate([inspection.written.by_u, inspection.written.by_past])
        with np.errstate(all="ignore"):
            growth = largest(self.comm, np.nan_to_num(1 + by_u / by_past, posinf=0)) * abs(pace)
        return 1 / max(abs(pace), growth, speed / (largest(self.comm, np.abs(u)) or np.inf))

    def size_driven_at(self, time: float) -> float:
        """The size of u after one step from the initial data, as long as the data there allow."""
        length, state = self.span[1] - self.span[0], self.first.state
        while self.timetable.hidden(time - length, time + length) > 0.5:
            length /= 2
        try:
            with silenced():
                found = self._search.solve(
                    self._at(time, 1 / length, state.u), None, state, None, False
                )
        except (ConvergenceError, ProblemError):
            return 0.0
        return largest(self.comm, np.abs(found.state.u))

    def _gap(self, state: State, other: State) -> float:
        """As a share of the first one's size."""
        size = largest(self.comm, np.abs(state.u)) + 1e-300
        return largest(self.comm, np.abs(state.u - other.u)) / size

    def _rates(self, inspection: Inspection) -> tuple[float, float]:
        """The median of u_t, and the mean of its size."""
        residual, few = written_form(self._given).residual, restrict(inspection.values, self._few)
        with np.errstate(all="ignore"):
            rates = together(self.comm, lambda: pointwise_roots(residual, TIME_DERIVATIVE, few, 1))
        rates = gathered(self.comm, rates[np.isfinite(rates)][: self._few.sum()])
        return (float(np.median(rates)), float(np.abs(rates).mean())) if len(rates) else (0.0, 0.0)

    def _timetable(self) -> Timetable:
        statement, spaces = statement_of(self._given), self._search.spaces
        exprs = [statement.residual, *(c.expression for c in statement.conditions.values())]
        exprs = [expr for expr in exprs if expr.has(TIME)]
        # Data on the boundary are read there.
        rim = self._search.inspector.geometry.whole_boundary.centres
        rim = np.unique(rim, axis=0)[:: 1 + 4 * len(rim) // PLACES]
        points = np.concatenate([gathered(self.comm, spaces.quadrature.points[self._few]), rim])
        parameters = {s: v for s, v in self._given.parameters.items() if s != TIME}
        values = values_anywhere(exprs, parameters, spaces.mesh)(points)
        numbers = {symbol: value for symbol, value in values.items() if not np.ndim(value)}
        places = {symbol: value for symbol, value in values.items() if np.ndim(value)}
        return Timetable(exprs, self.span, numbers, places)

    def _at(self, time: float, pace: float, past: np.ndarray) -> Problem:
        """It holds until the next call. Whatever lasts longer takes a snapshot."""
        self._past.dat.data_wo[:] = past
        return self._problem.with_parameters({TIME: time, BDF_SHIFT: pace, PAST: self._past})


def dated(found: VerifiedSolution, time: float) -> VerifiedSolution:
    return replace(found, record=replace(found.record, time=time))
