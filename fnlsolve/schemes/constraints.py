"""The conditions Φ(U, λ) = 0 that fix the unknown constants λ, and their derivatives.

A condition is an expression in the parameters, in λ, and in functionals of U, which are integrals
and values at points. Each functional is linearised by itself, and the chain rule combines them.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import Assembly, Input, interpolation
from fnlsolve.backend.parallel import largest, summed, total
from fnlsolve.equations.parameters import is_field
from fnlsolve.equations.unknowns import Functional
from fnlsolve.mesh.data.fields import data_values, values_anywhere
from fnlsolve.mesh.points import point_row
from fnlsolve.mesh.spaces import Spaces, vector_space
from fnlsolve.schemes.interface import State
from fnlsolve.symbolic.aliases import Parameters, Values
from fnlsolve.symbolic.arrays.numeric import evaluate, evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.variables import variables

# The conditions' response to the unknowns is mere rounding below this share of its terms.
SINGULAR = 1e-7
# The rows and the columns of that response are scaled in turn this many times.
EQUILIBRATIONS = 8


class Linearised(NamedTuple):
    """The conditions at one state, with a row of each field for each condition.

    For a single functional, each field is just one such row.

    Attributes:
        values: The values.
        by_u: The derivatives by this rank's nodal values of U.
        by_symbols: The derivatives by some symbols, usually the unknown constants.
        sensitivity: About what a smooth change in U of size 1 would do if nothing cancelled.
        sizes: The size of the terms, against which a value counts as small.
    """

    values: np.ndarray
    by_u: np.ndarray
    by_symbols: np.ndarray
    sensitivity: np.ndarray
    sizes: np.ndarray


class InverseResponse(NamedTuple):
    """The pseudo-inverse of the conditions' derivative along some directions.

    Attributes:
        matrix: It maps a change in the conditions to the multiples of the directions that make it.
        margin: The least singular value of that derivative, as a share of its terms.
    """

    matrix: np.ndarray
    margin: float


class _Integrand(NamedTuple):
    """A functional's integrand and its derivatives, as views of an array with a row for each."""

    value: np.ndarray
    by_p: np.ndarray
    by_u: np.ndarray
    by_p_and_u: np.ndarray
    by_symbols: np.ndarray

    @staticmethod
    def expressions(f: Functional, d: int, symbols: Sequence[sp.Symbol]) -> list[sp.Expr]:
        """The expression of each row."""
        _, p, u, _ = variables(d)
        return [f.integrand, *(derivative(f.integrand, s) for s in [*p, u, *symbols])]

    @classmethod
    def of(cls, rows: np.ndarray, d: int) -> "_Integrand":
        """Name the rows of values of ``expressions``."""
        return cls(rows[0], rows[1 : 1 + d], rows[1 + d], rows[1 : 2 + d], rows[2 + d :])


class Constraints:
    """The conditions of the unknown constants, on one mesh.

    Args:
        conditions: For each unknown constant, the expression that must vanish.
        spaces: The spaces of U.
        integrals: The integral of each basis function, if the caller knows them.
    """

    def __init__(
        self,
        conditions: Mapping[sp.Symbol, sp.Expr],
        spaces: Spaces,
        integrals: np.ndarray | None = None,
    ) -> None:
        self.unknowns, self._spaces = list(conditions), spaces
        if integrals is None:
            integrals = fd.assemble(
                fd.TestFunction(spaces.scalar) * spaces.quadrature.dx
            ).dat.data_ro
        self._integrals = integrals
        self._stand_ins = {
            f: sp.Dummy(real=True) for f in outermost(conditions.values(), Functional)
        }
        self._conditions = [substitute(c, self._stand_ins) for c in conditions.values()]
        self._point_rows: dict[object, np.ndarray] = {}

    def at(
        self, state: State, parameters: Parameters, symbols: Sequence[sp.Symbol] | None = None
    ) -> Linearised:
        """Evaluate and linearise the conditions.

        Args:
            state: The state.
            parameters: The values of the parameters, and of the unknown constants.
            symbols: The symbols to differentiate by. By default, the unknown constants.
        """
        symbols = self.unknowns if symbols is None else symbols
        parts = [self._functional(f, state, parameters, symbols) for f in self._stand_ins]
        values = {symbol: value for symbol, value in parameters.items() if not is_field(value)}
        values |= {s: part.values for s, part in zip(self._stand_ins.values(), parts, strict=True)}
        conditions, by_parts, by_symbols = self._partial_derivatives(values, symbols)

        def stacked(rows: list[np.ndarray], *shape: int) -> np.ndarray:
            return np.reshape(rows, (len(parts), *shape))

        sizes_of_parts = np.abs(by_parts) @ stacked([part.sizes for part in parts])
        sizes_of_symbols = np.abs(by_symbols) @ np.abs([values.get(s, 0.0) for s in symbols])
        through_parts = by_parts @ stacked([part.by_symbols for part in parts], len(symbols))
        return Linearised(
            values=conditions,
            by_u=by_parts @ stacked([part.by_u for part in parts], len(state.u)),
            by_symbols=by_symbols + through_parts,
            sensitivity=np.abs(by_parts) @ stacked([part.sensitivity for part in parts]),
            sizes=sizes_of_parts + sizes_of_symbols + np.abs(conditions),
        )

    def inverse_along(self, at: Linearised, directions: Sequence[State]) -> InverseResponse:
        """Invert the derivative of the conditions along the directions, as far as it is regular."""
        comm = self._spaces.comm
        by_constants = np.transpose([direction.constants for direction in directions])
        response = summed(comm, at.by_u @ np.transpose([direction.u for direction in directions]))
        response = response + at.by_symbols @ by_constants
        lengths = [largest(comm, np.abs(direction.u)) for direction in directions]
        terms = np.outer(at.sensitivity, lengths)
        terms += np.abs(at.by_symbols) @ np.abs(by_constants)
        if not np.isfinite(response.sum() + terms.sum()):
            return InverseResponse(np.zeros(response.T.shape), 0.0)
        # Each condition and each unknown has units of its own, so the matrix is equilibrated.
        rows, columns = np.ones((len(terms), 1)), np.ones(len(directions))
        for _ in range(EQUILIBRATIONS):
            rows /= _or_one((rows * terms * columns).sum(axis=1, keepdims=True))
            columns /= _or_one((rows * terms * columns).sum(axis=0))
        left, singular, right = np.linalg.svd(rows * response * columns, full_matrices=False)
        kept = singular > SINGULAR
        inverse = columns[:, None] * (right[kept].T / singular[kept]) @ left.T[kept] * rows.T
        return InverseResponse(inverse, float(singular.min()))

    def _partial_derivatives(
        self, values: Values, symbols: Sequence[sp.Symbol]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The conditions, their derivatives by the functionals, and those by the symbols."""
        by = [*self._stand_ins.values(), *symbols]
        exprs = [e for c in self._conditions for e in [c, *(derivative(c, s) for s in by)]]
        results = evaluate(exprs, values).reshape(len(self.unknowns), -1)
        conditions, by_parts, by_symbols = np.split(results, [1, 1 + len(self._stand_ins)], axis=1)
        return conditions.ravel(), by_parts, by_symbols

    def _functional(
        self, f: Functional, state: State, parameters: Parameters, symbols: Sequence[sp.Symbol]
    ) -> Linearised:
        """Evaluate and linearise one functional."""
        spaces, comm, rule = self._spaces, self._spaces.comm, self._spaces.quadrature
        d, size = spaces.dimension, largest(comm, np.abs(state.u))
        _, p, u, _ = variables(d)
        if f.integrand == u and not f.point:
            row, volume = self._integrals, np.array(total(comm, self._integrals))
            value = np.array(total(comm, row @ state.u))
            return Linearised(value, row, np.zeros(len(symbols)), volume, volume * size)

        exprs = _Integrand.expressions(f, d, symbols)
        if f.point:
            rows = {s: self._point_row(f.point, s) for s in [*p, u] if f.integrand.has(s)}
            values = values_anywhere(exprs, parameters, spaces.mesh)(np.array([f.point]))
            state_there = {s: total(comm, r @ state.u) for s, r in rows.items()}
            at_point = evaluate(exprs, values | state_there)[:, 0]
            sums, magnitudes = _Integrand.of(at_point, d), _Integrand.of(np.abs(at_point), d)
            slopes = dict(zip([*p, u], sums.by_p_and_u, strict=True))
            row = sum((slopes[s] * r for s, r in rows.items()), np.zeros(len(state.u)))
        else:
            values = data_values(exprs, parameters, rule.space, rule.points)
            inside = evaluate_together(comm, exprs, {**values, **self._sampled(state.u)})
            row = self._moments.vector(_Integrand.of(inside, d).by_p_and_u.T)
            sums = _Integrand.of(summed(comm, inside @ rule.weights), d)
            magnitudes = _Integrand.of(summed(comm, np.abs(inside) @ rule.weights), d)
        sensitivity = magnitudes.by_p.sum() / spaces.diameter + magnitudes.by_u
        sizes = magnitudes.value + sensitivity * size
        return Linearised(sums.value, row, sums.by_symbols, sensitivity, sizes)

    def _point_row(self, point: tuple[float, ...], symbol: sp.Symbol) -> np.ndarray:
        """The row that maps nodal values to u, or to a component of p, at the point."""
        if (point, symbol) not in self._point_rows:
            p = list(variables(len(point)).p)
            axis = p.index(symbol) if symbol in p else None
            self._point_rows[point, symbol] = point_row(self._spaces.scalar, point, axis)
        return self._point_rows[point, symbol]

    def _sampled(self, values: np.ndarray) -> Values:
        """The values of p and u at the quadrature points."""
        given, table, kernel = self._sampling
        given.hold(values)
        columns = table.written_by(kernel).T
        table.release()
        _, p, u, _ = variables(self._spaces.dimension)
        return dict(zip([*p, u], columns, strict=True))

    @cached_property
    def _sampling(self) -> tuple[Input, Input, Callable[[], object]]:
        spaces, given = self._spaces, Input(self._spaces.scalar)
        table = Input(vector_space(spaces.quadrature.space, spaces.dimension + 1))
        columns = fd.as_vector([*fd.grad(given.function), given.function])
        return given, table, interpolation(columns, table.function)

    @cached_property
    def _moments(self) -> Assembly[np.ndarray]:
        """Assembles (b, ∇Ψ) + (c, Ψ), from b and c at the quadrature points."""
        spaces, test = self._spaces, fd.TestFunction(self._spaces.scalar)
        given = Input(vector_space(spaces.quadrature.space, spaces.dimension + 1))
        form = fd.dot(given.function, fd.as_vector([*fd.grad(test), test])) * spaces.quadrature.dx
        return Assembly(form, given.hold)


def _or_one(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, 1)
