"""Estimates of ∇u and D²u at the nodes. They only suggest policies, and need not be monotone."""

from functools import cached_property

import numpy as np
import scipy.sparse

from fnlsolve.backend.parallel import Comm, summed
from fnlsolve.schemes.monotone.graph import Graph
from fnlsolve.schemes.monotone.kernels import loop_of
from fnlsolve.schemes.monotone.weights import Stencils
from fnlsolve.symbolic.variables import packed_identity

# A difference below this share of the largest |U| is rounding. It counts as zero, so that it
# cannot choose a direction.
ROUNDING = 1e-13
# A policy is the estimate if their Hessians differ by less than this share, apart from a shift.
SAME_HESSIAN = 1e-3


class QuadraticFit:
    """The linear map from U to p and M of the least-squares quadratic around each node."""

    def __init__(self, graph: Graph, comm: Comm) -> None:
        self._graph, self._comm, d = graph, comm, len(graph.widths)
        self._count = d * (d + 3) // 2

    def __call__(self, whole: np.ndarray) -> np.ndarray:
        """By (coefficient, own node): p, and then the stored entries of M, from U at all nodes."""
        # Without its level, U loses no digits in the differences.
        whole = whole[: self._graph.size] - whole[0]
        fitted = (self._matrix @ whole).reshape(-1, self._count).T
        return np.ascontiguousarray(fitted - self._row_sums * whole[self._graph.own])

    def without_noise(self, whole: np.ndarray) -> np.ndarray:
        """The same as a call, but with 0 for each coefficient that rounding errors explain."""
        fitted = self(whole)
        rounding = ROUNDING * np.abs(whole[: self._graph.size]).max()
        return fitted * (np.abs(fitted) > rounding * self.units)

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        """Apply the transposed map to an array of the shape that a call returns."""
        spread = summed(self._comm, self._matrix.T @ rows.T.ravel())
        return spread[self._graph.own] - (self._row_sums * rows).sum(axis=0)

    def as_matrices(self) -> list[scipy.sparse.csr_array]:
        """For each coefficient, this rank's rows of the matrix that gives it from U."""
        rows = self._matrix.tocsr()
        return [_less_centres(rows[k :: self._count], self._graph) for k in range(self._count)]

    @cached_property
    def units(self) -> np.ndarray:
        """By (coefficient, node), what an error of 1 in U does to the fit."""
        units = 1 / self._graph.spacing[self._graph.own].T
        rows, columns = np.triu_indices(len(units))
        return np.vstack([units, units[rows] * units[columns]])

    @cached_property
    def _row_sums(self) -> np.ndarray:
        return (self._matrix @ np.ones(self._graph.size)).reshape(-1, self._count).T.copy()

    @cached_property
    def _matrix(self) -> scipy.sparse.bsr_array:
        graph, loop = self._graph, loop_of("fit.c", len(self._graph.widths))
        ends = np.zeros(len(graph.own) + 1, dtype=np.int64)
        room = int(1.3 * np.diff(graph.first)[graph.own].sum())
        while True:
            targets, shares = np.empty(room, np.int32), np.empty((room, self._count, 1))
            loop(*graph.arrays, len(graph.own), graph.own, room, ends[1:], targets, shares)
            if ends[-1] <= room:
                break
            room = int(ends[-1])
        blocks = shares[: ends[-1]], targets[: ends[-1]], ends.astype(np.int32)
        return scipy.sparse.bsr_array(blocks, shape=(self._count * len(graph.own), graph.size))


class Differences:
    """The slopes and the fitted quadratics of one U. Each is computed when it is first read.

    The *estimates* at a node are the coefficients of its fit, and then its slopes forwards and
    backwards along each axis. ``offsets``, by (estimate, node), are added to them.

    Attributes:
        u: U at this rank's nodes.
        values: U at all nodes of the graph, and then the values of this rank's ghosts.
        size: The largest |U|.
    """

    def __init__(
        self,
        u: np.ndarray,
        values: np.ndarray,
        stencils: Stencils,
        fit: QuadraticFit,
        offsets: np.ndarray | None = None,
    ) -> None:
        self._offsets = offsets
        self.u, self.values, self.stencils, self._fit = u, values, stencils, fit
        self.size = float(np.abs(values[: stencils.graph.size]).max())

    @cached_property
    def fitted(self) -> np.ndarray:
        """By (coefficient, node): p and the stored entries of M."""
        fitted = self._fit.without_noise(self.values)
        return fitted if self._offsets is None else fitted + self._offsets[: len(fitted)]

    @cached_property
    def inside(self) -> np.ndarray:
        """By (axis, side, node), the slope forwards and backwards; 0 where that leaves the mesh."""
        slopes = np.empty((self.stencils.dimension, 2, len(self.u)))
        for axis, (forward, backward) in zip(slopes, self.stencils.along_axes, strict=True):
            axis[0], axis[1] = (
                forward.apply(self.values, self.u),
                -backward.apply(self.values, self.u),
            )
        slopes *= np.abs(slopes) > ROUNDING * self.size * self._fit.units[: len(slopes), None]
        if self._offsets is not None:
            slopes += self._offsets[-2 * len(slopes) :].reshape(slopes.shape)
        return slopes

    def following(self, policy: np.ndarray) -> np.ndarray:
        """A copy of a policy of order 2, moved by the offsets of the estimates nearest to it."""
        d = self.stencils.dimension
        if self._offsets is None or len(policy) == d:
            return policy.copy()
        moves = self._offsets[: len(policy)].copy()
        sided = self._offsets[len(policy) :].reshape(self.inside.shape)
        slopes = np.concatenate([self.fitted[:d, None], self.inside], axis=1)
        nearest = np.abs(slopes - policy[:d, None]).argmin(axis=1, keepdims=True)
        moves[:d] = np.take_along_axis(np.hstack([moves[:d, None], sided]), nearest, 1)[:, 0]
        # A Hessian that was kept from an earlier U beat the estimate, and does not follow it.
        identity = np.array(packed_identity(d))[:, None]
        gap, fitted = policy[d:] - self.fitted[d:], np.abs(self.fitted[d:]).max(axis=0)
        gap -= identity * (identity * gap).sum(axis=0) / d
        moves[d:] *= np.abs(gap).max(axis=0) <= SAME_HESSIAN * fitted
        return policy + moves

    def as_matrices(self, response: np.ndarray) -> list[scipy.sparse.csr_array]:
        """For each estimate, this rank's rows of its derivative by U.

        ``response`` is that of the ``Ghosts``.
        """
        graph, matrices = self.stencils.graph, self._fit.as_matrices()
        for sides in self.stencils.along_axes:
            for sign, (targets, weights, _) in zip((1, -1), sides, strict=True):
                is_ghost = targets >= graph.size
                rows = np.broadcast_to(np.arange(len(self.u)), targets.shape)
                places = rows.ravel(), np.where(is_ghost, graph.own, targets).ravel()
                shape = len(self.u), graph.size
                to_nodes = scipy.sparse.csr_array(((weights * ~is_ghost).ravel(), places), shape)
                at_ghosts = np.append(response, 0).take(targets - graph.size, mode="clip")
                lost = (weights * is_ghost * at_ghosts).ravel()
                to_ghosts = scipy.sparse.csr_array((lost, places), shape)
                matrices.append(sign * (_less_centres(to_nodes, graph) - to_ghosts))
        return matrices

    @cached_property
    def one_sided(self) -> np.ndarray:
        """The slopes of ``inside``, with the other side's in place of one that leaves the mesh."""
        slopes = self.inside.copy()
        axes, sides, nodes = self.stencils.leaving
        slopes[axes, sides, nodes] = slopes[axes, 1 - sides, nodes]
        return slopes

    def steepest(self, nodes: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """By (axis, node), a gradient along the link on which sign × U rises fastest."""
        graph = self.stencils.graph
        first, ends = graph.first[graph.own[nodes]], graph.first[graph.own[nodes] + 1]
        # A node with fewer links than another repeats its last.
        links = np.minimum(first + np.arange((ends - first).max())[:, None], ends - 1)
        rises, arms = self.values[graph.target[links]] - self.u[nodes], graph.offset[links]
        squares = (arms**2).sum(axis=2)
        best = (signs * rises / np.sqrt(squares)).argmax(axis=0), np.arange(len(nodes))
        return np.ascontiguousarray((rises / squares)[best] * arms[best].T)

    def central(self, order: int) -> np.ndarray:
        """By (coefficient, node), the best estimate of the derivatives up to this order."""
        if order == 2:
            return self.fitted
        return (
            (self.one_sided[:, 0] + self.one_sided[:, 1]) / 2
            if order
            else np.empty((0, len(self.u)))
        )


def _less_centres(weights: scipy.sparse.csr_array, graph: Graph) -> scipy.sparse.csr_array:
    """The matrix of Σⱼ wᵢⱼ (Uⱼ − Uᵢ), from that of the weights."""
    places = np.arange(len(graph.own)), graph.own
    return weights - scipy.sparse.csr_array((weights.sum(axis=1), places), weights.shape)
