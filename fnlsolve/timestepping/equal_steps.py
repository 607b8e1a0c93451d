"""March in equal steps, by the formula of order 2."""

from collections.abc import Iterator, Sequence

import numpy as np

from fnlsolve.errors import AccuracyWarning, warn
from fnlsolve.timestepping.formulas import Moment
from fnlsolve.timestepping.legs import Reached, legs_of
from fnlsolve.timestepping.stepper import Stepper, dated

# This many steps after a restart are backward Euler's, which damp rough data without oscillation.
EULER_STEPS = 2
# The user is told of data that do more than this share of their range within one step.
MISSED = 0.5


def in_equal_steps(stepper: Stepper, times: Sequence[float], count: int) -> Iterator[Reached]:
    """A switch of the data splits its step in two."""
    (begin, end), latest, missed = stepper.span, stepper.first, None
    grid, rounding = np.linspace(begin, end, count + 1), 1e-12 * abs(end - begin)
    for leg in legs_of(stepper.span, times, stepper.timetable):
        low, high = sorted([leg.begin, leg.end])
        inside = grid[(low + rounding < grid) & (grid < high - rounding)]
        ends = [next((s for s in leg.stops if abs(s - t) <= rounding), float(t)) for t in inside]
        past, now = [Moment(0.0, latest.state)], leg.begin
        for number, time in enumerate([*ends, leg.end]):
            if missed is None and stepper.timetable.hidden(now, time) > MISSED:
                missed = now, time
            # Rough data would spoil a polynomial through them.
            order, known = (
                (1, past[-2:]) if number < EULER_STEPS else (2, past[-2 - (number > 2) :])
            )
            for stop in [*(s for s in leg.stops if (s - now) * (time - s) > 0), time]:
                found = stepper.step(
                    known, order, stop - leg.begin, leg, latest, True, stop in leg.stops
                )
                yield Reached(stop, dated(found, stop), stop == time)
            past, now, latest = [*past[-2:], Moment(time - leg.begin, found.state)], time, found
    if missed:
        text = f"The data change between the steps, as from t = {missed[0]:.6g} to {missed[1]:.6g}"
        warn(AccuracyWarning(f"{text}, and that is lost. Take more steps, or leave out steps=."))
