"""Approach a map between sharp densities through maps between blurred ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

from fnlsolve.equations.problem import Problem
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.nonlinear import NonlinearSolver

# A stage shrinks the blur by at most this factor.
BOLDEST = 4.0
# If not even this factor succeeds, the blur cannot be made smaller on this mesh.
TIMIDEST = 1.05


class Blurred(NamedTuple):
    """A rough solution for densities blurred by this length."""

    length: float
    start: State | None


def sharpened(
    search: NonlinearSolver, problem_at: Callable[[float], Problem], reached: Blurred, length: float
) -> Blurred:
    """Bring the blur down to the length, or as near to it as Newton's method converges."""
    factor = 2.0
    while factor > TIMIDEST:
        trial = max(reached.length / factor, length)
        state = search.approach(problem_at(trial), reached.start, f"blurred by {trial:.2g}")
        if state is None:
            factor = math.sqrt(reached.length / trial)
        elif trial == length:
            return Blurred(length, state)
        else:
            reached, factor = Blurred(trial, state), min(factor**1.5, BOLDEST)
    return reached
