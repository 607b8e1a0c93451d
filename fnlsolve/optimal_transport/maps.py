"""The gradient map of a convex potential at any points, and its inverse."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import gathered
from fnlsolve.equations.grids.bodies import ConvexBody, Highest
from fnlsolve.mesh.lookup import WholeFunction
from fnlsolve.mesh.spaces import node_positions
from fnlsolve.solvers.results.solution import Solution

# The inverse starts at the best node, so a few damped Newton steps reach rounding errors.
INVERSION_STEPS = 12

# It takes and gives a row a point.
Mapping = Callable[[np.ndarray], np.ndarray]


class GradientMap:
    """Once built, it works on each rank alone. ``has_mass`` marks this rank's nodes of u."""

    def __init__(
        self, u: fd.Function, gradient: fd.Function, onto: ConvexBody, has_mass: np.ndarray
    ) -> None:
        self._gradient, self._onto = WholeFunction(gradient, "The map"), onto
        self._nodes = gathered(u.comm, node_positions(u.function_space())[has_mass])
        self._values = gathered(u.comm, u.dat.data_ro[has_mass])

    def forward(self, points: np.ndarray) -> np.ndarray:
        return self._onto.clamped(self._gradient.read(points)[0])

    def backward(self, points: np.ndarray) -> np.ndarray:
        """The y that maximises x · y − u(y). It jumps where the density leaves a gap."""
        start = self._nodes[
            self._highest((points - self._onto.box.mean(axis=1)) / self._onto.diameter)
        ]
        cells, _ = self._gradient.mesh.cells_at(start)
        reach = np.ptp(self._gradient.mesh.corners[cells], axis=1).max(axis=1, keepdims=True) / 2
        best, least = start.copy(), np.full(len(points), np.inf)
        trial, steps = start.copy(), np.zeros(start.shape)
        active = np.arange(len(points))
        for _ in range(INVERSION_STEPS):
            values, slopes = self._gradient.read(trial[active])
            misses = points[active] - values
            sizes = np.linalg.norm(misses, axis=1)
            better = sizes < least[active]
            rows = active[better]
            best[rows], least[rows] = trial[rows], sizes[better]
            steps[active] /= 2
            steps[rows] = _newton_steps(slopes()[better], misses[better], self._stretch)
            trial = start + np.clip(best + steps - start, -2 * reach, 2 * reach)
            active = active[least[active] > 1e-11 * self._onto.diameter]
        return best

    @cached_property
    def _stretch(self) -> float:
        return self._onto.diameter / float(np.linalg.norm(np.ptp(self._nodes, axis=0)))

    @cached_property
    def _highest(self) -> Highest:
        """The search is fastest where the map is near the identity, so both sides are scaled."""
        centre, diameter = self._onto.box.mean(axis=1), self._onto.diameter
        size = diameter / self._stretch
        offsets = self._nodes - self._nodes.mean(axis=0)
        return Highest(offsets / size, (self._values - offsets @ centre) / (size * diameter))


def _newton_steps(slopes: np.ndarray, misses: np.ndarray, typical: float) -> np.ndarray:
    # Outside the mesh the slopes are zero.
    matrices = np.where(
        slopes.any(axis=(1, 2), keepdims=True), slopes, typical * np.eye(misses.shape[1])
    )
    return np.einsum("nij,nj->ni", np.linalg.pinv(matrices), misses)


def continued(solution: Solution, points: np.ndarray) -> np.ndarray:
    """U at any points. Just outside its mesh it goes on along its tangent planes."""
    u = WholeFunction(solution.u, "The potential")
    cells, local, _ = u.mesh.locate(points)
    nearest = u.mesh.curved.at(cells, local)
    values, slopes = u.read(nearest)
    return values[:, 0] + np.einsum("ij,ij->i", slopes()[:, 0], points - nearest)
