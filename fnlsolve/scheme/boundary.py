"""Discrete boundary conditions.

Dirichlet values are set at nodes. A condition B(∇U, U, x) = 0 adds −⟨w B, Ψ⟩ to the residual.
With w ∂B/∂p · n = n · F′n this replaces the flux that the finite element Hessian holds.
Where nothing diffuses across a side, w is zero unless the drift flows in: the equation holds there.
"""

from functools import cached_property, partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import Input, UFLExpression, frozen
from fnlsolve.data.fields import lookup_of
from fnlsolve.data.jumps import Jumps, spread_jumps
from fnlsolve.data.values import at_nodes, require_finite
from fnlsolve.errors import ProblemError
from fnlsolve.expressions.aliases import Density, Parameters, Values
from fnlsolve.expressions.calculus import derivative
from fnlsolve.expressions.nodes import Slot
from fnlsolve.expressions.rewriting import tabulated_nodes
from fnlsolve.expressions.variables import variables
from fnlsolve.language.boundary import NORMAL, Condition, Dirichlet, Free, Neumann, Transport
from fnlsolve.language.parameters import current_number, fingerprint, is_field
from fnlsolve.language.problem import ELSEWHERE, Problem, statement_of
from fnlsolve.meshes.geometry import Geometry
from fnlsolve.meshes.parts import BoundaryPart, locate
from fnlsolve.meshes.spaces import Spaces, vector_space
from fnlsolve.scheme.boundary_table import BoundaryTable
from fnlsolve.scheme.sides import Sides
from fnlsolve.scheme.state import Data
from fnlsolve.structure.obstacles import without_obstacles
from fnlsolve.structure.written import written_form
from fnlsolve.translation import to_ufl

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


class BoundaryConditions:
    def __init__(self, problem: Problem, spaces: Spaces, geometry: Geometry) -> None:
        self.geometry = geometry
        self.spaces, self._side = spaces, -1 if problem.branch == "concave" else 1
        statement = statement_of(problem)
        is_implied = problem.exact is not None and statement.conditions[ELSEWHERE] == Dirichlet(
            problem.exact
        )
        self.sides = Sides(written_form(problem), spaces, geometry)
        advice = partial(self.sides.advice, problem.parameters)
        self.located = located = locate(statement.conditions, spaces, is_implied, advice)
        self._dirichlet = [(part, c) for part, c in located if isinstance(c, Dirichlet)]
        self.on_gradient = [(part, c) for part, c in located if not isinstance(c, Dirichlet)]
        self.fixed = np.zeros(spaces.owned, dtype=bool)
        for part, _ in self._dirichlet:
            self.fixed[part.nodes] = True

        exprs = [condition.expression for _, condition in self.on_gradient]
        _, p, u, _ = variables(spaces.dimension)
        self.has_dirichlet = bool(self._dirichlet)
        anchored = any(e.has(u) for e in [statement.residual, *exprs, *statement.unknowns.values()])
        self.floating = not self.has_dirichlet and not anchored
        self.is_linear = not any(derivative(e, s).has(*p, u) for e in exprs for s in [*p, u])
        self.is_nonlinear_in_gradient = any(derivative(e, s).has(*p) for e in exprs for s in p)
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
        self._known: tuple[object, tuple[np.ndarray, Jumps]] | None = None
        self._zeros = frozen(np.zeros(spaces.owned))
        self._masks: dict[type[Condition], np.ndarray] = {}
        self._held_sides: np.ndarray | None = None
        if self.on_gradient:
            space = fd.FunctionSpace(spaces.mesh, "HDiv Trace", 0)
            self._by_facet = Input(vector_space(space, 4))
            self._facet_nodes = geometry.boundary_nodes(space)[:, 0]

    def facets_with(self, kind: type[Condition]) -> np.ndarray:
        """A mask on this rank's boundary facets."""
        if kind not in self._masks:
            masks = [part.facets(self.geometry) for part, c in self.located if isinstance(c, kind)]
            self._masks[kind] = np.any(
                [np.zeros(len(self.geometry.boundary.cells)), *masks], axis=0
            )
        return self._masks[kind]

    @cached_property
    def as_given(self) -> np.ndarray:
        """The ``sides`` of Data with every condition in full, and nothing on the Free sides."""
        return frozen(np.outer(~self.facets_with(Free), [1.0, 0.0, 0.0]))

    def dirichlet_values(self, parameters: Parameters, spread: bool) -> tuple[np.ndarray, Jumps]:
        """The values at the nodes, and the jumps that were spread in them."""
        mark = spread, fingerprint([c.expression for _, c in self._dirichlet], parameters)
        if self._known is None or self._known[0] != mark:
            self._known = mark, self._dirichlet_values_anew(parameters, spread)
        return self._known[1]

    def dirichlet_slopes(self, symbol: sp.Symbol, data: Data, parameters: Parameters) -> np.ndarray:
        """Their derivative by a parameter, node by node."""
        if not any(condition.expression.has(symbol) for _, condition in self._dirichlet):
            return self._zeros
        spread = len(data.jumps.places) > 0 and not is_field(parameters[symbol])
        return self._dirichlet_values_anew(parameters, spread, symbol)[0]

    def field_of(self, symbol: sp.Symbol) -> fd.Function | None:
        """What stands for a parameter in ``terms``, if they have it."""
        exprs = [condition.expression for _, condition in self.on_gradient]
        if any(node.has(symbol) for node in tabulated_nodes(exprs)):
            raise ProblemError(
                f"There is no derivative by {symbol}, which a boundary condition has inside a "
                "sup, an inf, a grid or a special function."
            )
        return self._parameters[symbol][1].function if symbol in self._parameters else None

    def _dirichlet_values_anew(
        self, parameters: Parameters, spread: bool, by: sp.Symbol | None = None
    ) -> tuple[np.ndarray, Jumps]:
        spaces, values, given = self.spaces, np.zeros(self.spaces.owned), []
        for part, condition in self._dirichlet:
            condition = condition if by is None else Dirichlet(derivative(condition.expression, by))
            name, expr, nodes = "The Dirichlet boundary data are", condition.expression, part.nodes
            values[nodes] = at_nodes(expr, parameters, spaces, nodes)
            require_finite(name, expr, values[nodes], spaces.nodes[nodes], spaces.comm)
            given.append((part, condition, values.copy()))
        values, jumps = spread_jumps(
            self.geometry, spaces, given if spread else [], parameters, values
        )
        return frozen(values), jumps

    def parameter_values(self, parameters: Parameters) -> Values:
        """Those that the conditions on the gradient use."""
        values: dict[sp.Symbol, Density] = {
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
            table[self._facet_nodes] = np.column_stack([data.sides, self.sides.heights])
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
