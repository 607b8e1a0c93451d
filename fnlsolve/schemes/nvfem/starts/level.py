"""The additive constant in u, where F or a boundary condition fixes it but no Dirichlet data do.

No Poisson problem gives that constant. It is chosen so that the equation holds in the mean, which
is to say when tested with Ψ = 1.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from fnlsolve.backend.parallel import total
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

# The constants tried on either side, until the equation's mean changes sign.
DISTANCES = 4.0 ** np.arange(25)


class _Probe(NamedTuple):
    """A constant that was tried, and the equation's mean with it."""

    constant: float
    imbalance: float


def has_free_level(system: MixedSystem) -> bool:
    """Whether neither Dirichlet data nor an unknown constant's condition fix U's level."""
    return not system.boundary.has_dirichlet and not system.equation.unknowns


def levelled(system: MixedSystem, state: MixedState) -> MixedState:
    """Add to U the nearest constant with which the equation holds in the mean, if one does."""
    lag = system.evaluate(state).lag

    def moved(constant: float) -> MixedState:
        return replace(state, u=state.u + constant)

    def imbalance(constant: float) -> float:
        return total(system.comm, system.rows(system.evaluate(moved(constant), lag)))

    # Widen a bracket on both sides of 0 in turn, and finish with Brent's method.
    last = dict.fromkeys((1, -1), _Probe(0.0, imbalance(0.0)))
    for distance, side in itertools.product(DISTANCES, (1, -1)):
        near, far = last[side], _Probe(side * distance, imbalance(side * distance))
        is_finite = np.isfinite(near.imbalance - far.imbalance)
        if is_finite and np.sign(near.imbalance) != np.sign(far.imbalance):
            options = {"xtol": 1e-14 * distance, "rtol": 1e-3, "disp": False}
            return moved(scipy.optimize.brentq(imbalance, near.constant, far.constant, **options))
        last[side] = far
    return state
