"""The policies at which a path just stays inside the domain: those of a state constraint."""

from typing import NamedTuple

import numpy as np

from fnlsolve.schemes.monotone.members import Member
from fnlsolve.schemes.monotone.tangents import Tangent, tangent_at
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import restrict

# The search first tries these multiples of the length of the gradient.
_LADDER = np.append(0, 16.0 ** np.arange(-5, 6))
# It then divides the interval into so many parts, so many times.
PARTS, ROUNDS = 64, 4


class Walls(NamedTuple):
    """The nodes at which paths may not leave the domain, once for each outward normal."""

    nodes: np.ndarray
    normals: np.ndarray


def along_walls(
    member: Member, values: Values, central: Tangent, walls: Walls
) -> tuple[np.ndarray, Tangent]:
    """Where the central drift leaves through a wall, change the normal slope until it does not.

    Returns:
        Some nodes, of which one may occur several times, and the tangent that was found for each.
    """
    d, normals = member.dimension, walls.normals.T
    leaves = (central.slope[:d, walls.nodes] * normals).sum(axis=0) > 0
    # The slope may have to rise or to fall, so each node is searched both ways.
    nodes, normals = np.tile(walls.nodes[leaves], 2), np.tile(normals[:, leaves], 2)
    directions, start = normals * np.repeat([1, -1], leaves.sum()), central.policy[:, nodes]

    def tangents(searches: np.ndarray, steps: np.ndarray) -> Tangent:
        policy = start.take(searches, 1)
        policy[:d] += steps * directions.take(searches, 1)
        return tangent_at(member, restrict(values, nodes[searches]), policy)

    lengths = np.linalg.norm(start[:d], axis=0)
    searches, steps = np.arange(len(nodes)), np.outer(np.where(lengths, lengths, 1), _LADDER)
    for _ in range(ROUNDS + 1 if len(nodes) else 0):
        repeated = np.repeat(searches, steps.shape[1])
        drift = tangents(repeated, steps.ravel()).slope[:d]
        # Where G is not defined, the turn has been passed.
        stays = ~((drift * normals.take(repeated, 1)).sum(axis=0) > 0).reshape(steps.shape)
        found = np.flatnonzero(stays.any(axis=1))
        searches, first = searches[found], np.maximum(stays[found].argmax(axis=1), 1)
        steps = np.linspace(steps[found, first - 1], steps[found, first], PARTS + 1, axis=1)
    return nodes[searches], tangents(searches, steps[:, -1])
