"""March by backward differences whose order and steps follow a tolerance.

The controller is the elementary one of Hairer and Wanner, with the choice of order of DASSL and
CVODE. PETSc's TS is not used because it must own the nonlinear solve. A step here may be a
solve with obstacles, stabilisation and recovery, whose equations change as it goes.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from fnlsolve.backend.parallel import largest
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.timestepping.error_norm import ErrorNorm
from fnlsolve.timestepping.formulas import Moment, local_error
from fnlsolve.timestepping.legs import Leg, Reached, legs_of
from fnlsolve.timestepping.stepper import Stepper, dated

# By order, the most that a step may grow with the formula still stable.
GROWTH = {1: 4.0, 2: 2.2, 3: 1.6, 4: 1.35, 5: 1.2}
# Each step is this share of the longest that the last error allows.
SAFETY = 0.85
# A step grows only if it may by this factor.
HELD = 1.19
# After a failure of Newton's method the next try is this share as long.
RETREAT = 0.25
# After this many failures in a row the solver's recovery is tried. Twice as many end the run.
FAILURES = 3
# Within a step, the data stay within this share of their range from a straight line.
HIDDEN = 0.1


def to_tolerance(
    stepper: Stepper, times: Sequence[float], tolerance: float, goals: Sequence[float]
) -> Iterator[Reached]:
    """The steps end exactly at each of the times, and restart wherever the data switch.

    The tolerance holds at the goals, which are among the times, and at the end.
    """
    norm, latest = ErrorNorm(stepper, tolerance), stepper.first
    end, way = stepper.span[1], stepper.span[1] - stepper.span[0]
    for leg in legs_of(stepper.span, times, stepper.timetable):
        march = _March(stepper, norm, leg, latest)
        for stop in leg.stops:
            yield from march.to(stop, next((t for t in goals if (t - stop) * way >= 0), end))
        latest = march.latest


class _March:
    def __init__(
        self, stepper: Stepper, norm: ErrorNorm, leg: Leg, latest: VerifiedSolution
    ) -> None:
        self._stepper, self._norm, self._leg, self.latest = stepper, norm, leg, latest
        self._past, self._order = [Moment(0.0, latest.state)], 1
        self._is_quiet = stepper.timetable.hidden(leg.begin, leg.end) < 1e-9
        self._length = min(stepper.time_scale(latest, leg) / 100, abs(leg.end - leg.begin))

    def to(self, stop: float, goal: float) -> Iterator[Reached]:
        leg, failures = self._leg, 0
        last, goal = stop - leg.begin, goal - leg.begin
        if abs(last - self._past[-1].age) <= self._shortest:
            yield Reached(stop, dated(self.latest, stop), False)
            return
        while (now := self._past[-1].age) != last:
            age = self._next_age(last)
            is_stuck = abs(age - now) <= 2 * self._shortest
            try:
                taken, excess = self._tried(age, goal, failures == FAILURES, age == last)
            except ConvergenceError:
                self._length, failures = RETREAT * abs(age - now), failures + 1
                if is_stuck or failures >= 2 * FAILURES:
                    self._refuse_blow_up()
                    raise
                continue
            if excess > 1 and not is_stuck:
                continue
            if is_stuck:
                self._refuse_blow_up()
            # If the shortest step errs, u jumps in it, and the past says nothing about the future.
            self._past = [] if excess > 1 else self._past[-max(GROWTH) - 1 :]
            self._order, failures = 1 if excess > 1 else self._order, 0
            for moment, self.latest in taken:
                self._past.append(moment)
                time = stop if moment.age == last else leg.begin + moment.age
                # Far from the origin a step can be too short to change t.
                if moment.age == last or time != stop:
                    yield Reached(time, dated(self.latest, time))

    @property
    def _shortest(self) -> float:
        return 1e-13 * abs(self._past[-1].age) or 1e-30 * abs(self._leg.end - self._leg.begin)

    def _next_age(self, last: float) -> float:
        now, begin, length = self._past[-1].age, self._leg.begin, max(self._length, self._shortest)
        while True:
            # The steps up to a stop are equal, so that none of them is tiny.
            count = math.ceil(abs(last - now) / length - 1e-9)
            age = last if count <= 1 else now + (last - now) / count
            if self._stepper.timetable.hidden(begin + now, begin + age) <= HIDDEN:
                return age
            length = abs(age - now) / 2

    def _tried(
        self, age: float, goal: float, recover: bool, is_kept: bool
    ) -> tuple[list[tuple[Moment, VerifiedSolution]], float]:
        """The new moments, and their error over the allowed one, which sets the next step."""
        past, order, length = self._past, self._order, abs(age - self._past[-1].age)

        def step(
            known: list[Moment], to: float, latest: VerifiedSolution
        ) -> tuple[Moment, VerifiedSolution]:
            found = self._stepper.step(known, order, to, self._leg, latest, recover, is_kept)
            return Moment(to, found.state), found

        new, found = step(past[-order - 1 :], age, self.latest)
        if len(past) == 1:
            # Nothing precedes a first step, so it is compared with two half steps.
            half = step(past, (past[0].age + age) / 2, self.latest)
            taken = [half, step([half[0]], age, half[1])]
            errors = {1: taken[1][0].state.u - new.state.u}
        else:
            orders = [k for k in (order - 1, order, order + 1) if k in GROWTH and k < len(past)]
            taken, errors = [(new, found)], {k: local_error(past, new, k) for k in orders}
        time, fading = (
            self._leg.begin + age,
            self._fading([*past, *(m for m, _ in taken)]),
        )
        excess = self._norm.excess(errors, found, length, abs(goal / age), time, fading)
        ratios = {
            k: min(SAFETY * (e + 1e-30) ** (-1 / (k + 1)), GROWTH[k]) for k, e in excess.items()
        }
        if excess[order] > 1:
            ratios = {k: float(np.clip(r, 0.01, SAFETY)) for k, r in ratios.items() if k <= order}
        elif len(past) == 1:
            # The start is left out of the history, as u may have jumped to meet its conditions.
            self._past = []
        self._order = max(ratios, key=lambda k: (ratios[k], k))
        # A step is held while it serves, so that its Jacobian does.
        is_held = 1 <= ratios[self._order] < HELD and ratios.get(order, 0) >= 1
        self._order, ratio = (order, 1) if is_held else (self._order, ratios[self._order])
        self._length = ratio * length
        return taken, excess[order]

    def _fading(self, moments: list[Moment]) -> float:
        """The power of the age, from 0 to 1, with which u_t falls while the data are quiet."""
        pairs = list(itertools.pairwise(moments[-3:]))
        changes = ((b.state.u - a.state.u) / (b.age - a.age) for a, b in pairs)
        speeds = np.log([largest(self._stepper.comm, np.abs(c)) + 1e-300 for c in changes])
        ages = np.log([abs(a.age + b.age) for a, b in pairs])
        return self._is_quiet * float(np.clip((speeds[0] - speeds[1]) / (ages[1] - ages[0]), 0, 1))

    def _refuse_blow_up(self) -> None:
        """The steps can shrink no further. If u grows ever faster, that is why."""
        sizes = [largest(self._stepper.comm, np.abs(m.state.u)) + 1e-300 for m in self._past]
        rates = np.diff(np.log(sizes)) / np.abs(np.diff([moment.age for moment in self._past]))
        if len(rates) > 2 and rates[0] * abs(self._past[-1].age) > 1e3 and all(np.diff(rates) > 0):
            raise ConvergenceError(
                f"The solution blows up: |u| is {sizes[-1]:.3g}, and grows ever faster. End the "
                "span earlier."
            )
