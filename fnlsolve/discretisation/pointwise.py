"""The operator G and its derivatives at the quadrature points.

One kernel evaluates them all, once an iterate. Every form then reads the stored values, so the
forms are the same for all equations and stay cheap however costly F is.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.discretisation.assembly import interpolation
from fnlsolve.discretisation.data import at_quadrature_points, require_finite
from fnlsolve.discretisation.fields import state_values
from fnlsolve.discretisation.spaces import Spaces, vector_space
from fnlsolve.parallel import together
from fnlsolve.symbolic.equation import COMPATIBILITY, Equation, tabulated_nodes
from fnlsolve.symbolic.numeric import evaluate
from fnlsolve.symbolic.variables import packed_identity, state_symbols
from fnlsolve.translation import to_ufl


class PointwiseOperator:
    """``table`` has a row a point: G, F′, then ∂G/∂p, ∂G/∂u and ∂G/∂compatibility if needed."""

    def __init__(self, equation: Equation, spaces: Spaces, state: fd.Function) -> None:
        self.equation, self.spaces = equation, spaces
        Q, d = spaces.quadrature.space, spaces.dimension
        self._u, packed = state.subfunctions
        self._hessian = [packed[k] for k in range(spaces.entries)]
        outputs = [equation.attained(), *equation.second_order]
        self._second_order = slice(1, len(outputs))
        outputs += equation.lower_order if equation.has_lower_order else []
        outputs += [equation.by_compatibility] if equation.floating else []
        self.table = fd.Function(vector_space(Q, len(outputs)))

        entries = [self.table[k] for k in range(len(outputs))]
        self.value, self.second_order = entries[0], entries[self._second_order]
        self.lower_order = entries[1 + spaces.entries :][: (d + 1) * equation.has_lower_order]
        self.by_compatibility = entries[-1]

        self.compatibility = fd.Constant(0.0)
        self._data = {symbol: fd.Function(Q) for symbol in equation.data}
        self._tabulated = {node: fd.Function(Q) for node in tabulated_nodes(outputs)}
        unknown = [*self._hessian, *fd.grad(self._u), self._u]
        mapping = dict(zip(state_symbols(d), unknown, strict=True))
        mapping |= {COMPATIBILITY: self.compatibility} | self._data | self._tabulated
        self._run_kernel = interpolation(to_ufl(sp.Matrix(outputs), mapping), self.table)
        # Continuation solves G = offset for a shrinking offset.
        self.offset: np.ndarray | None = None

    def load(self, parameters: Mapping[sp.Symbol, Any]) -> None:
        data, spaces = self.equation.data, self.spaces
        rows = at_quadrature_points(list(data.values()), parameters, spaces)
        for (symbol, expr), row in zip(data.items(), rows, strict=True):
            if symbol in self.equation.required_data:
                require_finite("The data are", expr, row, spaces.quadrature.points, spaces.comm)
            self._data[symbol].dat.data_wo[:] = row

    def refresh(self) -> None:
        """Evaluate at the current state."""
        if self._tabulated:
            rows = self.evaluate(list(self._tabulated))
            for function, row in zip(self._tabulated.values(), rows, strict=True):
                function.dat.data_wo[:] = row
        self._run_kernel()
        table = self.table.dat.data
        if self.offset is not None:
            table[:, 0] -= self.offset
        if not np.isfinite(table.sum()):
            self._replace_undefined_slopes(table)

    def impose_poisson(self, residual: np.ndarray) -> None:
        """Make the table that of a Poisson equation with this residual."""
        table = self.table.dat.data
        table[:] = 0
        table[:, 0] = residual
        table[:, self._second_order] = packed_identity(self.spaces.dimension)

    @property
    def values(self) -> np.ndarray:
        return self.table.dat.data_ro[:, 0]

    @property
    def coefficients(self) -> np.ndarray:
        """The stored entries of F′."""
        return self.table.dat.data_ro[:, self._second_order]

    def inputs(self, exprs: Sequence[sp.Expr]) -> dict[Any, Any]:
        """The values at the quadrature points of what the equation's expressions depend on."""
        Q = self.spaces.quadrature
        values = {symbol: function.dat.data_ro for symbol, function in self._data.items()}
        values |= {COMPATIBILITY: float(self.compatibility), "length": Q.points[:, 0]}
        if any(expr.has(*state_symbols(self.spaces.dimension)) for expr in exprs):
            values |= state_values(self._u, self._hessian, Q.space)
        return values

    def evaluate(self, exprs: Sequence[sp.Expr]) -> np.ndarray:
        values = self.inputs(exprs)
        return together(self.spaces.comm, lambda: evaluate(exprs, values))

    def _replace_undefined_slopes(self, table: np.ndarray) -> None:
        # F′ only steers Newton's method, so any elliptic stand-in will do at such points.
        undefined = ~np.isfinite(table[:, 1:]).all(axis=1)
        defined = table[~undefined, 1]
        size = np.median(defined) if len(defined) else 1.0
        table[undefined, 1:] = 0
        identity = np.array(packed_identity(self.spaces.dimension))
        table[undefined, self._second_order] = (size or 1.0) * identity
