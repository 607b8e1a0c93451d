"""The parts of a span between the times at which the data switch."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.timestepping.timetable import Timetable


class Reached(NamedTuple):
    """``is_step`` is False for a time that was asked for, and that the run does not go on from."""

    time: float
    found: VerifiedSolution
    is_step: bool = True


@dataclass(frozen=True)
class Leg:
    """``stops`` are the kept times in it, and its end."""

    begin: float
    stops: list[float]
    # The data are taken within these times, so that each end sees its own side of a switch.
    smooth: tuple[float, float]

    @property
    def end(self) -> float:
        return self.stops[-1]

    def data_time(self, time: float) -> float:
        return min(max(time, self.smooth[0]), self.smooth[1])


def legs_of(span: tuple[float, float], times: Sequence[float], timetable: Timetable) -> list[Leg]:
    """``times`` are in the order of the run."""
    sign, margin = (1 if span[1] > span[0] else -1), timetable.margin
    marks = [*span, *times]
    # A switch at a kept time or at an end, but for rounding, is at that time.
    switches = {
        next((mark for mark in marks if abs(mark - switch) <= 2 * margin), float(switch))
        for switch in timetable.switches
    }
    legs = []
    for begin, end in itertools.pairwise(sorted({*span, *switches}, reverse=sign < 0)):
        inside = [time for time in times if sign * begin < sign * time < sign * end]
        low, high = sorted([begin, end])
        smooth = low + 3 * margin * (low in switches), high - 3 * margin * (high in switches)
        legs.append(Leg(begin, [*inside, end], smooth))
    return legs
