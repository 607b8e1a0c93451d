"""Integrate by BDF formulas whose order and step length follow a tolerance.

The controller is the elementary one of Hairer and Wanner, with the choice of order of DASSL and
CVODE. ``_Integrator.advance_to`` is its loop. PETSc's TS is not used because it must own the
nonlinear solve. A step here may be a solve with obstacles, stabilisation and recovery, whose
equations change as it goes.

Times that are called ``elapsed`` count from the beginning of the current interval.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import largest
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError, NoContinuation, TooCostly
from fnlsolve.timestepping.error_norm import RunNorm
from fnlsolve.timestepping.formulas import TimeLevel, local_error
from fnlsolve.timestepping.intervals import Interval, Reached, intervals_of
from fnlsolve.timestepping.stepper import Stepper, dated

# By order, the largest factor by which a step may grow with the formula still stable.
MAX_GROWTH = {1: 4.0, 2: 2.2, 3: 1.6, 4: 1.35, 5: 1.2}
MAX_ORDER = max(MAX_GROWTH)
# A monotone scheme's steps may grow more, to get from an explicit one to a worthwhile implicit one.
ONE_STEP_GROWTH = {1: 100.0}
# Each step is this share of the longest that the last error allows.
SAFETY = 0.85
# A step keeps its length, and so its Jacobian, unless it may grow by at least this factor.
MIN_GROWTH = 1.19
# After a step is rejected for its error, the next try is at least this share as long.
MIN_RATIO = 0.01
# After a failure of Newton's method, the next try is this share as long.
RATIO_AFTER_FAILURE = 0.25
# After this many failures in a row the solver's recovery is tried. Twice as many end the run.
FAILURES = 3
# Within a step, the data stay within this share of their range from a straight line.
MAX_DEVIATION = 0.1
# An explicit step is this share of the longest that was monotone in the step before.
EXPLICIT_SAFETY = 0.9


def to_tolerance(
    stepper: Stepper,
    times: Sequence[float],
    tolerance: float,
    goals: Sequence[float],
    least_scale: float,
) -> Iterator[Reached]:
    """Yield the solution after each accepted step. The steps restart wherever the data switch.

    Args:
        stepper: It takes each step.
        times: The kept times, in the order of the run. A step ends exactly at each.
        tolerance: The error in time that is allowed, relative to the largest |u|.
        goals: Those of the times at which the tolerance must hold. It also holds at the end.
        least_scale: The tolerance is relative to at least this share of the greatest |u| so far.

    Raises:
        ConvergenceError: The solution blows up, or shorter steps do not help Newton's method.
    """
    begin, end = stepper.span
    norm = RunNorm(stepper, tolerance, least_scale)
    latest, upcoming = stepper.first, deque([*goals, end])
    for interval in intervals_of(stepper.span, times, stepper.timetable):
        integrator = _Integrator(stepper, norm, interval, latest)
        for stop in interval.stops:
            while (upcoming[0] - stop) * (end - begin) < 0:
                upcoming.popleft()
            yield from integrator.advance_to(stop, upcoming[0])
        latest = integrator.latest


class _Verdict(Enum):
    """What becomes of a step that has been solved."""

    # The error is within the tolerance.
    ACCEPTED = auto()
    # The error is too large, and a shorter step is tried.
    REJECTED = auto()
    # The error is too large, but no step can be shorter. So u jumps, and the step is taken.
    JUMP = auto()


class _Step(NamedTuple):
    """The end of one implicit step."""

    elapsed: float
    solution: VerifiedSolution

    @property
    def level(self) -> TimeLevel:
        """The time and the unknowns, which are all that later steps need."""
        return TimeLevel(self.elapsed, self.solution.state)


class _Trial(NamedTuple):
    """A step that has been solved, but not yet judged.

    Attributes:
        whole: The step.
        to_take: What the run goes on from if it accepts: the step, or a first step's two halves.
        orders: The orders that could be used next.
    """

    whole: _Step
    to_take: list[_Step]
    orders: list[int]


class _Integrator:
    """The steps through one interval, with the history, order and length that they carry along.

    Attributes:
        latest: The solution after the last accepted step.
    """

    def __init__(
        self, stepper: Stepper, norm: RunNorm, interval: Interval, latest: VerifiedSolution
    ) -> None:
        self._stepper, self._norm, self._interval = stepper, norm, interval
        self.latest = latest
        self._past = [TimeLevel(0.0, latest.state)]
        begin, end = interval.begin, interval.end
        self._has_quiet_data = stepper.timetable.chord_deviation(begin, end) < 1e-9
        self._order = 1
        self._length = min(stepper.time_scale(latest, interval) / 100, abs(end - begin))

    def advance_to(self, stop: float, goal: float) -> Iterator[Reached]:
        """Step until t is ``stop``. The tolerance must next hold when t is ``goal``."""
        begin = self._interval.begin
        at_stop, at_goal = stop - begin, goal - begin
        if abs(at_stop - self._now) <= self._min_length:
            yield Reached(stop, dated(self.latest, stop), is_step=False)
            return

        failures = 0
        while self._now != at_stop:
            # 1. Choose where the step ends.
            elapsed = self._end_of_next_step(at_stop)
            length = abs(elapsed - self._now)
            is_shortest = length <= 2 * self._min_length

            # 2. Predict and solve. If Newton's method fails, try a shorter step.
            try:
                trial = self._try_step(elapsed, failures == FAILURES, elapsed == at_stop)
            except TooCostly:
                raise
            except ConvergenceError:
                failures += 1
                if is_shortest or failures >= 2 * FAILURES:
                    self._refuse_blow_up()
                    raise
                self._length = RATIO_AFTER_FAILURE * length
                continue

            # 3. Measure the error, as a multiple of what the tolerance allows, and judge the step.
            errors = self._scaled_errors(trial, length, at_goal)
            verdict = _judge(errors[self._order], is_shortest)

            # 4. Choose the order and the length of the next try.
            growth = ONE_STEP_GROWTH if self._stepper.is_monotone else MAX_GROWTH
            self._order, ratio = _next_order_and_ratio(errors, self._order, verdict, growth)
            self._length = ratio * length
            if verdict is _Verdict.REJECTED:
                continue

            # 5. Take the step.
            if is_shortest:
                self._refuse_blow_up()
            failures = 0
            self._trim_history(verdict)
            for step in trial.to_take:
                self._past.append(step.level)
                self.latest = step.solution
                if step.elapsed == at_stop:
                    yield Reached(stop, dated(self.latest, stop))
                # Far from the origin, t can round to the stop before the run has reached it.
                elif (time := begin + step.elapsed) != stop:
                    yield Reached(time, dated(self.latest, time))

    @property
    def _now(self) -> float:
        """The elapsed time at the last accepted step."""
        return self._past[-1].elapsed

    @property
    def _min_length(self) -> float:
        """The length below which rounding would swamp a step."""
        return 1e-13 * abs(self._now) or 1e-30 * abs(self._interval.end - self._interval.begin)

    def _end_of_next_step(self, at_stop: float) -> float:
        """The elapsed time after a step of about the chosen length, halved to follow the data."""
        now, begin, timetable = self._now, self._interval.begin, self._stepper.timetable
        length = max(self._length, self._min_length)
        if limits := self.latest.discrete.limits:
            length = min(length, max(limits.longest, self._min_length))
            explicit = EXPLICIT_SAFETY * limits.explicit
            length = explicit if explicit < length < limits.implicit_cost * explicit else length
        elapsed = _end_of_equal_step(now, at_stop, length)
        while timetable.chord_deviation(begin + now, begin + elapsed) > MAX_DEVIATION:
            elapsed = _end_of_equal_step(now, at_stop, abs(elapsed - now) / 2)
        return elapsed

    def _try_step(self, elapsed: float, recover: bool, is_kept: bool) -> _Trial:
        """Solve for the step to this time, and estimate its local error; see ``Stepper.step``."""
        past, order, interval = self._past, self._order, self._interval

        def solve(known: list[TimeLevel], latest: VerifiedSolution, to: float) -> _Step:
            solution = self._stepper.step(known, order, to, interval, latest, recover, is_kept)
            return _Step(to, solution)

        whole = solve(past[-order - 1 :], self.latest, elapsed)
        if len(past) > 1:
            highest = 1 if self._stepper.is_monotone else min(MAX_ORDER, len(past) - 1)
            orders = [k for k in (order - 1, order, order + 1) if 1 <= k <= highest]
            return _Trial(whole, [whole], orders)
        # Nothing precedes a first step, so it is compared with two half steps.
        first_half = solve(past, self.latest, (self._now + elapsed) / 2)
        second_half = solve([first_half.level], first_half.solution, elapsed)
        return _Trial(whole, [first_half, second_half], [1])

    def _local_errors(self, trial: _Trial, of: Callable[[State], State]) -> dict[int, np.ndarray]:
        """By order, the estimated error at each node in the state, or in a function ``of`` it."""
        whole = TimeLevel(trial.whole.elapsed, of(trial.whole.solution.state))
        if len(trial.to_take) > 1:
            return {1: of(trial.to_take[-1].solution.state).u - whole.state.u}
        past = [TimeLevel(level.elapsed, of(level.state)) for level in self._past]
        return {order: local_error(past, whole, order) for order in trial.orders}

    def _scaled_errors(self, trial: _Trial, length: float, at_goal: float) -> dict[int, float]:
        """By order, the norm of the trial's local error. The tolerance allows 1."""
        elapsed, solution = trial.whole
        errors = self._norm.scaled_errors(
            self._local_errors(trial, lambda state: state),
            solution,
            length=length,
            time=self._interval.begin + elapsed,
            earliness=abs(at_goal / elapsed),
            decay=self._decay([*self._past, *(step.level for step in trial.to_take)]),
        )
        if (tangents := self._stepper.tangents) is None:
            return errors
        # As in CVODES, a derivative counts too. It may change fast where u does not.
        local_errors = self._local_errors(trial, tangents.of.__getitem__)
        of_tangent = self._norm.of_tangent(local_errors, tangents.of[solution.state].u, length)
        return {order: max(error, of_tangent[order]) for order, error in errors.items()}

    def _decay(self, levels: list[TimeLevel]) -> float:
        """The q from 0 to 1 with |u_t| ∝ 1 / elapsed^q, in the last two steps.

        It is 0 unless the data are affine in time, because other data can stir u up again.
        """
        steps = list(itertools.pairwise(levels[-3:]))
        rates = ((b.state.u - a.state.u) / (b.elapsed - a.elapsed) for a, b in steps)
        speeds = [largest(self._stepper.comm, np.abs(rate)) + 1e-300 for rate in rates]
        log_speed_before, log_speed = np.log(speeds)
        log_time_before, log_time = np.log([abs(a.elapsed + b.elapsed) for a, b in steps])
        power = (log_speed_before - log_speed) / (log_time - log_time_before)
        return float(np.clip(power, 0, 1)) if self._has_quiet_data else 0.0

    def _trim_history(self, verdict: _Verdict) -> None:
        """Before a step is added to the history, drop the levels that must not be used again."""
        if verdict is _Verdict.JUMP:
            # Across a jump, the past says nothing about the future.
            self._past, self._order = [], 1
        elif len(self._past) == 1:
            # In a first step, u may have jumped to meet its conditions.
            self._past = []
        else:
            self._past = self._past[-MAX_ORDER - 1 :]

    def _refuse_blow_up(self) -> None:
        """Where the steps can shrink no further, raise an error if |u| grows ever faster."""
        comm = self._stepper.comm
        sizes = [largest(comm, np.abs(level.state.u)) + 1e-300 for level in self._past]
        rates = np.diff(np.log(sizes)) / np.abs(np.diff([level.elapsed for level in self._past]))
        if len(rates) > 2 and rates[0] * abs(self._now) > 1e3 and all(np.diff(rates) > 0):
            raise NoContinuation(
                f"The solution blows up: |u| is {sizes[-1]:.3g}, and grows ever faster. End the "
                "span earlier."
            )


def _end_of_equal_step(now: float, stop: float, length: float) -> float:
    """The end of the first of equal steps to the stop, each at most so long. None is then tiny."""
    count = math.ceil(abs(stop - now) / length - 1e-9)
    return stop if count <= 1 else now + (stop - now) / count


def _judge(scaled_error: float, is_shortest: bool) -> _Verdict:
    if scaled_error > 1:
        return _Verdict.JUMP if is_shortest else _Verdict.REJECTED
    return _Verdict.ACCEPTED


def _next_order_and_ratio(
    scaled_errors: dict[int, float], order: int, verdict: _Verdict, growth: dict[int, float]
) -> tuple[int, float]:
    """The order that allows the longest next step, and that step's length over the last one's."""
    ratios = {
        k: min(SAFETY * (error + 1e-30) ** (-1 / (k + 1)), growth[k])
        for k, error in scaled_errors.items()
    }
    if verdict is not _Verdict.ACCEPTED:
        # The step must shrink, and the order may not rise.
        ratios = {k: float(np.clip(r, MIN_RATIO, SAFETY)) for k, r in ratios.items() if k <= order}
    best = max(ratios, key=lambda k: (ratios[k], k))
    if 1 <= ratios[best] < MIN_GROWTH and ratios.get(order, 0) >= 1:
        # So small a gain is not worth a new Jacobian.
        return order, 1
    return best, ratios[best]
