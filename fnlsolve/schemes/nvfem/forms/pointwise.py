"""The operator G and its derivatives at the quadrature points.

One kernel evaluates them all, once an iterate. Every form then reads the stored values, so the
forms are the same for all equations and stay cheap however costly F is.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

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
from fnlsolve.schemes.nvfem.state import Data, MixedState
from fnlsolve.symbolic.aliases import Coefficient, Numbers, Parameters, Values
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.arrays.optimiser import MEMORY, POINT_NUMBERS, Peaks
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.rewriting import tabulated_nodes
from fnlsolve.symbolic.translation import to_ufl
from fnlsolve.symbolic.variables import pack, packed_identity, state_symbols, variables


class Table(Input):
    """Carries the table of an Evaluation into forms, and names its columns."""

    def __init__(self, equation: Equation, spaces: Spaces) -> None:
        lower = (spaces.dimension + 1) * equation.has_lower_order
        self.width = 1 + spaces.entries + lower + len(equation.unknowns)
        super().__init__(vector_space(spaces.quadrature.space, self.width))
        columns = [self.function[k] for k in range(self.width)]
        self.value, self.second_order = columns[0], columns[1 : 1 + spaces.entries]
        self.lower_order = columns[1 + spaces.entries :][:lower]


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
    def __init__(self, equation: Equation, spaces: Spaces) -> None:
        self.equation, self.spaces = equation, spaces
        self.table = Table(equation, spaces)
        outputs = [equation.attained(), *equation.second_order]
        outputs += equation.lower_order if equation.has_lower_order else []
        outputs += equation.by_unknowns

        Q = spaces.quadrature.space
        self._last: tuple[MixedState, Data, np.ndarray] | None = None
        # Each datum, with the fingerprint of the parameters that gave it.
        self._known: dict[sp.Symbol, tuple[object, np.ndarray]] = {}
        # Where the optimiser left off, from which its next climbs start.
        self._peaks: dict[object, Peaks] = {}
        self.sampler = StateSampler(spaces)
        self._unknowns = {symbol: fd.Constant(0.0) for symbol in equation.unknowns}
        self._data = {symbol: Input(Q) for symbol in equation.data}
        self._tabulated = {node: Input(Q) for node in tabulated_nodes(outputs)}
        mapping = self.sampler.as_ufl | self._unknowns
        mapping |= {key: given.function for key, given in (self._data | self._tabulated).items()}
        self._viscosity = Input(vector_space(spaces.cells, spaces.dimension))
        self._inviscid = frozen(np.zeros_like(spaces.node_spacing)) if equation.has_drift else None
        if equation.has_drift:
            M = variables(spaces.dimension).M
            nu = sp.symbols(f"nu:{spaces.dimension}", cls=sp.Dummy)
            outputs[0] += M.diagonal().dot(nu)
            for k, entry in enumerate(pack(sp.diag(*nu)), start=1):
                outputs[k] += entry
            mapping |= dict(zip(nu, self._viscosity.function, strict=True))
        self._kernel = interpolation(to_ufl(sp.Matrix(outputs), mapping), self.table.function)

    def data_for(self, parameters: Parameters) -> Values:
        data, spaces = self.equation.data, self.spaces
        marks = {symbol: fingerprint([expr], parameters) for symbol, expr in data.items()}
        stale = [s for s in data if s not in self._known or self._known[s][0] != marks[s]]
        rows = at_quadrature_points([data[symbol] for symbol in stale], parameters, spaces)
        for symbol, row in zip(stale, rows, strict=True):
            if symbol in self.equation.required_data:
                require_finite(
                    "The data are", data[symbol], row, spaces.quadrature.points, spaces.comm
                )
            self._known[symbol] = marks[symbol], frozen(row)
        slots = [symbol for symbol in parameters if isinstance(symbol, Slot)]
        lookups = {slot: lookup_of(slot, parameters[slot], spaces.mesh) for slot in slots}
        return {**{symbol: self._known[symbol][1] for symbol in data}, **lookups}

    def tabulate(self, state: MixedState, data: Data) -> np.ndarray:
        """The table of an Evaluation. A start is looked at several times, so the last is kept."""
        last = self._last
        is_same = last is not None and last[1] is data and last[0].equals(state)
        if not everywhere(self.spaces.comm, is_same) or last is None:
            self._last = last = None  # The table is large.
            self._last = last = state, data, self._tabulated_anew(state, data)
        return last[2]

    def _tabulated_anew(self, state: MixedState, data: Data) -> np.ndarray:
        if self._tabulated:
            nodes, numbers = list(self._tabulated), np.arange(len(self.spaces.quadrature.weights))
            values = self.inputs(nodes, state, data) | {
                MEMORY: lambda: self._peaks,
                POINT_NUMBERS: numbers,
            }
            rows = evaluate_together(self.spaces.comm, nodes, values)
            for target, row in zip(self._tabulated.values(), rows, strict=True):
                target.hold(frozen(row))
        for symbol, target in self._data.items():
            target.hold(data.interior[symbol])
        self.sampler.hold(state.u, state.hessian)
        if self._inviscid is not None:
            self._viscosity.hold(self._inviscid if data.viscosity is None else data.viscosity)
        for symbol, value in data.values_of(self._unknowns, state).items():
            self._unknowns[symbol].assign(value)
        table = self.table.written_by(self._kernel)
        with np.errstate(all="ignore"):
            defined = everywhere(self.spaces.comm, np.isfinite(table.sum()))
        return table if defined else frozen(self._with_stand_in_slopes(table.copy()))

    def tabulate_poisson(self, source: Numbers) -> np.ndarray:
        """The same for Δu − source, without its term in H."""
        table = np.zeros((len(self.spaces.quadrature.weights), self.table.width))
        table[:, 0] = -source
        table[:, 1 : 1 + self.spaces.entries] = packed_identity(self.spaces.dimension)
        return frozen(table)

    def inputs(
        self, exprs: Sequence[sp.Expr], state: MixedState, data: Data
    ) -> dict[sp.Basic, Coefficient]:
        """The values at the quadrature points of what the equation's expressions depend on."""
        # The weights are there to give even a constant expression a value at every point.
        values: dict[sp.Basic, Coefficient] = {"weights": self.spaces.quadrature.weights}
        values |= data.values_of(self.equation.unknowns, state)
        if any(expr.has(*state_symbols(self.spaces.dimension)) for expr in exprs):
            values |= self.sampler(state.u, state.hessian)
        return {**values, **data.interior}

    def evaluate(self, exprs: Sequence[sp.Expr], state: MixedState, data: Data) -> np.ndarray:
        return evaluate_together(self.spaces.comm, exprs, self.inputs(exprs, state, data))

    def at_isotropic(
        self, exprs: Sequence[sp.Expr], state: MixedState, data: Data, multiples: Iterable[float]
    ) -> Iterator[np.ndarray]:
        """The same, with M replaced by each of these multiples of the identity."""
        d, values = self.spaces.dimension, self.inputs(exprs, state, data)
        entries = list(zip(pack(variables(d).M), packed_identity(d), strict=True))
        for t in multiples:
            yield evaluate_together(
                self.spaces.comm, exprs, values | {m: t * i for m, i in entries}
            )

    def _with_stand_in_slopes(self, table: np.ndarray) -> np.ndarray:
        # F′ only steers Newton's method, so any elliptic stand-in will do where it is undefined.
        undefined = ~np.isfinite(table[:, 1:]).all(axis=1)
        defined = table[~undefined, 1]
        size = np.median(defined) if len(defined) else 1.0
        table[undefined, 1:] = 0
        identity = np.array(packed_identity(self.spaces.dimension))
        table[undefined, 1 : 1 + self.spaces.entries] = (size or 1.0) * identity
        return table
