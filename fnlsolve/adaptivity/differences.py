"""The difference of two solutions on one mesh: its size, and the cells in which it arises.

The solution of the higher degree stands in for u, so the difference estimates the error of the
other. It gives two kinds of error indicator: local ones, and goal-oriented ones by the dual
weighted residual method of Becker and Rannacher.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fnlsolve.adaptivity.runs import Run
from fnlsolve.backend.parallel import extent, largest, summed, total, worst_place
from fnlsolve.mesh.points import point_row
from fnlsolve.mesh.spaces import resampled
from fnlsolve.solvers.estimation import NEAR_A_JUMP
from fnlsolve.solvers.extrapolation import Extrapolation, slowest

# An indicator of at least this share of another counts as equal to it. Cells that only rounding
# tells apart, as on a symmetric mesh, are then treated alike.
TIED = 0.999
# A range or a value of U below this share of the largest |U| counts as zero.
NEGLIGIBLE = 1e-10
# The error at a point is at least this share of the sum of the goal-oriented indicators. In time
# they come from one long step in place of the run, and are far too large.
UNCANCELLED, UNCANCELLED_IN_TIME = 0.5, 0.05


class Convergence(NamedTuple):
    """How fast three runs of rising degree converge.

    Attributes:
        ratio: The second change over the first, in the cell with the greatest error indicator.
        extrapolation: The slower of the series in that cell and the series in the whole domain.
        overall_ratio: The largest second change anywhere, over the largest first one.
    """

    ratio: float
    extrapolation: Extrapolation
    overall_ratio: float


class Difference:
    """The difference of two runs on one mesh, at the nodes of the one of higher degree.

    Args:
        low: The run of lower degree.
        high: The run of higher degree.
        points: Where the accuracy is wanted, with a row a point. None for everywhere.

    Attributes:
        high: The run of higher degree.
        spaces: The function spaces of that run.
        scales: For each kept time, the size of U of which the accuracy is a share.
    """

    def __init__(self, low: Run, high: Run, points: np.ndarray | None) -> None:
        self._low, self.high = low, high
        inspection = high.verified.inspection
        self.spaces = spaces = inspection.spaces
        self.comm = spaces.comm
        # Each row evaluates U at one of the points, from its nodal values.
        self._point_rows = None
        if points is not None:
            rows = [point_row(spaces.scalar, tuple(point), None) for point in points]
            self._point_rows = np.array(rows)
        # No continuous U is near u beside a jump in the boundary data.
        jumps = inspection.candidate.jumps
        self._is_counted = jumps.are_beyond(spaces.nodes, NEAR_A_JUMP * spaces.diameter)

        # These arrays have a row for each kept time, and a column for each node.
        values = np.array([u.dat.data_ro for u in high.kept])
        changes = values - [resampled(u, spaces.scalar) for u in low.kept]
        self.scales = self._scales_of(values)
        self._relative = changes / self.scales[:, None]

    @property
    def is_at_points(self) -> bool:
        """Whether the accuracy is wanted only at some points."""
        return self._point_rows is not None

    @cached_property
    def size(self) -> float:
        """The largest relative difference at any kept time: at the points, or else at any node."""
        if self._point_rows is None:
            return largest(self.comm, np.abs(self._relative) * self._is_counted)
        # At single points, errors from different cells may cancel by luck.
        uncancelled = total(self.comm, self.goal_indicators) / len(self._point_rows)
        uncancelled *= UNCANCELLED if self.high.is_steady else UNCANCELLED_IN_TIME
        at_points = summed(self.comm, self._relative @ self._point_rows.T)
        return max(np.abs(at_points).max(), uncancelled)

    @property
    def where(self) -> str | None:
        """The place of the largest difference, in words for a message."""
        return worst_place(self.comm, self._largest_by_node(), self.spaces.nodes)

    @property
    def indicators(self) -> np.ndarray:
        """The goal-oriented indicators for an accuracy at points, and otherwise the local ones."""
        return self.goal_indicators if self.is_at_points else self.local_indicators

    @cached_property
    def local_indicators(self) -> np.ndarray:
        """For each cell, how much the difference varies within it: the error that arises there."""
        in_cells = self.spaces.in_cells
        by_time = [np.ptp(in_cells(change), axis=1) for change in self._relative]
        return np.max(by_time, axis=0) * in_cells(self._is_counted).min(axis=1)

    @cached_property
    def goal_indicators(self) -> np.ndarray:
        """For each cell, what it adds to the error at the points, or else at the worst node.

        That is the cell's residual, weighted by the adjoint solution. It takes one linear solve.
        """
        spaces, jacobian = self.spaces, self.high.jacobian()
        adjoint = jacobian.adjoint(self._goal_functional())
        hats = self.high.verified.inspection.hats
        indicators = np.zeros(len(self.local_indicators))
        for high, low in zip(self.high.samples, self._low.samples, strict=True):
            change = high.u.dat.data_ro - resampled(low.u, spaces.scalar)
            indicators += high.share * hats.around_cells(adjoint.weighted_residual(change), spaces)
        return indicators / self.scales[-1]

    def convergence_after(self, lowest: Run) -> Convergence:
        """How fast the runs converge, given a third run of a lower degree than both of these."""
        comm, spaces = self.comm, self.spaces
        earlier_changes = [
            resampled(better, spaces.scalar) - resampled(worse, spaces.scalar)
            for better, worse in zip(self._low.kept, lowest.kept, strict=True)
        ]
        first = np.array(earlier_changes) * (self._is_counted / self.scales[:, None])
        second = self._relative * self._is_counted

        # The worst cell is looked at alone, as smooth parts of u would hide a singular point.
        is_worst = self.indicators >= TIED * largest(comm, self.indicators)
        # These two arrays are indexed by kept time, cell, and node within the cell.
        first_there = np.array([spaces.in_cells(change)[is_worst] for change in first])
        second_there = np.array([spaces.in_cells(change)[is_worst] for change in second])
        first_variation = largest(comm, np.ptp(first_there, axis=2))
        second_variation = largest(comm, np.ptp(second_there, axis=2))

        extrapolation = slowest(
            Extrapolation.of_arrays(comm, first_there, second_there, first_there + second_there),
            Extrapolation.of_arrays(comm, first, second, first + second),
        )
        overall = largest(comm, np.abs(second)) / (largest(comm, np.abs(first)) or np.inf)
        return Convergence(second_variation / (first_variation or np.inf), extrapolation, overall)

    def _largest_by_node(self) -> np.ndarray:
        """At each node, the largest relative difference at any kept time."""
        return np.abs(self._relative).max(axis=0) * self._is_counted

    def _goal_functional(self) -> np.ndarray:
        """Weights on the nodes, which give the sum of U at the points, or U at the worst node."""
        if self._point_rows is not None:
            return self._point_rows.sum(axis=0)
        sizes = self._largest_by_node()
        is_worst = sizes == largest(self.comm, sizes)
        return is_worst / total(self.comm, is_worst)

    def _scales_of(self, values: np.ndarray) -> np.ndarray:
        """For each kept time, the range of U, or the largest |U| at the points."""
        on_the_way = (np.abs(sample.u.dat.data_ro) for sample in self.high.samples)
        overall = max(largest(self.comm, each) for each in [np.abs(values), *on_the_way]) or 1.0
        if self._point_rows is None:
            scales = np.array([extent(self.comm, u) for u in values])
        else:
            scales = np.abs(summed(self.comm, values @ self._point_rows.T)).max(axis=1)
        # A U that is constant, or zero at the points, is measured against its size anywhere.
        return np.where(scales > NEGLIGIBLE * overall, scales, overall)
