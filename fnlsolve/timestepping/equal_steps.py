"""Integrate in equal steps, by the BDF formula of order 2, with no control of the error.

A monotone scheme keeps to order 1.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fnlsolve.errors import AccuracyWarning, warn
from fnlsolve.timestepping.formulas import TimeLevel
from fnlsolve.timestepping.intervals import Interval, Reached, between, intervals_of, snapped
from fnlsolve.timestepping.stepper import Stepper, dated

# This many steps after a restart are backward Euler's, which damp rough data without oscillation.
EULER_STEPS = 2
# The user is warned if, within one step, the data leave a straight line by more than this share of
# their range.
MISSED = 0.5


def in_equal_steps(stepper: Stepper, times: Sequence[float], count: int) -> Iterator[Reached]:
    """Yield the solution after each of ``count`` equal steps, and at each of the kept ``times``.

    A switch of the data splits its step in two. A kept time between two steps gets a step of its
    own, from which the run does not go on.
    """
    begin, end = stepper.span
    grid, rounding = np.linspace(begin, end, count + 1).tolist(), 1e-12 * abs(end - begin)
    latest, first_missed = stepper.first, None
    for interval in intervals_of(stepper.span, times, stepper.timetable):
        past, now = [TimeLevel(0.0, latest.state)], interval.begin
        stops = set(interval.stops)
        for number, time in enumerate(_step_ends(interval, grid, rounding)):
            if first_missed is None and stepper.timetable.chord_deviation(now, time) > MISSED:
                first_missed = now, time
            order = 1 if number < EULER_STEPS or stepper.is_monotone else 2
            # A parabola through the level at the restart would be spoilt by rough data.
            known = past[-3:] if number > 2 else past[-2:]
            for stop in [*between(interval.stops, now, time), time]:
                elapsed, is_kept = stop - interval.begin, stop in stops
                solution = stepper.step(known, order, elapsed, interval, latest, True, is_kept)
                yield Reached(stop, dated(solution, stop), is_step=stop == time)
            past = [*past[-2:], TimeLevel(time - interval.begin, solution.state)]
            now, latest = time, solution
    if first_missed:
        start, stop = first_missed
        text = f"The data change between the steps, as from t = {start:.6g} to {stop:.6g}"
        warn(AccuracyWarning(f"{text}, and that is lost. Take more steps, or leave out steps=."))


def _step_ends(interval: Interval, grid: list[float], rounding: float) -> list[float]:
    """The grid's times inside the interval, and its end. One next to a kept time moves onto it."""
    inside = np.array(between(grid, interval.begin, interval.end))
    is_clear = (abs(inside - interval.begin) > rounding) & (abs(inside - interval.end) > rounding)
    return [*snapped(inside[is_clear], interval.stops, rounding), interval.end]
