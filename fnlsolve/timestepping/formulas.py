"""The backward differentiation formulas (BDF), for steps of any lengths.

Time is measured from the last restart, and is called ``elapsed``. Unlike t, it keeps its digits
however far the span lies from the origin. It is negative in a run backwards.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fnlsolve.schemes.interface import State, combined


class TimeLevel(NamedTuple):
    """The unknowns at one time.

    Attributes:
        elapsed: The time since the last restart.
        state: The unknowns.
    """

    elapsed: float
    state: State


def backward_difference(past: Sequence[TimeLevel], elapsed: float) -> tuple[float, np.ndarray]:
    """The BDF formula u_t ≈ a (u − w) at a new time. Its order is the number of past levels.

    Returns:
        The shift a, which is about 1 / Δt, and the nodal values w, which combine the past levels.
    """
    gaps = np.array([elapsed - level.elapsed for level in past])
    shift, latest = float(np.sum(1 / gaps)), past[-1].state.u
    weights = _lagrange_weights(past, elapsed) / gaps / shift
    # As a sum of changes, so that a constant stays exactly what it is.
    change = sum(w * (level.state.u - latest) for w, level in zip(weights, past, strict=True))
    return shift, latest + change


def extrapolated(past: Sequence[TimeLevel], elapsed: float) -> State:
    """The value at a new time of the polynomial through the past levels."""
    return combined(list(_lagrange_weights(past, elapsed)), [level.state for level in past])


def local_error(past: Sequence[TimeLevel], new: TimeLevel, order: int) -> np.ndarray:
    """At each node, the estimated error of the formula of this order in the step to a new level.

    The estimate is a multiple of the new level's distance from the polynomial through the last
    ``order + 1`` past levels.
    """
    past = past[-order - 1 :]
    gaps = np.array([new.elapsed - level.elapsed for level in past])
    changes = [new.state.u - level.state.u for level in past]
    distance = np.tensordot(_lagrange_weights(past, new.elapsed), changes, 1)
    return distance / (gaps[0] * np.sum(1 / gaps[1:]))


def _lagrange_weights(past: Sequence[TimeLevel], elapsed: float) -> np.ndarray:
    """The value at a new time of each past level's Lagrange basis polynomial."""
    knots = [level.elapsed for level in past]
    return np.array([math.prod((elapsed - b) / (a - b) for b in knots if b != a) for a in knots])
