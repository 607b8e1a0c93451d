"""A member's tangents: the linear operators that touch it at a point z = (p, M), the policy."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fnlsolve.schemes.monotone.members import Member
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.native import evaluate_natively
from fnlsolve.symbolic.arrays.numeric import evaluate, restrict
from fnlsolve.symbolic.arrays.shifts import is_semidefinite, shifts_to_root
from fnlsolve.symbolic.variables import packed_identity

# A gradient that stands in for zero.
NEARLY_ZERO = 1e-60 * np.array([0.83, 0.49, 0.27])
# A policy at which G is not defined gives way to one at this share of the way to the edge.
TO_THE_EDGE = 0.9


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


def tangent_at(member: Member, values: Values, policy: np.ndarray) -> Tangent:
    """The member's tangent at each node. ``values`` has those of u and of the data."""
    arguments = dict(zip(member.arguments, policy, strict=True))
    table = evaluate_natively(member.tangent, {**values, **arguments}, policy.shape[1])
    is_valid = np.isfinite(table.sum(axis=0))
    if member.axes and not is_valid.all():
        flat = np.flatnonzero(~is_valid & ~policy[member.axes].any(axis=0))
        here = restrict(values, flat) | dict(zip(member.arguments, policy[:, flat], strict=True))
        table[:, flat] = _limit_at_zero_gradient(member, here)[:, : len(flat)]
        is_valid = np.isfinite(table.sum(axis=0))
    value, by_u, slope = table[0], table[1], table[2:]
    if member.order == 2:
        is_valid &= is_semidefinite(slope[member.dimension :])
    value[~is_valid] = np.nan
    return Tangent(policy, value, by_u, slope)


def _limit_at_zero_gradient(member: Member, values: Values) -> np.ndarray:
    """The member's tangent as the nonlinear components of p vanish, or NaN if G has no limit.

    An operator such as the ∞-Laplacian has no value there, but any of its limits will do. G counts
    as having one if it does not grow from |p| ≈ 1e-40 to 1e-60, and is finite at −p too.
    """
    symbols, tiny = [member.arguments[axis] for axis in member.axes], NEARLY_ZERO[member.axes]
    near, nearer, opposite = (
        evaluate(member.tangent, {**values, **dict(zip(symbols, p, strict=True))})
        for p in (1e20 * tiny, tiny, -tiny)
    )
    nearer[2 + np.array(member.axes)] = 0  # The drift along those axes has no limit.
    has_limit = (np.abs(nearer[0]) <= 2 * np.abs(near[0])) & np.isfinite(opposite[0])
    return np.where(has_limit, nearer, np.nan)


def on_level_set(member: Member, values: Values, policy: np.ndarray, side: int) -> Tangent:
    """The tangent at the policy, with M shifted by the multiple of I that makes G vanish.

    Only the set where G is zero defines the equation. Its tangents there are free of the poles, the
    other branches and the growth that G may have elsewhere. ``side`` is 1 for the convex branch,
    and −1 for the concave one. With 0 the policy is taken as it is.
    """
    if not (member.is_curved and side):
        return tangent_at(member, values, policy)
    d = member.dimension
    identity = np.append(np.zeros(d), packed_identity(d))

    def shifted(nodes: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = policy[:, nodes] + np.outer(identity, shifts)
        tangent = tangent_at(member, restrict(values, nodes), moved)
        return tangent.value, identity @ tangent.slope

    shifts = shifts_to_root(shifted, policy[d:], side)
    return tangent_at(member, values, policy + np.outer(identity, shifts))


def secant_at(member: Member, values: Values, policy: np.ndarray) -> Tangent:
    """The tangent at the policy, with its drift changed so that it is also exact at p = 0.

    Held fixed for a time step, it then adds no source of its own, and keeps the maximum principle.
    """
    tangent, at_rest, axes = tangent_at(member, values, policy), policy.copy(), member.axes
    at_rest[axes] = 0
    p = policy[axes]
    gap = (
        tangent.value
        - tangent_at(member, values, at_rest).value
        - (tangent.slope[axes] * p).sum(axis=0)
    )
    tangent.slope[axes] += np.nan_to_num(gap * p / (p**2).sum(axis=0), posinf=0, neginf=0) * (
        np.abs(gap) > 1e-13 * np.abs(tangent.value)
    )
    return tangent


def pull_inside(member: Member, values: Values, tangent: Tangent, anchor: Tangent) -> None:
    """Where a tangent is not valid and the anchor is, move it along the line to a valid policy.

    The supremum in a Hamiltonian such as −√p is infinite for p < 0, and is approached near p = 0.
    """
    nodes = np.flatnonzero(np.isnan(tangent.value) & np.isfinite(anchor.value))
    if not len(nodes):
        return
    values, start = restrict(values, nodes), anchor.policy[:, nodes]
    way = tangent.policy[:, nodes] - start
    # The edge may be at any distance, so the bisection is on the logarithm of the share of the way.
    inside, width = np.full(len(nodes), -64.0), 64.0
    while (width := width / 2) > 0.02:
        trial = tangent_at(member, values, start + 2 ** (inside + width) * way)
        inside += width * np.isfinite(trial.value)
    tangent.put(nodes, tangent_at(member, values, start + TO_THE_EDGE * 2**inside * way))
