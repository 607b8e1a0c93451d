"""The method of vanishing viscosity, as a start for a member that is neither convex nor concave.

For such a member Newton's method converges only from close by, and moves a kink by one node in an
iteration. A large viscosity makes the equation nearly linear. It is halved in stages, in each of
which the kinks sharpen where they are, until it is less than the scheme's own.
"""

import numpy as np

from fnlsolve.backend.parallel import extent, largest, total
from fnlsolve.schemes.interface import State
from fnlsolve.schemes.monotone.linear import LinearSolver, Unsolved
from fnlsolve.schemes.monotone.linearised import Linearisation
from fnlsolve.schemes.monotone.policy import Restraint
from fnlsolve.schemes.monotone.progress import NEAR, safe_share
from fnlsolve.schemes.monotone.system import System

# The last stage adds this share of the viscosity that upwinding the mean drift would.
LEAST_VISCOSITY = 1 / 8
# A stage takes at most so many of Newton's steps.
STEPS_OF_A_STAGE = 6


def by_vanishing_viscosity(system: System, u: np.ndarray) -> np.ndarray:
    """Bring a smooth U near to the solution."""
    spaces, speed = system.discretisation.spaces, _typical_speed(system, u)
    solver = LinearSolver(system.comm, spaces.dimension, "fieldsplit", None)
    # The first viscosity smears a kink over the whole domain.
    viscosity = speed * spaces.dofs ** (1 / spaces.dimension)
    while viscosity > LEAST_VISCOSITY * speed:
        try:
            u = _stage(system, u, viscosity, solver)
        except Unsolved:
            break
        viscosity /= 2
    return u


def _stage(system: System, u: np.ndarray, viscosity: float, solver: LinearSolver) -> np.ndarray:
    """A rough solution with this viscosity added, by a damped Newton method from U."""
    for _ in range(STEPS_OF_A_STAGE):
        evaluation = system.evaluate(u, restraint=Restraint(viscosity=viscosity))
        linear = Linearisation(system, State(u), evaluation, solver, has_fixed_viscosity=True)
        change = linear.solve(evaluation.update, linear.unmet_conditions)[0].u
        size, scale = largest(system.comm, np.abs(change)), extent(system.comm, u)
        u = u + change * safe_share(size, scale)
        if size <= 2 * NEAR * scale:
            break
    return u


def _typical_speed(system: System, u: np.ndarray) -> float:
    """The mean drift at U, plus the speed that crosses the domain in the time of a discount."""
    spaces, evaluation = system.discretisation.spaces, system.evaluate(u)
    speeds = [
        np.abs(rows.slope[: spaces.dimension]).sum(axis=0) + spaces.diameter * np.abs(rows.by_u)
        for rows, *_ in evaluation.chosen
    ]
    return total(system.comm, np.nan_to_num(evaluation.of_active(speeds), posinf=0)) / spaces.dofs
