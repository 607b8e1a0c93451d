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
from fnlsolve.schemes.nvfem.state import Evaluation
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables

# The drift is read at these shares of the way between two slopes.
WAY = (np.arange(9)[:, None] + 0.5) / 9
# The drift is looked for to turn at these distances from U's slope, on either side of it.
REACHES = np.outer(16.0 ** np.arange(-15, 16), [1, -1])


def side_weights(system: MixedSystem, evaluation: Evaluation, is_cold: bool) -> np.ndarray | None:
    """The ``sides`` of Data, or None if they are as given. From a cold start, all count in full."""
    boundary = system.boundary
    parts = [
        (
            condition,
            part.facets(boundary.geometry) & boundary.sides.degenerate(system.data.parameters),
        )
        for part, condition in boundary.on_gradient
        if not (isinstance(condition, Free) and boundary.sides.written.has_given_drift)
    ]
    parts = [(condition, mask) for condition, mask in parts if largest(system.comm, mask) > 0]
    if not parts:
        return None
    inside, weights = _Inside(system, evaluation), system.forms.conditions.as_given.copy()
    for condition, mask in parts:
        is_free = isinstance(condition, Free)
        change = (
            inside.to_turning(mask & (is_cold | inside.flows_in))
            if is_free
            else inside.to_condition(condition)
        )
        speeds = inside.inflow(WAY * change)
        carried, whole = np.cumsum(speeds, axis=0).max(axis=0), np.abs(speeds).sum(axis=0)
        # Along a side that the drift does not cross, only diffusion close by can carry anything.
        shares = np.where(whole > 0, np.maximum(carried, 0) / whole, inside.diffuses)
        shares = 1.0 * (change != 0) if is_free else np.maximum(shares, is_cold)
        added = inside.sign * shares * boundary.sides.heights * np.abs(speeds).max(axis=0)
        weights[mask] = np.column_stack([shares, added, is_free * (inside.slope + change)])[mask]
    return frozen(weights)


class _Inside:
    """The mean state in each boundary cell. On the side itself an imposed slope would hide it.

    A change is one of ∂u/∂n.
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
        self.diffuses = self._sides.diffusion(self._parameters, self._state)[0, -1] != 0
        self.flows_in = self.inflow(np.zeros((1, len(facets.cells))))[0] > 0

    def inflow(self, changes: np.ndarray) -> np.ndarray:
        """The drift's inward speed, for each row of changes."""
        pairs = zip(self._p, self._normals, strict=True)
        states = self._state | {s: self._state[s] + changes * n for s, n in pairs}
        return self.sign * self._sides.drift(self._parameters, states)[:, :-1].mean(axis=1)

    def to_condition(self, condition: Condition) -> np.ndarray:
        """By one step of Newton's method."""
        B = as_equation(condition, len(self._p))
        states = self._state | dict(zip(NORMAL, self._normals[:, None], strict=False))
        table = self._sides.evaluate(
            [B, *(derivative(B, s) for s in self._p)], self._parameters, states
        )
        value, *by_p = table[:, 0, :-1].mean(axis=1)
        return np.nan_to_num(-value / (by_p * self._normals).sum(axis=0), posinf=0, neginf=0)

    def to_turning(self, facets: np.ndarray) -> np.ndarray:
        """The least change at which the drift turns. It is 0 on other facets, and if none does."""
        change = np.zeros(len(facets))
        if largest(self._comm, facets) <= 0:
            return change
        signs = np.sign(self.inflow(REACHES.reshape(-1, 1))).reshape(*REACHES.shape, len(facets))
        first = np.where(self.flows_in, 1, signs[0])
        turned = (signs * first < 0).reshape(REACHES.size, len(facets))
        nearest = turned.argmax(axis=0)
        width = REACHES.ravel()[nearest] * (facets & turned.any(axis=0))
        first = np.where(nearest % 2, first[1], first[0])
        for _ in range(5):
            width /= 16
            same = first * self.inflow(change + np.arange(1, 16)[:, None] * width) > 0
            change += width * np.cumprod(same, axis=0).sum(axis=0)
        return change + width
