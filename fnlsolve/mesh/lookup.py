"""Read a Function at any points, on one rank alone.

Firedrake's point evaluation is collective and takes long to set up for each new set of points. A
Function that is called on x + p is read at new points in every Newton step, so here each rank holds
its polynomials on all cells.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from fnlsolve.backend.assembly import UFLExpression
from fnlsolve.backend.parallel import gathered
from fnlsolve.errors import ProblemError, place
from fnlsolve.mesh.geometry import Facets, Geometry
from fnlsolve.mesh.spaces import on_lattice
from fnlsolve.symbolic.aliases import Lookup, Numbers

# A walk from cell to cell that takes more steps than this is going round in a circle.
LONGEST_WALK = 60
# A point that no walk reaches is looked for in this many of the nearest cells.
CANDIDATES = 12
# This many Newton steps invert the map of a cell that is not affine.
INVERSION_STEPS = 4


class Polynomials:
    """Expressions as polynomials on the reference cell, for the cells of all ranks or of this."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        expressions: list[UFLExpression],
        degree: int,
        whole: bool = True,
    ) -> None:
        is_simplex, d = mesh.ufl_cell().is_simplex, mesh.geometric_dimension
        powers = np.array(list(itertools.product(range(degree + 1), repeat=d)))
        self._powers = powers[powers.sum(axis=1) <= degree] if is_simplex else powers
        # The nodes on the reference cell, and the values there: (cell, node, expression).
        self.lattice, mine = on_lattice(mesh, expressions, degree)
        self.values = gathered(mesh.comm, mine) if whole else mine
        self._to_basis = np.linalg.inv(self._monomials(self.lattice, -1))

    def basis(self, local: np.ndarray, axis: int = -1) -> np.ndarray:
        """(point, node): the nodal basis, or its derivative along a reference axis."""
        return self._monomials(local, axis) @ self._to_basis

    def at(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """(point, expression)."""
        return np.einsum("nb,nbe->ne", self.basis(local), self.values[cells])

    def slopes(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """(point, expression, reference axis)."""
        values, axes = self.values[cells], range(local.shape[1])
        return np.stack([np.einsum("nb,nbe->ne", self.basis(local, a), values) for a in axes], -1)

    def _monomials(self, local: np.ndarray, axis: int) -> np.ndarray:
        result = np.ones((len(local), len(self._powers)))
        for index, (coordinate, powers) in enumerate(zip(local.T, self._powers.T, strict=True)):
            table = np.vander(coordinate - 0.4, powers.max() + 1, increasing=True)
            result *= powers * table[:, powers - 1] if index == axis else table[:, powers]
        return result


class WholeMesh:
    """The cells of all ranks, in the order of the ranks."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.geometry, self.dimension = Geometry(mesh), mesh.geometric_dimension
        position, degree = [mesh.coordinates], mesh.coordinates.ufl_element().degree()
        self.straight = Polynomials(mesh, position, 1)
        self.curved = Polynomials(mesh, position, degree) if degree > 1 else self.straight
        self.corners, self.is_simplex = self.straight.values, mesh.ufl_cell().is_simplex
        self.centres, points = self.corners.mean(axis=1), self.corners.reshape(-1, self.dimension)
        self.box = np.column_stack([points.min(axis=0), points.max(axis=0)])
        self.rounding = 1e-11 * np.abs(self.box).max()

    def cells_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point its cell, or a near one, and how far it lies outside that cell."""
        shares = (points - self.box[:, 0]) / np.ptp(self.box, axis=1)
        size = len(self._first_guesses)
        cells = self._first_guesses[tuple(np.clip(shares * size, 0, size - 1).astype(int).T)]
        cells, gaps = self._walk(cells, points)
        lost = np.flatnonzero(gaps > self.rounding)
        if len(lost):
            count = min(CANDIDATES, len(self.centres))
            near = self._tree.query(points[lost], [*range(1, count + 1)])[1]
            heights = self._heights(near.ravel(), np.repeat(points[lost], count, axis=0))
            best = heights.max(axis=1).reshape(near.shape).argmin(axis=1)
            again, less = self._walk(near[np.arange(len(lost)), best], points[lost])
            cells[lost] = np.where(less < gaps[lost], again, cells[lost])
            gaps[lost] = np.minimum(less, gaps[lost])
        return cells, gaps

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cells, reference points, and d(reference)/dx, which is zero for a point outside."""
        cells, _ = self.cells_at(points)
        is_affine = self.is_simplex and self.curved is self.straight
        local, inverse = np.full(points.shape, 1 / 3), self._inverse_jacobians[cells]
        for step in range(1 if is_affine else INVERSION_STEPS):
            if step:
                local = np.clip(local, -0.5, 1.5)
                slopes = self.curved.slopes(cells, local)
                # Far outside a curved cell its map may fold.
                is_sound = np.linalg.det(slopes @ self._inverse_jacobians[cells]) > 0.05
                inverse[is_sound] = np.linalg.inv(slopes[is_sound])
            local += np.einsum("nij,nj->ni", inverse, points - self.curved.at(cells, local))
        inside = np.clip(local, 0, 1)
        if self.is_simplex:
            inside /= np.maximum(inside.sum(axis=1, keepdims=True), 1)
        is_inside = np.abs(inside - local).max(axis=1) < 1e-9
        return cells, inside, inverse * is_inside[:, None, None]

    def require_near(self, points: np.ndarray, complaint: str) -> None:
        """A curved boundary passes a little outside the cells' corners, and that is allowed."""
        cells, gaps = self.cells_at(points)
        sizes = np.ptp(self.corners[cells], axis=1).max(axis=1)
        far = gaps > np.minimum(sizes / 2, 0.04 * np.ptp(self.box, axis=1).max())
        if far.any():
            raise ProblemError(f"{complaint}, as at {place(points[far][0])}.")

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """On a periodic mesh, the same points within the period."""
        low, widths = self.box[:, 0], np.ptp(self.box, axis=1)
        return np.where(self.periodic, low + (points - low) % widths, points)

    @property
    def spacing(self) -> float:
        """The side of the squares or cubes that would give as many cells."""
        return float(self._block_volumes.mean() ** (1 / self.dimension))

    @property
    def volume(self) -> float:
        """Exact if the cells are affine."""
        return self._block_volumes.sum() / (
            math.factorial(self.dimension) if self.is_simplex else 1
        )

    @property
    def finest_spacing(self) -> float:
        return float(self._block_volumes.min() ** (1 / self.dimension))

    @cached_property
    def _block_volumes(self) -> np.ndarray:
        return 1 / np.abs(np.linalg.det(self._inverse_jacobians))

    @cached_property
    def periodic(self) -> np.ndarray:
        """Whether each axis is so."""
        one, other = self.geometry.inner_facets()
        apart = np.abs(one.centres - other.centres) > np.ptp(self.box, axis=1) / 2
        return gathered(self.geometry.comm, apart.sum(axis=0)[None]).sum(axis=0) > 0

    @cached_property
    def _inverse_jacobians(self) -> np.ndarray:
        middle = np.full((len(self.centres), self.dimension), 1 / 3)
        return np.linalg.inv(self.curved.slopes(np.arange(len(middle)), middle))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.centres, balanced_tree=False)

    @cached_property
    def _first_guesses(self) -> np.ndarray:
        size = int(2 * len(self.centres) ** (1 / self.dimension)) // (1 + (self.dimension == 3)) + 1
        axes = [low + (high - low) * (np.arange(size) + 0.5) / size for low, high in self.box]
        return self._tree.query(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))[1]

    @cached_property
    def _facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By (cell, facet): the normal, the offset along it, and the cell beyond or −1."""
        sides, count = self.geometry.corners_of_facet, len(self.centres)
        cells, local = np.repeat(np.arange(count), len(sides)), np.tile(sides, (count, 1))
        facets = Facets(cells, local, self.corners[cells[:, None], local], self.centres[cells])
        tree, beyond = KDTree(facets.centres, balanced_tree=False), np.full(len(cells), -1)
        one, other = tree.query_pairs(self.rounding / 100, output_type="ndarray").T
        beyond[one], beyond[other] = cells[other], cells[one]
        offsets = np.einsum("ij,ij->i", facets.normals, facets.centres).reshape(count, -1)
        return facets.normals.reshape(count, len(sides), -1), offsets, beyond.reshape(count, -1)

    def _heights(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        normals, offsets, _ = self._facets
        return np.einsum("nfi,ni->nf", normals[cells], points) - offsets[cells]

    def _walk(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps, walking = np.zeros(len(cells)), np.arange(len(cells))
        for step in range(LONGEST_WALK + 1):
            heights = self._heights(cells[walking], points[walking])
            beyond = self._facets[2][cells[walking]]
            gaps[walking] = heights.max(axis=1)
            heights[beyond < 0] = 0
            rows, sides = np.arange(len(walking)), heights.argmax(axis=1)
            goes_on = heights[rows, sides] > self.rounding
            walking = walking[goes_on]
            if not len(walking) or step == LONGEST_WALK:
                break
            cells[walking] = beyond[rows, sides][goes_on]
        return cells, gaps


class WholeFunction:
    """A scalar or vector Function. Outside its mesh it takes a value from the boundary nearby."""

    def __init__(self, function: fd.Function, name: str) -> None:
        mesh = function.function_space().mesh()
        self.mesh = WholeMesh(mesh)
        self._polynomials = Polynomials(
            mesh, [function], max(function.ufl_element().embedded_superdegree, 1)
        )
        self._is_periodic = self.mesh.periodic.any()
        if not np.isfinite(self._polynomials.values).all():
            raise ProblemError(f"{name} has values that are not finite.")

    def read(self, points: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        """(point, component), and a function that gives (point, component, axis) of the slopes."""
        is_finite = np.isfinite(points).all(axis=1, keepdims=True)
        points = np.clip(np.where(is_finite, points, 0), -1e100, 1e100)
        cells, local, inverse = self.mesh.locate(
            self.mesh.wrapped(points) if self._is_periodic else points
        )
        values = np.where(is_finite, self._polynomials.at(cells, local), np.nan)
        return values, lambda: self._polynomials.slopes(cells, local) @ inverse


def function_lookup(function: fd.Function, name: str) -> Lookup:
    """It is kept with the Function, which must be a snapshot that nothing changes."""
    if "_fnlsolve_whole" not in vars(function):
        vars(function)["_fnlsolve_whole"] = WholeFunction(function, name)
    whole = vars(function)["_fnlsolve_whole"]

    def locate(coordinates: Sequence[Numbers] | np.ndarray) -> Callable[[int], np.ndarray]:
        arrays = np.broadcast_arrays(*coordinates)
        values, slopes = whole.read(np.stack(arrays, axis=-1).reshape(-1, len(arrays)))
        slopes = cache(slopes)
        return lambda axis: (values[:, 0] if axis < 0 else slopes()[:, 0, axis]).reshape(
            arrays[0].shape
        )

    return locate
