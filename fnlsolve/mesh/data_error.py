"""The error of a problem's data on a mesh, which the solutions of all degrees may share.

It needs no solve. So the mesh is refined until the data are resolved before any solve is spent.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import largest, norm, together, total
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.masses import PointMass, with_point_masses
from fnlsolve.equations.parameters import as_data, is_field
from fnlsolve.equations.places import Region
from fnlsolve.equations.problem import Problem, statement_of, with_replaced
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.data.fields import values_anywhere
from fnlsolve.mesh.data.oscillation import INSET, Datum, Integrals, Rule, gauss_rule, nodal_rule
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.measures.gradient_recovery import SMALLEST_CELL
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.mesh.refinement import is_refinable, refined
from fnlsolve.mesh.spaces import Spaces, bounding_box
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.rewriting import Hoister, outermost, scalar_expression, substitute
from fnlsolve.symbolic.special import switches_in
from fnlsolve.symbolic.variables import TIME, variables

# The cells with at least this share of the greatest miss are refined.
WORST = 0.25
# For the sake of the data a mesh may grow to twice its cells, and by so many more.
EXTRA_CELLS = 200
# A miss below this share of an integral is rounding.
ROUNDING = 1e-13
# The functions that narrow spikes are usually made of.
SPIKES = sp.exp, sp.sech, sp.tanh, sp.Pow


class DataError(NamedTuple):
    """The error of the data on one mesh.

    Attributes:
        size: What is missed of each datum's integral, as a share of how much that datum varies.
        by_cell: Each cell's part in that.
    """

    size: float
    by_cell: np.ndarray


class ProblemData:
    """The parts of a problem that depend on x, and not on u.

    Args:
        problem: The problem.
        span: The first and the last time of an evolution, or None.
        initial: The initial data of that evolution.
        only_formulas: Whether to leave out measured data, which are costly to read.
    """

    def __init__(
        self,
        problem: Problem,
        span: tuple[float, float] | None = None,
        initial: Coefficient = 0,
        only_formulas: bool = False,
    ) -> None:
        given, fields = as_data("initial", initial)
        self._initial = scalar_expression("initial", with_point_masses(given))
        self._problem = with_replaced(problem, {}, fields | ({TIME: span[1]} if span else {}))
        self._begin, self._only_formulas = {TIME: span[0]} if span else {}, only_formulas

    def error(self, mesh: fd.MeshGeometry, degrees: Sequence[int], is_nodal: bool) -> DataError:
        """The error on a mesh, for a scheme that reads the equation by a Gauss rule or at nodes.

        It is the largest of any of the degrees, since one rule may be right by luck.
        """
        return max((self._error(mesh, k, is_nodal) for k in degrees), key=lambda error: error.size)

    def _error(self, mesh: fd.MeshGeometry, degree: int, is_nodal: bool) -> DataError:
        comm, geometry = mesh.comm, Geometry(mesh)
        size, by_cell = 0.0, np.zeros(mesh.cell_set.size)
        for cells, (sizes, whole, missed, seen) in self._integrals(geometry, degree, is_nodal):
            # A datum that is constant here must not be measured by its rounding errors.
            missed = missed * (np.abs(missed) > ROUNDING * np.abs(whole))
            # Within a cell, a slope's mean distance from its mean is a quarter of its range.
            mean = total(comm, whole) / (total(comm, sizes) or 1.0)
            variation = total(
                comm, np.maximum(np.abs(whole - mean * sizes), seen / 4) + np.abs(missed)
            )
            shares = missed / (variation + ROUNDING * total(comm, np.abs(whole)) or 1.0)
            # Misses of both signs cancel, but not everywhere at once.
            size += max(abs(total(comm, shares)), norm(comm, shares))
            by_cell += np.bincount(cells, np.abs(shares), len(by_cell))
        for widths in self._widths_of_masses(geometry):
            size, by_cell = size + largest(comm, widths), by_cell + widths
        return DataError(size, by_cell)

    def resolved(
        self,
        mesh: fd.MeshGeometry,
        degrees: Sequence[int],
        is_nodal: bool,
        aim: float,
        is_allowed: Callable[[fd.MeshGeometry], bool],
    ) -> fd.MeshGeometry:
        """The mesh, refined until the error is at most the aim, or until it has grown too much."""
        comm, most_cells = mesh.comm, 2 * total(mesh.comm, mesh.cell_set.size) + EXTRA_CELLS
        smallest_cell = SMALLEST_CELL * np.abs(bounding_box(mesh)).max()
        while (error := self.error(mesh, degrees, is_nodal)).size > aim and is_refinable(mesh):
            corners = Geometry(mesh).corners[: mesh.cell_set.size]
            marked = error.by_cell >= WORST * largest(comm, error.by_cell)
            marked &= np.ptp(corners, axis=1).max(axis=1) > smallest_cell
            if not total(comm, marked):
                break
            finer = refined(mesh, marked)
            if total(comm, finer.cell_set.size) > most_cells or not is_allowed(finer):
                break
            mesh = finer
        return mesh

    def _integrals(
        self, geometry: Geometry, degree: int, is_nodal: bool
    ) -> Iterator[tuple[np.ndarray, Integrals]]:
        """For each datum, its integrals over some simplices, after the cell of each simplex."""
        mesh, d = geometry.mesh, geometry.dimension
        statement, (cells, simplices) = statement_of(self._problem), _as_simplices(geometry)

        def of(expr: sp.Expr, pieces: np.ndarray, rule: Rule, inset: float = INSET) -> Integrals:
            datum = Datum(expr, values_anywhere([expr], self._problem.parameters, mesh), d)
            return together(mesh.comm, lambda: datum.integrals(pieces, rule, inset))

        inside = nodal_rule(d, degree) if is_nodal else gauss_rule(d, 2 * degree + 2 - (d == 3))
        for expr in self._data_in(statement.residual):
            yield cells, of(expr, simplices, inside)
        for region in (place for place in statement.conditions if isinstance(place, Region)):
            indicator = sp.Piecewise((1, region.condition), (0, True))
            yield cells, of(indicator, simplices, gauss_rule(d, 2 * degree))
        # Initial data are smoothed even beside a jump that lies along a facet.
        for expr in self._data_in(substitute(self._initial, self._begin)):
            yield cells, of(expr, simplices, nodal_rule(d, degree), -INSET)
        if d == 1 or not any(self._data_in(c.expression) for c in statement.conditions.values()):
            return
        facets = geometry.boundary
        for part, condition in Boundary(self._problem, Spaces(mesh, degree), geometry).located:
            if isinstance(part, BoundaryPart):
                chosen, rule = part.facets(geometry), nodal_rule(d - 1, degree)
                if not (is_nodal or isinstance(condition, Dirichlet)):
                    rule = gauss_rule(d - 1, 2 * degree + 2 - (d == 3))
                for expr in self._data_in(condition.expression):
                    yield facets.cells[chosen], of(expr, facets.corners[chosen], rule)

    def _data_in(self, expr: sp.Expr) -> list[sp.Expr]:
        """The terms of the largest parts that are free of u, and an indicator of each switch in x.

        Polynomials are left out, since every rule integrates them well.
        """
        problem, (_, _, u, x) = self._problem, variables(self._problem.dimension)
        expr = substitute(expr, dict.fromkeys(_masses(expr), 0))
        known = {*x, *problem.parameters} - set(statement_of(problem).unknowns)
        unknown = expr.atoms(sp.Symbol) - known
        # A factor in t may vanish at the last time, so the parts that are free of t count too.
        at_the_end, at_all_times = Hoister(unknown), Hoister(unknown | {TIME})
        at_the_end(expr)
        rest, parts = at_all_times(expr), [*at_the_end.symbols, *at_all_times.symbols]
        hoisted = {symbol: part for part, symbol in at_all_times.symbols.items()}
        for switch in switches_in(rest, set(hoisted)):
            if switch.is_Relational and switch.free_symbols <= hoisted.keys():
                parts.append(sp.Piecewise((1, substitute(switch, hoisted)), (0, True)))
        # A spike may share its function with u, and is then read at some value of u.
        for node in sorted(expr.atoms(*SPIKES), key=sp.default_sort_key):
            if node.has(*x) and node.free_symbols & unknown == {u}:
                parts.append(substitute(node, {u: sp.S.Half}))
        varying = [*x, *(s for s, value in problem.parameters.items() if is_field(value))]
        terms = (term for part in parts for term in _terms(part, varying))
        return [term for term in dict.fromkeys(terms) if self._may_be_misread(term)]

    def _may_be_misread(self, part: sp.Expr) -> bool:
        parameters = self._problem.parameters
        if any(is_field(parameters.get(symbol)) for symbol in part.free_symbols):
            return not self._only_formulas
        return not part.is_polynomial(*variables(self._problem.dimension).x)

    def _widths_of_masses(self, geometry: Geometry) -> Iterator[np.ndarray]:
        """For each initial point mass, the squared relative size of the cells around it."""
        mesh, corners = geometry.mesh, geometry.corners[: geometry.mesh.cell_set.size]
        low, high, box = (
            corners.min(axis=1),
            corners.max(axis=1),
            np.ptp(bounding_box(mesh), axis=1),
        )
        for mass in _masses(substitute(self._initial, self._begin)):
            data_at = values_anywhere(mass.position, self._problem.parameters, mesh)
            (place,) = evaluate(mass.position, data_at(np.zeros((1, geometry.dimension)))).T
            is_near = (np.abs(place - (low + high) / 2) <= 1.5 * (high - low)).all(axis=1)
            yield is_near * ((high - low) / box).max(axis=1) ** 2


def _terms(expr: sp.Expr, varying: list[sp.Symbol]) -> Iterator[sp.Expr]:
    """Yield the terms of an expression, without constant factors, and those of its factors.

    A small term may decide the answer, so a large one beside it must not hide it.
    """
    for term in sp.Add.make_args(expr):
        factors = [factor for factor in sp.Mul.make_args(term) if factor.has(*varying)]
        if len(factors) > 1 or not any(factor.is_Add for factor in factors):
            yield sp.Mul(*factors)
        for factor in (factor for factor in factors if factor.is_Add):
            yield from _terms(factor, varying)


def _masses(expr: sp.Expr) -> list[PointMass]:
    return outermost([expr], PointMass)


def _as_simplices(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The cells as simplices, by (simplex, corner, axis), after the cell of each."""
    cells = np.arange(geometry.mesh.cell_set.size)
    corners = geometry.corners[cells]
    if geometry.mesh.ufl_cell().is_simplex:
        return cells, corners
    return np.tile(cells, 2), np.concatenate([corners[:, :3], corners[:, 1:]])
