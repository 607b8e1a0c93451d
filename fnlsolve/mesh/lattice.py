"""Look between the nodes: many evenly spread points in each cell."""

import numpy as np

from fnlsolve.backend.parallel import total
from fnlsolve.mesh.lookup import Polynomials
from fnlsolve.mesh.spaces import Spaces

# The cells of all ranks share about this many points, by dimension.
POINTS = {1: 2**15, 2: 2**18, 3: 2**18}
# Planes parallel to its facets cut a simplex into pieces of these relative volumes (Euler).
PIECES = {1: [1], 2: [1, 1], 3: [1, 4, 1]}


class Lattice:
    """The centres of small pieces of the chosen cells. Arrays are (chosen cell, point)."""

    def __init__(self, spaces: Spaces, chosen: np.ndarray | None = None) -> None:
        mesh, d, self._spaces = spaces.mesh, spaces.dimension, spaces
        self.cells = np.arange(mesh.cell_set.size) if chosen is None else np.flatnonzero(chosen)
        share = POINTS[d] / max(total(spaces.comm, len(self.cells)), 1)
        n = max(int(share ** (1 / d)), spaces.degree + 1)
        steps = np.indices([n] * d).reshape(d, -1).T
        if mesh.ufl_cell().is_simplex:
            kinds = [(steps[steps.sum(axis=1) <= n - k] + k / (d + 1)) / n for k in range(1, d + 1)]
            self._local = np.concatenate(kinds)
            weights = np.repeat(PIECES[d], [len(kind) for kind in kinds])
        else:
            self._local, weights = (steps + 0.5) / n, np.ones(len(steps))
        # Each point's share of its cell.
        self.shares = weights / weights.sum()
        position, degree = [mesh.coordinates], mesh.coordinates.ufl_element().degree()
        self.points = self._evaluated(Polynomials(mesh, position, degree, whole=False))

    def of(self, values: np.ndarray) -> np.ndarray:
        """The function with these values at the nodes."""
        spaces = self._spaces
        polynomials = Polynomials(spaces.mesh, [spaces.function_of(values)], spaces.degree, False)
        return self._evaluated(polynomials)[..., 0]

    def hats(self) -> np.ndarray:
        """(point, corner): the functions of degree 1 on a cell."""
        mesh = self._spaces.mesh
        return Polynomials(mesh, [mesh.coordinates], 1, False).basis(self._local)

    def _evaluated(self, polynomials: Polynomials) -> np.ndarray:
        return polynomials.basis(self._local) @ polynomials.values[self.cells]
