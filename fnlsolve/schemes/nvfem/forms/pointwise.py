"""The operator G and its derivatives at the quadrature points.

One kernel evaluates them all, once an iterate. Every form then reads the stored values, so the
forms are the same for all equations and stay cheap however costly F is.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import Input, frozen, interpolation
from fnlsolve.backend.parallel import everywhere
from fnlsolve.equations.parameters import fingerprint
from fnlsolve.equations.structure.equation import Equation
from fnlsolve.mesh.data.fields import lookup_of
from fnlsolve.mesh.data.values import at_quadrature_points, require_finite
from fnlsolve.mesh.spaces import Spaces, vector_space
from fnlsolve.schemes.nvfem.forms import shift
from fnlsolve.schemes.nvfem.state import Data, MixedState
from fnlsolve.schemes.nvfem.table import Table, TableInput
from fnlsolve.symbolic.aliases import Coefficient, Numbers, Parameters, Values
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.arrays.optimiser import MEMORY, POINT_NUMBERS, Peaks
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.rewriting import tabulated_nodes
from fnlsolve.symbolic.translation import to_ufl
from fnlsolve.symbolic.variables import pack, packed_identity, state_symbols, variables


class _Tabulation(NamedTuple):
    """A table, and the state and the data that gave it."""

    state: MixedState
    data: Data
    table: Table


class _Datum(NamedTuple):
    """A datum at the quadrature points, and the fingerprint of the parameters that gave it."""

    fingerprint: object
    values: np.ndarray


class StateSampler:
    """Gives M, p and u at the quadrature points, from U and H at the nodes."""

    def __init__(self, spaces: Spaces) -> None:
        self._space = spaces.quadrature.space
        self._u, self._hessian = Input(spaces.scalar), Input(spaces.symmetric)
        unknown = [*self._hessian.function, *fd.grad(self._u.function), self._u.function]
        self.as_ufl = dict(zip(state_symbols(spaces.dimension), unknown, strict=True))

    def hold(self, u: np.ndarray, hessian: np.ndarray) -> None:
        """Give the expressions in ``as_ufl`` their values."""
        self._u.hold(u)
        self._hessian.hold(hessian)

    def __call__(self, u: np.ndarray, hessian: np.ndarray) -> dict[sp.Basic, Numbers]:
        """The values at the quadrature points of each symbol in M, p and u."""
        self.hold(u, hessian)
        table, kernel = self._sampling
        columns = table.written_by(kernel).T
        table.release()
        return dict(zip(self.as_ufl, columns, strict=True))

    @cached_property
    def _sampling(self) -> tuple[Input, Callable[[], object]]:
        table = Input(vector_space(self._space, len(self.as_ufl)))
        return table, interpolation(fd.as_vector(list(self.as_ufl.values())), table.function)


class PointwiseOperator:
    """Evaluates the equation's expressions at the quadrature points.

    Attributes:
        equation: The equation.
        spaces: The spaces.
        table: The Function through which forms read a Table.
        sampler: Gives the state at the quadrature points.
    """

    def __init__(self, equation: Equation, spaces: Spaces) -> None:
        self.equation, self.spaces = equation, spaces
        self.table = TableInput(equation, spaces)
        layout, Q = self.table.layout, spaces.quadrature.space
        value = self.of(equation.attained()) - (shift.OFFSET if equation.needs_shift else 0)
        second_order, lower_order, by_unknowns = (
            list(map(self.of, slopes))
            for slopes in (equation.second_order, equation.lower_order, equation.by_unknowns)
        )
        outputs = layout.in_order(value, second_order, lower_order, by_unknowns)

        self._last: _Tabulation | None = None
        self._roots: shift.Roots | None = None
        self._known: dict[sp.Symbol, _Datum] = {}
        # Where the optimiser over the controls left off, and from where it starts next.
        self._peaks: dict[object, Peaks] = {}
        self.sampler = StateSampler(spaces)
        self._unknowns = {symbol: fd.Constant(0.0) for symbol in equation.unknowns}
        self._data = {symbol: Input(Q) for symbol in equation.data}
        self._tabulated = {node: Input(Q) for node in tabulated_nodes(outputs)}
        self._shift = {symbol: Input(Q) for symbol in shift.INPUTS if equation.needs_shift}
        given = self._data | self._tabulated | self._shift
        mapping = self.sampler.as_ufl | self._unknowns
        mapping |= {key: each.function for key, each in given.items()}
        self._viscosity = Input(vector_space(spaces.cells, spaces.dimension))
        self._inviscid = frozen(np.zeros_like(spaces.node_spacing)) if equation.has_drift else None
        if equation.has_drift:
            # The artificial viscosity adds Σ νᵢ Mᵢᵢ to G.
            nu = sp.symbols(f"nu:{spaces.dimension}", cls=sp.Dummy)
            outputs = layout.in_order(
                value + variables(spaces.dimension).M.diagonal().dot(nu),
                [a + added for a, added in zip(second_order, pack(sp.diag(*nu)), strict=True)],
                lower_order,
                by_unknowns,
            )
            mapping |= dict(zip(nu, self._viscosity.function, strict=True))
        self._kernel = interpolation(to_ufl(sp.Matrix(outputs), mapping), self.table.function)

    def of(self, slope: sp.Expr) -> sp.Expr:
        """A derivative of the equation's operator, as that of the G which is solved."""
        return shift.shifted(slope, self.spaces.dimension) if self.equation.needs_shift else slope

    def data_for(self, parameters: Parameters) -> Values:
        """The ``interior`` of Data. Only data whose parameters have changed are evaluated anew.

        Raises:
            ProblemError: A datum that the equation needs everywhere is not finite.
        """
        data, spaces = self.equation.data, self.spaces
        marks = {symbol: fingerprint([expr], parameters) for symbol, expr in data.items()}
        stale = [s for s in data if s not in self._known or self._known[s].fingerprint != marks[s]]
        rows = at_quadrature_points([data[symbol] for symbol in stale], parameters, spaces)
        for symbol, row in zip(stale, rows, strict=True):
            if symbol in self.equation.required_data:
                require_finite(
                    "The data are", data[symbol], row, spaces.quadrature.points, spaces.comm
                )
            self._known[symbol] = _Datum(marks[symbol], frozen(row))
        slots = [symbol for symbol in parameters if isinstance(symbol, Slot)]
        lookups = {slot: lookup_of(slot, parameters[slot], spaces.mesh) for slot in slots}
        return {**{symbol: self._known[symbol].values for symbol in data}, **lookups}

    def tabulate(self, state: MixedState, data: Data) -> Table:
        """Evaluate G and its derivatives at a state."""
        # A start is looked at several times, so the last table is kept.
        last = self._last
        is_same = last is not None and last.data is data and last.state.equals(state)
        if not everywhere(self.spaces.comm, is_same) or last is None:
            self._last = last = None  # The old table is large, so it goes first.
            self._last = last = _Tabulation(state, data, self._tabulated_anew(state, data))
        return last.table

    def _tabulated_anew(self, state: MixedState, data: Data) -> Table:
        if targets := self._tabulated | self._shift:
            # NumPy evaluates what UFL cannot express, and the kernel reads the results.
            nodes, numbers = list(targets), np.arange(len(self.spaces.quadrature.weights))
            values = self.inputs(nodes, state, data) | {
                MEMORY: lambda: self._peaks,
                POINT_NUMBERS: numbers,
            }
            rows = evaluate_together(self.spaces.comm, nodes, values)
            for target, row in zip(targets.values(), rows, strict=True):
                target.hold(frozen(row))
        for symbol, target in self._data.items():
            target.hold(data.interior[symbol])
        self.sampler.hold(state.u, state.hessian)
        if self._inviscid is not None:
            self._viscosity.hold(self._inviscid if data.viscosity is None else data.viscosity)
        for symbol, value in data.values_of(self._unknowns, state).items():
            self._unknowns[symbol].assign(value)
        table = Table(self.table.written_by(self._kernel), self.table.layout)
        with np.errstate(all="ignore"):
            defined = everywhere(self.spaces.comm, np.isfinite(table.array.sum()))
        return table if defined else self._with_stand_in_slopes(table)

    def tabulate_poisson(self, source: Numbers) -> Table:
        """The table of the operator Δu − source, with its term in H left out of the value."""
        layout = self.table.layout
        table = Table(np.zeros((len(self.spaces.quadrature.weights), layout.width)), layout)
        table.value[:] = -source
        table.second_order[:] = packed_identity(self.spaces.dimension)
        return table.freeze()

    def inputs(
        self, exprs: Sequence[sp.Expr], state: MixedState, data: Data
    ) -> dict[sp.Basic, Coefficient]:
        """The values at the quadrature points of what the equation's expressions depend on."""
        # The weights are there to give even a constant expression a value at every point.
        values: dict[sp.Basic, Coefficient] = {"weights": self.spaces.quadrature.weights}
        values |= data.values_of(self.equation.unknowns, state)
        values |= data.interior
        if any(expr.has(*state_symbols(self.spaces.dimension), *shift.INPUTS) for expr in exprs):
            values |= self.sampler(state.u, state.hessian)
        if not any(expr.has(*shift.INPUTS) for expr in exprs):
            return values
        with np.errstate(all="ignore"):
            self._roots = shift.roots_at(self.spaces.comm, self.equation, values, self._roots)
        return values | self._roots.inputs

    def evaluate(self, exprs: Sequence[sp.Expr], state: MixedState, data: Data) -> np.ndarray:
        """The values of expressions at a state, by expression and quadrature point."""
        return evaluate_together(self.spaces.comm, exprs, self.inputs(exprs, state, data))

    def at_isotropic(
        self, exprs: Sequence[sp.Expr], state: MixedState, data: Data, multiples: Iterable[float]
    ) -> Iterator[np.ndarray]:
        """The values of expressions with M = tI and the state's p and u, for each multiple t."""
        d, values = self.spaces.dimension, self.inputs(exprs, state, data)
        entries = list(zip(pack(variables(d).M), packed_identity(d), strict=True))
        for t in multiples:
            yield evaluate_together(
                self.spaces.comm, exprs, values | {m: t * i for m, i in entries}
            )

    def _with_stand_in_slopes(self, table: Table) -> Table:
        """A copy with a multiple of the Laplacian's derivatives where those of G are undefined.

        The derivatives only steer Newton's method, so any elliptic stand-in will do.
        """
        table = table.copy()
        undefined = ~np.isfinite(table.derivatives).all(axis=1)
        first_entries = table.second_order[~undefined, 0]
        size = np.median(first_entries) if len(first_entries) else 1.0
        identity = np.array(packed_identity(self.spaces.dimension))
        table.derivatives[undefined] = 0
        table.second_order[undefined] = (size or 1.0) * identity
        return table.freeze()
