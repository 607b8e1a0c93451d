"""The intervals into which switches of the data divide a span, and the times that a run reaches.

A multistep formula must not reach across a jump in the data, so each interval starts afresh.
"""

import bisect
import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.timestepping.timetable import Timetable


class Reached(NamedTuple):
    """A time that a run has reached.

    Attributes:
        time: The value of t.
        solution: The solution at that time.
        is_step: Whether it counts as a step. The initial time does not, nor does a time that was
            asked for and that the run does not go on from.
    """

    time: float
    solution: VerifiedSolution
    is_step: bool = True


@dataclass(frozen=True)
class Interval:
    """A part of the span within which the data do not switch.

    Attributes:
        begin: The time at which the run enters it.
        stops: The kept times inside it, and then its end, in the order of the run.
        data_range: The least and the greatest time at which the data are read. These lie just
            inside a switch, so that each end of the interval sees its own side of the switch.
    """

    begin: float
    stops: list[float]
    data_range: tuple[float, float]

    @property
    def end(self) -> float:
        """The time at which the run leaves the interval."""
        return self.stops[-1]

    def data_time(self, time: float) -> float:
        """The time at which to read the data for a step that ends at this time."""
        earliest, latest = self.data_range
        return min(max(time, earliest), latest)


def between(times: Sequence[float], begin: float, end: float) -> Sequence[float]:
    """Those times that lie strictly between two. All are in the order of the run."""
    order = operator.pos if end > begin else operator.neg
    first = bisect.bisect_right(times, order(begin), key=order)
    return times[first : bisect.bisect_left(times, order(end), key=order)]


def snapped(times: np.ndarray, marks: Sequence[float], distance: float) -> list[float]:
    """The times, each moved onto the nearest mark if that is within the distance."""
    ordered = np.unique(marks)
    nearest = ordered[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, times)]
    return np.where(np.abs(nearest - times) <= distance, nearest, times).tolist()


def intervals_of(
    span: tuple[float, float], times: Sequence[float], timetable: Timetable
) -> list[Interval]:
    """Divide the span at the switches. The kept ``times`` and the result are in the run's order."""
    sign, margin = 1 if span[1] > span[0] else -1, timetable.margin
    # A switch within rounding of a kept time or of an end is moved onto that time.
    switches = set(snapped(timetable.switches, [*span, *times], 2 * margin))
    intervals = []
    for begin, end in itertools.pairwise(sorted({*span, *switches}, reverse=sign < 0)):
        inside = between(times, begin, end)
        earliest, latest = sorted([begin, end])
        if earliest in switches:
            earliest += 3 * margin
        if latest in switches:
            latest -= 3 * margin
        intervals.append(Interval(begin, [*inside, end], (earliest, latest)))
    return intervals
