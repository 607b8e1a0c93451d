"""Many evenly spread points in each cell, at which to sample what lies between the nodes."""

import numpy as np

from fnlsolve.backend.parallel import total
from fnlsolve.mesh.lookup import Polynomials
from fnlsolve.mesh.spaces import Spaces

# The cells of all ranks share about this many points, by dimension.
POINTS = {1: 2**15, 2: 2**18, 3: 2**18}
# By dimension: planes parallel to its facets cut a simplex into pieces of these relative volumes,
# the Eulerian numbers.
PIECES = {1: [1], 2: [1, 1], 3: [1, 4, 1]}


class Lattice:
    """The centres of the small pieces of an even subdivision of some cells.

    Args:
        spaces: The spaces on the mesh.
        chosen: A mask of this rank's cells. By default, all. Fewer cells get more points each.

    Attributes:
        cells: The numbers of the chosen cells.
        points: The positions, indexed by (chosen cell, point, axis).
        shares: Each point's share of the volume of its cell.
    """

    def __init__(self, spaces: Spaces, chosen: np.ndarray | None = None) -> None:
        mesh, d, self._spaces = spaces.mesh, spaces.dimension, spaces
        self.cells = np.arange(mesh.cell_set.size) if chosen is None else np.flatnonzero(chosen)
        points_per_cell = POINTS[d] / max(total(spaces.comm, len(self.cells)), 1)
        n = max(int(points_per_cell ** (1 / d)), spaces.degree + 1)
        steps = np.indices([n] * d).reshape(d, -1).T
        if mesh.ufl_cell().is_simplex:
            kinds = [(steps[steps.sum(axis=1) <= n - k] + k / (d + 1)) / n for k in range(1, d + 1)]
            self._local = np.concatenate(kinds)
            weights = np.repeat(PIECES[d], [len(kind) for kind in kinds])
        else:
            self._local, weights = (steps + 0.5) / n, np.ones(len(steps))
        self.shares = weights / weights.sum()
        position, degree = [mesh.coordinates], mesh.coordinates.ufl_element().degree()
        self.points = self._evaluated(Polynomials(mesh, position, degree, whole=False))

    def of(self, values: np.ndarray) -> np.ndarray:
        """The function with these nodal values, indexed by (chosen cell, point)."""
        spaces, function = self._spaces, self._spaces.function_of(values)
        polynomials = Polynomials(spaces.mesh, [function], spaces.degree, whole=False)
        return self._evaluated(polynomials).squeeze(axis=-1)

    def hats(self) -> np.ndarray:
        """The hat functions of a cell's corners, indexed by (point, corner)."""
        mesh = self._spaces.mesh
        return Polynomials(mesh, [mesh.coordinates], 1, whole=False).basis(self._local)

    def _evaluated(self, polynomials: Polynomials) -> np.ndarray:
        return polynomials.basis(self._local) @ polynomials.values[self.cells]
