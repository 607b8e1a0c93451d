"""The connected pieces of a mesh."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fnlsolve.backend.parallel import gathered
from fnlsolve.mesh.geometry import Geometry


def pieces_of(geometry: Geometry) -> tuple[int, np.ndarray]:
    """How many there are, and for each of this rank's cells the number of its piece."""
    space, comm = geometry.vertex_space, geometry.comm
    cells = space.cell_node_map().values_with_halo
    count, labels = components(space.dof_dset.total_size, cells[:, :1], cells)
    # Each rank numbers its own pieces. Those that share a vertex with another rank's are one.
    first = sum(comm.allgather(count)[: comm.rank])
    numbers = space.dof_dset.lgmap.indices
    ghosts = gathered(comm, numbers[space.dof_dset.size :])
    shared = np.isin(numbers, ghosts)
    vertices = gathered(comm, numbers[shared])
    local = gathered(comm, first + labels[shared])
    _, leader, same = np.unique(vertices, return_index=True, return_inverse=True)
    count, joined = components(sum(comm.allgather(count)), local, local[leader][same])
    return count, joined[first + labels[cells[: geometry.mesh.cell_set.size, 0]]]


def components(size: int, ends: np.ndarray, other_ends: np.ndarray) -> tuple[int, np.ndarray]:
    rows, columns = (part.ravel() for part in np.broadcast_arrays(ends, other_ends))
    graph = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return connected_components(graph, directed=False)
