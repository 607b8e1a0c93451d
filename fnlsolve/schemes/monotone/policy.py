"""Choose the best policy for one member at each node.

A policy is a point z = (p, M). The member's tangent there is a linear operator, whose weights give

    R(z) = Σ wⱼ (Uⱼ − Uᵢ) + G(z) − G′(z) · z.

A convex G is the maximum of its tangents, so the scheme takes the greatest R(z), and for a concave
G the least. That is Kushner and Dupuis' Markov chain approximation. The candidates for z are the
node's present policy, the central differences, and the one-sided ones that look upwind. Where G is
neither convex nor concave between these, the node is a *saddle*. It takes the central policy, and
the artificial viscosity of the local Lax–Friedrichs scheme.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fnlsolve.schemes.monotone.differences import Differences
from fnlsolve.schemes.monotone.kernels import loop_of
from fnlsolve.schemes.monotone.members import MAXIMUM, MINIMUM, Member
from fnlsolve.schemes.monotone.tangents import (
    Tangent,
    on_level_set,
    pull_inside,
    secant_at,
    tangent_at,
)
from fnlsolve.schemes.monotone.walls import Walls, along_walls
from fnlsolve.schemes.monotone.weights import Weights
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import restrict

# The sense of a member that is neither convex nor concave, and of one that is both.
NEITHER, FLAT = 2, 0
# A policy leaves the domain if more than this share of its operator is unmet, as in offer.c.
LEAVING = 1e-6
# In a member that is neither convex nor concave, tangents are also taken at these shares of the
# way from each one-sided slope to the central one. The ends cannot show how it bends between them.
BETWEEN = 1 / 3, 2 / 3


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

    @classmethod
    def of(cls, tangent: Tangent, weights: Weights, residual: np.ndarray) -> "Rows":
        """The rows that share these arrays."""
        return cls(
            **vars(tangent),
            targets=weights.targets,
            weights=weights.weights,
            unmet=weights.unmet,
            residual=residual,
        )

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
        is_saddle: Whether G is neither convex nor concave there, so that nothing is optimised.
    """

    rows: Rows
    viscosity: np.ndarray | None
    is_stale: np.ndarray | bool = False
    is_saddle: np.ndarray | bool = False


class Restraint(NamedTuple):
    """What a choice may not change of the former one.

    Attributes:
        player: The sense of a player whose policies and choices are kept, or None.
        choices: Whether both players' choices between members and obstacles are kept.
        saddles: Whether saddles stay saddles, and their viscosity may only grow.
        weights: Whether those also keep their weights and viscosity. G is still read afresh, so
            the equation is consistent, and is continuous in U even where G′ jumps.
        senses: Whether the saddles stay the same nodes, and all others keep their policies.
        members: The members whose policies are held at all nodes.
        inertia: A rate that is added to every diagonal entry, as if U followed a time step of its
            inverse. It slows the iteration, and does not change the root.
        viscosity: A speed that is added to the viscosity of the members that are always saddles.
    """

    player: int | None = None
    choices: bool = False
    saddles: bool = False
    weights: bool = False
    senses: bool = False
    members: frozenset[Member] = frozenset()
    inertia: float = 0.0
    viscosity: float = 0.0


class _Offer(NamedTuple):
    """Policies for some nodes: for each, one column of a tangent."""

    nodes: np.ndarray
    columns: np.ndarray
    tangent: Tangent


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
        self._member, self._values, self.differences = member, values, differences
        self._is_open, self._walls, self._side = is_open, walls, side
        self._all = np.arange(len(is_open))

    def at_policy(self, policy: np.ndarray, former: Rows | None = None) -> Rows:
        """The rows of given policies. Those of ``former`` rows with the same slope are reused."""
        return self._rows_of(tangent_at(self._member, self._values, policy), former)

    def held(self, former: Chosen) -> Chosen:
        """The former policies and viscosity, whatever U is. They make the member linear."""
        rows = self._rows_of(secant_at(self._member, self._values, former.rows.policy), former.rows)
        self._add_viscosity(rows, former.viscosity)
        return former._replace(rows=rows)

    def _add_viscosity(self, rows: Rows, viscosity: np.ndarray | None) -> None:
        if viscosity is not None:
            forward, backward = np.moveaxis(self.differences.inside, 1, 0)
            rows.residual += np.einsum("an,an->n", viscosity, forward - backward) / 2

    def _rows_of(self, tangent: Tangent, former: Rows | None) -> Rows:
        if former is None:
            rows, is_new = self._without_weights(tangent), np.True_
        else:
            known = (array.copy() for array in former.differences)
            rows = Rows.of(tangent, Weights(*known), former.residual)
            is_new = (tangent.slope != former.slope).any(axis=0) | np.isnan(former.value)
        nodes = np.flatnonzero(is_new & self._is_open & np.isfinite(tangent.value))
        if len(nodes) and self._member.order:
            found = self.differences.stencils.weights(nodes, tangent.slope[:, nodes])
            rows.targets[:, nodes], rows.weights[:, nodes], rows.unmet[nodes] = found
        rows.residual = self._residual(tangent, rows.differences, self.differences.u)
        return rows

    def best(self, present: Rows | None, former: Chosen | None, restraint: Restraint) -> Chosen:
        """Improve on the present policies.

        Args:
            present: The rows of the present policies at this U, if any. They are updated in place.
            former: The choice that they come from.
            restraint: What must stay as it was in that.
        """
        # 1. Take the tangents at the central and the one-sided differences.
        central, sided, is_stale = self._tangents(present)

        # 2. See whether G is convex or concave between them. Elsewhere the node is a saddle.
        around = [*sided.values(), *self._between(central, list(sided.values()))]
        sense = _sense(self._member, central, [*around, *([present] if present else [])])
        if self._member.is_always_saddle:
            sense[:] = NEITHER
        if former and restraint.senses:
            sense[:] = np.where(former.is_saddle, NEITHER, FLAT)
        elif former and restraint.saddles:
            sense[former.is_saddle] = NEITHER

        # 3. Give the saddles their artificial viscosity.
        viscosity = self._viscosity(central, around, sense == NEITHER)
        if former and restraint.saddles and former.viscosity is not None:
            grown = np.maximum(0 if viscosity is None else viscosity, former.viscosity)
            viscosity = np.where(restraint.weights & former.is_saddle, former.viscosity, grown)
        if self._member.is_always_saddle and viscosity is not None:
            viscosity = viscosity + restraint.viscosity
        if former and restraint.weights:
            np.copyto(central.slope, former.rows.slope, where=former.is_saddle)

        # 4. Keep the best candidate. A residual of NaN marks a row that any candidate replaces.
        rows = present or self._without_weights(central.at(self._all))
        rows.residual[(sense == NEITHER) & np.isfinite(central.value)] = np.nan
        may_change = self._is_open & ((sense != restraint.player) | np.isnan(rows.residual))
        for offer in self._candidates(central, sided, sense):
            self._offer(rows, offer, sense, may_change)
        self._add_viscosity(rows, viscosity)
        return Chosen(rows, viscosity, is_stale, sense == NEITHER)

    def _tangents(
        self, present: Rows | None
    ) -> tuple[Tangent, dict[tuple[int, ...], Tangent], np.ndarray]:
        """The central tangent, the one-sided ones, and where G is not valid at any of them.

        Each that is not valid is moved towards one that is.
        """
        estimate = self.differences.central(self._member.order)
        central = self._suggested(estimate.copy())
        sided = {sides: self._one_sided(estimate, sides) for sides in self._sides()}
        for tangent in sided.values():
            if len(invalid := np.flatnonzero(np.isnan(central.value))):
                central.put(invalid, tangent.at(invalid))
        is_stale = np.isnan(central.value)
        if present:
            pull_inside(self._member, self._values, central, present)
        for tangent in sided.values():
            pull_inside(self._member, self._values, tangent, central)
        return central, sided, is_stale

    def _between(self, central: Tangent, sided: list[Tangent]) -> list[Tangent]:
        """If the member is nonconvex, its tangents between the one-sided ones and the central."""
        shares = BETWEEN if self._member.is_nonconvex else ()
        policies = (
            t.policy + share * (central.policy - t.policy) for t in sided for share in shares
        )
        return [tangent_at(self._member, self._values, policy) for policy in policies]

    def _sides(self) -> list[tuple[int, ...]]:
        """Each way to look forwards (0) or backwards (1) along the axes in which G is nonlinear."""
        axes = self._member.axes
        return list(itertools.product((0, 1), repeat=len(axes))) if axes else []

    def _one_sided(self, estimate: np.ndarray, sides: tuple[int, ...]) -> Tangent:
        policy, axes = estimate.copy(), self._member.axes
        policy[axes] = self.differences.one_sided[axes, sides]
        return self._suggested(policy)

    def _suggested(self, policy: np.ndarray) -> Tangent:
        return on_level_set(self._member, self._values, policy, self._side)

    def _candidates(
        self, central: Tangent, sided: dict[tuple[int, ...], Tangent], sense: np.ndarray
    ) -> Iterator[_Offer]:
        """Yield the policies that are worth their weights."""
        axes, has_choice = self._member.axes, sense != NEITHER
        # By (axis, side, node): whether the slope on that side gives a drift towards it.
        is_upwind = np.zeros((len(axes), 2, len(sense)), dtype=bool)
        is_settled = np.zeros(len(sense), dtype=bool)
        for sides, tangent in sided.items():
            agrees = has_choice & np.isfinite(tangent.value)
            for number, (axis, side) in enumerate(zip(axes, sides, strict=True)):
                towards = tangent.slope[axis] <= 0 if side else tangent.slope[axis] >= 0
                towards &= self.differences.stencils.is_inside[axis, side]
                is_upwind[number, side] |= towards
                agrees &= towards
            is_settled |= agrees
            yield _Offer(nodes := np.flatnonzero(agrees), nodes, tangent)

        # With diffusion the weights may be central, and then so is the best policy.
        nodes = self._all if self._member.order == 2 else np.flatnonzero(~is_settled)
        yield _Offer(nodes, nodes, central)
        if not axes:
            return
        if len(nodes := np.flatnonzero(has_choice & ~is_settled)):
            policy = central.policy.take(nodes, 1)
            policy[axes] = _mixed(self.differences.inside[..., nodes][axes], is_upwind[..., nodes])
            tangent = tangent_at(self._member, restrict(self._values, nodes), policy)
            yield _Offer(nodes, np.arange(len(nodes)), tangent)
        # The way on may be along a diagonal alone, as beside a slow wall that is not on an axis.
        nodes = np.flatnonzero(has_choice & ~is_settled & (sense != FLAT))
        if self._member.order == 1 and len(nodes):
            policy = self.differences.steepest(nodes, sense[nodes])
            tangent = tangent_at(self._member, restrict(self._values, nodes), policy)
            yield _Offer(nodes, np.arange(len(nodes)), tangent)
        if len(self._walls.nodes):
            nodes, tangent = along_walls(self._member, self._values, central, self._walls)
            yield _Offer(nodes[has_choice[nodes]], np.flatnonzero(has_choice[nodes]), tangent)

    def _offer(self, rows: Rows, offer: _Offer, sense: np.ndarray, may_change: np.ndarray) -> None:
        """Find the weights and R of each offer, and take it if sense × (R − present R) > 0."""
        differences, member, is_made = self.differences, self._member, may_change[offer.nodes]
        new = offer.tangent
        loop_of("offer.c", member.dimension, member.order)(
            *differences.stencils.arrays,
            *(differences.values, np.array(differences.size), differences.stencils.graph.own),
            *(int(is_made.sum()), offer.nodes[is_made], offer.columns[is_made], sense),
            len(new.value),
            *map(np.ascontiguousarray, (new.policy, new.value, new.by_u, new.slope)),
            *(len(sense), rows.policy, rows.value, rows.by_u, rows.slope),
            *(rows.targets, rows.weights, rows.unmet, rows.residual),
        )

    def _residual(self, tangent: Tangent, weights: Weights, centres: np.ndarray) -> np.ndarray:
        rest = tangent.value - np.einsum("kn,kn->n", tangent.slope, tangent.policy)
        return weights.apply(self.differences.values, centres) + rest

    def _without_weights(self, tangent: Tangent) -> Rows:
        shape = self._member.order * len(tangent.slope), len(self._all)
        weights = Weights(np.zeros(shape, np.int32), np.zeros(shape), np.zeros(len(self._all)))
        return Rows.of(tangent, weights, np.full(len(self._all), np.nan))

    def _viscosity(
        self, central: Tangent, sided: list[Tangent], where: np.ndarray
    ) -> np.ndarray | None:
        """Along each axis, the most by which a one-sided drift differs from the central one."""
        if not sided or not where.any():
            return None
        d = self.differences.stencils.dimension
        nodes, viscosity = np.flatnonzero(where), np.zeros((d, len(where)))
        drift = central.slope[:d].take(nodes, 1)
        # A tangent that is not valid has the value NaN, which makes its change NaN too.
        changes = [np.abs(t.slope[:d].take(nodes, 1) - drift) + 0 * t.value[nodes] for t in sided]
        viscosity[:, nodes] = np.nan_to_num(np.fmax.reduce(changes))
        return viscosity


def _sense(member: Member, central: Tangent, others: list[Tangent]) -> np.ndarray:
    """For each node, whether G is above its tangents between the central policy and the others.

    The result is MAXIMUM if it is, MINIMUM if it is below them, and otherwise NEITHER or FLAT.
    """
    above, below = np.zeros((2, len(central.value)), dtype=bool)
    loop = loop_of("curvature.c", member.dimension, member.order)
    for other in others:
        arrays = (
            np.ascontiguousarray(a) for t in (central, other) for a in (t.policy, t.value, t.slope)
        )
        loop(len(above), *arrays, above, below)
    return np.array([FLAT, MAXIMUM, MINIMUM, NEITHER], np.int8).take(
        above + 2 * below.view(np.int8)
    )


def _mixed(slopes: np.ndarray, is_upwind: np.ndarray) -> np.ndarray:
    """Along each axis the steeper upwind slope. Without one, the minmod of the two."""
    forward, backward = np.moveaxis(slopes, 1, 0)
    steepness = np.where(is_upwind, np.abs(slopes), -1)
    upwind = np.where(steepness[:, 0] >= steepness[:, 1], forward, backward)
    least = np.clip(0, np.minimum(forward, backward), np.maximum(forward, backward))
    return np.where(is_upwind.any(axis=1), upwind, least)
