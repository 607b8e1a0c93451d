"""The derivatives of a solution by the parameters of its problem."""

from collections.abc import Mapping
from functools import cached_property

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.petsc import apply_transposed
from fnlsolve.errors import ProblemError, suggestion
from fnlsolve.language.continuity import require_differentiable
from fnlsolve.language.parameters import is_field
from fnlsolve.language.problem import Problem, statement_of
from fnlsolve.language.unknowns import Functional
from fnlsolve.linear.sensitivity import Sensitivity, Sources
from fnlsolve.meshes.spaces import resampled
from fnlsolve.parallel import everywhere, largest, total
from fnlsolve.scheme.state import State
from fnlsolve.solving.search import Found, Search
from fnlsolve.solving.settings import Settings


def scalar_parameter(problem: Problem, key: sp.Symbol | str) -> sp.Symbol:
    by_name = {str(symbol): symbol for symbol in problem.parameters}
    symbol = (
        key if isinstance(key, sp.Symbol) and key in problem.parameters else by_name.get(str(key))
    )
    if symbol is None:
        raise ProblemError(f"The problem has no parameter {key}.{suggestion(key, by_name)}")
    if symbol in statement_of(problem).unknowns:
        raise ProblemError(
            f"{symbol} is an unknown. Differentiate by a parameter of its condition."
        )
    if is_field(problem.parameters[symbol]):
        raise ProblemError(f"{symbol} is not a number. For a field, use firedrake.adjoint.")
    require_smooth(problem, symbol)
    return symbol


def require_smooth(problem: Problem, symbol: sp.Symbol) -> None:
    statement = statement_of(problem)
    parts = [statement.residual, *(c.expression for c in statement.conditions.values())]
    for condition in statement.unknowns.values():
        parts += [functional.integrand for functional in condition.atoms(Functional)]
        if is_field(problem.parameters[symbol]) and condition.has(symbol):
            raise ProblemError(
                f"There is no derivative by {symbol}, a field in an unknown's condition."
            )
    for part in parts:
        require_differentiable(part, symbol, problem.parameters)


def tangent(jacobian: Sensitivity, changes: Mapping[sp.Symbol, float | fd.Function]) -> State:
    """How U, H and the unknown constants change with these changes of parameters."""
    linear, system, spaces = jacobian.linear, jacobian.linear.system, jacobian.linear.spaces
    rows, dirichlet = np.zeros((2, spaces.owned))
    conditions = np.zeros(len(system.equation.unknowns))
    for symbol, change in changes.items():
        slopes = linear.slopes(symbol)
        if isinstance(change, fd.Function):
            inside, nodal = (resampled(change, V) for V in (spaces.quadrature.space, spaces.scalar))
            rows -= slopes.rows(system, linear.weights, inside, nodal)
            dirichlet += slopes.dirichlet * nodal
        else:
            rows -= change * slopes.rows(system, linear.weights)
            dirichlet += change * slopes.dirichlet
            conditions -= change * _of_conditions(jacobian, symbol)
    return jacobian.forward(Sources(rows, dirichlet, conditions))


def gradient(
    jacobian: Sensitivity, by: Sources, symbol: sp.Symbol, space: "fd.FunctionSpace | None"
) -> float | fd.Cofunction:
    """The transpose of ``tangent``, for a number or for a field in this space."""
    linear, spaces, slopes = jacobian.linear, jacobian.linear.spaces, jacobian.linear.slopes(symbol)
    weighted, rule = linear.weights * by.rows, spaces.quadrature
    inside = -slopes.interior * resampled(spaces.function_of(weighted), rule.space)
    nodal = slopes.dirichlet * by.dirichlet - slopes.contact * by.rows
    if slopes.boundary is not None:
        nodal -= apply_transposed(slopes.boundary, weighted)
    if space is None:
        through_conditions = by.conditions @ _of_conditions(jacobian, symbol)
        return rule.integrate(inside) + total(spaces.comm, nodal) - float(through_conditions)
    density, at_nodes = fd.Function(rule.space), fd.Cofunction(spaces.scalar.dual())
    density.dat.data_wo[:], at_nodes.dat.data_wo[:] = inside, nodal
    result = fd.assemble(density * fd.TestFunction(space) * rule.dx)
    if largest(spaces.comm, np.abs(nodal)) > 0:
        result += fd.assemble(fd.interpolate(fd.TestFunction(space), at_nodes))
    return result


def _of_conditions(jacobian: Sensitivity, symbol: sp.Symbol) -> np.ndarray:
    system, state = jacobian.linear.system, jacobian.state
    if system.constraints is None:
        return np.zeros(0)
    return system.conditions_at(state, [symbol]).by_symbols[:, 0]


class SteadyDerivatives:
    """Without a Search, one is made when it is first needed: its matrices are too large to keep."""

    def __init__(self, found: Found, settings: Settings, search: Search | None = None) -> None:
        self._problem, self._state, self._treatment = (
            found.inspection.problem,
            found.state,
            found.used,
        )
        self._mesh, self._settings, self._search = found.inspection.spaces.mesh, settings, search
        self._coordinates = self._mesh.coordinates.dat.data_ro.copy()

    def __call__(self, key: sp.Symbol | str) -> State:
        return tangent(self._jacobian, {scalar_parameter(self._problem, key): 1.0})

    @cached_property
    def _jacobian(self) -> Sensitivity:
        is_same = np.array_equal(self._coordinates, self._mesh.coordinates.dat.data_ro)
        if not everywhere(self._mesh.comm, is_same):
            raise ProblemError("The mesh has moved since this solve. Solve again.")
        search = self._search or Search(self._problem, self._mesh, self._settings, repeated=True)
        return search.sensitivity(self._problem, self._state, self._treatment)
