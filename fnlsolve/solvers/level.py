"""The constant part of u, where no Dirichlet data pin it but F or a boundary condition sees it.

No Poisson problem gives it, and a wrong one hardly shows beside the rounding errors in the
Hessian. The equation's mean, its rows tested with Ψ = 1, decides it.
"""

import numpy as np
import scipy.optimize

from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.parallel import largest, total

SETTLED = 1e-6
DISTANCES = 4.0 ** np.arange(25)


def has_free_level(system: MixedSystem) -> bool:
    return not system.boundary.has_dirichlet and not system.boundary.floating


def find_level(system: MixedSystem) -> None:
    """Add to U the nearest constant with which the equation holds in the mean, if one does."""
    state = system.get_state()

    def move(constant: float) -> None:
        moved = state.copy()
        system.split(moved)[0][:] += constant
        system.set_state(moved)

    def imbalance(constant: float) -> float:
        move(constant)
        system.evaluate()
        return total(system.comm, system.equation_rows())

    system.evaluate()
    system.linearise()
    last = dict.fromkeys((1, -1), (0.0, imbalance(0.0)))
    for far in np.outer(DISTANCES, (1, -1)).ravel():
        (near, at_near), at_far = last[np.sign(far)], imbalance(far)
        if np.isfinite(at_near - at_far) and np.sign(at_near) != np.sign(at_far):
            tolerances = {"xtol": 1e-14 * abs(far), "rtol": 1e-3, "disp": False}
            return move(scipy.optimize.brentq(imbalance, near, far, **tolerances))
        last[np.sign(far)] = far, at_far
    move(0.0)


def is_level_settled(system: MixedSystem, residual: np.ndarray) -> bool:
    """Whether Newton's correction to the constant would be small beside U."""
    comm, u = system.comm, system.split(system.get_state())[0]
    imbalance = total(comm, system.split(residual)[0] / system.emphasis)
    response = total(comm, system.by_u(np.ones(len(u))))
    return abs(imbalance) <= SETTLED * largest(comm, np.abs(u)) * abs(response)
