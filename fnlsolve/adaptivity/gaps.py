"""The error of a run, from runs of other degrees on its mesh, and the cells that cause it."""

from functools import cached_property

import numpy as np

from fnlsolve.adaptivity.runs import Run
from fnlsolve.backend.parallel import extent, gathered, largest, norm, summed, total, worst_place
from fnlsolve.mesh.points import point_row
from fnlsolve.mesh.spaces import resampled
from fnlsolve.solvers.estimation import NEAR_A_JUMP, remainder


class Gap:
    """The step from one run to a better one. Arrays have a value at each node of the better."""

    def __init__(self, low: Run, high: Run, points: np.ndarray | None) -> None:
        self.high, self.spaces, self._low = high, high.found.inspection.spaces, low
        self.comm, V = self.spaces.comm, self.spaces.scalar
        self.rows = None
        if points is not None:
            self.rows = np.array([point_row(V, tuple(point), None) for point in points])
        # No continuous U is near u beside a jump in the boundary data.
        jumps = high.found.inspection.candidate.jumps
        self._counts = jumps.are_beyond(self.spaces.nodes, NEAR_A_JUMP * self.spaces.diameter)
        values = np.array([u.dat.data_ro for u in high.kept])
        steps = values - [resampled(u, V) for u in low.kept]
        # (kept time, node), as shares of the size that the accuracy refers to.
        self.sizes = self._sizes(values)
        self.steps = steps / self.sizes[:, None]

    @cached_property
    def size(self) -> float:
        if self.rows is None:
            return largest(self.comm, np.abs(self.steps) * self._counts)
        # At single points, errors from different cells may cancel by luck.
        sources = total(self.comm, self.sources) / 2 / len(self.rows)
        return max(np.abs(summed(self.comm, self.steps @ self.rows.T)).max(), sources)

    @cached_property
    def ripples(self) -> np.ndarray:
        """For each cell, how much the step varies within it: the error that arises there."""
        by_time = [np.ptp(self.spaces.in_cells(step), axis=1) for step in self.steps]
        return np.max(by_time, axis=0) * self.spaces.in_cells(self._counts).min(axis=1)

    @cached_property
    def sources(self) -> np.ndarray:
        """For each cell, what it adds to the error at the points, or else at the worst node.

        That is its residual, weighted by the adjoint solution, after Becker and Rannacher.
        """
        spaces, jacobian = self.spaces, self.high.jacobian()
        if self.rows is None:
            sizes = np.abs(self.steps).max(axis=0) * self._counts
            goal = 1.0 * (sizes == largest(self.comm, sizes))
            goal /= total(self.comm, goal)
        else:
            goal = self.rows.sum(axis=0)
        adjoint = jacobian.adjoint(goal)
        hats, result = self.high.found.inspection.hats, np.zeros(len(self.ripples))
        for (share, high), (_, low) in zip(self.high.samples, self._low.samples, strict=True):
            step = high.dat.data_ro - resampled(low, spaces.scalar)
            terms = adjoint.weighted_residual(step)
            result += share * hats.around_cells(terms, spaces)
        return result / self.sizes[-1]

    def rate_after(self, earlier: Run) -> tuple[float, float]:
        """This step over the one before it, and all later steps as a multiple of this one.

        The rate is that in the worst cell, as smooth parts of u would hide a singular point.
        """
        pairs = zip(self._low.kept, earlier.kept, strict=True)
        V, mask = self.spaces.scalar, self._counts / self.sizes[:, None]
        first = np.array([resampled(a, V) - resampled(b, V) for a, b in pairs]) * mask
        second, blame = (
            self.steps * self._counts,
            self.ripples if self.rows is None else self.sources,
        )
        worst = blame >= 0.999 * largest(self.comm, blame)
        near = [
            np.array([self.spaces.in_cells(u)[worst] for u in step]) for step in (first, second)
        ]
        before, after = (largest(self.comm, np.ptp(step, axis=2)) for step in near)
        rests = [
            remainder(*(norm(self.comm, s) for s in (a, b, a + b)))
            for a, b in (near, (first, second))
        ]
        return after / (before or np.inf), max(rests)

    def roughest_corner(self, cells: np.ndarray) -> np.ndarray | None:
        """The vertex at which these cells have their greatest Hessian, if that is at one."""
        spaces, geometry = self.spaces, self.high.found.inspection.geometry
        nodes = spaces.scalar.cell_node_map().values[cells].ravel()
        nodes = nodes[nodes < spaces.owned]
        sizes = np.abs(spaces.stored_entries(self.high.found.hessian.dat.data_ro[nodes])).sum(
            axis=1
        )
        peak = gathered(self.comm, spaces.nodes[nodes])[gathered(self.comm, sizes).argmax()]
        corners = gathered(self.comm, geometry.corners[: len(cells)][cells]).reshape(-1, len(peak))
        distances = np.linalg.norm(corners - peak, axis=1)
        return corners[distances.argmin()] if distances.min() < distances.max() / 4 else None

    @property
    def where(self) -> str | None:
        return worst_place(
            self.comm, np.abs(self.steps).max(axis=0) * self._counts, self.spaces.nodes
        )

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        """A U that is constant, or zero at the points, is measured against its size anywhere."""
        overall = largest(self.comm, np.abs(values)) or 1.0
        if self.rows is None:
            sizes = np.array([extent(self.comm, u) for u in values])
        else:
            sizes = np.abs(summed(self.comm, values @ self.rows.T)).max(axis=1)
        return np.where(sizes > 1e-10 * overall, sizes, overall)
