"""The conditions Φ(U, λ) = 0 that fix the unknown constants λ, and their derivatives."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import Assembly, Input
from fnlsolve.backend.parallel import largest, summed, total
from fnlsolve.equations.parameters import is_field
from fnlsolve.equations.unknowns import Functional
from fnlsolve.mesh.data.fields import data_values, values_anywhere
from fnlsolve.mesh.points import point_row
from fnlsolve.mesh.spaces import vector_space
from fnlsolve.schemes.nvfem.forms.pointwise import StateSampler
from fnlsolve.schemes.nvfem.hessian import FiniteElementHessian
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate, evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.variables import variables

# Below this share of its terms, the conditions' response to the unknowns is only rounding.
SINGULAR = 1e-7


class Linearised(NamedTuple):
    """Each field has a row a condition, or for one functional just that row."""

    values: np.ndarray
    # This rank's columns.
    by_u: np.ndarray
    by_symbols: np.ndarray
    # About what a smooth change in U of size 1 would do if nothing cancelled.
    reach: np.ndarray
    # The size of the terms.
    sizes: np.ndarray


class Constraints:
    def __init__(
        self,
        conditions: Mapping[sp.Symbol, sp.Expr],
        hessian: FiniteElementHessian,
        sampler: StateSampler,
    ) -> None:
        self.unknowns, self._spaces = list(conditions), hessian.spaces
        self._hessian, self._sampler = hessian, sampler
        self._stand_ins = {
            f: sp.Dummy(real=True) for f in outermost(conditions.values(), Functional)
        }
        self._conditions = [substitute(c, self._stand_ins) for c in conditions.values()]
        self._point_rows: dict[object, np.ndarray] = {}

    def at(
        self, state: MixedState, parameters: Parameters, symbols: Sequence[sp.Symbol] | None = None
    ) -> Linearised:
        """The symbols are by default the unknowns, whose values are among the parameters."""
        symbols, count = self.unknowns if symbols is None else symbols, len(self.unknowns)
        parts = [self._functional(f, state, parameters, symbols) for f in self._stand_ins]
        values = {symbol: value for symbol, value in parameters.items() if not is_field(value)}
        values |= {s: part.values for s, part in zip(self._stand_ins.values(), parts, strict=True)}
        by = [*self._stand_ins.values(), *symbols]
        exprs = [e for c in self._conditions for e in [c, *(derivative(c, s) for s in by)]]
        own, chain, direct = np.split(
            evaluate(exprs, values).reshape(count, -1), [1, 1 + len(parts)], 1
        )

        def through(field: str, *shape: int, factors: np.ndarray = chain) -> np.ndarray:
            return factors @ np.reshape([getattr(p, field) for p in parts], (len(parts), *shape))

        given = np.abs([values.get(symbol, 0.0) for symbol in symbols])
        return Linearised(
            own[:, 0],
            through("by_u", len(state.u)),
            direct + through("by_symbols", len(symbols)),
            through("reach", factors=np.abs(chain)),
            through("sizes", factors=np.abs(chain)) + np.abs(direct) @ given + np.abs(own[:, 0]),
        )

    def inverse_along(
        self, at: Linearised, directions: Sequence[MixedState]
    ) -> tuple[np.ndarray, float]:
        """The pseudo-inverse of Φ's response to the directions, and how far from singular it is."""
        comm = self._spaces.comm
        by_constants = np.transpose([direction.constants for direction in directions])
        response = summed(comm, at.by_u @ np.transpose([direction.u for direction in directions]))
        response = response + at.by_symbols @ by_constants
        terms = np.outer(at.reach, [largest(comm, np.abs(direction.u)) for direction in directions])
        terms += np.abs(at.by_symbols) @ np.abs(by_constants)
        if not np.isfinite(response.sum() + terms.sum()):
            return np.zeros(response.T.shape), 0.0
        # Each condition and each unknown has units of its own.
        rows, columns = np.ones((len(terms), 1)), np.ones(len(directions))
        for _ in range(8):
            rows /= _or_one((rows * terms * columns).sum(axis=1, keepdims=True))
            columns /= _or_one((rows * terms * columns).sum(axis=0))
        left, strengths, right = np.linalg.svd(rows * response * columns, full_matrices=False)
        kept = strengths > SINGULAR
        inverse = columns[:, None] * (right[kept].T / strengths[kept]) @ left.T[kept] * rows.T
        return inverse, float(strengths.min())

    def _functional(
        self, f: Functional, state: MixedState, parameters: Parameters, symbols: Sequence[sp.Symbol]
    ) -> Linearised:
        spaces, comm, rule = self._spaces, self._spaces.comm, self._spaces.quadrature
        (_, p, u, _), size = variables(spaces.dimension), largest(comm, np.abs(state.u))
        if f.integrand == u and not f.point:
            row, volume = self._hessian.node_volumes, np.array(self._hessian.volume)
            value = np.array(total(comm, row @ state.u))
            return Linearised(value, row, np.zeros(len(symbols)), volume, volume * size)
        exprs = [f.integrand, *(derivative(f.integrand, s) for s in [*p, u, *symbols])]
        if f.point:
            rows = {s: self._point_row(f.point, s) for s in [*p, u] if f.integrand.has(s)}
            values = values_anywhere(exprs, parameters, spaces.mesh)(np.array([f.point]))
            table = evaluate(exprs, values | {s: total(comm, r @ state.u) for s, r in rows.items()})
            slopes = dict(zip([*p, u], table[1:, 0], strict=False))
            row = sum((slopes[s] * r for s, r in rows.items()), np.zeros(len(state.u)))
            sums, magnitudes = table[:, 0], np.abs(table[:, 0])
        else:
            values = data_values(exprs, parameters, rule.space, rule.points)
            table = evaluate_together(comm, exprs, values | self._sampler(state.u, state.hessian))
            row = self._moments.vector(table[1 : 2 + len(p)].T)
            sums, magnitudes = (summed(comm, t @ rule.weights) for t in (table, np.abs(table)))
        reach = magnitudes[1 : 1 + len(p)].sum() / spaces.diameter + magnitudes[1 + len(p)]
        return Linearised(sums[0], row, sums[2 + len(p) :], reach, magnitudes[0] + reach * size)

    def _point_row(self, point: tuple[float, ...], symbol: sp.Symbol) -> np.ndarray:
        if (point, symbol) not in self._point_rows:
            p = list(variables(len(point)).p)
            axis = p.index(symbol) if symbol in p else None
            self._point_rows[point, symbol] = point_row(self._spaces.scalar, point, axis)
        return self._point_rows[point, symbol]

    @cached_property
    def _moments(self) -> Assembly[np.ndarray]:
        spaces, test = self._spaces, fd.TestFunction(self._spaces.scalar)
        given = Input(vector_space(spaces.quadrature.space, spaces.dimension + 1))
        form = fd.dot(given.function, fd.as_vector([*fd.grad(test), test])) * spaces.quadrature.dx
        return Assembly(form, given.hold)


def _or_one(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, 1)
