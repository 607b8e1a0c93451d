"""Choose the best policy for one member at each node.

A policy is a point z = (p, M). The member's tangent there is a linear operator, whose weights give

    R(z) = Σ wⱼ (Uⱼ − Uᵢ) + G(z) − G′(z) · z.

A convex G is the maximum of its tangents, so the scheme takes the greatest R(z), and for a concave
G the least. That is Kushner and Dupuis' Markov chain approximation. The candidates for z are the
node's present policy, the central differences, and the one-sided ones that look upwind. Where G is
neither convex nor concave between these, the scheme takes the central policy, and adds the
viscosity of the local Lax–Friedrichs scheme.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fnlsolve.schemes.monotone.differences import Differences
from fnlsolve.schemes.monotone.members import MAXIMUM, MINIMUM, Member
from fnlsolve.schemes.monotone.tangents import Tangent, on_level_set, pull_inside, tangent_at
from fnlsolve.schemes.monotone.weights import Weights
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import restrict

# The sense of a member that is neither convex nor concave, and of one that is both.
NEITHER, FLAT = 2, 0
# Tangents that differ by less than this share of their terms count as equal.
SAME_TANGENT = 1e-11
# A policy replaces another only if it is better by this share of the terms, or ties would cycle.
BETTER = 1e-14
# A policy leaves the domain if more than this share of its operator is unmet.
LEAVING = 1e-6


@dataclass(eq=False)
class Rows(Tangent):
    """A member's equation at each node: a tangent, and the ``Weights`` that stand for it.

    Attributes:
        residual: R, with any viscosity. It is NaN where the member has no valid policy.
    """

    targets: np.ndarray
    weights: np.ndarray
    unmet: np.ndarray
    residual: np.ndarray

    @property
    def differences(self) -> Weights:
        """The weights alone."""
        return Weights(self.targets, self.weights, self.unmet)


class Chosen(NamedTuple):
    """The best policies of a member.

    Attributes:
        rows: The equations that they give.
        viscosity: By (axis, node), the speeds α of the terms α (forward − backward slope) / 2.
            None if there are none.
        is_stale: Whether G is not valid at any estimate of the node's derivatives.
        is_central: Whether G is neither convex nor concave there, so that nothing is optimised.
    """

    rows: Rows
    viscosity: np.ndarray | None
    is_stale: np.ndarray | bool = False
    is_central: np.ndarray | bool = False


class Restraint(NamedTuple):
    """What a choice may not change of the former one.

    Attributes:
        player: The sense of a player whose policies and choices are kept, or None.
        choices: Whether both players' choices between members and obstacles are kept.
        central: Whether central nodes stay so, and their viscosity may only grow.
        weights: Whether those also keep their weights and viscosity. G is still read afresh, so
            the equation is consistent, and is continuous in U even where G′ jumps.
    """

    player: int | None = None
    choices: bool = False
    central: bool = False
    weights: bool = False


class Walls(NamedTuple):
    """The nodes at which paths may not leave the domain, once for each outward normal."""

    nodes: np.ndarray
    normals: np.ndarray


class Search:
    """The search for one member's best policies at one U.

    Args:
        member: The member.
        values: The values of u and of the data at this rank's nodes.
        differences: Those of U.
        is_open: Whether each node needs an equation.
        walls: Where paths may not leave the domain.
        side: 1 for the convex branch of G, and −1 for the concave one.
    """

    def __init__(
        self,
        member: Member,
        values: Values,
        differences: Differences,
        is_open: np.ndarray,
        walls: Walls,
        side: int,
    ) -> None:
        self._member, self._values, self._differences = member, values, differences
        self._is_open, self._walls, self._side = is_open, walls, side
        self._all = np.arange(len(is_open))

    def at_policy(self, policy: np.ndarray, former: Rows | None = None) -> Rows:
        """The rows of given policies. Those of ``former`` rows with the same slope are reused."""
        tangent = tangent_at(self._member, self._values, policy)
        if former is None:
            rows, is_new = self._without_weights(tangent), np.True_
        else:
            known = (array.copy() for array in former.differences)
            rows = Rows(*vars(tangent).values(), *known, former.residual)
            is_new = (tangent.slope != former.slope).any(axis=0) | np.isnan(former.value)
        nodes = np.flatnonzero(is_new & self._is_open & np.isfinite(tangent.value))
        if len(nodes) and self._member.order:
            found = self._differences.stencils.weights(nodes, tangent.slope[:, nodes])
            rows.targets[:, nodes], rows.weights[:, nodes], rows.unmet[nodes] = found
        rows.residual = self._residual(tangent, rows.differences, self._differences.u)
        return rows

    def best(self, present: Rows | None, former: Chosen | None, restraint: Restraint) -> Chosen:
        """Improve on the present policies.

        Args:
            present: The rows of the present policies at this U, if there are any. They are changed.
            former: The choice that they come from.
            restraint: What must stay as it was in that.
        """
        estimate = self._differences.central(self._member.order)
        central = self._suggested(estimate.copy())
        sided = {sides: self._one_sided(estimate, sides) for sides in self._sides()}
        is_stale = np.isnan([central.value, *(t.value for t in sided.values())]).all(axis=0)
        for tangent in sided.values():
            invalid = np.flatnonzero(np.isnan(central.value))
            central.put(invalid, tangent.at(invalid))
        if present:
            pull_inside(self._member, self._values, central, present)
        for tangent in sided.values():
            pull_inside(self._member, self._values, tangent, central)
        sense = _sense(central, [*sided.values(), *([present] if present else [])])
        if self._member.is_saddle:
            sense[:] = NEITHER
        if former and restraint.central:
            sense[former.is_central] = NEITHER
        viscosity = self._viscosity(central, list(sided.values()), sense == NEITHER)
        if former and restraint.central and former.viscosity is not None:
            grown = np.maximum(viscosity, former.viscosity)
            viscosity = np.where(restraint.weights & former.is_central, former.viscosity, grown)
        if former and restraint.weights:
            np.copyto(central.slope, former.rows.slope, where=former.is_central)

        rows = present or self._without_weights(central.at(self._all))
        rows.residual[(sense == NEITHER) & np.isfinite(central.value)] = np.nan
        may_change = self._is_open & ((sense != restraint.player) | np.isnan(rows.residual))
        for nodes, tangent in self._candidates(central, sided, sense):
            self._offer(rows, nodes, tangent, sense, may_change)

        if viscosity is not None:
            forward, backward = np.moveaxis(self._differences.inside, 1, 0)
            rows.residual += (viscosity * (forward - backward)).sum(axis=0) / 2
        return Chosen(rows, viscosity, is_stale, sense == NEITHER)

    def _sides(self) -> list[tuple[int, ...]]:
        """Each way to look forwards (0) or backwards (1) along the axes in which G is nonlinear."""
        axes = self._member.axes
        return list(itertools.product((0, 1), repeat=len(axes))) if axes else []

    def _one_sided(self, estimate: np.ndarray, sides: tuple[int, ...]) -> Tangent:
        policy, axes = estimate.copy(), self._member.axes
        policy[axes] = self._differences.one_sided[axes, sides]
        return self._suggested(policy)

    def _suggested(self, policy: np.ndarray) -> Tangent:
        return on_level_set(self._member, self._values, policy, self._side)

    def _candidates(
        self, central: Tangent, sided: dict[tuple[int, ...], Tangent], sense: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Tangent]]:
        """Yield some nodes, and for each a tangent that is worth its weights."""
        axes, has_choice = self._member.axes, sense != NEITHER
        # By (axis, side, node): whether the slope on that side gives a drift towards it.
        is_upwind = np.zeros((len(axes), 2, len(sense)), dtype=bool)
        is_settled = np.zeros(len(sense), dtype=bool)
        for sides, tangent in sided.items():
            agrees = has_choice & np.isfinite(tangent.value)
            for number, (axis, side) in enumerate(zip(axes, sides, strict=True)):
                stays = self._differences.stencils.along_axes[axis][side].unmet < 0.5
                towards = stays & (tangent.slope[axis] * (1 - 2 * side) >= 0)
                is_upwind[number, side] |= towards
                agrees &= towards
            is_settled |= agrees
            yield (nodes := np.flatnonzero(agrees)), tangent.at(nodes)

        # With diffusion the weights may be central, and then so is the best policy.
        nodes = self._all if self._member.order == 2 else np.flatnonzero(~is_settled)
        yield nodes, central.at(nodes)
        if axes:
            nodes = np.flatnonzero(has_choice & ~is_settled)
            policy = central.policy[:, nodes]
            policy[axes] = _mixed(self._differences.inside[axes][..., nodes], is_upwind[..., nodes])
            yield nodes, tangent_at(self._member, restrict(self._values, nodes), policy)
            yield from self._along_walls(central, has_choice)

    def _along_walls(
        self, central: Tangent, has_choice: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Tangent]]:
        """Where the drift leaves through a wall, yield the policies at which it just stays in."""
        nodes, normals = self._walls.nodes, self._walls.normals.T
        d = len(normals)
        leaves = has_choice[nodes] & ((central.slope[:d, nodes] * normals).sum(axis=0) > 0)
        nodes, normals = nodes[leaves], normals[:, leaves]
        if not len(nodes):
            return
        # Both signs of the normal are searched at once, each for the first step that stays in.
        nodes, normals, signs = np.tile(nodes, 2), np.tile(normals, 2), np.repeat([1, -1], len(nodes))
        start = central.policy[:, nodes]

        def tangents(rows: np.ndarray, steps: np.ndarray) -> Tangent:
            policy = start[:, rows]
            policy[:d] += steps * signs[rows] * normals[:, rows]
            return tangent_at(self._member, restrict(self._values, nodes[rows]), policy)

        length = np.linalg.norm(start[:d], axis=0)
        steps = np.outer(np.where(length > 0, length, 1), np.append(0, 16.0 ** np.arange(-5, 6)))
        rows = np.arange(len(nodes))
        for _ in range(8):
            repeated = np.repeat(rows, steps.shape[1])
            drift = tangents(repeated, steps.ravel()).slope[:d]
            stays = ~((drift * normals[:, repeated]).sum(axis=0) > 0).reshape(steps.shape)
            found = np.flatnonzero(stays.any(axis=1))
            rows, first = rows[found], np.maximum(stays[found].argmax(axis=1), 1)
            steps = np.linspace(steps[found, first - 1], steps[found, first], 17, axis=1)
        tangent = tangents(rows, steps[:, -1])
        # A node at a corner occurs more than once, and each offer takes a node only once.
        left = np.arange(len(rows))
        while len(left):
            _, firsts = np.unique(nodes[rows[left]], return_index=True)
            yield nodes[rows[left[firsts]]], tangent.at(left[firsts])
            left = np.delete(left, firsts)

    def _offer(
        self,
        rows: Rows,
        nodes: np.ndarray,
        tangent: Tangent,
        sense: np.ndarray,
        may_change: np.ndarray,
    ) -> None:
        """Put the tangent's rows in place of those that they beat at these nodes."""
        is_blank = np.isnan(rows.residual[nodes])
        change = np.abs(tangent.slope - rows.slope[:, nodes]).sum(axis=0)
        differs = (sense[nodes] != FLAT) & (change > 0)
        worth = np.flatnonzero(may_change[nodes] & np.isfinite(tangent.value) & (is_blank | differs))
        nodes, tangent, is_blank = nodes[worth], tangent.at(worth), is_blank[worth]
        weights = self._differences.stencils.weights(nodes, tangent.slope)
        residual = self._residual(tangent, weights, self._differences.u[nodes])

        terms = weights.weights.sum(axis=0) * self._differences.size + np.abs(tangent.value)
        is_better = sense[nodes] * (residual - rows.residual[nodes]) > BETTER * terms
        stays, stayed = weights.unmet <= LEAVING, rows.unmet[nodes] <= LEAVING
        wins = np.flatnonzero(is_blank | np.where(stays == stayed, is_better, stays))
        rows.put(nodes[wins], Rows(*vars(tangent).values(), *weights, residual).at(wins))

    def _residual(self, tangent: Tangent, weights: Weights, centres: np.ndarray) -> np.ndarray:
        rest = tangent.value - np.einsum("kn,kn->n", tangent.slope, tangent.policy)
        return weights.apply(self._differences.values, centres) + rest

    def _without_weights(self, tangent: Tangent) -> Rows:
        shape = self._member.order * len(tangent.slope), len(self._all)
        weights = Weights(np.zeros(shape, np.int32), np.zeros(shape), np.zeros(len(self._all)))
        return Rows(*vars(tangent).values(), *weights, np.full(len(self._all), np.nan))

    def _viscosity(
        self, central: Tangent, sided: list[Tangent], where: np.ndarray
    ) -> np.ndarray | None:
        """Along each axis, the most by which a one-sided drift differs from the central one."""
        if not sided or not where.any():
            return None
        d = self._differences.stencils.dimension
        changes = [np.abs(t.slope[:d] - central.slope[:d]) + 0 * t.value for t in sided]
        return np.nan_to_num(np.fmax.reduce(changes)) * where


def _sense(central: Tangent, others: list[Tangent]) -> np.ndarray:
    """For each node, whether G is above its tangents between the central policy and the others.

    The result is MAXIMUM if it is, MINIMUM if it is below them, and otherwise NEITHER or FLAT.
    """
    above, below = np.zeros((2, len(central.value)), dtype=bool)
    size = np.abs(central.value) + np.abs(central.slope * central.policy).sum(axis=0)
    for other in others:
        step, rise = other.policy - central.policy, other.value - central.value
        here, there = (np.einsum("kn,kn->n", t.slope, step) for t in (central, other))
        rounding = SAME_TANGENT * (size + np.abs(rise) + np.abs(there))
        gaps = rise - here, there - rise
        above |= np.maximum(*gaps) > rounding
        below |= np.minimum(*gaps) < -rounding
    return np.where(above & below, NEITHER, MAXIMUM * above + MINIMUM * below)


def _mixed(slopes: np.ndarray, is_upwind: np.ndarray) -> np.ndarray:
    """Along each axis the steeper upwind slope. Without one, the slope nearest to 0 between both."""
    forward, backward = np.moveaxis(slopes, 1, 0)
    steepness = np.where(is_upwind, np.abs(slopes), -1)
    upwind = np.where(steepness[:, 0] >= steepness[:, 1], forward, backward)
    least = np.clip(0, np.minimum(forward, backward), np.maximum(forward, backward))
    return np.where(is_upwind.any(axis=1), upwind, least)
