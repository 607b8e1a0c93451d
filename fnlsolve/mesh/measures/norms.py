"""Measure a discrete solution: its errors, ellipticity, convexity and optimal controls.

A symmetric matrix is held by its stored entries, which are its upper triangle row by row.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import Comm, largest, smallest
from fnlsolve.equations.controls import Control, Optimum
from fnlsolve.equations.problem import Problem, state_of, statement_of
from fnlsolve.equations.structure.written import written_form
from fnlsolve.mesh.data.fields import data_values, solution_values
from fnlsolve.mesh.data.values import require_finite, stepping_over_singular_points
from fnlsolve.mesh.measures.hats import HatMeans
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.spaces import Quadrature, broken_family, node_positions, sample, vector_space
from fnlsolve.records import Convexity, Errors
from fnlsolve.symbolic.aliases import Parameters, Values
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.variables import (
    multiplicities,
    pack,
    packed_identity,
    state_symbols,
    unpack,
    variables,
)


class _Differences(NamedTuple):
    """The difference of two solutions at quadrature points, which the last axis runs over."""

    hessian: np.ndarray
    gradient: np.ndarray
    u: np.ndarray

    @classmethod
    def from_rows(cls, rows: np.ndarray, d: int) -> "_Differences":
        """Name the rows of a table that is in the order of ``state_symbols``."""
        entries = d * (d + 1) // 2
        hessian, gradient, (u,) = np.split(rows, [entries, entries + d])
        return cls(hessian, gradient, u)


def eigenvalue_range(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest eigenvalue for each row of stored entries."""
    if entries.shape[1] == 1:
        (only,) = np.nan_to_num(entries.T)
        return only, only
    if entries.shape[1] == 3:
        a, b, c = entries.T
        radius = np.hypot((a - c) / 2, b)
        return (a + c) / 2 - radius, (a + c) / 2 + radius
    least, _, greatest = np.linalg.eigvalsh(as_matrices(np.nan_to_num(entries))).T
    return least, greatest


def as_matrices(entries: np.ndarray) -> np.ndarray:
    """The symmetric d × d matrix of each row of stored entries."""
    return np.moveaxis(np.array(unpack(list(entries.T))), -1, 0)


def exact_errors(
    u: fd.Function, hessian: fd.Function, exact: sp.Expr, parameters: Parameters
) -> Errors:
    """The errors of U and of its discrete Hessian, against an exact solution.

    Raises:
        ProblemError: The exact solution is not finite, other than at isolated points.
    """
    V, rule = u.function_space(), _rule_for(u)
    d = rule.mesh.geometric_dimension
    values = solution_values([exact], parameters, u, hessian, rule.space, rule.points)
    errors = [truth - symbol for symbol, truth in state_of(exact, d).items()]
    differences = _Differences.from_rows(evaluate_together(u.comm, errors, values), d)
    # An exact solution may be singular at a point that the rule or a node happens to hit.
    stepping_over_singular_points(exact - variables(d).u, differences.u, values, rule)
    require_finite("The exact solution is", exact, differences.u, rule.points, u.comm)
    nodal_data = data_values([exact], parameters, V, node_positions(V))
    (at_nodes,) = evaluate_together(u.comm, [exact], nodal_data)
    return _norms(rule, differences, at_nodes - u.dat.data_ro)


def mean_of(expr: sp.Expr, parameters: Parameters, u: fd.Function) -> float:
    """The mean of an expression in x and the parameters over the mesh of u."""
    rule = _rule_for(u)
    data = data_values([expr], parameters, rule.space, rule.points)
    (values,) = evaluate_together(u.comm, [expr], data)
    return rule.mean(values)


def errors_against(
    u: fd.Function, hessian: fd.Function, fine_u: fd.Function, fine_hessian: fd.Function
) -> Errors:
    """The errors of a solution against one on a finer mesh, integrated on that finer mesh."""
    rule = _rule_for(fine_u)
    mesh = u.function_space().mesh()
    broken = fd.FunctionSpace(mesh, broken_family(mesh), u.ufl_element().degree())
    parts = [*pack(hessian), *fd.grad(u), u]
    coarse = fd.Function(vector_space(broken, len(parts))).interpolate(fd.as_vector(parts))
    fine = sample(rule.space, [*pack(fine_hessian), *fd.grad(fine_u), fine_u])
    columns = fine - values_at(coarse, rule.points, "The coarser solution")
    differences = _Differences.from_rows(columns.T, rule.mesh.geometric_dimension)
    at_nodes = values_at(fine_u, node_positions(u.function_space()), "The finest solution")
    return _norms(rule, differences, at_nodes - u.dat.data_ro)


def _rule_for(u: fd.Function) -> Quadrature:
    return Quadrature(u.function_space().mesh(), 2 * u.ufl_element().degree() + 2)


def _norms(rule: Quadrature, differences: _Differences, at_nodes: np.ndarray) -> Errors:
    """The L² norms of the differences, and the largest at a node. Only finite values count."""

    def squared_norm(values: np.ndarray) -> float:
        return rule.integrate(np.where(np.isfinite(values), values, 0) ** 2)

    hessian = [squared_norm(entry) for entry in differences.hessian]
    gradient = [squared_norm(component) for component in differences.gradient]
    return Errors(
        l2=squared_norm(differences.u) ** 0.5,
        h1=sum(gradient) ** 0.5,
        hessian=float(np.dot(multiplicities(rule.mesh.geometric_dimension), hessian)) ** 0.5,
        max=largest(rule.mesh.comm, np.abs(at_nodes[np.isfinite(at_nodes)])),
    )


def ellipticity(problem: Problem, u: fd.Function, hessian: fd.Function) -> float:
    """The least eigenvalue of the user's own F′, or of −F′ if that is the positive one."""
    slopes, rule = written_form(problem).slopes, _rule_for(u)
    values = solution_values(slopes, problem.parameters, u, hessian, rule.space, rule.points)
    entries = np.nan_to_num(evaluate_together(u.comm, slopes, values).T, posinf=0, neginf=0)
    sign = -1 if rule.integrate(entries @ packed_identity(problem.dimension)) < 0 else 1
    least, _ = eigenvalue_range(sign * HatMeans(rule)(entries))
    return smallest(u.comm, least)


def convexity(hessian: fd.Function) -> Convexity:
    """Test whether the means of a discrete Hessian against the hat functions are semidefinite."""
    comm, rule = hessian.comm, _rule_for(hessian)
    means = HatMeans(rule)(sample(rule.space, pack(hessian)))
    lows, highs = eigenvalue_range(means)
    low, high = smallest(comm, lows), largest(comm, highs)
    rounding = 1e-8 * max(-low, high)
    h11, *_ = means.T
    return Convexity(
        convex=low >= -rounding,
        concave=high <= rounding,
        least_eigenvalue=low,
        least_h11=smallest(comm, h11),
        least_determinant=smallest(comm, np.linalg.det(as_matrices(means))),
    )


def best_controls(
    problem: Problem, u: fd.Function, hessian: fd.Function
) -> dict[sp.Symbol, fd.Function]:
    """The optimal controls at the cell centres."""
    residual = statement_of(problem).residual
    if not _optima(problem):
        return {}
    cells = fd.FunctionSpace(u.function_space().mesh(), "DG", 0)
    values = solution_values(
        [residual], problem.parameters, u, hessian, cells, node_positions(cells)
    )
    controls = {}
    for symbol, row in controls_from(problem, values, u.comm).items():
        controls[symbol] = fd.Function(cells, name=symbol.name)
        controls[symbol].dat.data_wo[:] = row
    return controls


def controls_from(problem: Problem, values: Values, comm: Comm) -> dict[sp.Symbol, np.ndarray]:
    """The optimal controls at some points, from the values of all the equation's symbols there.

    Where several optima share a symbol, each point has the control of the one that F follows most.
    """
    residual, optima = statement_of(problem).residual, _optima(problem)
    # An optimum's influence is the derivative of F by it, for which it needs a symbol.
    names = {optimum: sp.Dummy(real=True) for optimum in optima}
    outer = substitute(residual, names)
    back = {name: optimum for optimum, name in names.items()}
    nodes = [Control(o, sp.Integer(index)) for o in optima for index in range(len(o.limits))]
    influences = [substitute(derivative(outer, names[node.args[0]]), back) for node in nodes]
    best, weights = np.split(evaluate_together(comm, [*nodes, *influences], values), 2)
    controls = {}
    for symbol in dict.fromkeys(node.symbol for node in nodes):
        rows = [row for row, node in enumerate(nodes) if node.symbol == symbol]
        active = np.abs(np.nan_to_num(weights[rows])).argmax(axis=0)
        controls[symbol] = np.take_along_axis(best[rows], active[None], axis=0)[0]
    return controls


def _optima(problem: Problem) -> list[Optimum]:
    """Each sup and inf that depends on the solution."""
    state = state_symbols(problem.dimension)
    return [o for o in outermost([statement_of(problem).residual], Optimum) if o.has(*state)]
