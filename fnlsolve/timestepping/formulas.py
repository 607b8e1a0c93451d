"""The backward differentiation formulas, for steps of any lengths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fnlsolve.schemes.interface import State, combined


class Moment(NamedTuple):
    """``age`` is the time since the last restart, which keeps its digits however large t is."""

    age: float
    state: State


def backward_difference(past: Sequence[Moment], age: float) -> tuple[float, np.ndarray]:
    """The a and w with u_t ≈ a (u − w). The order is the number of moments."""
    gaps = np.array([age - moment.age for moment in past])
    pace, latest = float(np.sum(1 / gaps)), past[-1].state.u
    weights = _lagrange(past, age) / gaps / pace
    # As a sum of changes, so that a constant stays exactly what it is.
    return pace, latest + sum(w * (m.state.u - latest) for w, m in zip(weights, past, strict=True))


def extrapolated(past: Sequence[Moment], age: float) -> State:
    """The polynomial through the moments."""
    return combined(list(_lagrange(past, age)), [moment.state for moment in past])


def local_error(past: Sequence[Moment], new: Moment, order: int) -> np.ndarray:
    """What the formula of this order misses in the step to the new moment."""
    past = past[-order - 1 :]
    gaps = np.array([new.age - moment.age for moment in past])
    changes = [new.state.u - moment.state.u for moment in past]
    return np.tensordot(_lagrange(past, new.age), changes, 1) / (gaps[0] * np.sum(1 / gaps[1:]))


def _lagrange(past: Sequence[Moment], age: float) -> np.ndarray:
    ages = [moment.age for moment in past]
    return np.array([math.prod((age - b) / (a - b) for b in ages if b != a) for a in ages])
