"""The default policy, which uses no differences of U. It is the first, and the last resort."""

import numpy as np

from fnlsolve.schemes.monotone.members import Member
from fnlsolve.schemes.monotone.tangents import NEARLY_ZERO, on_level_set, tangent_at
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate, restrict
from fnlsolve.symbolic.arrays.roots import pointwise_roots
from fnlsolve.symbolic.variables import packed_identity, variables


def neutral_policy(member: Member, values: Values, d: int, side: int) -> np.ndarray:
    """By (coefficient, node), the default policy. It is p = 0 and M = 0 where G is defined there.

    If G needs pₖ to have one sign, pₖ is instead the value at which ∂G/∂pₖ = 0. If G is nonlinear
    in M, then M is the multiple of the identity that solves G = 0 on the branch ``side``.
    """
    policy = np.zeros((len(member.arguments), len(values[variables(d).u])))

    def at(policy: np.ndarray, nodes: np.ndarray) -> Values:
        return restrict({**values, **dict(zip(member.arguments, policy, strict=True))}, nodes)

    identity = np.outer(packed_identity(d), np.ones(policy.shape[1]))[: len(policy) - d]
    policy[d:], everywhere = side * identity, np.arange(policy.shape[1])
    for axis in member.axes:
        symbol, drift = member.arguments[axis], member.tangent[2 + axis]
        here = at(policy, everywhere)
        ahead, behind = (
            np.isfinite(evaluate([member.expr], {**here, symbol: sign * NEARLY_ZERO[0]})[0])
            for sign in (1, -1)
        )
        is_pole = np.isnan(tangent_at(member, values, policy).value)
        for sign, is_one_sided in ((1, ahead & (is_pole | ~behind)), (-1, behind & ~ahead)):
            if len(nodes := np.flatnonzero(is_one_sided)):
                resting = pointwise_roots(drift, symbol, at(policy, nodes), sign)
                policy[axis, nodes] = np.where(sign * resting > 0, resting, sign)
    policy[d:] = 0
    return on_level_set(member, values, policy, side).policy
