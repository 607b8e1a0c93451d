"""The gradient map of a convex potential at any points, and its inverse."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import gathered
from fnlsolve.equations.grids.bodies import ConvexBody, HighestAffine
from fnlsolve.mesh.lookup import WholeFunction
from fnlsolve.mesh.spaces import node_positions
from fnlsolve.solvers.results.solution import Solution

# The inverse starts at the best node, so a few damped Newton steps reach rounding errors.
INVERSION_STEPS = 12

# A map between points. Its argument and its result have a row for each point.
Mapping = Callable[[np.ndarray], np.ndarray]


class GradientMap:
    """The map ∇u and its inverse. All ranks must build it, and each can then use it alone.

    Args:
        u: The convex potential.
        gradient: Its gradient, as a continuous Function.
        onto: The convex set that the gradient maps onto.
        has_mass: Whether the density is positive at each of this rank's nodes of u.
    """

    def __init__(
        self, u: fd.Function, gradient: fd.Function, onto: ConvexBody, has_mass: np.ndarray
    ) -> None:
        self._gradient, self._onto = WholeFunction(gradient, "The map"), onto
        self._nodes = gathered(u.comm, node_positions(u.function_space())[has_mass])
        self._values = gathered(u.comm, u.dat.data_ro[has_mass])

    def forward(self, points: np.ndarray) -> np.ndarray:
        """∇u at the points, each moved into the target set if it lies outside."""
        values, _ = self._gradient.read(points)
        return self._onto.clamped(values)

    def backward(self, points: np.ndarray) -> np.ndarray:
        """For each point x, the y that maximises x · y − u(y). It jumps at gaps in the density.

        The best node is found first. Damped Newton steps then solve ∇u(y) = x within a cell of it.
        """
        centre, diameter = self._onto.box.mean(axis=1), self._onto.diameter
        start = self._nodes[self._best_node((points - centre) / diameter)]
        cells, _ = self._gradient.mesh.cells_at(start)
        reach = np.ptp(self._gradient.mesh.corners[cells], axis=1).max(axis=1, keepdims=True)
        best, least_norms = start.copy(), np.full(len(points), np.inf)
        trial, steps = start.copy(), np.zeros(start.shape)
        active = np.arange(len(points))
        for _ in range(INVERSION_STEPS):
            values, slopes = self._gradient.read(trial[active])
            residuals = points[active] - values
            norms = np.linalg.norm(residuals, axis=1)
            is_better = norms < least_norms[active]
            improved = active[is_better]
            best[improved], least_norms[improved] = trial[improved], norms[is_better]
            # A point that improved takes a new step, and any other tries half of its last one.
            steps[active] /= 2
            steps[improved] = _newton_steps(
                slopes()[is_better], residuals[is_better], self._stretch
            )
            trial = start + np.clip(best + steps - start, -reach, reach)
            active = active[least_norms[active] > 1e-11 * diameter]
        return best

    @cached_property
    def _stretch(self) -> float:
        """The typical factor by which the map stretches lengths."""
        return self._onto.diameter / float(np.linalg.norm(np.ptp(self._nodes, axis=0)))

    @cached_property
    def _best_node(self) -> HighestAffine:
        """The search for the node y that maximises x · y − u(y), given x in the target's units.

        That search is fastest where the map is near the identity, so both sides are scaled.
        """
        centre, diameter = self._onto.box.mean(axis=1), self._onto.diameter
        size = diameter / self._stretch
        offsets = self._nodes - self._nodes.mean(axis=0)
        return HighestAffine(offsets / size, (self._values - offsets @ centre) / (size * diameter))


def _newton_steps(slopes: np.ndarray, residuals: np.ndarray, typical: float) -> np.ndarray:
    """Solve slopes · step = residual at each point. Outside the mesh a typical slope is used."""
    is_inside = slopes.any(axis=(1, 2), keepdims=True)
    matrices = np.where(is_inside, slopes, typical * np.eye(residuals.shape[1]))
    return np.einsum("nij,nj->ni", np.linalg.pinv(matrices), residuals)


def extended_values(solution: Solution, points: np.ndarray) -> np.ndarray:
    """U at any points. Just outside its mesh, U is extended along its tangent planes."""
    u = WholeFunction(solution.u, "The potential")
    cells, local, _ = u.mesh.locate(points)
    nearest = u.mesh.curved.at(cells, local)
    values, slopes = u.read(nearest)
    return values[:, 0] + np.einsum("ij,ij->i", slopes()[:, 0], points - nearest)
