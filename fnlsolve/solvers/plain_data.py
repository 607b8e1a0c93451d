"""A problem's parameters and Dirichlet data for ``forms``, and the refusal of what UFL lacks."""

from collections.abc import Callable
from typing import NoReturn

import firedrake as fd
import sympy as sp
import ufl

from fnlsolve.backend.assembly import UFLExpression
from fnlsolve.equations.boundary import Dirichlet, Transport
from fnlsolve.equations.controls import Optimum
from fnlsolve.equations.masses import PointMass
from fnlsolve.equations.parameters import is_field
from fnlsolve.equations.places import Point, Region
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.structure.obstacles import without_obstacles
from fnlsolve.errors import ProblemError, brief
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.solvers.nonlinear import frozen_problem
from fnlsolve.symbolic.rewriting import for_users, tabulated_nodes, transform


def require_plain(problem: Problem) -> None:
    """Raise ProblemError, with the name of the part, unless UFL can state the whole problem."""
    statement = statement_of(problem)
    for symbol in statement.unknowns:
        _refuse(f"the unknown constant {symbol}")
    if statement.residual.has(PointMass):
        _refuse("a point mass, DiracDelta")
    for part, condition in statement.conditions.items():
        if isinstance(part, Point | Region):
            _refuse(f"Dirichlet data on a region or at a Point, as on {part}")
        if isinstance(condition, Transport):
            _refuse("a Transport condition, which needs an unknown factor on the right side")
        if without_obstacles(condition.expression, problem.dimension)[1]:
            _refuse(f"the contact condition {brief(condition)}")
    for node in tabulated_nodes(map(in_closed_form, _in_integrals(problem))):
        _refuse(f"{brief(for_users(node))}: UFL has no Grid, special function or search")


def in_closed_form(expr: sp.Expr) -> sp.Expr:
    """The expression with each sup and inf at its best controls, which may have no closed form."""
    return transform(expr, lambda n: n.at_best_controls() if isinstance(n, Optimum) else n)


def ufl_parameters(problem: Problem, boundary: Boundary) -> dict[sp.Basic, UFLExpression]:
    """The parameters in UFL. A number becomes a Constant, and a Grid is left out.

    Raises:
        ProblemError: The forms need a Grid, or u is fixed only up to a constant.
    """
    if boundary.floating:
        _refuse("a problem that fixes u only up to a constant, whose right side needs a correction")
    values, exprs = {}, _in_integrals(problem)
    for symbol, value in problem.parameters.items():
        is_ufl = isinstance(value, ufl.core.expr.Expr)
        if is_ufl and set(ufl.domain.extract_domains(value)) <= {boundary.spaces.mesh}:
            values[symbol] = value
        elif not is_field(value):
            values[symbol] = fd.Constant(float(value))
        elif any(expr.has(symbol) for expr in exprs):
            _refuse(f"{symbol.name}, which is a Grid, an array or a Function on another mesh")
    return values


def dirichlet_conditions(
    problem: Problem,
    boundary: Boundary,
    space: fd.FunctionSpace,
    to_ufl: Callable[[sp.Expr], UFLExpression],
) -> list[fd.DirichletBC]:
    """A DirichletBC for each part. Its data follow any Constant or Function that they have."""
    nodal, _ = boundary.dirichlet_values(frozen_problem(problem).parameters, spread=False)
    live = [s for s, value in problem.parameters.items() if isinstance(value, ufl.core.expr.Expr)]
    conditions = []
    for part, condition in boundary.located:
        if isinstance(condition, Dirichlet):
            data = boundary.spaces.function_of(nodal)
            if condition.expression.has(*live):
                data = to_ufl(condition.expression)
            assert isinstance(part, BoundaryPart)
            if part.complement and part.tags and boundary.on_gradient:
                _refuse("Dirichlet data on facets without a tag, beside other conditions")
            where = "on_boundary" if part.complement or not part.tags else part.tags
            conditions.append(fd.DirichletBC(space, data, where))
    return conditions


def _in_integrals(problem: Problem) -> list[sp.Expr]:
    statement = statement_of(problem)
    conditions = (c for c in statement.conditions.values() if not isinstance(c, Dirichlet))
    return [statement.residual, *(condition.expression for condition in conditions)]


def _refuse(part: str) -> NoReturn:
    raise ProblemError(f"forms cannot state {part}. Use fnlsolve.solve for this problem.")
