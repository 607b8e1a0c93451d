"""Conditions on the gradient in the viscosity sense, on sides that nothing diffuses across.

There a condition counts only as far as the drift carries it in. The measure is Godunov's: with the
slope inside and the condition's slope as the two states of a Riemann problem, it is the share of
the change in F between them that moves into the domain.

While an iterate flows in through a Free side, its equations lack data and have many roots. So that
side is given the slope at which the inflow stops, as in Soner's state constraint.
"""

import numpy as np

from fnlsolve.backend.assembly import frozen
from fnlsolve.backend.parallel import largest
from fnlsolve.equations.boundary import NORMAL, Condition, Free, as_equation
from fnlsolve.mesh.sides import by_place
from fnlsolve.schemes.nvfem.state import Evaluation, SideWeights
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables

# The drift is sampled at these shares of the way between two slopes.
WAY = (np.arange(9)[:, None] + 0.5) / 9
# A turn of the drift is looked for at these distances above and below U's slope, nearest first.
REACHES = np.outer(16.0 ** np.arange(-15, 16), [1, -1])
# The interval that holds the turn is then cut into this many parts, this many times.
PARTS, REFINEMENTS = 16, 5


def side_weights(system: MixedSystem, evaluation: Evaluation, is_cold: bool) -> SideWeights | None:
    """The weights that an iterate calls for on the sides that nothing diffuses across.

    Args:
        system: The equations.
        evaluation: The iterate, evaluated.
        is_cold: Whether the iterate is a cold start, for which every condition counts in full.

    Returns:
        The weights of all the boundary facets, or None if no side needs its own.
    """
    boundary = system.boundary
    parts = [
        (
            condition,
            part.facets(boundary.geometry) & boundary.sides.degenerate(system.data.parameters),
        )
        for part, condition in boundary.on_gradient
        if not (isinstance(condition, Free) and boundary.sides.written.has_given_drift)
    ]
    parts = [(condition, facets) for condition, facets in parts if largest(system.comm, facets) > 0]
    if not parts:
        return None
    inside, weights = _Inside(system, evaluation), system.forms.conditions.as_given
    for condition, facets in parts:
        if isinstance(condition, Free):
            change = inside.to_turning(facets & (is_cold | inside.flows_in))
            speeds = inside.inflow(WAY * change)
            shares = (change != 0).astype(float)
            slopes = inside.slope + change
        else:
            speeds = inside.inflow(WAY * inside.to_condition(condition))
            shares = np.maximum(_godunov_shares(speeds, inside.diffuses), 1.0 if is_cold else 0.0)
            slopes = np.zeros(len(facets))
        added = inside.sign * shares * boundary.sides.heights * np.abs(speeds).max(axis=0)
        pairs = zip(SideWeights(shares, added, slopes), weights, strict=True)
        weights = SideWeights(*(frozen(np.where(facets, new, old)) for new, old in pairs))
    return weights


def _godunov_shares(speeds: np.ndarray, diffuses: np.ndarray) -> np.ndarray:
    """The share of the change in F that moves inwards, from the inward speeds along the way."""
    carried, whole = np.cumsum(speeds, axis=0).max(axis=0), np.abs(speeds).sum(axis=0)
    # Along a side that the drift does not cross, only diffusion close by can carry anything.
    return np.where(whole > 0, np.maximum(carried, 0) / whole, diffuses)


class _Inside:
    """The mean state in each boundary cell. On the side itself an imposed slope would hide it.

    A "change" is a change of ∂u/∂n from that state, with an entry for each boundary facet.

    Attributes:
        sign: The orientation of the equation.
        slope: The state's ∂u/∂n.
        diffuses: Whether anything diffuses towards the facet at the centre of its cell.
        flows_in: Whether the drift enters the domain through the facet.
    """

    def __init__(self, system: MixedSystem, evaluation: Evaluation) -> None:
        facets = system.boundary.geometry.boundary
        self._sides, self._parameters = system.boundary.sides, system.data.parameters
        self._comm, self._p = system.comm, variables(system.spaces.dimension).p
        self._normals, self.sign = facets.normals.T, system.orientation(evaluation)
        sampled = system.forms.operator.sampler(evaluation.state.u, evaluation.hessian)
        self._state = self._sides.means(sampled)
        self.slope = sum(
            np.ravel(self._state[s]) * n for s, n in zip(self._p, self._normals, strict=True)
        )
        (diffusion,) = self._sides.diffusion(self._parameters, self._state)
        (inflow,) = self.inflow(np.zeros((1, len(facets.cells))))
        self.diffuses, self.flows_in = by_place(diffusion).centre != 0, inflow > 0

    def inflow(self, changes: np.ndarray) -> np.ndarray:
        """The drift's inward speed, for each row of changes."""
        pairs = zip(self._p, self._normals, strict=True)
        states = self._state | {s: self._state[s] + changes * n for s, n in pairs}
        drift = by_place(self._sides.drift(self._parameters, states))
        return self.sign * drift.corners.mean(axis=1)

    def to_condition(self, condition: Condition) -> np.ndarray:
        """The change that satisfies the condition, by one step of Newton's method."""
        B = as_equation(condition, len(self._p))
        states = self._state | dict(zip(NORMAL, self._normals[:, None], strict=False))
        results = self._sides.evaluate(
            [B, *(derivative(B, s) for s in self._p)], self._parameters, states
        )
        value, *by_p = by_place(results.squeeze(axis=1)).corners.mean(axis=1)
        return np.nan_to_num(-value / (by_p * self._normals).sum(axis=0), posinf=0, neginf=0)

    def to_turning(self, facets: np.ndarray) -> np.ndarray:
        """The least change at which the drift turns. It is 0 on other facets, and if none does."""
        change = np.zeros(len(facets))
        if largest(self._comm, facets) <= 0:
            return change
        signs = np.sign(self.inflow(REACHES.reshape(-1, 1))).reshape(*REACHES.shape, len(facets))
        # The drift's sign just above and just below U's slope.
        near_signs = np.where(self.flows_in, 1, signs[0])
        turned = (signs * near_signs < 0).reshape(REACHES.size, len(facets))
        nearest = turned.argmax(axis=0)
        width = REACHES.ravel()[nearest] * (facets & turned.any(axis=0))
        above, below = near_signs
        sign = np.where(REACHES.ravel()[nearest] < 0, below, above)
        for _ in range(REFINEMENTS):
            width /= PARTS
            is_unturned = sign * self.inflow(change + np.arange(1, PARTS)[:, None] * width) > 0
            change += width * np.cumprod(is_unturned, axis=0).sum(axis=0)
        return change + width
