"""The values of a problem's data at the nodes."""

import itertools
from collections.abc import Mapping
from functools import cached_property

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import largest, total
from fnlsolve.equations.masses import PointMass
from fnlsolve.equations.parameters import fingerprint, is_field
from fnlsolve.mesh.data.fields import data_values, lookup_of
from fnlsolve.mesh.data.nodal import is_continuous, nodal_means, transposed_nodal_means
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.monotone.graph import Graph, node_volumes
from fnlsolve.symbolic.aliases import Coefficient, Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate, evaluate_together, restrict
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.variables import variables

# At a singular node, data are averaged over points at these shares of the spacing along the axes.
_ASIDE = np.array([0.31, 0.23, 0.27])


class NodalData:
    """Evaluates data at this rank's nodes, and keeps those whose parameters do not change."""

    def __init__(self, spaces: Spaces, graph: Graph) -> None:
        self._spaces, self._graph = spaces, graph
        self._known: dict[sp.Expr, tuple[object, np.ndarray | float]] = {}
        self._means: dict[sp.Symbol, tuple[fd.Function, fd.Function]] = {}

    def values(
        self, data: Mapping[sp.Symbol, sp.Expr], parameters: Parameters
    ) -> dict[sp.Basic, Coefficient]:
        """The value of each symbol of ``data``, of each number and of each Slot of the problem."""
        marks = {expr: fingerprint([expr], parameters) for expr in data.values()}
        stale = [
            e for e, mark in marks.items() if e not in self._known or self._known[e][0] != mark
        ]
        for expr, row in zip(stale, self._evaluated(stale, parameters), strict=True):
            self._known[expr] = marks[expr], row
        values = {symbol: value for symbol, value in parameters.items() if not is_field(value)}
        for symbol in (symbol for symbol in parameters if isinstance(symbol, Slot)):
            values[symbol] = lookup_of(symbol, parameters[symbol], self._spaces.mesh)
        return values | {symbol: self._known[expr][1] for symbol, expr in data.items()}

    def continuous(self, parameters: Parameters) -> Parameters:
        """The parameters, with each Function that jumps between cells replaced by nodal means."""
        result = dict(parameters)
        for symbol, value in parameters.items():
            if isinstance(symbol, Slot) or not (isinstance(value, fd.Function) and is_field(value)):
                continue
            space = value.function_space()
            if space.mesh() is self._spaces.mesh and not is_continuous(space):
                if self._means.get(symbol, (None,))[0] is not value:
                    self._means[symbol] = value, self._spaces.function_of(self.at_nodes(value))
                _, result[symbol] = self._means[symbol]
        return result

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volume around each node."""
        return node_volumes(self._spaces)

    def at_nodes(self, field: fd.Function) -> np.ndarray:
        """A Function on this mesh at the nodes. Where it jumps, the mean over the cells."""
        return nodal_means(field, self._spaces.scalar)

    def transposed(self, nodal: np.ndarray, space: fd.FunctionSpace) -> fd.Cofunction:
        """Apply the transpose of ``at_nodes`` for the Functions of a space."""
        return transposed_nodal_means(nodal, self._spaces.scalar, space)

    def _evaluated(self, exprs: list[sp.Expr], parameters: Parameters) -> list[np.ndarray | float]:
        spaces = self._spaces
        values = data_values(exprs, parameters, spaces.scalar, spaces.nodes)
        for mass in (key for key in values if isinstance(key, PointMass)):
            values[mass] = values[mass] / total(spaces.comm, values[mass] * self.volumes)
        rows: list[np.ndarray | float] = []
        for expr in exprs:
            used = {s: v for s, v in values.items() if expr.has(s)}
            (row,) = evaluate_together(spaces.comm, [expr], used)
            if not any(np.ndim(value) for value in used.values()):
                rows.append(float(row[0]))
                continue
            if largest(spaces.comm, ~np.isfinite(row)) > 0:
                self._step_over_singular_nodes(expr, row, values)
            rows.append(row)
        return rows

    def _step_over_singular_nodes(self, expr: sp.Expr, row: np.ndarray, values: Parameters) -> None:
        """Where the row is not finite, make it the mean of the finite values close around."""
        bad, d = np.flatnonzero(~np.isfinite(row)), self._spaces.dimension
        there, steps = restrict(values, bad), self._graph.spacing[self._graph.own[bad]] * _ASIDE[:d]
        samples = []
        for signs in itertools.product((1, -1), repeat=d):
            points = (self._spaces.nodes[bad] + steps * signs).T
            moved = there | dict(zip(variables(d).x, points, strict=True))
            samples.append(evaluate([expr], moved)[0][: len(bad)])
        row[bad] = np.ma.masked_invalid(samples).mean(axis=0).filled(np.nan)
