"""The backward differentiation formulas of order 1 and 2, for steps of any lengths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fnlsolve.scheme.state import State, combined

# This many steps at the start are backward Euler's, which damp rough data without oscillation.
EULER_STEPS = 2


class Moment(NamedTuple):
    time: float
    state: State


def backward_difference(past: Sequence[Moment], time: float) -> tuple[float, np.ndarray]:
    """The a and w with u_t ≈ a (u − w). ``past`` ends with the latest moment."""
    latest, step = past[-1].state.u, time - past[-1].time
    if len(past) <= EULER_STEPS:
        return 1 / step, latest
    ratio = step / (past[-1].time - past[-2].time)
    pace = (1 + 2 * ratio) / (1 + ratio) / step
    return pace, latest + ratio**2 / (1 + 2 * ratio) * (latest - past[-2].state.u)


def extrapolated(past: Sequence[Moment], time: float) -> State:
    """The polynomial through the moments."""
    times = [moment.time for moment in past]
    weights = [math.prod((time - b) / (a - b) for b in times if b != a) for a in times]
    return combined(weights, [moment.state for moment in past])


def truncation_error(moments: Sequence[Moment]) -> np.ndarray:
    """What the second-order formula misses of u_t at the last of four moments."""
    *earlier, (time, state) = moments
    return (state.u - extrapolated(earlier, time).u) / (time - earlier[0].time)
