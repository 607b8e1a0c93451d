"""The constant part of u, where no Dirichlet data pin it but F or a boundary condition sees it.

No Poisson problem gives it. The equation's mean, its rows tested with Ψ = 1, decides it.
"""

from dataclasses import replace

import numpy as np
import scipy.optimize

from fnlsolve.backend.parallel import total
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

# The constants tried on either side, until the equation's mean changes sign.
DISTANCES = 4.0 ** np.arange(25)


def has_free_level(system: MixedSystem) -> bool:
    return not system.boundary.has_dirichlet and not system.equation.unknowns


def levelled(system: MixedSystem, state: MixedState) -> MixedState:
    """Add to U the nearest constant with which the equation holds in the mean, if one does."""
    lag = system.evaluate(state).lag

    def moved(constant: float) -> MixedState:
        return replace(state, u=state.u + constant)

    def imbalance(constant: float) -> float:
        return total(system.comm, system.rows(system.evaluate(moved(constant), lag)))

    last = dict.fromkeys((1, -1), (0.0, imbalance(0.0)))
    for far in np.outer(DISTANCES, (1, -1)).ravel():
        (near, at_near), at_far = last[np.sign(far)], imbalance(far)
        if np.isfinite(at_near - at_far) and np.sign(at_near) != np.sign(at_far):
            tolerances = {"xtol": 1e-14 * abs(far), "rtol": 1e-3, "disp": False}
            return moved(scipy.optimize.brentq(imbalance, near, far, **tolerances))
        last[np.sign(far)] = far, at_far
    return state
