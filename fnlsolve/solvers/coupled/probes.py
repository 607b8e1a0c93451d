"""An unknown at given points. Beyond the mesh it is extended by its Dirichlet formulas."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import scipy.sparse
import sympy as sp

from fnlsolve.backend.parallel import gathered
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.parameters import is_field, symbols_of
from fnlsolve.errors import ProblemError, brief, place
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.reading import Reader
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.variables import variables

Result = TypeVar("Result")


class Extension:
    """What one unknown is outside the mesh: the nearest part's Dirichlet formula, if it has one.

    Elsewhere it has the value at the nearest point. That includes the parts whose Dirichlet data
    are a Function or a Grid, or depend on the solution.

    Args:
        reader: Reads the unknown inside the mesh.
        boundary: The unknown's conditions.
        parameters: The parameters of its problem.
    """

    def __init__(self, reader: Reader, boundary: Boundary, parameters: Parameters) -> None:
        self.reader, self.formulas = reader, list[sp.Expr]()
        fields = [symbol for symbol, value in parameters.items() if is_field(value)]
        numbers = np.full(len(boundary.geometry.boundary.cells), -1)
        for part, condition in boundary.located:
            if isinstance(condition, Dirichlet) and not condition.expression.has(*fields):
                numbers[part.facets(boundary.geometry)] = len(self.formulas)
                self.formulas.append(condition.expression)
        # The last entry serves the points inside, whose facet is −1.
        self._formula_of_facet = np.append(gathered(boundary.spaces.comm, numbers), -1)

    @property
    def may_grow(self) -> bool:
        """Whether a formula depends on x."""
        return sp.Tuple(*self.formulas).has(*variables(self.reader.spaces.dimension).x)

    def outside(self, points: np.ndarray, parameters: Parameters) -> np.ndarray:
        """The formulas at the points beyond the mesh's bounding box, and 0 at the others."""
        (low, high), values = self.reader.mesh.box.T, np.zeros(len(points))
        if not self.may_grow:
            return values
        points = np.where(self.reader.mesh.periodic, np.clip(points, low, high), points)
        beyond = np.flatnonzero(
            ((points < low) | (points > high)).any(axis=1) & np.isfinite(points).all(axis=1)
        )
        is_one = np.ptp(self._formula_of_facet[:-1]) == 0
        facets = np.zeros(len(beyond), int) if is_one else self.reader.near_facets(points[beyond])
        numbers = self._formula_of_facet[facets]
        for number, formula in enumerate(self.formulas):
            own = beyond[numbers == number]
            values[own] = _formula_at(formula, points[own].T, parameters)[: len(own)]
        return values

    def probe(self, points: np.ndarray) -> "Probe":
        """Prepare to read the unknown at these points, again and again.

        Raises:
            ProblemError: A point is not finite.
        """
        if not np.isfinite(points).all():
            raise ProblemError("The point of a value_at is not finite everywhere.")
        inside, facets = self.reader.projected(points)
        numbers = self._formula_of_facet[facets]
        read = np.flatnonzero(numbers < 0)
        rows = self.reader.matrix(inside[read])
        counts = np.zeros(len(points) + 1, dtype=rows.indptr.dtype)
        counts[read + 1] = np.diff(rows.indptr)
        matrix = scipy.sparse.csr_array(
            (rows.data, rows.indices, np.cumsum(counts)), (len(points), rows.shape[1])
        )
        given = [
            _Given(formula, np.flatnonzero(numbers == number), points[numbers == number].T)
            for number, formula in enumerate(self.formulas)
            if (numbers == number).any()
        ]
        return Probe(matrix, given)


class _Given(NamedTuple):
    """A formula, the numbers of the points at which it holds, and their coordinates by axis."""

    formula: sp.Expr
    numbers: np.ndarray
    coordinates: np.ndarray


class Probe:
    """One unknown at fixed points.

    Attributes:
        matrix: Gives its values from those at the nodes. A point with a formula has an empty row.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, given: list[_Given]) -> None:
        self.matrix, self._given = matrix, given
        self._outside = Kept[np.ndarray]([each.formula for each in given])

    def values(self, whole: np.ndarray, parameters: Parameters) -> np.ndarray:
        """The values, from the unknown at all nodes and the parameters of its problem."""
        return self.matrix @ whole + self._outside(parameters, lambda: self._formulas(parameters))

    def _formulas(self, parameters: Parameters) -> np.ndarray:
        values = np.zeros(self.matrix.shape[0])
        for formula, rows, coordinates in self._given:
            values[rows] = _formula_at(formula, coordinates, parameters)
            if len(bad := coordinates.T[~np.isfinite(values[rows])]):
                raise ProblemError(
                    f"value_at reads u outside the mesh, at {place(bad[0])}, where the Dirichlet "
                    f"data {brief(formula)} are not finite."
                )
        return values


def _formula_at(formula: sp.Expr, coordinates: np.ndarray, parameters: Parameters) -> np.ndarray:
    numbers = {symbol: value for symbol, value in parameters.items() if not is_field(value)}
    position = dict(zip(variables(len(coordinates)).x, coordinates, strict=True))
    return evaluate([formula], numbers | position)[0]


class Kept(Generic[Result]):
    """Keeps a result for as long as the parameters in some expressions have the same values."""

    def __init__(self, exprs: Sequence[sp.Basic]) -> None:
        self._symbols = set().union(*map(symbols_of, exprs))
        self._values: list[object] | None = None

    def __call__(self, parameters: Parameters, compute: Callable[[], Result]) -> Result:
        """The kept result, or else a new one. Fields must be snapshots, which never change."""
        values = [value for symbol, value in parameters.items() if symbol in self._symbols]
        if self._values is None or not all(
            new is old or (isinstance(new, float) and isinstance(old, float) and new == old)
            for new, old in zip(values, self._values, strict=True)
        ):
            self._result, self._values = compute(), values
        return self._result
