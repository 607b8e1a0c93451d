"""Correct a moved mesh for what the continuous map cannot know.

Cells have straight sides, so even the exact map may tangle a coarse mesh, and the map knows nothing
of fixed parts or of corners. Damped Gauss–Newton steps on the cells' masses mend that. Each step
strains the cells as little as it can, keeps to the walls and turns no cell inside out.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from finat.quadrature import make_quadrature

from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.optimal_transport.walls import Walls
from fnlsolve.symbolic.aliases import Lookup

# A mesh whose equidistribution error is below this is left as it is.
GOOD_ENOUGH = 0.1
# The weight of a step's strain beside the cells' errors. With less, cells turn into slivers.
STIFFNESS = 0.5
# No step may shrink a cell, at any corner, to less than this share.
LEAST_SHARE = 0.3
# Settling ends when a step lowers the error by less than this share.
SLOW = 0.005
MOST_STEPS = 40
# The degree of the rule for a cell's mass, by dimension. A monitor can be far sharper than a cell.
DEGREES = {1: 30, 2: 14, 3: 6}


@dataclass(frozen=True, eq=False)
class Layout:
    """A displacement of the vertices that keeps to the walls."""

    displacement: np.ndarray
    freedom: np.ndarray
    # (cell, corner, axis)
    corners: np.ndarray
    # Each cell's size at each of its corners, as a multiple of what it was.
    growth: np.ndarray


class Settler:
    def __init__(
        self, mesh: WholeMesh, vertices: np.ndarray, walls: Walls, monitor: Lookup
    ) -> None:
        self._mesh, self._vertices, self._walls, self._monitor = mesh, vertices, walls, monitor
        d, shape = mesh.dimension, mesh.straight
        rule = make_quadrature(mesh.geometry.vertex_space.finat_element.cell, DEGREES[d])
        points = np.array(rule.point_set.points).reshape(-1, d)
        # Only a rule on intervals or simplices is stored flat.
        factors = [factor.weights for factor in getattr(rule, "factors", [rule])]
        self._weights = np.prod(np.meshgrid(*factors, indexing="ij"), axis=0).ravel()
        self._basis = shape.basis(points)
        # (point, corner, axis). On a simplex the slopes are the same at every point.
        self._slopes, self._corner_slopes = (
            np.stack([shape.basis(at[: 1 if mesh.is_simplex else None], a) for a in range(d)], -1)
            for at in (points, shape.lattice)
        )
        self._first_sizes = np.linalg.det(self._jacobians(mesh.corners, self._corner_slopes))
        self._shares = np.abs(self._first_sizes).mean(axis=1)

    def untangled(self, displacement: np.ndarray) -> Layout:
        """As much of the displacement as inverts no cell."""
        for share in (*np.linspace(1, 0.1, 10), 0.03):
            layout = self._layout(share * displacement)
            if layout.growth.min() > 0.01 * np.quantile(layout.growth, 0.05).clip(1e-6):
                return layout
        return self._layout(0 * displacement)

    def settled(self, layout: Layout) -> tuple[Layout, float]:
        """With its error: the deviation, over the mean, of a cell's mass per former volume."""
        masses = self._masses(layout)
        for _ in range(MOST_STEPS):
            if _error(masses) <= GOOD_ENOUGH:
                break
            step = self._step(layout, masses)
            for length in 0.5 ** np.arange(8):
                trial = self._layout(layout.displacement + length * step)
                if np.all(trial.growth > LEAST_SHARE * layout.growth):
                    new = self._masses(trial)
                    if _misfit(new) < _misfit(masses):
                        break
            else:
                break
            gain = 1 - _misfit(new) / _misfit(masses)
            layout, masses = trial, new
            if gain < SLOW:
                break
        return layout, _error(masses)

    def error(self, layout: Layout) -> float:
        return _error(self._masses(layout))

    def _layout(self, displacement: np.ndarray) -> Layout:
        displacement, freedom = self._walls.obeyed(displacement)
        corners = self._mesh.corners + displacement[self._vertices]
        sizes = np.linalg.det(self._jacobians(corners, self._corner_slopes))
        return Layout(displacement, freedom, corners, sizes / self._first_sizes)

    def _jacobians(self, corners: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return corners.transpose(0, 2, 1)[:, None] @ slopes

    def _measure(self, layout: Layout) -> np.ndarray:
        """(cell, point), per former volume."""
        sizes = np.abs(np.linalg.det(self._jacobians(layout.corners, self._slopes)))
        return sizes * self._weights / self._shares[:, None]

    def _masses(self, layout: Layout) -> np.ndarray:
        values = self._monitor(np.moveaxis(self._basis @ layout.corners, -1, 0))(-1)
        return (self._measure(layout) * values).sum(axis=1)

    def _step(self, layout: Layout, masses: np.ndarray) -> np.ndarray:
        (count, size, d), measure = layout.corners.shape, self._measure(layout)
        read = self._monitor(np.moveaxis(self._basis @ layout.corners, -1, 0))
        gradients = self._slopes @ np.linalg.inv(self._jacobians(layout.corners, self._slopes))
        held = measure * read(-1)
        held = held.sum(axis=1, keepdims=True) if self._mesh.is_simplex else held
        by_corner = np.einsum("nq,nqci->nci", held, gradients)
        by_corner += np.stack([(measure * read(axis)) @ self._basis for axis in range(d)], axis=-1)
        unknowns = self._vertices[:, :, None] * d + np.arange(d)
        where = np.repeat(np.arange(count), size * d), unknowns.ravel()
        logarithms = scipy.sparse.csr_array(((by_corner / masses[:, None, None]).ravel(), where))
        strains = self._corner_slopes @ np.linalg.inv(
            self._jacobians(layout.corners, self._corner_slopes)
        )
        local = np.einsum("nqci,nqki->nck", strains, strains) / strains.shape[1]
        pairs = (
            np.repeat(self._vertices, size, axis=1).ravel(),
            np.tile(self._vertices, size).ravel(),
        )
        stiffness = scipy.sparse.kron(
            scipy.sparse.csr_array((local.ravel(), pairs)), np.eye(d), "csr"
        )
        numbers = np.arange(len(layout.freedom) + 1)
        free = scipy.sparse.bsr_array((layout.freedom, numbers[:-1], numbers)).tocsr()
        matrix = logarithms.T @ logarithms + STIFFNESS * stiffness
        jacobi = free @ scipy.sparse.diags(1 / matrix.diagonal()) @ free
        errors = np.log(masses / masses.mean())
        step, _ = scipy.sparse.linalg.cg(
            free @ matrix @ free,
            -free @ (logarithms.T @ (errors - errors.mean())),
            M=jacobi,
            rtol=1e-3,
            maxiter=1000,
        )
        return (free @ step).reshape(-1, d)


def _error(masses: np.ndarray) -> float:
    return float(masses.std() / masses.mean())


def _misfit(masses: np.ndarray) -> float:
    return float(np.log(masses).std())
