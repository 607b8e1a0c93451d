"""Choose the time steps: equal ones, or ones that follow a tolerance.

PETSc's TS is not used because it must own the nonlinear solve. A step here is a whole verified
solve, with obstacles, stabilisation and recovery, whose equations change as it goes.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fnlsolve.evolving.formulas import Moment, truncation_error
from fnlsolve.evolving.stepper import Stepper
from fnlsolve.parallel import largest
from fnlsolve.results.failure import ConvergenceError
from fnlsolve.solving.search import Found

# The error is aimed at this share of the tolerance.
AIM = 0.3
# A step whose error is up to this many times the aim is kept.
ACCEPTED = 2.0
# The second-order formula is stable only while each step is under 2.4 times the last.
GREATEST_GROWTH = 2.0
# After a failure, or a very large error, the next try is this share as long.
LEAST_SHARE = 0.25
# The first step is the tolerance times this share of the way to the first time that is kept.
FIRST_STEP = 0.1
# No step is longer than this share of the span, or data could change unseen.
LONGEST_STEP = 0.2
# After this many failures in a row the solver's recovery is tried too.
FAILURES_BEFORE_RECOVERY = 3
# After this many, shorter steps are not the answer.
MOST_FAILURES = 5
# A solution that decays is measured against no less than this share of its greatest size.
DECAY = 0.05
# One that hardly changes is measured against its change, down to this share of its size.
LEAST_SCALE = 0.05
# Earlier steps shift a growing solution in time by at least this share of the tolerance.
SHIFT = 0.2
# That never excuses a relative error above this.
LOOSEST = 0.01
# How errors accumulate is found anew after this many steps.
REFRESH = 16


class Reached(NamedTuple):
    """``is_step`` is False for a time that was asked for between two equal steps."""

    time: float
    found: Found
    is_step: bool = True


def in_equal_steps(
    stepper: Stepper, span: tuple[float, float], times: Sequence[float], count: int
) -> Iterator[Reached]:
    past, latest = deque([Moment(span[0], stepper.first.state)], 4), stepper.first
    rounding = 1e-9 * abs(span[1] - span[0]) / count
    for number in range(1, count + 1):
        time = span[1] if number == count else span[0] + (span[1] - span[0]) * number / count
        time = next((wanted for wanted in times if abs(wanted - time) <= rounding), time)
        for wanted in times:
            if (wanted - past[-1].time) * (time - wanted) > 0:
                yield Reached(wanted, stepper.step(list(past), wanted, latest, True), False)
        latest = stepper.step(list(past), time, latest, True)
        past.append(Moment(time, latest.state))
        yield Reached(time, latest)


def to_tolerance(
    stepper: Stepper, span: tuple[float, float], times: Sequence[float], tolerance: float
) -> Iterator[Reached]:
    """The steps end exactly at each of the times."""
    (begin, end), length = span, abs(span[1] - span[0])
    past, latest = deque([Moment(begin, stepper.first.state)], 4), stepper.first
    stops = [time for time in times if time not in span] + [end]
    judge = _Judge(stepper, span, tolerance)
    shortest = max(1e-3 * tolerance**1.5 * length, 1e-14 * max(map(abs, span)))
    step = max(FIRST_STEP * tolerance * abs(stops[0] - begin), 100 * shortest)
    failures = 0
    rough_at = begin
    for stop in stops:
        while (now := past[-1].time) != stop:
            # The last steps before a stop are equal, so that none of them is tiny.
            count = math.ceil(abs(stop - now) / min(step, LONGEST_STEP * length) - 1e-9)
            time = stop if count <= 1 else now + (stop - now) / count
            step = abs(time - now)
            try:
                found = stepper.step(list(past), time, latest, failures == FAILURES_BEFORE_RECOVERY)
            except ConvergenceError:
                step, failures = LEAST_SHARE * step, failures + 1
                if failures > MOST_FAILURES or step < shortest:
                    _refuse_blow_up([*past], stepper)
                    raise
                continue
            moments = [*past, Moment(time, found.state)]
            excess = judge.excess(moments, found, abs((stop - rough_at) / (time - rough_at)))
            proposal = step * np.clip(0.9 / math.sqrt(excess + 1e-30), LEAST_SHARE, GREATEST_GROWTH)
            if excess > ACCEPTED and step > shortest:
                step = proposal
                continue
            if excess > ACCEPTED:
                # The data jump in time, so the past says nothing about what follows.
                past.clear()
                rough_at, proposal = now, 100 * shortest
            past.append(moments[-1])
            step, latest, failures = max(proposal, shortest / 2), found, 0
            yield Reached(time, found)
            if abs(time - moments[0].time) < 1e-9 * abs(time - begin):
                _refuse_blow_up(moments, stepper)


class _Judge:
    """Estimates the error that steps like this one would build up in u."""

    def __init__(self, stepper: Stepper, span: tuple[float, float], tolerance: float) -> None:
        self._stepper, self._tolerance, self._calls = stepper, tolerance, 0
        self._span, self._first = span, stepper.first.state.u
        self._peak = largest(stepper.comm, np.abs(self._first))

    def excess(self, moments: list[Moment], found: Found, earliness: float) -> float:
        """As a multiple of the aim. ``earliness`` is the next stop's age over this step's."""
        comm = self._stepper.comm
        size = largest(comm, np.abs(found.state.u))
        growth, self._peak = size - self._peak, max(self._peak, size)
        if len(moments) < 5 or not self._peak:
            return 0.0
        if self._calls % REFRESH == 0:
            self._accumulated = self._stepper.accumulation(found)
        self._calls += 1
        rates, step = truncation_error(moments[-4:]), abs(moments[-1].time - moments[-2].time)
        # Rounding errors in very short steps do not add up, nor does a single jump in u_t.
        bound = largest(comm, np.abs(rates)) * step / math.sqrt(self._tolerance)
        error = np.fmin(largest(comm, np.abs(self._accumulated(rates))), bound)
        size = max(size, DECAY * self._peak)
        time, state = moments[-1]
        change = largest(comm, np.abs(state.u - self._first)) * abs(
            (self._span[1] - self._span[0]) / (time - self._span[0])
        )
        scale = np.clip(change, LEAST_SCALE * size, size)
        # Towards a blow-up, the shift in time that earlier steps made is already the larger error.
        shifted = SHIFT * growth / step * abs(time - self._span[0])
        scale = max(scale, min(shifted, LOOSEST / self._tolerance * size))
        # Rough data force very short steps at first. Their errors may be larger, since a root
        # of the earliness has a small integral.
        return error / (AIM * self._tolerance * scale * math.sqrt(earliness))


def _refuse_blow_up(moments: list[Moment], stepper: Stepper) -> None:
    """The steps can shrink no further. If u grows ever faster, that is why."""
    times = np.array([moment.time for moment in moments])
    sizes = [largest(stepper.comm, np.abs(moment.state.u)) for moment in moments]
    rates = np.diff(np.log(sizes)) / np.abs(np.diff(times))
    if len(rates) > 2 and rates[0] > 0 and np.all(np.diff(rates) > 0):
        raise ConvergenceError(
            f"The solution blows up: |u| is {sizes[-1]:.3g}, and grows ever faster. End the span "
            "earlier."
        )
