"""The monotone equations at one U: the rows that were chosen, and their matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from fnlsolve.schemes.monotone.conditions import Ghosts
from fnlsolve.schemes.monotone.differences import Differences
from fnlsolve.schemes.monotone.policy import Chosen
from fnlsolve.symbolic.aliases import Numbers

# The source of a row that is not a member's.
OBSTACLE, CONTACT, DIRICHLET = -1, -2, -3
# The update of a row that does not depend on U at all, and is not satisfied.
ENDLESS = 1e300


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The equations at one U, with the policies and the choices that were made.

    Attributes:
        differences: U and its slopes. In an explicit step they are the earlier solution's.
        ghosts: The conditions on the gradient.
        chosen: The policies of each member.
        diagonals: For each member, the sum of the weights in each row; see ``diagonal_of``.
        decisions: For each choice between options, the number of the one taken at each node.
        update, stays, source: The ``Option`` that won.
        is_explicit: Whether the differences were taken of the earlier solution.
        inertia: That of the ``Restraint``. It is part of the diagonals.
    """

    differences: Differences
    ghosts: Ghosts
    chosen: list[Chosen]
    diagonals: list[np.ndarray]
    decisions: list[np.ndarray]
    update: np.ndarray
    stays: np.ndarray
    source: np.ndarray
    is_explicit: bool
    inertia: float

    def of_active(self, by_member: Sequence[Numbers], otherwise: float = 0.0) -> np.ndarray:
        """At each node the value for the member that is active there, if one is."""
        return np.select([self.source == n for n in range(len(by_member))], by_member, otherwise)

    @property
    def is_saddle(self) -> np.ndarray:
        """Whether each node's active member is a saddle there."""
        return self.of_active([chosen.is_saddle for chosen in self.chosen]) > 0

    @cached_property
    def courant_numbers(self) -> np.ndarray:
        """Σ w over −∂G/∂u. An explicit step is monotone where that is at most 1."""
        rates = [
            t / np.maximum(-c.rows.by_u, 0)
            for c, t in zip(self.chosen, self.diagonals, strict=True)
        ]
        return np.nan_to_num(self.of_active(rates), posinf=np.inf)

    def matrix(self, stiffening: float = 1.0) -> scipy.sparse.csr_array:
        """This rank's rows of the derivative of −update by U, with the policies held fixed.

        The viscosity is multiplied by ``stiffening``, which can stand for its own change with U.
        """
        graph = self.ghosts.stencils.graph
        own, size = graph.own, graph.size
        d = self.ghosts.stencils.dimension
        width = max(
            len(c.rows.targets) + 2 * d * d * (c.viscosity is not None) for c in self.chosen
        )
        columns = np.tile(own, (1 + width, 1))
        entries = np.zeros(columns.shape)
        entries[0] = 1
        for number, chosen in enumerate(self.chosen if not self.is_explicit else []):
            stiff = (
                chosen
                if chosen.viscosity is None
                else chosen._replace(viscosity=stiffening * chosen.viscosity)
            )
            is_active, (targets, weights) = self.source == number, _arms(stiff, self.ghosts)
            total = (
                self.diagonals[number]
                if stiff is chosen
                else diagonal_of(stiff, self.ghosts) + self.inertia
            )
            by_u = chosen.rows.by_u
            factor = 1 / (np.abs(self.diagonals[number]) + np.abs(by_u) + 1e-300)
            np.copyto(entries[0], (total - by_u) * factor, where=is_active)
            is_used, arms = is_active & (targets < size), slice(1, 1 + len(targets))
            np.copyto(entries[arms], -weights * factor, where=is_used)
            np.copyto(columns[arms], targets, where=is_used)
        is_stored = entries.T != 0
        is_stored[:, 0] = True
        starts = np.append(0, np.cumsum(is_stored.sum(axis=1))).astype(np.int32)
        rows = entries.T[is_stored], columns.T[is_stored], starts
        matrix = scipy.sparse.csr_array(rows, shape=(len(own), size))
        matrix.sum_duplicates()
        return matrix


def _arms(chosen: Chosen, ghosts: Ghosts) -> tuple[np.ndarray, np.ndarray]:
    """The targets and the weights of a member's rows, with those of its viscosity."""
    targets, weights = [chosen.rows.targets], [chosen.rows.weights]
    if chosen.viscosity is None:
        return targets[0], weights[0]
    for speeds, sides in zip(chosen.viscosity, ghosts.stencils.along_axes, strict=True):
        targets += [side.targets for side in sides]
        weights += [side.weights * speeds / 2 for side in sides]
    return np.vstack(targets), np.vstack(weights)


def diagonal_of(chosen: Chosen, ghosts: Ghosts) -> np.ndarray:
    """The derivative of −Σⱼ wᵢⱼ (Uⱼ − Uᵢ) by Uᵢ, with the viscosity and the ghosts."""
    total = ghosts.diagonal(chosen.rows.differences)
    if chosen.viscosity is not None:
        for speeds, sides in zip(chosen.viscosity, ghosts.stencils.along_axes, strict=True):
            total += speeds / 2 * sum(map(ghosts.diagonal, sides))
    return total
