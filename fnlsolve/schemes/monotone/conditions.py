"""Boundary conditions, in the viscosity sense.

- A condition B(∇u, u) = 0 gives the slope along ∂B/∂p. That is a ghost, which the weights use
  wherever the operator would lead out of the domain.
- A Free side is a wall: only policies that stay inside are allowed there.
- For a first-order equation whose members are convex or concave, a Dirichlet side is a wall with
  the option to leave at the given value. The player who can reach the side has that option, and
  takes it if it is better.
- For any other equation, Dirichlet data fix the nodes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import gathered, total
from fnlsolve.equations.boundary import NORMAL, Condition, Dirichlet, Free, as_equation
from fnlsolve.equations.structure.obstacles import Obstacle, without_obstacles
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.schemes.monotone.graph import Graph
from fnlsolve.schemes.monotone.walls import Walls
from fnlsolve.schemes.monotone.weights import Stencils, Weights
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate, restrict
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import Hoister
from fnlsolve.symbolic.variables import variables

# Facets whose normals have a greater cosine than this stand for one smooth side.
SMOOTH = 0.8
# A slope that stands for a jump between the data and U.
STEEP = 1e30


class Ghosts(NamedTuple):
    """What the conditions on the gradient give at one U, for each of this rank's ghosts.

    Attributes:
        stencils: Finds weights that may use these ghosts.
        slopes: The slope of u along the ghost's direction.
        response: The derivative of that slope by u at the ghost's node, with the sign reversed.
    """

    stencils: Stencils
    slopes: np.ndarray
    response: np.ndarray

    def diagonal(self, weights: Weights) -> np.ndarray:
        """At each node Σⱼ wᵢⱼ, in which a ghost's weight is multiplied by its ``response``."""
        sums, size = weights.weights.sum(axis=0), self.stencils.graph.size
        if len(nodes := self.stencils.ghost_nodes):
            targets = weights.targets.take(nodes, 1)
            response = np.where(targets < size, 1, self.response.take(targets - size, mode="clip"))
            sums[nodes] = (weights.weights.take(nodes, 1) * response).sum(axis=0)
        return sums


class _OnGradient(NamedTuple):
    """A condition on the gradient: B with its derivatives by u and p, and where it holds."""

    tangent: list[sp.Expr]
    obstacles: tuple[Obstacle, ...]
    ghosts: np.ndarray


class Conditions:
    """A problem's conditions at this rank's nodes.

    Args:
        boundary: Where each condition holds.
        graph: The nodes of U.
        may_exit: Whether Dirichlet sides are exits. If not, they fix their nodes.
        hoist: It names the data in the conditions.

    Attributes:
        is_open: Whether each node has an equation, and is not just fixed.
        exits: The nodes that may leave their Dirichlet data, with their normals.
        has_exits: Whether any rank has some.
        walls: Those and the nodes of the Free sides.
        ghost_nodes: The node of each ghost.
    """

    def __init__(self, boundary: Boundary, graph: Graph, may_exit: bool, hoist: Hoister) -> None:
        self._boundary, spaces = boundary, boundary.spaces
        parts = [(p, c) for p, c in boundary.located if isinstance(p, BoundaryPart)]
        nodes, numbers, normals = self._sides(parts, graph)

        def having(*kinds: type[Condition]) -> np.ndarray:
            return np.isin(numbers, [n for n, (_, c) in enumerate(parts) if isinstance(c, kinds)])

        # Data inside the domain always fix their nodes. Those on its boundary may be an exit.
        self.is_open = ~boundary.fixed
        self.is_open[nodes[having(Dirichlet)]] = may_exit
        for place, _ in boundary.places:
            self.is_open[place.nodes] = False
        nodes, numbers, normals = (each[self.is_open[nodes]] for each in (nodes, numbers, normals))
        self._graph, self._is_opaque = graph, gathered(spaces.comm, ~self.is_open)

        is_exit, is_wall = having(Dirichlet), having(Dirichlet, Free)
        self.exits = Walls(nodes[is_exit], normals[is_exit])
        self.has_exits = bool(total(spaces.comm, is_exit))
        self.walls = Walls(nodes[is_wall], normals[is_wall])
        self.ghost_nodes, self._ghost_normals = nodes[~is_wall], normals[~is_wall]
        self._on_gradient = [
            _differentiated(c, spaces.dimension, hoist, np.flatnonzero(numbers[~is_wall] == n))
            for n, (_, c) in enumerate(parts)
            if not isinstance(c, Dirichlet | Free)
        ]
        self._stencils: Stencils | None = None

    def ghosts(self, values: Values, gradient: np.ndarray | None) -> Ghosts:
        """Linearise the conditions on the gradient.

        Args:
            values: The values of u and of the data at the nodes.
            gradient: By (axis, node), an estimate of ∇u. Conditions that are linear need none.
        """
        normals = self._ghost_normals.T
        p = np.zeros(normals.shape) if gradient is None else gradient[:, self.ghost_nodes]
        table = np.empty((2 + len(p), len(self.ghost_nodes)))
        for tangent, _, ghosts in self._on_gradient:
            here = restrict(values, self.ghost_nodes[ghosts])
            here |= dict(zip(variables(len(p)).p, p[:, ghosts], strict=True))
            here |= dict(zip(NORMAL, normals[:, ghosts], strict=False))
            table[:, ghosts] = evaluate(tangent, here)[:, : len(ghosts)]
        # Each condition is scaled so that its direction has length 1, and points out.
        lengths = np.linalg.norm(table[2:], axis=0)
        table /= np.where((table[2:] * normals).sum(axis=0) < 0, -1, 1) * np.where(
            lengths, lengths, 1
        )
        value, by_u, directions = table[0], table[1], np.where(lengths > 0, table[2:], normals)
        if self._stencils is None or not np.array_equal(self._stencils.directions, directions.T):
            self._stencils = Stencils(self._graph, self._is_opaque, self.ghost_nodes, directions.T)
        return Ghosts(self._stencils, (directions * p).sum(axis=0) - value, by_u)

    def obstacles(self) -> Iterator[tuple[Obstacle, np.ndarray]]:
        """Yield each obstacle of a contact condition, with the nodes at which it holds."""
        for _, obstacles, ghosts in self._on_gradient:
            yield from ((obstacle, self.ghost_nodes[ghosts]) for obstacle in obstacles)

    def reached(
        self, operator: sp.Expr, values: Values, gradient: np.ndarray, sense: int
    ) -> np.ndarray:
        """The Dirichlet nodes at which a player has a control that points out of the domain.

        The test is that sense × G rises when p becomes very steep, along sense × the normal.

        Args:
            operator: G, signed to fall with u.
            values: The values of u and of the data at the nodes.
            gradient: By (axis, node), an estimate of ∇u.
            sense: That of the player, MAXIMUM or MINIMUM.
        """
        nodes, normals = self.exits.nodes, self.exits.normals.T
        p, here = variables(len(normals)).p, restrict(values, nodes)
        (at_gradient,) = evaluate([operator], here | dict(zip(p, gradient[:, nodes], strict=True)))
        jump = dict(zip(p, sense * STEEP * normals, strict=True))
        at_steep, *drift = evaluate([operator, *_gradient(operator, len(p))], here | jump)
        rounding = np.nan_to_num(1e-9 * STEEP * np.abs(drift).sum(axis=0), posinf=0)
        return nodes[~(sense * (at_steep - at_gradient) <= rounding)[: len(nodes)]]

    def _sides(
        self, parts: list[tuple[BoundaryPart, Condition]], graph: Graph
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each boundary node once for each face that it lies on: the node, part and normal."""
        spaces, geometry = self._boundary.spaces, self._boundary.geometry
        part_of_facet = np.full(len(geometry.boundary.cells), -1)
        for number, (part, _) in enumerate(parts):
            part_of_facet[part.facets(geometry)] = number
        on_facets = spaces.scalar.dof_dset.lgmap.indices[geometry.boundary_nodes(spaces.scalar)]
        count = on_facets.shape[1]
        # Another rank may own a facet of this rank's node.
        nodes = gathered(spaces.comm, on_facets.ravel()) - (graph.own[:1].sum())
        numbers = gathered(spaces.comm, np.repeat(part_of_facet, count))
        normals = gathered(spaces.comm, np.repeat(geometry.boundary.normals, count, axis=0))
        kept = np.flatnonzero((nodes >= 0) & (nodes < spaces.owned) & (numbers >= 0))
        kept = kept[np.lexsort((numbers[kept], nodes[kept]))]
        nodes, numbers, normals = nodes[kept], numbers[kept], normals[kept]

        # A ghost's normal is the mean of those near it at the same node of the same part. A wall
        # keeps those of its facets, since a path along their mean would leave a polygon.
        is_ghost = np.array([not isinstance(c, Dirichlet | Free) for _, c in parts], bool)[numbers]
        means, apart = normals.copy(), 1
        while (
            same := (nodes[apart:] == nodes[:-apart]) & (numbers[apart:] == numbers[:-apart])
        ).any():
            is_near = (
                same
                & is_ghost[apart:]
                & ((normals[apart:] * normals[:-apart]).sum(axis=1) > SMOOTH)
            )
            means[apart:] += normals[:-apart] * is_near[:, None]
            means[:-apart] += normals[apart:] * is_near[:, None]
            apart += 1
        means /= np.linalg.norm(means, axis=1, keepdims=True)
        means[np.abs(means) < 1e-13] = 0
        rounded = np.column_stack([nodes, numbers, means.round(6) + 0.0])
        _, distinct = np.unique(rounded, axis=0, return_index=True)
        return nodes[distinct], numbers[distinct], means[distinct]


def _gradient(expr: sp.Expr, d: int) -> list[sp.Expr]:
    return [derivative(expr, symbol) for symbol in variables(d).p]


def _differentiated(
    condition: Condition, d: int, hoist: Hoister, ghosts: np.ndarray
) -> _OnGradient:
    B, obstacles = without_obstacles(as_equation(condition, d), d)
    B = hoist(B)
    tangent = [B, derivative(B, variables(d).u), *_gradient(B, d)]
    return _OnGradient(tangent, tuple(Obstacle(s, hoist(m)) for s, m in obstacles), ghosts)
