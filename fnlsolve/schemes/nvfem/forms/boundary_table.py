"""Carry into forms the parts of a boundary condition that only NumPy can evaluate."""

from collections.abc import Mapping
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import Assembly, Input, UFLExpression
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.spaces import Quadrature, vector_space
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate_together


class _Arguments(NamedTuple):
    """The U and the parameters with which a BoundaryTable was filled."""

    u: np.ndarray
    values: Values


class BoundaryTable:
    """The values of some subexpressions at the boundary's quadrature points, for one U.

    Args:
        nodes: The subexpressions, which UFL cannot express.
        inputs: The UFL expression of each symbol that they may depend on.
        geometry: The mesh's geometry.
        rule: The quadrature rule.

    Attributes:
        as_ufl: For each subexpression, the UFL coefficient that stands for it.
    """

    def __init__(
        self,
        nodes: list[sp.Expr],
        inputs: Mapping[sp.Symbol, UFLExpression],
        geometry: Geometry,
        rule: Quadrature,
    ) -> None:
        element = fd.FiniteElement(
            "Boundary Quadrature", rule.mesh.ufl_cell(), rule.degree, quad_scheme="default"
        )
        space = fd.FunctionSpace(rule.mesh, element)
        self._nodes, self._symbols, self._comm = nodes, list(inputs), geometry.comm
        self._rows = geometry.boundary_nodes(space).ravel()
        # Firedrake cannot interpolate into this space on quadrilaterals. Its moments are as good.
        test = fd.TestFunction(vector_space(space, 1 + len(inputs)))
        self._moments = Assembly(
            fd.dot(fd.as_vector([1, *inputs.values()]), test) * rule.ds, lambda: None
        )
        self._table = Input(vector_space(space, len(nodes)))
        self.as_ufl = {node: self._table.function[k] for k, node in enumerate(nodes)}
        self._last: _Arguments | None = None

    def fill(self, u: np.ndarray, values: Values) -> None:
        """Evaluate the subexpressions. The inputs must already hold this U and these values."""
        if self._last is not None and self._last.u is u and self._last.values is values:
            return
        moments = self._moments.vector()
        weights, *weighted = moments[self._rows].T
        columns = np.divide(weighted, weights)
        known = {**values, **dict(zip(self._symbols, columns, strict=True))}
        table = np.zeros((len(moments), len(self._nodes)))
        table[self._rows] = evaluate_together(self._comm, self._nodes, known).T[: len(self._rows)]
        self._table.hold(table)
        self._last = _Arguments(u, values)
