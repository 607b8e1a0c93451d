"""The values of parameters, and of Functions on other meshes, at given points."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.discretisation.spaces import bounding_box, sample
from fnlsolve.errors import ProblemError
from fnlsolve.parallel import worst_place
from fnlsolve.symbolic.grid import Grid, interpolate_grid
from fnlsolve.symbolic.parameters import current_number, is_field
from fnlsolve.symbolic.variables import pack, state_symbols, variables

ALL = slice(None)


def values_at(function: fd.Function, points: np.ndarray, name: str) -> np.ndarray:
    """Evaluate a Function at points that may differ from rank to rank."""
    mesh = function.function_space().mesh()
    if mesh.geometric_dimension != points.shape[1]:
        raise ProblemError(f"{name} lives on a mesh of dimension {mesh.geometric_dimension}.")
    points = np.ascontiguousarray(points)  # Firedrake reads the memory as if it were.
    evaluator = fd.PointEvaluator(mesh, points, missing_points_behaviour="ignore", redundant=False)
    values = evaluator.evaluate(function)
    missing = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if where := worst_place(mesh.comm, missing, points):
        raise ProblemError(
            f"{name} is not finite at {where}, or its mesh does not cover that point."
        )
    return values


def function_on_nodes(
    function: fd.Function, name: str, space: fd.FunctionSpace, points: np.ndarray, nodes: Any = ALL
) -> np.ndarray:
    """A scalar Function at some nodes of a space, which lie at the given points."""
    if function.function_space().mesh() is not space.mesh():
        return values_at(function, points, name)
    values = sample(space, [function])[nodes, 0]
    if where := worst_place(space.comm, ~np.isfinite(values), points):
        raise ProblemError(f"{name} is not finite at {where}.")
    return values


def data_values(
    exprs: Iterable[sp.Expr],
    parameters: Mapping[sp.Symbol, Any],
    space: fd.FunctionSpace,
    points: np.ndarray,
    nodes: Any = ALL,
) -> dict[sp.Symbol, Any]:
    """x, and the parameters that the expressions use, at some nodes of a space."""
    values = dict(zip(variables(points.shape[1]).x, points.T, strict=True))
    used = set().union(*[expr.free_symbols for expr in exprs])
    for symbol, value in parameters.items():
        if symbol not in used:
            continue
        if not is_field(value):
            values[symbol] = current_number(symbol, value)
        elif isinstance(value, fd.Function):
            name = f"The parameter {symbol}"
            values[symbol] = function_on_nodes(value, name, space, points, nodes)
        else:
            values[symbol] = interpolate_grid(_covering_grid(symbol, value, space.mesh()), points.T)
    return values


def state_values(u: Any, hessian: list[Any], space: fd.FunctionSpace) -> dict[sp.Symbol, Any]:
    """M, p and u at the nodes of a space, given U and the stored entries of its Hessian."""
    columns = sample(space, [*hessian, *fd.grad(u), u]).T
    return dict(zip(state_symbols(space.mesh().geometric_dimension), columns, strict=True))


def solution_values(
    exprs: Iterable[sp.Expr],
    parameters: Mapping[sp.Symbol, Any],
    u: fd.Function,
    hessian: fd.Function,
    space: fd.FunctionSpace,
    points: np.ndarray,
) -> dict[sp.Symbol, Any]:
    return data_values(exprs, parameters, space, points) | state_values(u, pack(hessian), space)


def _covering_grid(symbol: sp.Symbol, value: Any, mesh: fd.MeshGeometry) -> Grid:
    box = bounding_box(mesh)
    axes = value.values.ndim if isinstance(value, Grid) else value.ndim
    if axes != len(box):
        raise ProblemError(f"The grid of {symbol} has {axes} axes, but the mesh has {len(box)}.")
    if not isinstance(value, Grid):
        return Grid(value, box)
    slack = 1e-6 * (box[:, 1] - box[:, 0])
    if np.any(value.bounds[:, 0] > box[:, 0] + slack) or np.any(
        value.bounds[:, 1] < box[:, 1] - slack
    ):
        raise ProblemError(
            f"The grid of {symbol} does not cover the domain: it spans {value.bounds.tolist()}, "
            f"and the mesh {box.tolist()}."
        )
    return value
