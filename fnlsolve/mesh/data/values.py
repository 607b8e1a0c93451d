"""Evaluate data that may be singular at a point, and refuse data that are not finite."""

import itertools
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

# A direction that is parallel to no axis or diagonal, along which data are often singular.
_ASKEW = np.array([0.83, 0.49, 0.27])

# What a user may give as a start or as initial data.
Guess: TypeAlias = Expression | UFLExpression | fd.Function


def at_quadrature_points(
    exprs: Sequence[sp.Expr], parameters: Parameters, spaces: Spaces
) -> np.ndarray:
    """The values of data at the quadrature points, with a row for each expression.

    At an isolated singular point that the rule happens to hit, the value is the cell's mean.
    """
    rule = spaces.quadrature
    values = data_values(exprs, parameters, rule.space, rule.points)
    table = evaluate_together(spaces.comm, exprs, values)
    for expr, row in zip(exprs, table, strict=True):
        stepping_over_singular_points(expr, row, values, rule)
    return table


def stepping_over_singular_points(
    expr: sp.Expr, row: np.ndarray, values: dict[sp.Basic, Numbers], rule: Quadrature
) -> None:
    """Replace an expression's values at isolated singular points by their cells' means.

    Args:
        expr: The expression. A singular point is isolated if this is finite just beside it.
        row: Its values at the points of the rule. They are changed in place.
        values: The values of its symbols at those points.
        rule: The quadrature rule.
    """
    bad = np.flatnonzero(~np.isfinite(row))
    if len(bad):
        beside = _moved(expr, restrict(values, bad), 1e-9 * np.abs(rule.points).max() * _ASKEW)
        isolated = bad[np.isfinite(beside)]
        cells = np.ma.masked_invalid(rule.by_cell(row)[isolated // rule.points_per_cell])
        row[isolated] = cells.mean(axis=1).filled(np.nan)


def at_nodes(
    expr: sp.Expr, parameters: Parameters, spaces: Spaces, nodes: Selection = ALL
) -> np.ndarray:
    """The values of data at some nodes of U, by default at all.

    Where the formula fails but has a limit, as r² log r does at 0, the value is that limit.
    """
    values = data_values([expr], parameters, spaces.scalar, spaces.nodes[nodes], nodes)
    (row,) = evaluate_together(spaces.comm, [expr], values)
    size = max(largest(spaces.comm, np.abs(row[np.isfinite(row)])), 0)
    # The formula may be defined on one side alone, so the limit is sought from every orthant.
    for signs in itertools.product((1, -1), repeat=spaces.dimension):
        bad = np.flatnonzero(~np.isfinite(row))
        if not len(bad):
            break
        step = np.abs(spaces.box).max() * _ASKEW[: len(signs)] * np.array(signs)
        near, far = (_moved(expr, restrict(values, bad), gap * step) for gap in (1e-14, 1e-12))
        with np.errstate(invalid="ignore"):
            row[bad] = np.where(np.abs(near - far) <= 1e-3 * size, near, np.nan)
    return row


def on_nodes(name: str, guess: Guess, parameters: Parameters, spaces: Spaces) -> np.ndarray:
    """Interpolate a start or initial data. At a jump, the value is the mean of both sides.

    Args:
        name: The name of the user's argument, for messages.
        guess: What the user gave.
        parameters: The values of the symbols that it may use.
        spaces: The spaces of U.

    Raises:
        ProblemError: The guess is not a scalar, has unknown symbols, or is not finite.
    """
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
    data_at = values_anywhere([expr], parameters, spaces.mesh)
    step = 1e-9 * spaces.diameter * _ASKEW[: spaces.dimension]
    (one,) = evaluate([expr], data_at(spaces.nodes + step))
    (other,) = evaluate([expr], data_at(spaces.nodes - step))
    is_jump = np.abs(one - other) > 1e-5 * largest(spaces.comm, np.abs(values))
    return np.where(is_jump, (one + other) / 2, values)


def require_finite(
    name: str, expr: sp.Expr, values: np.ndarray, points: np.ndarray, comm: Comm
) -> None:
    """Raise a ProblemError on all ranks if an expression's values at points are not all finite.

    The name begins the message and includes its verb, as in "The exact solution is".
    """
    if where := worst_place(comm, ~np.isfinite(values), points):
        raise ProblemError(f"{name} not finite at {where}: {described(expr)}")


def described(part: sp.Expr) -> str:
    """Describe, for a message, a part of a problem that is not finite."""
    text = brief(for_users(part))
    return (
        f"{text}. Pucci's constants must satisfy 0 ≤ low ≤ high" if part.has(NonNegative) else text
    )


def _moved(expr: sp.Expr, values: dict[sp.Basic, Numbers], offset: np.ndarray) -> np.ndarray:
    """The expression at the points of ``values``, with x moved by the offset."""
    d = next(d for d in (1, 2, 3) if variables(d).x[0] in values)
    moved = {x: values[x] + step for x, step in zip(variables(d).x, offset, strict=False)}
    return evaluate([expr], values | moved)[0]
