"""Boundary conditions on the gradient, as terms of the residual.

A condition B(∇U, U, x) = 0 adds −⟨w B, Ψ⟩ to the residual.
With w ∂B/∂p · n = n · F′n this replaces the flux that the finite element Hessian holds.
Where nothing diffuses across a side, w is zero unless the drift flows in: the equation holds there.
"""

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import Input, UFLExpression, frozen
from fnlsolve.equations.boundary import NORMAL, Condition, Free, Neumann, Transport
from fnlsolve.equations.parameters import current_number, is_field
from fnlsolve.equations.problem import Problem
from fnlsolve.equations.structure.obstacles import without_obstacles
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.data.fields import lookup_of
from fnlsolve.mesh.data.values import at_nodes
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.mesh.spaces import vector_space
from fnlsolve.schemes.nvfem.forms.boundary_table import BoundaryTable
from fnlsolve.schemes.nvfem.state import Data
from fnlsolve.symbolic.aliases import Coefficient, Parameters, Values
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.rewriting import tabulated_nodes
from fnlsolve.symbolic.translation import to_ufl
from fnlsolve.symbolic.variables import variables

# A poor iterate can make ∂B/∂p tangent to the boundary. The weight w then counts this share of
# |∂B/∂p| as its normal part, and stays bounded.
LEAST_NORMAL_SHARE = 0.2
# Nitsche's parameter: in a condition, an obstacle acts as a slope of this times its gap over h.
CONTACT = 10.0


class BoundaryTerm(NamedTuple):
    """One condition on the gradient at one U: w, B, ∂B/∂p and ∂B/∂u."""

    part: BoundaryPart
    weight: UFLExpression
    value: UFLExpression
    by_p: UFLExpression
    by_u: UFLExpression


class BoundaryTerms:
    """The terms of all the conditions on the gradient, and the coefficients that they read."""

    def __init__(self, problem: Problem, boundary: Boundary) -> None:
        self.boundary, self.on_gradient = boundary, boundary.on_gradient
        self.spaces = spaces = boundary.spaces
        geometry, self._side = boundary.geometry, -1 if problem.branch == "concave" else 1
        exprs = [condition.expression for _, condition in self.on_gradient]
        _, p, u, _ = variables(spaces.dimension)
        # Each parameter is a number plus a field, one of which is zero, so it may change its kind.
        used = [symbol for symbol in problem.parameters if any(e.has(symbol) for e in exprs)]
        self._slots = [symbol for symbol in used if isinstance(symbol, Slot)]
        self._parameters = {
            symbol: (fd.Constant(0.0), Input(spaces.scalar))
            for symbol in used
            if symbol not in self._slots
        }
        self.u, self._lagged_u = Input(spaces.scalar), Input(spaces.scalar)
        nodes = tabulated_nodes([*exprs, *(derivative(e, s) for e in exprs for s in [*p, u])])
        self._tables = {
            given: BoundaryTable(nodes, self._symbols(given), geometry, spaces.quadrature)
            for given in ([self.u, self._lagged_u] if nodes else [])
        }
        self._zeros = frozen(np.zeros(spaces.owned))
        self._held_sides: np.ndarray | None = None
        if self.on_gradient:
            space = fd.FunctionSpace(spaces.mesh, "HDiv Trace", 0)
            self._by_facet = Input(vector_space(space, 4))
            self._facet_nodes = geometry.boundary_nodes(space)[:, 0]

    @cached_property
    def as_given(self) -> np.ndarray:
        """The ``sides`` of Data with every condition in full, and nothing on the Free sides."""
        return frozen(np.outer(~self.boundary.facets_with(Free), [1.0, 0.0, 0.0]))

    def field_of(self, symbol: sp.Symbol) -> fd.Function | None:
        """What stands for a parameter in ``terms``, if they have it."""
        exprs = [condition.expression for _, condition in self.on_gradient]
        if any(node.has(symbol) for node in tabulated_nodes(exprs)):
            raise ProblemError(
                f"There is no derivative by {symbol}, which a boundary condition has inside a "
                "sup, an inf, a grid or a special function."
            )
        return self._parameters[symbol][1].function if symbol in self._parameters else None

    def parameter_values(self, parameters: Parameters) -> Values:
        """Those that the conditions on the gradient use."""
        values: dict[sp.Symbol, Coefficient] = {
            slot: lookup_of(slot, parameters[slot], self.spaces.mesh) for slot in self._slots
        }
        for symbol in self._parameters:
            if not is_field(parameters[symbol]):
                values[symbol] = current_number(symbol, parameters[symbol])
                continue
            nodal = np.zeros(self.spaces.owned)
            for part, condition in self.on_gradient:
                if condition.expression.has(symbol):
                    nodal[part.nodes] = at_nodes(symbol, parameters, self.spaces, part.nodes)
            values[symbol] = frozen(nodal)
        return values

    def hold(self, data: Data, u: np.ndarray, lagged_u: np.ndarray) -> None:
        """Give U, the lagged U and the parameters in ``terms`` their values."""
        values = data.conditions
        if self.on_gradient and data.sides is not self._held_sides:
            table = np.zeros_like(self._by_facet.function.dat.data_ro)
            table[self._facet_nodes] = np.column_stack([data.sides, self.boundary.sides.heights])
            self._by_facet.hold(table)
            self._held_sides = data.sides
        self.u.hold(u)
        self._lagged_u.hold(lagged_u)
        for symbol, (number, field) in self._parameters.items():
            value = values[symbol]
            number.assign(0 if isinstance(value, np.ndarray) else value)
            field.hold(value if isinstance(value, np.ndarray) else self._zeros)

        for table, given in zip(self._tables.values(), (u, lagged_u), strict=False):
            table.fill(given, values)

    def terms(self, A: UFLExpression) -> list[BoundaryTerm]:
        """The weights use the lagged U, and its F′, which is A."""
        terms, normal = list[BoundaryTerm](), fd.FacetNormal(self.spaces.mesh)
        for part, condition in self.on_gradient:
            share, added, slope, _ = self._by_facet.function
            weight = share * fd.dot(normal, A * normal) + added
            if isinstance(condition, Neumann | Free):
                g, _, by_u = self._with_slopes(condition.expression, self.u)
                value = fd.dot(fd.grad(self.u.function), normal) - g - slope
                terms.append(BoundaryTerm(part, weight, value, normal, -by_u))
            else:
                terms.append(self._oblique(part, condition, weight))
        return terms

    def _oblique(
        self, part: BoundaryPart, condition: Condition, weight: UFLExpression
    ) -> BoundaryTerm:
        """Contact is by Nitsche's method, as Chouly and Hild write it."""
        core, obstacles = without_obstacles(condition.expression, self.spaces.dimension)
        _, lagged, _ = self._with_slopes(core, self._lagged_u)
        slope = fd.dot(lagged, fd.FacetNormal(self.spaces.mesh))
        sign = self._side if isinstance(condition, Transport) else fd.conditional(slope < 0, -1, 1)
        size = fd.max_value(sign * slope, LEAST_NORMAL_SHARE * fd.sqrt(fd.dot(lagged, lagged)))
        chosen = self._with_slopes(core, self.u)
        for sense, member in obstacles:
            by_u = fd.max_value(abs(self._with_slopes(member, self._lagged_u)[2]), 1e-100)
            scale = CONTACT * size / (self._by_facet.function[3] * by_u)
            rival = [scale * entry for entry in self._with_slopes(member, self.u)]
            wins = sense * (rival[0] - chosen[0]) > 0
            chosen = [fd.conditional(wins, *pair) for pair in zip(rival, chosen, strict=True)]
        inverse = fd.conditional(size > 0, sign / fd.max_value(size, 1e-100), 0)
        return BoundaryTerm(part, weight * inverse, *chosen)

    def _symbols(self, given: Input) -> dict[sp.Symbol, UFLExpression]:
        _, p, u, x = variables(self.spaces.dimension)
        columns = [
            *fd.grad(given.function),
            given.function,
            *fd.SpatialCoordinate(self.spaces.mesh),
        ]
        parameters = {s: number + field.function for s, (number, field) in self._parameters.items()}
        return dict(zip([*p, u, *x], columns, strict=True)) | parameters

    def _with_slopes(self, expr: sp.Expr, given: Input) -> list[UFLExpression]:
        """B, ∂B/∂p and ∂B/∂u."""
        _, p, u, _ = variables(self.spaces.dimension)
        normal = fd.FacetNormal(self.spaces.mesh)
        mapping = self._symbols(given) | dict(zip(NORMAL, normal, strict=False))
        mapping |= self._tables[given].as_ufl if self._tables else {}
        value, by_u, *by_p = (
            to_ufl(e, mapping) for e in [expr, *(derivative(expr, s) for s in [u, *p])]
        )
        return [value, fd.as_vector(by_p), by_u]
