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
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from fnlsolve.schemes.monotone.differences import Differences
from fnlsolve.schemes.monotone.members import MAXIMUM, MINIMUM, Member
from fnlsolve.schemes.monotone.weights import Weights
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate, restrict

# The sense of a member that is neither convex nor concave, and of one that is both.
NEITHER, FLAT = 2, 0
# Tangents that differ by less than this share of their terms count as equal.
SAME_TANGENT = 1e-11
# A policy replaces another only if it is better by this share of the terms, or ties would cycle.
BETTER = 1e-14
# A policy leaves the domain if more than this share of its operator is unmet.
LEAVING = 1e-6
# A diffusion matrix may have a negative eigenvalue of this share of its trace, from rounding.
INDEFINITE = 1e-8
# A gradient that stands in for zero.
NEARLY_ZERO = 1e-60 * np.array([0.83, 0.49, 0.27])


@dataclass(eq=False)
class _ByNode:
    """Arrays whose last axis runs over some nodes."""

    def at(self, selection: np.ndarray) -> Self:
        """A copy with the nodes at these positions."""
        return type(self)(*(getattr(self, f.name).take(selection, -1) for f in fields(self)))

    def put(self, selection: np.ndarray, other: "_ByNode") -> None:
        """Overwrite the nodes at these positions with all those of the other."""
        for f in fields(other):
            getattr(self, f.name)[..., selection] = getattr(other, f.name)


@dataclass(eq=False)
class Tangent(_ByNode):
    """A member's tangent at one policy for each node.

    Attributes:
        policy: By (coefficient, node): p, and then the stored entries of M.
        value: G there. It is NaN where G is not finite, or not degenerate elliptic.
        by_u: The derivative of G by u.
        slope: Its derivative by each coefficient of the policy.
    """

    policy: np.ndarray
    value: np.ndarray
    by_u: np.ndarray
    slope: np.ndarray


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
    """

    rows: Rows
    viscosity: np.ndarray | None
    is_stale: np.ndarray


class Walls(NamedTuple):
    """The nodes at which paths may not leave the domain, once for each outward normal."""

    nodes: np.ndarray
    normals: np.ndarray


def tangent_at(member: Member, values: Values, policy: np.ndarray) -> Tangent:
    """The member's tangent at each node. ``values`` has those of u and of the data."""
    table = evaluate(member.tangent, {**values, **dict(zip(member.arguments, policy, strict=True))})
    is_valid = np.isfinite(table.sum(axis=0))
    if member.axes and not is_valid.all():
        # At p = 0 an operator such as the ∞-Laplacian has no value, but any of its limits will do.
        flat = np.flatnonzero(~is_valid & ~policy[member.axes].any(axis=0))
        beside = dict(zip(member.arguments, policy[:, flat], strict=True))
        beside |= {member.arguments[axis]: NEARLY_ZERO[axis] for axis in member.axes}
        table[:, flat] = evaluate(member.tangent, restrict(values, flat) | beside)[:, : len(flat)]
        is_valid = np.isfinite(table.sum(axis=0))
    value, by_u, slope = table[0], table[1], table[2:]
    if member.order == 2:
        is_valid &= _is_semidefinite(slope)
    value[~is_valid] = np.nan
    return Tangent(policy, value, by_u, slope)


def _is_semidefinite(slope: np.ndarray) -> np.ndarray:
    """Sylvester's test of the diffusion matrix, slightly shifted."""
    if len(slope) == 2:
        return slope[1] >= 0
    if len(slope) == 5:
        a, twice_b, c = slope[2:]
        return (a + c >= 0) & (4 * a * c - twice_b**2 >= -4 * INDEFINITE * (a + c) ** 2)
    trace = slope[3] + slope[6] + slope[8]
    a, b, c, d, e, f = slope[3:] / (np.abs(trace) + 1e-300)
    a, d, f, b, c, e = a + INDEFINITE, d + INDEFINITE, f + INDEFINITE, b / 2, c / 2, e / 2
    # Elimination keeps the digits that the determinant of a matrix of rank one would lose.
    d, e, f = d - b * b / a, e - b * c / a, f - c * c / a
    return (a > 0) & (d > 0) & (f - e * e / d > 0)


class Search:
    """The search for one member's best policies at one U.

    Args:
        member: The member.
        values: The values of u and of the data at this rank's nodes.
        differences: Those of U.
        is_open: Whether each node needs an equation.
        walls: Where paths may not leave the domain.
    """

    def __init__(
        self,
        member: Member,
        values: Values,
        differences: Differences,
        is_open: np.ndarray,
        walls: Walls,
    ) -> None:
        self._member, self._values, self._differences = member, values, differences
        self._is_open, self._walls = is_open, walls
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

    def best(self, present: Rows | None, frozen: int | None, least: np.ndarray | None) -> Chosen:
        """Improve on the present policies.

        Args:
            present: The rows of the present policies at this U, if there are any. They are changed.
            frozen: The sense of a player who must keep the present policies, if there is one.
            least: A viscosity below which the new one may not fall, if there is one.
        """
        central = tangent_at(
            self._member, self._values, self._differences.central(self._member.order).copy()
        )
        sided = {sides: self._one_sided(central, sides) for sides in self._sides()}
        for tangent in sided.values():
            invalid = np.flatnonzero(np.isnan(central.value))
            central.put(invalid, tangent.at(invalid))
        sense = _sense(central, [*sided.values(), *([present] if present else [])])
        if least is not None:
            sense[least.any(axis=0)] = NEITHER

        rows = present or self._without_weights(central.at(self._all))
        rows.residual[(sense == NEITHER) & np.isfinite(central.value)] = np.nan
        may_change = self._is_open & ((sense != frozen) | np.isnan(rows.residual))
        for nodes, tangent in self._candidates(central, sided, sense):
            self._offer(rows, nodes, tangent, sense, may_change)

        viscosity = self._viscosity(central, list(sided.values()), sense == NEITHER, least)
        if viscosity is not None:
            forward, backward = np.moveaxis(self._differences.inside, 1, 0)
            rows.residual += (viscosity * (forward - backward)).sum(axis=0) / 2
        return Chosen(rows, viscosity, np.isnan(central.value))

    def _sides(self) -> list[tuple[int, ...]]:
        """Each way to look forwards (0) or backwards (1) along the axes in which G is nonlinear."""
        axes = self._member.axes
        return list(itertools.product((0, 1), repeat=len(axes))) if axes else []

    def _one_sided(self, central: Tangent, sides: tuple[int, ...]) -> Tangent:
        policy, axes = central.policy.copy(), self._member.axes
        policy[axes] = self._differences.one_sided[axes, sides]
        return tangent_at(self._member, self._values, policy)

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
        self, central: Tangent, sided: list[Tangent], where: np.ndarray, least: np.ndarray | None
    ) -> np.ndarray | None:
        """Along each axis, the most by which a one-sided drift differs from the central one."""
        if not sided or not where.any():
            return None
        d = self._differences.stencils.dimension
        changes = [np.abs(t.slope[:d] - central.slope[:d]) + 0 * t.value for t in sided]
        viscosity = np.nan_to_num(np.fmax.reduce(changes)) * where
        return viscosity if least is None else np.maximum(viscosity, least)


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
