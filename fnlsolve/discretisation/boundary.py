"""Discrete boundary conditions.

Dirichlet values are set at nodes. A condition B(∇U, U, x) = 0 adds −⟨w B, Ψ⟩ to the residual.
With w ∂B/∂p · n = n · F′n this replaces the flux that the finite element Hessian holds.
"""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.discretisation.data import at_nodes, require_finite
from fnlsolve.discretisation.parts import locate
from fnlsolve.discretisation.spaces import Spaces
from fnlsolve.symbolic.boundary import Condition, Dirichlet, Neumann, Transport
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.parameters import current_number, is_field
from fnlsolve.symbolic.problem import Problem
from fnlsolve.symbolic.variables import variables
from fnlsolve.translation import to_ufl


class BoundaryConditions:
    def __init__(self, problem: Problem, spaces: Spaces) -> None:
        self.spaces, self._side = spaces, -1 if problem.branch == "concave" else 1
        located = locate(problem._conditions, spaces)
        self._dirichlet = [(part.nodes(), c) for part, c in located if isinstance(c, Dirichlet)]
        self.on_gradient = [(part, c) for part, c in located if not isinstance(c, Dirichlet)]
        self.fixed = np.zeros(spaces.owned, dtype=bool)
        for nodes, _ in self._dirichlet:
            self.fixed[nodes] = True
        self.values = np.zeros(spaces.owned)

        exprs = [condition.expression for _, condition in self.on_gradient]
        _, p, u, _ = variables(spaces.dimension)
        anchors = [problem.F - problem._rhs, *exprs]
        self.has_dirichlet = bool(self._dirichlet)
        self.floating = not self.has_dirichlet and not any(expr.has(u) for expr in anchors)
        self.is_linear = not any(derivative(e, s).has(*p, u) for e in exprs for s in [*p, u])
        self._data = {
            symbol: fd.Function(spaces.scalar) if is_field(value) else fd.Constant(0.0)
            for symbol, value in problem.parameters.items()
            if any(expr.has(symbol) for expr in exprs)
        }

    def load(self, parameters: Mapping[sp.Symbol, Any]) -> None:
        spaces = self.spaces
        for nodes, given in self._dirichlet:
            name, expr = "The Dirichlet boundary data are", given.expression
            self.values[nodes] = at_nodes(expr, parameters, spaces, nodes)
            require_finite(name, expr, self.values[nodes], spaces.nodes[nodes], spaces.comm)
        for symbol, target in self._data.items():
            if isinstance(target, fd.Constant):
                target.assign(current_number(symbol, parameters[symbol]))
                continue
            for part, condition in self.on_gradient:
                if condition.expression.has(symbol):
                    nodes = part.nodes()
                    target.dat.data[nodes] = at_nodes(symbol, parameters, spaces, nodes)

    def forms(self, u: Any, lagged: Any, A: Any, trial: Any, test: Any) -> tuple[Any, Any]:
        """The terms of the residual and of the Jacobian. The weight w uses lagged and A."""
        normal = fd.FacetNormal(self.spaces.mesh)
        residual = jacobian = 0
        for part, condition in self.on_gradient:
            value, by_p, by_u = self._linearised(condition, u)
            weight = fd.dot(normal, A * normal) * self._inverse_slope(condition, lagged)
            residual -= part.integral(weight * value * test)
            slope = fd.dot(by_p, fd.grad(trial)) + by_u * trial
            jacobian -= part.integral(weight * slope * test)
        return residual, jacobian

    def _linearised(self, condition: Condition, function: Any) -> tuple[Any, Any, Any]:
        """B, ∂B/∂p and ∂B/∂u."""
        _, p, u, x = variables(self.spaces.dimension)
        mesh, expr = self.spaces.mesh, condition.expression
        mapping = {p: fd.grad(function), u: function, x: fd.SpatialCoordinate(mesh), **self._data}
        value, by_u, *by_p = (
            to_ufl(e, mapping) for e in [expr, *(derivative(expr, s) for s in [u, *p])]
        )
        if isinstance(condition, Neumann):
            normal = fd.FacetNormal(mesh)
            return fd.dot(fd.grad(function), normal) - value, normal, -by_u
        return value, fd.as_vector(by_p), by_u

    def _inverse_slope(self, condition: Condition, function: Any) -> Any:
        if isinstance(condition, Neumann):
            return 1
        _, by_p, _ = self._linearised(condition, function)
        slope = fd.dot(by_p, fd.FacetNormal(self.spaces.mesh))
        sign = self._side if isinstance(condition, Transport) else fd.conditional(slope < 0, -1, 1)
        # A poor iterate can make ∂B/∂p tangent to the boundary, or zero.
        size = fd.max_value(sign * slope, 0.2 * fd.sqrt(fd.dot(by_p, by_p)))
        return fd.conditional(size > 0, sign / fd.max_value(size, 1e-100), 0)
