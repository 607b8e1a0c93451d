"""Read a Function at any points, on one rank alone.

Firedrake's point evaluation is collective and takes long to set up for each new set of points. A
Function that is called on x + p is read at new points in every Newton step, so here each rank holds
its polynomials on all cells.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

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
# In place of the axis of a derivative, this asks for the value itself.
VALUE = -1


class Location(NamedTuple):
    """Where points lie in a mesh. A point outside is moved to the boundary of a cell nearby.

    Attributes:
        cells: The cell of each point.
        local: Its coordinates in the reference cell.
        inverse_jacobians: The derivative of those by x, which is 0 for a point outside.
    """

    cells: np.ndarray
    local: np.ndarray
    inverse_jacobians: np.ndarray


class _FacetPlanes(NamedTuple):
    """By (cell, facet): the plane normal · x = offset, and the cell beyond it or −1 for none."""

    normals: np.ndarray
    offsets: np.ndarray
    neighbours: np.ndarray


class Polynomials:
    """UFL expressions as one polynomial for each cell, in the coordinates of the reference cell.

    Args:
        mesh: The mesh.
        expressions: What to interpolate. Each component of a vector counts as an expression.
        degree: The degree of the polynomials.
        whole: Whether to hold the cells of all ranks, and not only this rank's.

    Attributes:
        lattice: The interpolation nodes in the reference cell.
        values: The values there, indexed by (cell, node, expression).
    """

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
        self.lattice, mine = on_lattice(mesh, expressions, degree)
        self.values = gathered(mesh.comm, mine) if whole else mine
        self._to_basis = np.linalg.inv(self._monomials(self.lattice, VALUE))

    def basis(self, local: np.ndarray, axis: int = VALUE) -> np.ndarray:
        """The nodal basis, or its derivative along a reference axis, indexed by (point, node)."""
        return self._monomials(local, axis) @ self._to_basis

    def at(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The values at reference points of the given cells, indexed by (point, expression)."""
        return np.einsum("nb,nbe->ne", self.basis(local), self.values[cells])

    def slopes(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The derivatives at reference points, indexed by (point, expression, reference axis)."""
        values, axes = self.values[cells], range(local.shape[1])
        return np.stack([np.einsum("nb,nbe->ne", self.basis(local, a), values) for a in axes], -1)

    def _monomials(self, local: np.ndarray, axis: int) -> np.ndarray:
        """The monomials about a point inside the cell, or their derivatives along an axis."""
        result = np.ones((len(local), len(self._powers)))
        for index, (coordinate, powers) in enumerate(zip(local.T, self._powers.T, strict=True)):
            table = np.vander(coordinate - 0.4, powers.max() + 1, increasing=True)
            result *= powers * table[:, powers - 1] if index == axis else table[:, powers]
        return result


class WholeMesh:
    """The cells of all ranks, in the order of the ranks. Any rank can locate points in it alone.

    Attributes:
        straight: The map from the reference cell, with curved cells taken as straight.
        curved: The true map. It is the same object as ``straight`` if no cell is curved.
        corners: The positions of the corners, indexed by (cell, corner, axis).
        centres: The centre of each cell.
        box: The bounding box, with a row (low, high) for each axis.
        rounding: A distance below which positions count as equal.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.geometry, self.dimension = Geometry(mesh), mesh.geometric_dimension
        position, degree = [mesh.coordinates], mesh.coordinates.ufl_element().degree()
        self.straight = Polynomials(mesh, position, 1)
        self.curved = Polynomials(mesh, position, degree) if degree > 1 else self.straight
        self.corners, self.is_simplex = self.straight.values, mesh.ufl_cell().is_simplex
        self.centres = self.corners.mean(axis=1)
        points = self.corners.reshape(-1, self.dimension)
        self.box = np.column_stack([points.min(axis=0), points.max(axis=0)])
        self.rounding = 1e-11 * np.abs(self.box).max()

    def cells_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point its cell, or a near one, and how far it lies outside that cell.

        Each point is reached by a walk from cell to cell, which starts at a guess from a grid.
        """
        low, high = self.box.T
        size = len(self._first_guesses)
        in_grid = np.clip((points - low) / (high - low) * size, 0, size - 1).astype(int)
        cells, gaps = self._walk(self._first_guesses[tuple(in_grid.T)], points)
        lost = np.flatnonzero(gaps > self.rounding)
        if len(lost):
            # The boundary may have stopped the walk. Restart from the best of the nearest cells.
            count = min(CANDIDATES, len(self.centres))
            _, near = self._tree.query(points[lost], [*range(1, count + 1)])
            heights = self._heights(near.ravel(), np.repeat(points[lost], count, axis=0))
            best = heights.max(axis=1).reshape(near.shape).argmin(axis=1)
            new_cells, new_gaps = self._walk(near[np.arange(len(lost)), best], points[lost])
            cells[lost] = np.where(new_gaps < gaps[lost], new_cells, cells[lost])
            gaps[lost] = np.minimum(new_gaps, gaps[lost])
        return cells, gaps

    def locate(self, points: np.ndarray) -> Location:
        """Find each point's cell, and invert that cell's map by Newton's method."""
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
        return Location(cells, inside, inverse * is_inside[:, None, None])

    def require_near(self, points: np.ndarray, complaint: str) -> None:
        """Raise a ProblemError that begins with the complaint if a point is far outside the mesh.

        A curved boundary passes a little outside the straight cells, and that much is allowed.
        """
        cells, gaps = self.cells_at(points)
        sizes = np.ptp(self.corners[cells], axis=1).max(axis=1)
        far = gaps > np.minimum(sizes / 2, 0.04 * np.ptp(self.box, axis=1).max())
        if far.any():
            raise ProblemError(f"{complaint}, as at {place(points[far][0])}.")

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """The points, moved by whole periods into the mesh along each of its periodic axes."""
        low, high = self.box.T
        return np.where(self.periodic, low + (points - low) % (high - low), points)

    @property
    def spacing(self) -> float:
        """The side of a square or cube with the mean volume of those that the cells' edges span."""
        return float(self._block_volumes.mean() ** (1 / self.dimension))

    @property
    def volume(self) -> float:
        """The volume of the mesh. It is exact if the cells are affine."""
        cells_per_block = math.factorial(self.dimension) if self.is_simplex else 1
        return self._block_volumes.sum() / cells_per_block

    @property
    def finest_spacing(self) -> float:
        """The side of a square or cube with the least volume that a cell's edges span."""
        return float(self._block_volumes.min() ** (1 / self.dimension))

    @cached_property
    def _block_volumes(self) -> np.ndarray:
        """For each cell, the volume of the parallelepiped that its edges span."""
        return 1 / np.abs(np.linalg.det(self._inverse_jacobians))

    @cached_property
    def periodic(self) -> np.ndarray:
        """For each axis, whether the mesh is periodic along it."""
        return self.geometry.periodic_axes(self.box)

    @cached_property
    def _inverse_jacobians(self) -> np.ndarray:
        middle = np.full((len(self.centres), self.dimension), 1 / 3)
        return np.linalg.inv(self.curved.slopes(np.arange(len(middle)), middle))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.centres, balanced_tree=False)

    @cached_property
    def _first_guesses(self) -> np.ndarray:
        """For each box of a regular grid over the mesh, the cell whose centre is nearest."""
        coarsening = 2 if self.dimension == 3 else 1
        size = int(2 * len(self.centres) ** (1 / self.dimension)) // coarsening + 1
        axes = [low + (high - low) * (np.arange(size) + 0.5) / size for low, high in self.box]
        _, cells = self._tree.query(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        return cells

    @cached_property
    def _planes(self) -> _FacetPlanes:
        sides, count = self.geometry.corners_of_facet, len(self.centres)
        cells, local = np.repeat(np.arange(count), len(sides)), np.tile(sides, (count, 1))
        facets = Facets(cells, local, self.corners[cells[:, None], local], self.centres[cells])
        tree, beyond = KDTree(facets.centres, balanced_tree=False), np.full(len(cells), -1)
        one, other = tree.query_pairs(self.rounding / 100, output_type="ndarray").T
        beyond[one], beyond[other] = cells[other], cells[one]
        offsets = np.einsum("ij,ij->i", facets.normals, facets.centres).reshape(count, -1)
        normals = facets.normals.reshape(count, len(sides), -1)
        return _FacetPlanes(normals, offsets, beyond.reshape(count, -1))

    def _heights(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """By (point, facet): how far each point lies beyond each facet of its cell."""
        planes = self._planes
        return np.einsum("nfi,ni->nf", planes.normals[cells], points) - planes.offsets[cells]

    def _walk(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step across the inner facet that each point lies furthest beyond, until there is none.

        Returns:
            The last cell of each walk, and how far its point lies outside that cell.
        """
        gaps, walking = np.zeros(len(cells)), np.arange(len(cells))
        for step in range(LONGEST_WALK + 1):
            heights = self._heights(cells[walking], points[walking])
            beyond = self._planes.neighbours[cells[walking]]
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
    """A scalar or vector Function that any rank can read at any points.

    Outside its mesh it takes a value from the boundary nearby. The name is for error messages.

    Raises:
        ProblemError: The Function has values that are not finite.
    """

    def __init__(self, function: fd.Function, name: str) -> None:
        mesh = function.function_space().mesh()
        self.mesh = WholeMesh(mesh)
        degree = max(function.ufl_element().embedded_superdegree, 1)
        self._polynomials = Polynomials(mesh, [function], degree)
        self._is_periodic = self.mesh.periodic.any()
        if not np.isfinite(self._polynomials.values).all():
            raise ProblemError(f"{name} has values that are not finite.")

    def read(self, points: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        """Evaluate the Function at points. At a point that is not finite its value is NaN.

        Returns:
            The values, indexed by (point, component), and a function that computes their
            derivatives, indexed by (point, component, axis).
        """
        is_finite = np.isfinite(points).all(axis=1, keepdims=True)
        points = np.clip(np.where(is_finite, points, 0), -1e100, 1e100)
        if self._is_periodic:
            points = self.mesh.wrapped(points)
        cells, local, inverse = self.mesh.locate(points)
        values = np.where(is_finite, self._polynomials.at(cells, local), np.nan)
        return values, lambda: self._polynomials.slopes(cells, local) @ inverse


def function_lookup(function: fd.Function, name: str) -> Lookup:
    """A scalar Function as a ``Lookup``, which expressions can call at any position.

    Its polynomials are kept with the Function, which must be a snapshot that nothing changes.
    """
    if "_fnlsolve_whole" not in vars(function):
        vars(function)["_fnlsolve_whole"] = WholeFunction(function, name)
    whole = vars(function)["_fnlsolve_whole"]

    def locate(coordinates: Sequence[Numbers] | np.ndarray) -> Callable[[int], np.ndarray]:
        arrays = np.broadcast_arrays(*coordinates)
        values, compute_slopes = whole.read(np.stack(arrays, axis=-1).reshape(-1, len(arrays)))
        slopes = cache(compute_slopes)

        def value_or_slope(axis: int) -> np.ndarray:
            flat = values[:, 0] if axis == VALUE else slopes()[:, 0, axis]
            return flat.reshape(arrays[0].shape)

        return value_or_slope

    return locate
