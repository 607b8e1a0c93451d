"""Measure a discrete solution: its errors, its ellipticity and its convexity."""

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import largest, smallest
from fnlsolve.equations.controls import Control, Optimum
from fnlsolve.equations.problem import Problem, state_of, statement_of
from fnlsolve.equations.structure.written import written_form
from fnlsolve.mesh.data.fields import data_values, solution_values
from fnlsolve.mesh.data.values import require_finite, stepping_over_singular_points
from fnlsolve.mesh.measures.hats import HatMeans
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.spaces import Quadrature, node_positions, sample, vector_space
from fnlsolve.records import Convexity, Errors
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.variables import (
    multiplicities,
    pack,
    packed_identity,
    state_symbols,
    unpack,
)


def eigenvalue_range(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest eigenvalue for each row of stored entries."""
    if entries.shape[1] == 1:
        return (np.nan_to_num(entries[:, 0]),) * 2
    if entries.shape[1] == 3:
        a, b, c = entries.T
        radius = np.hypot((a - c) / 2, b)
        return (a + c) / 2 - radius, (a + c) / 2 + radius
    values = np.linalg.eigvalsh(as_matrices(np.nan_to_num(entries)))
    return values[:, 0], values[:, -1]


def as_matrices(entries: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.array(unpack(list(entries.T))), -1, 0)


def exact_errors(
    u: fd.Function, hessian: fd.Function, exact: sp.Expr, parameters: Parameters
) -> Errors:
    V, rule = u.function_space(), _rule_for(u)
    truth = state_of(exact, rule.mesh.geometric_dimension)
    values = solution_values([exact], parameters, u, hessian, rule.space, rule.points)
    differences = evaluate_together(u.comm, [e - symbol for symbol, e in truth.items()], values)
    # An exact solution may be singular at a point that the rule or a node happens to hit.
    stepping_over_singular_points(
        exact - state_symbols(rule.mesh.geometric_dimension)[-1], differences[-1], values, rule
    )
    require_finite("The exact solution is", exact, differences[-1], rule.points, u.comm)
    (at_nodes,) = evaluate_together(
        u.comm, [exact], data_values([exact], parameters, V, node_positions(V))
    )
    return _norms(rule, differences, at_nodes - u.dat.data_ro)


def mean_of(expr: sp.Expr, parameters: Parameters, u: fd.Function) -> float:
    """The mean over u's mesh."""
    rule = _rule_for(u)
    return rule.mean(
        evaluate_together(u.comm, [expr], data_values([expr], parameters, rule.space, rule.points))[
            0
        ]
    )


def errors_against(
    u: fd.Function, hessian: fd.Function, fine_u: fd.Function, fine_hessian: fd.Function
) -> Errors:
    """The distance to a solution on a finer mesh, integrated on that mesh."""
    rule = _rule_for(fine_u)
    broken = fd.FunctionSpace(u.function_space().mesh(), "DG", u.ufl_element().degree())
    parts = [*pack(hessian), *fd.grad(u), u]
    coarse = fd.Function(vector_space(broken, len(parts))).interpolate(fd.as_vector(parts))
    fine = sample(rule.space, [*pack(fine_hessian), *fd.grad(fine_u), fine_u])
    differences = fine - values_at(coarse, rule.points, "The coarser solution")
    at_nodes = values_at(fine_u, node_positions(u.function_space()), "The finest solution")
    return _norms(rule, differences.T, at_nodes - u.dat.data_ro)


def _rule_for(u: fd.Function) -> Quadrature:
    return Quadrature(u.function_space().mesh(), 2 * u.ufl_element().degree() + 2)


def _norms(rule: Quadrature, differences: np.ndarray, at_nodes: np.ndarray) -> Errors:
    """The rows of differences are the stored entries of the Hessian, the gradient, the value."""
    d = rule.mesh.geometric_dimension
    squares = [rule.integrate(np.where(np.isfinite(row), row, 0) ** 2) for row in differences]
    return Errors(
        l2=squares[-1] ** 0.5,
        h1=sum(squares[-1 - d : -1]) ** 0.5,
        hessian=float(np.dot(multiplicities(d), squares[: -1 - d])) ** 0.5,
        max=largest(rule.mesh.comm, np.abs(at_nodes[np.isfinite(at_nodes)])),
    )


def ellipticity(problem: Problem, u: fd.Function, hessian: fd.Function) -> float:
    """The least eigenvalue of the user's own F′, or of −F′ if that is the positive one."""
    slopes, rule = written_form(problem).slopes, _rule_for(u)
    values = solution_values(slopes, problem.parameters, u, hessian, rule.space, rule.points)
    entries = np.nan_to_num(evaluate_together(u.comm, slopes, values).T, posinf=0, neginf=0)
    sign = -1 if rule.integrate(entries @ packed_identity(problem.dimension)) < 0 else 1
    return smallest(u.comm, eigenvalue_range(sign * HatMeans(rule)(entries))[0])


def convexity(hessian: fd.Function) -> Convexity:
    comm, rule = hessian.comm, _rule_for(hessian)
    means = HatMeans(rule)(sample(rule.space, pack(hessian)))
    lows, highs = eigenvalue_range(means)
    low, high = smallest(comm, lows), largest(comm, highs)
    rounding = 1e-8 * max(-low, high)
    return Convexity(
        convex=low >= -rounding,
        concave=high <= rounding,
        least_eigenvalue=low,
        least_h11=smallest(comm, means[:, 0]),
        least_determinant=smallest(comm, np.linalg.det(as_matrices(means))),
    )


def best_controls(
    problem: Problem, u: fd.Function, hessian: fd.Function
) -> dict[sp.Symbol, fd.Function]:
    """The optimal controls at the cell centres.

    Where several optima share a symbol, each cell has the control of the one that F follows most.
    """
    residual = statement_of(problem).residual
    optima = [o for o in outermost([residual], Optimum) if o.has(*state_symbols(problem.dimension))]
    if not optima:
        return {}
    names = {optimum: sp.Dummy(real=True) for optimum in optima}
    outer, back = substitute(residual, names), {name: optimum for optimum, name in names.items()}
    nodes = [Control(o, sp.Integer(index)) for o in optima for index in range(len(o.limits))]
    influences = [substitute(derivative(outer, names[node.args[0]]), back) for node in nodes]
    cells = fd.FunctionSpace(u.function_space().mesh(), "DG", 0)
    values = solution_values(
        [residual], problem.parameters, u, hessian, cells, node_positions(cells)
    )
    best, weights = np.split(evaluate_together(u.comm, [*nodes, *influences], values), 2)
    controls = {}
    for symbol in dict.fromkeys(node.symbol for node in nodes):
        rows = [row for row, node in enumerate(nodes) if node.symbol == symbol]
        active = np.abs(np.nan_to_num(weights[rows])).argmax(axis=0)
        controls[symbol] = fd.Function(cells, name=symbol.name)
        controls[symbol].dat.data_wo[:] = np.take_along_axis(best[rows], active[None], axis=0)[0]
    return controls
