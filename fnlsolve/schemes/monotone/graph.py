"""The nodes of U as a graph, in which each is linked to those next to it in its cells.

Every rank has the whole graph, because a wide stencil reaches beyond the overlap of the ranks.
"""

from dataclasses import dataclass, replace
from functools import cache

import firedrake as fd
import numpy as np
from finat.element_factory import create_element

from fnlsolve.backend.parallel import gathered
from fnlsolve.mesh.spaces import Spaces, global_numbers, nearest, reference_basis
from fnlsolve.schemes.monotone.kernels import loop_of

# Two links cross if their middles are within this share of the spacing.
CROSSING = 0.2
# By the kind of cell: how many of the small cells between the nodes meet at a node on a vertex, on
# an edge, and so on.
_MEETING = {
    "interval": (1, 2),
    "triangle": (1, 3, 6),
    "quadrilateral": (1, 2, 4),
    "tetrahedron": (1, 14 / 3, 12, 24),
}


@dataclass(frozen=True, eq=False)
class Graph:
    """The links between all nodes, in compressed rows.

    Attributes:
        first: The links of node i are those from ``first[i]`` up to ``first[i + 1]``.
        target: The node that each link leads to.
        offset: By (link, axis), the way there. It is the short way across a periodic side.
        spacing: By (node, axis), the extent of the node's longest link.
        widths: The extent of the domain along each axis.
        own: The numbers of this rank's nodes.
    """

    first: np.ndarray
    target: np.ndarray
    offset: np.ndarray
    spacing: np.ndarray
    widths: np.ndarray
    own: np.ndarray

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.spacing)

    @property
    def source(self) -> np.ndarray:
        """The node that each link leads from."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.first))

    @property
    def arrays(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The first arguments of the loops in C."""
        return self.size, self.first, self.target, self.offset, self.spacing

    def with_moved(self, nodes: np.ndarray, moves: np.ndarray) -> "Graph":
        """The graph in which each of these nodes has moved by a row of ``moves``."""
        if not moves.any():
            return self
        by_node = np.zeros(self.spacing.shape)
        by_node[nodes] = moves
        return replace(self, offset=self.offset + by_node[self.target] - by_node[self.source])

    def without_crossings(self, positions: np.ndarray, is_fixed: np.ndarray) -> "Graph":
        """The graph without the links that pass between two neighbouring fixed nodes.

        A path could otherwise cross a diagonal line of Dirichlet data, and not feel it.
        """
        source, target = self.source, self.target
        is_near = np.bincount(source, is_fixed[target], self.size) > 1
        is_free = is_near & ~is_fixed
        barriers = np.flatnonzero(is_fixed[source] & is_fixed[target])
        links = np.flatnonzero(is_free[source] & is_free[target])
        if not len(barriers) or not len(links):
            return self
        # Two diagonals of a box cross where their middles meet.
        theirs, ours = (positions[source[k]] + self.offset[k] / 2 for k in (barriers, links))
        _, closest = nearest(theirs / self.widths, ours / self.widths)
        gaps = np.abs(theirs[closest] - ours) / self.spacing[source[links]]
        is_kept = np.ones(len(target), dtype=bool)
        is_kept[links[gaps.max(axis=1) < CROSSING]] = False
        first = np.append(0, np.cumsum(np.bincount(source[is_kept], minlength=self.size)))
        return replace(
            self, first=first.astype(np.int32), target=target[is_kept], offset=self.offset[is_kept]
        )


def graph_of(spaces: Spaces) -> Graph:
    """Link the nodes that are next to each other in the lattice of some cell."""
    comm, size, mesh = spaces.comm, spaces.dofs, spaces.mesh
    one, other = _links_in_cell(spaces)
    numbers = gathered(comm, global_numbers(spaces.scalar)[: mesh.cell_set.size])
    # The positions are taken cell by cell, since a node on a periodic side has several.
    space = mesh.coordinates.function_space()
    basis = reference_basis(space, _reference_nodes(spaces.scalar.ufl_element()))
    known = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, spaces.dimension)
    known = gathered(comm, known[space.cell_node_map().values])
    positions = np.ascontiguousarray(basis.T @ known)

    room = len(numbers) * len(one)
    first, target = np.zeros(size + 1, np.int32), np.empty(room, np.int32)
    offset, spacing = np.empty((room, spaces.dimension)), np.zeros((size, spaces.dimension))
    loop_of("links.c", spaces.dimension)(
        *(size, *numbers.shape, numbers.astype(np.int32), positions, len(one), one, other),
        *(first, target, offset, spacing),
    )
    own = np.arange(spaces.own.start, spaces.own.stop, dtype=np.int32)
    return _with_diagonals(Graph(first, target, offset, spacing, np.ptp(spaces.box, axis=1), own))


def _with_diagonals(graph: Graph) -> Graph:
    """The graph with the diagonals that cutting boxes into simplices has left out."""
    d, first, room = len(graph.widths), np.zeros_like(graph.first), 2 * int(graph.first[-1])
    while True:
        target, offset = np.empty(room, np.int32), np.empty((room, d))
        loop_of("diagonals.c", d)(*graph.arrays, room, first, target, offset)
        if (count := int(first[-1])) <= room:
            return replace(graph, first=first, target=target[:count], offset=offset[:count])
        room = count


def node_volumes(spaces: Spaces) -> np.ndarray:
    """The volume around each of this rank's nodes. It is exact if they are evenly spaced."""
    element, rule = spaces.scalar.finat_element, spaces.quadrature
    shares = np.empty(element.space_dimension())
    for dimension, entities in element.entity_dofs().items():
        nodes = [node for nodes in entities.values() for node in nodes]
        shares[nodes] = _MEETING[spaces.mesh.ufl_cell().cellname][dimension]
    by_cell = np.outer(rule.by_cell(rule.weights).sum(axis=1), shares / shares.sum())
    numbers = global_numbers(spaces.scalar)[: len(by_cell)]
    volumes = np.bincount(*(gathered(spaces.comm, a.ravel()) for a in (numbers, by_cell)))
    return volumes[spaces.own]


def _links_in_cell(spaces: Spaces) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each link between the nodes of one cell, in both directions."""
    element = spaces.scalar.ufl_element()
    evenly = element.reconstruct(variant="equispaced")
    lattice = np.rint(spaces.degree * _reference_nodes(evenly))
    # The two elements number their nodes alike only within each vertex, edge or face.
    lattice[_by_entity(element)] = lattice[_by_entity(evenly)]
    steps = lattice[:, None] - lattice
    if spaces.mesh.ufl_cell().is_simplex:
        # One barycentric coordinate rises by a step, and another falls.
        is_link = np.abs(steps).sum(axis=2) + np.abs(steps.sum(axis=2)) == 2
    else:
        is_link = np.abs(steps).max(axis=2) == 1
    one, other = np.nonzero(is_link)
    return one.astype(np.int32), other.astype(np.int32)


@cache
def _reference_nodes(element: fd.FiniteElement) -> np.ndarray:
    """By (node, axis), the positions of a Lagrange element's nodes in the reference cell."""
    functionals = create_element(element).fiat_equivalent.dual_basis()
    return np.array([point for node in functionals for point in node.get_point_dict()])


def _by_entity(element: fd.FiniteElement) -> list[int]:
    """The element's nodes, in the order of the vertices, edges and faces that they lie in."""
    dofs = create_element(element).entity_dofs()
    return [node for d in sorted(dofs) for entity in sorted(dofs[d]) for node in dofs[d][entity]]
