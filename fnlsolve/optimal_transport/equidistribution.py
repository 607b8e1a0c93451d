"""Equidistribute a monitor over the cells of a mesh, by damped Gauss–Newton steps.

Cells have straight sides, so even the exact optimal map may tangle a coarse mesh, and that map
knows nothing of fixed parts or of corners. These steps mend that. They minimise the variance of the
logarithms of the cells' masses, where a cell's mass is the monitor's integral over it, divided by
its volume before the movement. Each step strains the cells as little as it can, is projected onto
the boundary constraints, and inverts no cell.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from finat.quadrature import make_quadrature

from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.optimal_transport.constraints import BoundaryConstraints
from fnlsolve.symbolic.aliases import Lookup

# The iteration ends when the equidistribution error is at most this.
GOOD_ENOUGH = 0.1
# The iteration ends when a step lowers the misfit by less than this share.
LEAST_GAIN = 0.005
# The iteration ends after this many steps.
MOST_STEPS = 40
# The weight of a step's strain beside the cells' errors. With less, cells turn into slivers.
STIFFNESS = 0.5
# No step may shrink a cell, at any corner, to less than this share.
LEAST_SHARE = 0.3
# The degree of the rule for a cell's mass, by dimension. A monitor can be far sharper than a cell.
DEGREES = {1: 30, 2: 14, 3: 6}


@dataclass(frozen=True, eq=False)
class Configuration:
    """The mesh after a displacement of its vertices that obeys the boundary constraints.

    Attributes:
        displacement: (vertex, axis).
        tangents: (vertex, axis, axis): the projections onto the directions that remain free.
        corners: (cell, corner, axis): the positions of each cell's vertices.
        growth: Each cell's Jacobian determinant at its corners, as a multiple of what it was. An
            inverted cell has a negative one.
    """

    displacement: np.ndarray
    tangents: np.ndarray
    corners: np.ndarray
    growth: np.ndarray


class Equidistributor:
    """Moves the vertices of a mesh until its cells have nearly equal masses. It uses one rank.

    Args:
        mesh: The mesh before any movement.
        vertices: (cell, corner): the numbers of each cell's vertices.
        constraints: Where the vertices may go.
        monitor: The density to equidistribute.
    """

    def __init__(
        self,
        mesh: WholeMesh,
        vertices: np.ndarray,
        constraints: BoundaryConstraints,
        monitor: Lookup,
    ) -> None:
        self._mesh, self._vertices = mesh, vertices
        self._constraints, self._monitor = constraints, monitor
        rule = make_quadrature(
            mesh.geometry.vertex_space.finat_element.cell, DEGREES[mesh.dimension]
        )
        points = np.array(rule.point_set.points).reshape(-1, mesh.dimension)
        # Only a rule on intervals or simplices is stored flat.
        factors = [factor.weights for factor in getattr(rule, "factors", [rule])]
        self._weights = np.prod(np.meshgrid(*factors, indexing="ij"), axis=0).ravel()
        self._basis = mesh.straight.basis(points)
        self._slopes = _basis_slopes(mesh, points)
        self._corner_slopes = _basis_slopes(mesh, mesh.straight.lattice)
        self._first_determinants = np.linalg.det(_jacobians(mesh.corners, self._corner_slopes))
        self._first_volumes = np.abs(self._first_determinants).mean(axis=1)

    def untangled(self, displacement: np.ndarray) -> Configuration:
        """The mesh after as large a share of the displacement as inverts or flattens no cell."""
        for share in (*np.linspace(1, 0.1, 10), 0.03):
            moved = self._displaced(share * displacement)
            if moved.growth.min() > 0.01 * np.quantile(moved.growth, 0.05).clip(1e-6):
                return moved
        return self._displaced(0 * displacement)

    def equidistributed(self, current: Configuration) -> tuple[Configuration, float]:
        """Iterate from an untangled mesh. Return the best one, and its equidistribution error."""
        masses = self._masses(current)
        for _ in range(MOST_STEPS):
            if _error(masses) <= GOOD_ENOUGH:
                break
            step = self._gauss_newton_step(current, masses)
            improved = self._line_search(current, masses, step)
            if improved is None:
                break
            misfit_before = _misfit(masses)
            current, masses = improved
            if 1 - _misfit(masses) / misfit_before < LEAST_GAIN:
                break
        return current, _error(masses)

    def error(self, current: Configuration) -> float:
        """The equidistribution error: the standard deviation of the masses, over their mean."""
        return _error(self._masses(current))

    def _line_search(
        self, current: Configuration, masses: np.ndarray, step: np.ndarray
    ) -> tuple[Configuration, np.ndarray] | None:
        """Halve the step until it crushes no cell and lowers the misfit. None if it never does."""
        for length in 0.5 ** np.arange(8):
            trial = self._displaced(current.displacement + length * step)
            if np.all(trial.growth > LEAST_SHARE * current.growth):
                trial_masses = self._masses(trial)
                if _misfit(trial_masses) < _misfit(masses):
                    return trial, trial_masses
        return None

    def _gauss_newton_step(self, current: Configuration, masses: np.ndarray) -> np.ndarray:
        """(vertex, axis): solve the normal equations, with the strain penalty, where it is free."""
        jacobian = self._jacobian_of_log_masses(current, masses)
        matrix = jacobian.T @ jacobian + STIFFNESS * self._stiffness(current)
        # A block diagonal matrix, with one block for each vertex.
        numbers = np.arange(len(current.tangents) + 1)
        free = scipy.sparse.bsr_array((current.tangents, numbers[:-1], numbers)).tocsr()
        preconditioner = free @ scipy.sparse.diags(1 / matrix.diagonal()) @ free
        residuals = np.log(masses / masses.mean())
        step, _ = scipy.sparse.linalg.cg(
            free @ matrix @ free,
            -free @ (jacobian.T @ (residuals - residuals.mean())),
            M=preconditioner,
            rtol=1e-3,
            maxiter=1000,
        )
        return (free @ step).reshape(-1, self._mesh.dimension)

    def _jacobian_of_log_masses(
        self, current: Configuration, masses: np.ndarray
    ) -> scipy.sparse.csr_array:
        """The derivative of each cell's log mass by each coordinate of each vertex."""
        (cells, corners, d), measure = current.corners.shape, self._measure(current)
        read = self._monitor(np.moveaxis(self._basis @ current.corners, -1, 0))
        # A mass changes with the cell's volume, and with the monitor where the cell has moved to.
        point_masses = measure * read(-1)
        if self._mesh.is_simplex:
            point_masses = point_masses.sum(axis=1, keepdims=True)
        gradients = _basis_gradients(current.corners, self._slopes)
        by_corner = np.einsum("nq,nqci->nci", point_masses, gradients)
        by_corner += np.stack([(measure * read(axis)) @ self._basis for axis in range(d)], axis=-1)
        rows = np.repeat(np.arange(cells), corners * d)
        columns = (self._vertices[:, :, None] * d + np.arange(d)).ravel()
        entries = (by_corner / masses[:, None, None]).ravel()
        return scipy.sparse.csr_array((entries, (rows, columns)))

    def _stiffness(self, current: Configuration) -> scipy.sparse.csr_array:
        """The matrix of Σ |∇ step|² over the cells, each of which has the same weight."""
        _, corners, d = current.corners.shape
        gradients = _basis_gradients(current.corners, self._corner_slopes)
        local = np.einsum("nqci,nqki->nck", gradients, gradients) / gradients.shape[1]
        rows = np.repeat(self._vertices, corners, axis=1).ravel()
        columns = np.tile(self._vertices, corners).ravel()
        scalar = scipy.sparse.csr_array((local.ravel(), (rows, columns)))
        return scipy.sparse.kron(scalar, np.eye(d), "csr")

    def _displaced(self, displacement: np.ndarray) -> Configuration:
        """The mesh after the nearest displacement that the constraints allow."""
        displacement, tangents = self._constraints.project(displacement)
        corners = self._mesh.corners + displacement[self._vertices]
        determinants = np.linalg.det(_jacobians(corners, self._corner_slopes))
        growth = determinants / self._first_determinants
        return Configuration(displacement, tangents, corners, growth)

    def _measure(self, current: Configuration) -> np.ndarray:
        """(cell, point): the quadrature weights, divided by the cell's volume before it moved."""
        determinants = np.abs(np.linalg.det(_jacobians(current.corners, self._slopes)))
        return determinants * self._weights / self._first_volumes[:, None]

    def _masses(self, current: Configuration) -> np.ndarray:
        values = self._monitor(np.moveaxis(self._basis @ current.corners, -1, 0))(-1)
        return (self._measure(current) * values).sum(axis=1)


def _basis_slopes(mesh: WholeMesh, points: np.ndarray) -> np.ndarray:
    """(point, corner, axis): the gradients of the vertices' basis functions on the reference cell.

    On a simplex they are constant, and only the first point is used.
    """
    if mesh.is_simplex:
        points = points[:1]
    return np.stack([mesh.straight.basis(points, axis) for axis in range(mesh.dimension)], -1)


def _jacobians(corners: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """(cell, point, axis, axis): the Jacobians of the maps from the reference cell."""
    return corners.transpose(0, 2, 1)[:, None] @ slopes


def _basis_gradients(corners: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """(cell, point, corner, axis): the gradients of the basis functions on the cells themselves."""
    return slopes @ np.linalg.inv(_jacobians(corners, slopes))


def _error(masses: np.ndarray) -> float:
    """The equidistribution error, which the user is told of."""
    return float(masses.std() / masses.mean())


def _misfit(masses: np.ndarray) -> float:
    """The quantity that the iteration minimises."""
    return float(np.log(masses).std())
