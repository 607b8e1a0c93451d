"""Non-negative weights with which differences of U stand for a linear operator at a node.

The operator is b · ∇u + A : D²u, and the arms eⱼ lead to nearby nodes, measured in the local
spacing. On stretched cells, a mixed derivative lengthens the unit along the fine axes. By Taylor's
formula, Σ wⱼ (Uⱼ − Uᵢ) stands for it if

    Σ wⱼ eⱼ = b,      Σ wⱼ eⱼ eⱼᵀ / 2 = A + E,      wⱼ ≥ 0,      E ≥ 0.

The excess diffusion E is a sum of diffusions along the axes, the diagonals and the upwind arms.
With h the spacing as a share of the domain, a linear programme minimises

    Σ wⱼ |eⱼ|³ + c tr E + 1000 c |unmet|,      c = min(10 + 0.005 / h², 10⁵).

That gives central differences where they are monotone, upwind differences where they are not, and
long arms only where A needs them (Seibold, "Minimal positive stencils in meshfree finite difference
methods for the Poisson equation", 2008). ``c/simplex.h`` solves it.

At the boundary a condition on the gradient adds a ghost: an arm of length zero that points out of
the domain, along which the condition gives the slope. Where there is none, no weights give a drift
that leaves the domain, and that part of the operator is reported as unmet.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fnlsolve.schemes.monotone.graph import Graph
from fnlsolve.schemes.monotone.kernels import loop_of


class Weights(NamedTuple):
    """The differences at some nodes. The last axis of each array runs over the nodes.

    Attributes:
        targets: Where each arm leads: a node of the graph, or after those a ghost.
        weights: The weight of each arm. An arm that is not used has weight 0.
        unmet: The share of the operator that is left out, because it leads out of the domain.
    """

    targets: np.ndarray
    weights: np.ndarray
    unmet: np.ndarray

    def apply(self, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Σ wⱼ (Vⱼ − Uᵢ), from the values V of all nodes and ghosts, and U at these nodes."""
        result = np.empty(len(centres))
        loop_of("apply.c", 1)(
            *self.weights.shape, self.targets, self.weights, values, centres, result
        )
        return result


class Stencils:
    """Finds weights on one graph, with one set of ghosts.

    Args:
        graph: The nodes and their links.
        is_opaque: For each node of the graph, whether arms must end there, as at Dirichlet data.
        ghost_nodes: For each ghost, its node among this rank's, in increasing order.
        directions: By (ghost, axis), the direction in which a ghost's slope is known.

    Attributes:
        arrays: The first arguments of the loops in C that find weights.
    """

    def __init__(
        self, graph: Graph, is_opaque: np.ndarray, ghost_nodes: np.ndarray, directions: np.ndarray
    ) -> None:
        self.graph, self.directions = graph, np.ascontiguousarray(directions, dtype=float)
        self.dimension, self.ghost_nodes = len(graph.widths), ghost_nodes
        counts = np.bincount(graph.own[ghost_nodes], minlength=graph.size)
        first_ghost = np.append(0, np.cumsum(counts)).astype(np.int32)
        self.arrays = *graph.arrays, is_opaque, graph.widths, first_ghost, self.directions

    def weights(self, nodes: np.ndarray, operators: np.ndarray) -> Weights:
        """The weights for one linear operator at each of some of this rank's nodes.

        Args:
            nodes: The nodes, in this rank's numbering.
            operators: By (coefficient, node): those of p, and then any of the stored entries of M.
        """
        order = 1 if len(operators) == self.dimension else 2
        shape = order * len(operators), len(nodes)
        result = Weights(np.empty(shape, np.int32), np.empty(shape), np.empty(len(nodes)))
        loop_of("weights.c", self.dimension, order)(
            *self.arrays,
            *(len(nodes), self.graph.own[nodes], np.ascontiguousarray(operators, dtype=float)),
            *result,
        )
        return result

    def excess(self, nodes: np.ndarray, operators: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """E : M at some nodes. The operators and the fitted (p, M) are given for all nodes."""
        result = np.empty(len(nodes))
        arrays = (np.ascontiguousarray(each[:, nodes]) for each in (operators, fitted))
        loop_of("excess.c", self.dimension, 2)(
            *self.arrays, len(nodes), self.graph.own[nodes], *arrays, result
        )
        return result

    @cached_property
    def is_inside(self) -> np.ndarray:
        """By (axis, side, node), whether the ways forwards and backwards lead into the mesh."""
        return np.array([[side.unmet < 0.5 for side in sides] for sides in self.along_axes])

    @cached_property
    def leaving(self) -> tuple[np.ndarray, ...]:
        """The axis, side and node of each slope that has more unmet than the opposite one."""
        unmet = np.array([[side.unmet for side in sides] for sides in self.along_axes])
        return np.nonzero(unmet > unmet[:, ::-1] + 1e-6)

    @cached_property
    def along_axes(self) -> list[tuple[Weights, Weights]]:
        """For each axis, the weights of a unit drift along it, and of one against it."""
        nodes = np.arange(len(self.graph.own))
        units = np.eye(self.dimension)[..., None] * np.ones(len(nodes))
        return [(self.weights(nodes, unit), self.weights(nodes, -unit)) for unit in units]
