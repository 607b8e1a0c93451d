"""Find the nodes from which the present policies never reach Dirichlet data or a discount.

Read as a Markov chain, the rows of such nodes keep all paths among them, and so are singular.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from fnlsolve.backend.parallel import Comm, everywhere, gathered

# A row whose entries sum to less than this share of its diagonal one loses no paths.
LEAK = 1e-14


def trapped_nodes(comm: Comm, rows: scipy.sparse.csr_array) -> np.ndarray:
    """For each of this rank's rows of a scaled matrix, whether no path leads from it to a leak."""
    leaks = np.abs(rows @ np.ones(rows.shape[1])) > LEAK
    if everywhere(comm, leaks.all()):
        return ~leaks
    size, counts = rows.shape[1], gathered(comm, np.diff(rows.indptr))
    columns, starts = gathered(comm, rows.indices), np.append(0, np.cumsum(counts, dtype=np.int32))
    links = scipy.sparse.csc_array((np.ones(len(columns), np.int8), columns, starts), (size, size))
    backwards = links.tocsr()
    # One more node leads to all the leaks, so that one search finds all that reach any.
    ends = np.flatnonzero(gathered(comm, leaks)).astype(np.int32)
    columns = np.append(backwards.indices, ends)
    starts = np.append(backwards.indptr, np.int32(len(columns)))
    graph = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (size + 1, size + 1))
    is_trapped = np.ones(size + 1, dtype=bool)
    is_trapped[breadth_first_order(graph, size, return_predecessors=False)] = False
    start = sum(comm.allgather(len(leaks))[: comm.rank])
    return is_trapped[start : start + len(leaks)]
