"""Continuation in the blur: reach a map between sharp densities through blurred ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

from fnlsolve.equations.problem import Problem
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.nonlinear import NonlinearSolver

# One stage divides the blur by at most this factor.
MAX_FACTOR = 4.0
# If a stage with this small a factor fails, the blur cannot be made smaller on this mesh.
MIN_FACTOR = 1.05


class Stage(NamedTuple):
    """How far the continuation has come.

    Attributes:
        blur: The width by which the densities are blurred.
        state: A rough solution for those densities, or None before the first has been found.
    """

    blur: float
    state: State | None


def sharpened(
    solver: NonlinearSolver, problem_at: Callable[[float], Problem], reached: Stage, blur: float
) -> Stage:
    """Reduce the blur in stages, which grow after a success and shrink after a failure.

    Args:
        solver: The solver of each stage.
        problem_at: It gives the problem for a blur.
        reached: The stage to start from.
        blur: The blur that is wanted.

    Returns:
        The stage with that blur, or else the last one at which Newton's method converged.
    """
    factor = 2.0
    while factor > MIN_FACTOR:
        trial = max(reached.blur / factor, blur)
        state = solver.approach(problem_at(trial), reached.state, f"blurred by {trial:.2g}")
        if state is None:
            factor = math.sqrt(reached.blur / trial)
        elif trial == blur:
            return Stage(blur, state)
        else:
            reached = Stage(trial, state)
            factor = min(factor**1.5, MAX_FACTOR)
    return reached
