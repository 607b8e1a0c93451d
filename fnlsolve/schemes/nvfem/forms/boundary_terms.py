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
from fnlsolve.schemes.nvfem.state import Data, SideWeights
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
    """One condition on the gradient at one U: its part, and then w, B, ∂B/∂p and ∂B/∂u."""

    part: BoundaryPart
    weight: UFLExpression
    value: UFLExpression
    by_p: UFLExpression
    by_u: UFLExpression


class _Linearised(NamedTuple):
    """An expression B(∇U, U, x) with its derivatives ∂B/∂p and ∂B/∂u."""

    value: UFLExpression
    by_p: UFLExpression
    by_u: UFLExpression


class _Parameter(NamedTuple):
    """A parameter as a number plus a field. One of them is zero, so it may change its kind."""

    number: fd.Constant
    field: Input


class _FacetData:
    """Carries SideWeights into forms, with the distance between nodes across each facet."""

    def __init__(self, boundary: Boundary) -> None:
        space = fd.FunctionSpace(boundary.spaces.mesh, "HDiv Trace", 0)
        self._boundary, self._input = boundary, Input(vector_space(space, 4))
        self._facet_nodes = boundary.geometry.boundary_nodes(space)[:, 0]
        self._held: SideWeights | None = None
        self.share, self.added, self.slope, self.height = self._input.function

    def hold(self, sides: SideWeights) -> None:
        """Give the UFL expressions these values."""
        if sides is not self._held:
            values = np.zeros_like(self._input.function.dat.data_ro)
            columns = [sides.share, sides.added, sides.slope, self._boundary.sides.heights]
            values[self._facet_nodes] = np.column_stack(columns)
            self._input.hold(values)
            self._held = sides


class BoundaryTerms:
    """The terms of all the conditions on the gradient, and the coefficients that they read."""

    def __init__(self, problem: Problem, boundary: Boundary) -> None:
        self.boundary, self.on_gradient = boundary, boundary.on_gradient
        self.spaces = spaces = boundary.spaces
        geometry, self._side = boundary.geometry, -1 if problem.branch == "concave" else 1
        exprs = [condition.expression for _, condition in self.on_gradient]
        _, p, u, _ = variables(spaces.dimension)
        used = [symbol for symbol in problem.parameters if any(e.has(symbol) for e in exprs)]
        self._slots = [symbol for symbol in used if isinstance(symbol, Slot)]
        self._parameters = {
            symbol: _Parameter(fd.Constant(0.0), Input(spaces.scalar))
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
        if self.on_gradient:
            self._facets = _FacetData(boundary)

    @cached_property
    def as_given(self) -> SideWeights:
        """The weights that impose every condition in full, and nothing on the Free sides."""
        has_condition = ~self.boundary.facets_with(Free)
        zeros = frozen(np.zeros(len(has_condition)))
        return SideWeights(share=frozen(has_condition.astype(float)), added=zeros, slope=zeros)

    def field_of(self, symbol: sp.Symbol) -> fd.Function | None:
        """The Function that stands for a parameter in ``terms``, or None if they lack it.

        Raises:
            ProblemError: The parameter lies in a subexpression that UFL cannot differentiate.
        """
        exprs = [condition.expression for _, condition in self.on_gradient]
        if any(node.has(symbol) for node in tabulated_nodes(exprs)):
            raise ProblemError(
                f"There is no derivative by {symbol}, which a boundary condition has inside a "
                "sup, an inf, a grid or a special function."
            )
        return self._parameters[symbol].field.function if symbol in self._parameters else None

    def parameter_values(self, parameters: Parameters) -> Values:
        """The ``conditions`` of Data: the parameters that the conditions on the gradient use."""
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
        if self.on_gradient:
            self._facets.hold(data.sides)
        self.u.hold(u)
        self._lagged_u.hold(lagged_u)
        for symbol, (number, field) in self._parameters.items():
            value = values[symbol]
            number.assign(0 if isinstance(value, np.ndarray) else value)
            field.hold(value if isinstance(value, np.ndarray) else self._zeros)

        for table, given in zip(self._tables.values(), (u, lagged_u), strict=False):
            table.fill(given, values)

    def terms(self, A: UFLExpression) -> list[BoundaryTerm]:
        """The term of each condition. Its weight uses the lagged U, and A, which is F′ there."""
        terms, normal = list[BoundaryTerm](), fd.FacetNormal(self.spaces.mesh)
        for part, condition in self.on_gradient:
            weight = self._facets.share * fd.dot(normal, A * normal) + self._facets.added
            if isinstance(condition, Neumann | Free):
                flux = self._linearised(condition.expression, self.u)
                value = fd.dot(fd.grad(self.u.function), normal) - flux.value - self._facets.slope
                terms.append(BoundaryTerm(part, weight, value, normal, -flux.by_u))
            else:
                terms.append(self._oblique(part, condition, weight))
        return terms

    def _oblique(
        self, part: BoundaryPart, condition: Condition, weight: UFLExpression
    ) -> BoundaryTerm:
        """The term of an Oblique or Transport condition, with the weight divided by ∂B/∂p · n.

        Obstacles in the condition are imposed by Nitsche's method, as Chouly and Hild write it.
        """
        core, obstacles = without_obstacles(condition.expression, self.spaces.dimension)
        lagged = self._linearised(core, self._lagged_u).by_p
        slope = fd.dot(lagged, fd.FacetNormal(self.spaces.mesh))
        sign = self._side if isinstance(condition, Transport) else fd.conditional(slope < 0, -1, 1)
        size = fd.max_value(sign * slope, LEAST_NORMAL_SHARE * fd.sqrt(fd.dot(lagged, lagged)))
        active = self._linearised(core, self.u)
        for sense, member in obstacles:
            by_u = fd.max_value(abs(self._linearised(member, self._lagged_u).by_u), 1e-100)
            scale = CONTACT * size / (self._facets.height * by_u)
            obstacle = _Linearised(*(scale * entry for entry in self._linearised(member, self.u)))
            touches = sense * (obstacle.value - active.value) > 0
            pairs = zip(obstacle, active, strict=True)
            active = _Linearised(*(fd.conditional(touches, *pair) for pair in pairs))
        inverse = fd.conditional(size > 0, sign / fd.max_value(size, 1e-100), 0)
        return BoundaryTerm(part, weight * inverse, active.value, active.by_p, active.by_u)

    def _symbols(self, given: Input) -> dict[sp.Symbol, UFLExpression]:
        """The UFL expressions of p, u, x and the parameters, with the given Function as U."""
        _, p, u, x = variables(self.spaces.dimension)
        columns = [
            *fd.grad(given.function),
            given.function,
            *fd.SpatialCoordinate(self.spaces.mesh),
        ]
        parameters = {s: number + field.function for s, (number, field) in self._parameters.items()}
        return dict(zip([*p, u, *x], columns, strict=True)) | parameters

    def _linearised(self, expr: sp.Expr, given: Input) -> _Linearised:
        """An expression and its derivatives in UFL, with the given Function as U."""
        _, p, u, _ = variables(self.spaces.dimension)
        normal = fd.FacetNormal(self.spaces.mesh)
        mapping = self._symbols(given) | dict(zip(NORMAL, normal, strict=False))
        mapping |= self._tables[given].as_ufl if self._tables else {}
        value, by_u, *by_p = (
            to_ufl(e, mapping) for e in [expr, *(derivative(expr, s) for s in [u, *p])]
        )
        return _Linearised(value, fd.as_vector(by_p), by_u)
