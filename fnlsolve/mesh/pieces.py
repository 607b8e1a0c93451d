"""Find the connected components of a mesh, across all ranks."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fnlsolve.backend.parallel import gathered
from fnlsolve.mesh.geometry import Geometry


class Pieces(NamedTuple):
    """The connected components of a mesh: how many there are, and which holds each own cell."""

    number: int
    of_cell: np.ndarray


def pieces_of(geometry: Geometry) -> Pieces:
    """The connected components of the mesh. Cells that share a vertex are connected."""
    space, comm = geometry.vertex_space, geometry.comm
    cells = space.cell_node_map().values_with_halo
    first_vertex = cells[:, 0]
    count, labels = components(space.dof_dset.total_size, first_vertex[:, None], cells)
    # Each rank numbers its own pieces, after those of the ranks before it.
    labels = sum(comm.allgather(count)[: comm.rank]) + labels

    # Pieces of different ranks are one if they share a vertex.
    numbers = space.dof_dset.lgmap.indices
    ghosts = gathered(comm, numbers[space.dof_dset.size :])
    is_shared = np.isin(numbers, ghosts)
    vertices, pieces = gathered(comm, numbers[is_shared]), gathered(comm, labels[is_shared])
    _, first_row, vertex_of_row = np.unique(vertices, return_index=True, return_inverse=True)
    count, joined = components(sum(comm.allgather(count)), pieces, pieces[first_row][vertex_of_row])
    return Pieces(count, joined[labels[first_vertex[: geometry.mesh.cell_set.size]]])


def components(size: int, ends: np.ndarray, other_ends: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of connected components of a graph, and the component of each vertex.

    Args:
        size: The number of vertices.
        ends: One vertex of each edge.
        other_ends: The other vertex of each edge. The two arrays are broadcast together.
    """
    rows, columns = (part.ravel() for part in np.broadcast_arrays(ends, other_ends))
    graph = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return connected_components(graph, directed=False)
