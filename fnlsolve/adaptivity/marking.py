"""Mark the cells that the hp strategy refines."""

from typing import NamedTuple

import numpy as np

from fnlsolve.adaptivity.differences import TIED, Difference
from fnlsolve.backend.parallel import descending, largest, total
from fnlsolve.mesh.measures.gradient_recovery import SMALLEST_CELL

# A local indicator marks its cell only if it is at least this share of the target,
OF_TARGET = 0.4
# and at least this share of the greatest local indicator. Half of the greatest always suffices.
OF_GREATEST = 0.02
# An error that is this many times the greatest local indicator has spread from elsewhere.
POLLUTED = 2.0
# Goal-oriented indicators mark the cells that hold this share of their sum, after Dörfler.
BULK = 0.75
# A cell is halved at most so many times between two levels.
MOST_HALVINGS = 4


class Marking(NamedTuple):
    """For each cell, whether or how often to halve it, and the error indicator that decided."""

    cells: np.ndarray
    indicators: np.ndarray


def mark_by_difference(difference: Difference, target: float) -> Marking:
    """Mark the cells that keep the difference of two runs above a target.

    Local indicators serve if the error arises where it shows. Goal-oriented ones serve for an
    accuracy at points, and in addition for an error that has spread from its source.
    """
    comm, spaces = difference.comm, difference.spaces
    indicators = difference.local_indicators
    greatest = largest(comm, indicators)
    cells = indicators >= min(max(OF_TARGET * target, OF_GREATEST * greatest), greatest / 2)

    if difference.is_at_points or difference.size > POLLUTED * greatest:
        indicators = difference.goal_indicators
        ordered = descending(comm, indicators)
        threshold = ordered[np.searchsorted(np.cumsum(ordered), BULK * ordered.sum())]
        bulk = indicators >= TIED * threshold
        cells = bulk if difference.is_at_points else bulk | cells

    can_be_halved = spaces.cell_size.dat.data_ro > SMALLEST_CELL * np.abs(spaces.box).max()
    return Marking(cells & can_be_halved, indicators * can_be_halved)


def with_halvings(marking: Marking, difference: Difference, target: float) -> Marking:
    """Mark each cell as many times as it must be halved, at the order 2, to meet the target."""
    comm, indicators = difference.comm, marking.indicators
    allowed = OF_TARGET * target
    if difference.is_at_points:
        allowed /= total(comm, indicators > OF_GREATEST * largest(comm, indicators))
    halvings = np.ceil(np.log2(np.maximum(indicators / allowed, 1)) / 2)
    return marking._replace(cells=np.clip(halvings, marking.cells, MOST_HALVINGS).astype(int))
