"""Discrete boundary conditions.

Dirichlet values are set at nodes. A condition B(∇U, U, x) = 0 adds −⟨w B, Ψ⟩ to the residual.
With w ∂B/∂p · n = n · F′n this replaces the flux that the finite element Hessian holds.
"""

from collections.abc import Mapping
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.discretisation.assembly import Input, UFLExpression, frozen
from fnlsolve.discretisation.data import at_nodes, require_finite
from fnlsolve.discretisation.geometry import Geometry
from fnlsolve.discretisation.jumps import Jumps, spread_jumps
from fnlsolve.discretisation.parts import BoundaryPart, locate
from fnlsolve.discretisation.spaces import Spaces
from fnlsolve.symbolic.aliases import Numbers, Parameters
from fnlsolve.symbolic.boundary import Condition, Dirichlet, Neumann, Transport
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.parameters import current_number, is_field
from fnlsolve.symbolic.problem import ELSEWHERE, Problem, statement_of
from fnlsolve.symbolic.variables import variables
from fnlsolve.translation import to_ufl

# A poor iterate can make ∂B/∂p tangent to the boundary. The weight w then counts this share of
# |∂B/∂p| as its normal part, and stays bounded.
LEAST_NORMAL_SHARE = 0.2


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
        self.located = located = locate(statement.conditions, spaces, is_implied)
        self._dirichlet = [(part, c) for part, c in located if isinstance(c, Dirichlet)]
        self.on_gradient = [(part, c) for part, c in located if not isinstance(c, Dirichlet)]
        self.fixed = np.zeros(spaces.owned, dtype=bool)
        for part, _ in self._dirichlet:
            self.fixed[part.nodes] = True

        exprs = [condition.expression for _, condition in self.on_gradient]
        _, p, u, _ = variables(spaces.dimension)
        self.has_dirichlet = bool(self._dirichlet)
        anchored = any(expr.has(u) for expr in [statement.residual, *exprs])
        self.floating = not self.has_dirichlet and not anchored
        self.is_linear = not any(derivative(e, s).has(*p, u) for e in exprs for s in [*p, u])
        self.is_nonlinear_in_gradient = any(derivative(e, s).has(*p) for e in exprs for s in p)
        # Each parameter is a number plus a field, one of which is zero, so it may change its kind.
        used = [symbol for symbol in problem.parameters if any(e.has(symbol) for e in exprs)]
        self._parameters = {symbol: (fd.Constant(0.0), Input(spaces.scalar)) for symbol in used}
        self._zeros = frozen(np.zeros(spaces.owned))

    def dirichlet_values(self, parameters: Parameters, spread: bool) -> tuple[np.ndarray, Jumps]:
        """The values at the nodes, and the jumps that were spread in them."""
        spaces, values, given = self.spaces, np.zeros(self.spaces.owned), []
        for part, condition in self._dirichlet:
            name, expr, nodes = "The Dirichlet boundary data are", condition.expression, part.nodes
            values[nodes] = at_nodes(expr, parameters, spaces, nodes)
            require_finite(name, expr, values[nodes], spaces.nodes[nodes], spaces.comm)
            given.append((part, condition, values.copy()))
        values, jumps = spread_jumps(
            self.geometry, spaces, given if spread else [], parameters, values
        )
        return frozen(values), jumps

    def parameter_values(self, parameters: Parameters) -> dict[sp.Symbol, Numbers]:
        """Those that the conditions on the gradient use."""
        values: dict[sp.Symbol, Numbers] = {}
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

    def hold(self, values: Mapping[sp.Symbol, Numbers]) -> None:
        """Give the parameters in ``terms`` their values."""
        for symbol, (number, field) in self._parameters.items():
            value = values[symbol]
            number.assign(0 if isinstance(value, np.ndarray) else value)
            field.hold(value if isinstance(value, np.ndarray) else self._zeros)

    def terms(self, u: fd.Function, lagged: fd.Function, A: UFLExpression) -> list[BoundaryTerm]:
        """The weights use the lagged U, and its F′, which is A."""
        normal = fd.FacetNormal(self.spaces.mesh)
        return [
            BoundaryTerm(
                part,
                fd.dot(normal, A * normal) * self._inverse_slope(condition, lagged),
                *self._with_slopes(condition, u),
            )
            for part, condition in self.on_gradient
        ]

    def _with_slopes(self, condition: Condition, function: fd.Function) -> list[UFLExpression]:
        """B, ∂B/∂p and ∂B/∂u."""
        _, p, u, x = variables(self.spaces.dimension)
        mesh, expr = self.spaces.mesh, condition.expression
        mapping = {p: fd.grad(function), u: function, x: fd.SpatialCoordinate(mesh)}
        mapping |= {s: number + field.function for s, (number, field) in self._parameters.items()}
        value, by_u, *by_p = (
            to_ufl(e, mapping) for e in [expr, *(derivative(expr, s) for s in [u, *p])]
        )
        if isinstance(condition, Neumann):
            normal = fd.FacetNormal(mesh)
            return [fd.dot(fd.grad(function), normal) - value, normal, -by_u]
        return [value, fd.as_vector(by_p), by_u]

    def _inverse_slope(self, condition: Condition, function: fd.Function) -> UFLExpression:
        if isinstance(condition, Neumann):
            return 1
        _, by_p, _ = self._with_slopes(condition, function)
        slope = fd.dot(by_p, fd.FacetNormal(self.spaces.mesh))
        sign = self._side if isinstance(condition, Transport) else fd.conditional(slope < 0, -1, 1)
        size = fd.max_value(sign * slope, LEAST_NORMAL_SHARE * fd.sqrt(fd.dot(by_p, by_p)))
        return fd.conditional(size > 0, sign / fd.max_value(size, 1e-100), 0)
