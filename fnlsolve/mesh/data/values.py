"""Evaluate data that may be singular at a point, and refuse data that are not finite."""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import UFLExpression
from fnlsolve.backend.parallel import Comm, largest, worst_place
from fnlsolve.equations.parameters import as_data, is_field
from fnlsolve.equations.problem import require_symbols
from fnlsolve.errors import ProblemError, brief
from fnlsolve.mesh.data.fields import ALL, data_values, function_on_nodes, values_anywhere
from fnlsolve.mesh.spaces import Quadrature, Spaces
from fnlsolve.symbolic.aliases import Expression, Numbers, Parameters
from fnlsolve.symbolic.arrays.numeric import Selection, evaluate, evaluate_together, restrict
from fnlsolve.symbolic.nodes import NonNegative
from fnlsolve.symbolic.rewriting import for_users, scalar_expression
from fnlsolve.symbolic.special import JUMPS
from fnlsolve.symbolic.variables import variables

# Not parallel to an axis or a diagonal, along which data are often singular.
_ASKEW = np.array([0.83, 0.49, 0.27])


Guess: TypeAlias = Expression | UFLExpression | fd.Function


def at_quadrature_points(
    exprs: Sequence[sp.Expr], parameters: Parameters, spaces: Spaces
) -> np.ndarray:
    """One row an expression. A singular point that the rule happens to hit is stepped over."""
    rule = spaces.quadrature
    values = data_values(exprs, parameters, rule.space, rule.points)
    table = evaluate_together(spaces.comm, exprs, values)
    for expr, row in zip(exprs, table, strict=True):
        stepping_over_singular_points(expr, row, values, rule)
    return table


def stepping_over_singular_points(
    expr: sp.Expr, row: np.ndarray, values: dict[sp.Basic, Numbers], rule: Quadrature
) -> None:
    """In the row of expr, put its cell's mean at each point where it is finite just beside."""
    bad = np.flatnonzero(~np.isfinite(row))
    if len(bad):
        beside = _moved(expr, restrict(values, bad), 1e-9 * np.abs(rule.points).max() * _ASKEW)
        isolated = bad[np.isfinite(beside)]
        cells = np.ma.masked_invalid(rule.by_cell(row)[isolated // rule.points_per_cell])
        row[isolated] = cells.mean(axis=1).filled(np.nan)


def at_nodes(
    expr: sp.Expr, parameters: Parameters, spaces: Spaces, nodes: Selection = ALL
) -> np.ndarray:
    """Where the formula fails but has a limit, as r² log r does at 0, give the limit."""
    values = data_values([expr], parameters, spaces.scalar, spaces.nodes[nodes], nodes)
    (row,) = evaluate_together(spaces.comm, [expr], values)
    size = max(largest(spaces.comm, np.abs(row[np.isfinite(row)])), 0)
    for signs in np.ndindex(*[2] * spaces.dimension):
        bad = np.flatnonzero(~np.isfinite(row))
        if not len(bad):
            break
        step = np.abs(spaces.box).max() * _ASKEW[: len(signs)] * (1 - 2 * np.array(signs))
        near, far = (_moved(expr, restrict(values, bad), gap * step) for gap in (1e-14, 1e-12))
        with np.errstate(invalid="ignore"):
            row[bad] = np.where(np.abs(near - far) <= 1e-3 * size, near, np.nan)
    return row


def on_nodes(name: str, guess: Guess, parameters: Parameters, spaces: Spaces) -> np.ndarray:
    """What the user gave as a start or as initial data. At a jump, the mean of both sides."""
    if isinstance(guess, fd.Function):
        if guess.ufl_shape:
            raise ProblemError(f"{name} must be a scalar Function.")
        return function_on_nodes(guess, name, spaces.scalar, spaces.nodes)
    if isinstance(guess, fd.Constant):
        guess = float(guess)
    elif hasattr(guess, "ufl_shape"):
        return on_nodes(name, fd.Function(spaces.scalar).interpolate(guess), parameters, spaces)
    given, data = as_data(name, guess)
    expr, parameters = scalar_expression(name, given), {**parameters, **data}
    require_symbols(name, expr, [*variables(spaces.dimension).x, *parameters])
    values = at_nodes(expr, parameters, spaces)
    require_finite(f"{name} is", expr, values, spaces.nodes, spaces.comm)
    has_data = any(is_field(parameters[symbol]) for symbol in expr.free_symbols & parameters.keys())
    if not expr.has(*JUMPS) and not has_data:
        return values
    at, step = values_anywhere([expr], parameters, spaces.mesh), 1e-9 * spaces.diameter * _ASKEW
    one, other = (
        evaluate([expr], at(spaces.nodes + sign * step[: spaces.dimension]))[0] for sign in (1, -1)
    )
    is_jump = np.abs(one - other) > 1e-5 * largest(spaces.comm, np.abs(values))
    return np.where(is_jump, (one + other) / 2, values)


def require_finite(
    name: str, expr: sp.Expr, values: np.ndarray, points: np.ndarray, comm: Comm
) -> None:
    if where := worst_place(comm, ~np.isfinite(values), points):
        raise ProblemError(f"{name} not finite at {where}: {described(expr)}")


def described(part: sp.Expr) -> str:
    """A part of a problem that is not finite, for a message."""
    text = brief(for_users(part))
    return (
        f"{text}. Pucci's constants must satisfy 0 ≤ low ≤ high" if part.has(NonNegative) else text
    )


def _moved(expr: sp.Expr, values: dict[sp.Basic, Numbers], offset: np.ndarray) -> np.ndarray:
    d = next(d for d in (1, 2, 3) if variables(d).x[0] in values)
    moved = {x: values[x] + step for x, step in zip(variables(d).x, offset, strict=False)}
    return evaluate([expr], values | moved)[0]
