"""The values of parameters, and of Functions on other meshes, at given points."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fnlsolve.discretisation.assembly import Input
from fnlsolve.discretisation.spaces import Spaces, bounding_box, sample
from fnlsolve.errors import ProblemError
from fnlsolve.parallel import worst_place
from fnlsolve.symbolic.aliases import Numbers, Parameters
from fnlsolve.symbolic.grid import Grid, interpolate_grid
from fnlsolve.symbolic.numeric import Selection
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
    function: fd.Function,
    name: str,
    space: fd.FunctionSpace,
    points: np.ndarray,
    nodes: Selection = ALL,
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
    parameters: Parameters,
    space: fd.FunctionSpace,
    points: np.ndarray,
    nodes: Selection = ALL,
) -> dict[sp.Basic, Numbers]:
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


class StateSampler:
    """Gives M, p and u at the quadrature points, from U and H at the nodes."""

    def __init__(self, spaces: Spaces) -> None:
        self._space = spaces.quadrature.space
        self._u, self._hessian = Input(spaces.scalar), Input(spaces.hessian)
        unknown = [*self._hessian.function, *fd.grad(self._u.function), self._u.function]
        self.as_ufl = dict(zip(state_symbols(spaces.dimension), unknown, strict=True))

    def hold(self, u: np.ndarray, hessian: np.ndarray) -> None:
        """Give the expressions in ``as_ufl`` their values."""
        self._u.hold(u)
        self._hessian.hold(hessian)

    def __call__(self, u: np.ndarray, hessian: np.ndarray) -> dict[sp.Basic, Numbers]:
        self.hold(u, hessian)
        columns = sample(self._space, list(self.as_ufl.values())).T
        return dict(zip(self.as_ufl, columns, strict=True))


def solution_values(
    exprs: Iterable[sp.Expr],
    parameters: Parameters,
    u: fd.Function,
    hessian: fd.Function,
    space: fd.FunctionSpace,
    points: np.ndarray,
) -> dict[sp.Basic, Numbers]:
    """The same, with M, p and u."""
    columns = sample(space, [*pack(hessian), *fd.grad(u), u]).T
    state = dict(zip(state_symbols(points.shape[1]), columns, strict=True))
    return data_values(exprs, parameters, space, points) | state


def _covering_grid(symbol: sp.Symbol, value: Grid | np.ndarray, mesh: fd.MeshGeometry) -> Grid:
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


def as_points(points: ArrayLike, d: int) -> tuple[np.ndarray, bool]:
    """An array with a row a point, and whether just one point was given."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError("Points must be numbers, with the same count for each point.") from None
    single = array.ndim == (0 if d == 1 else 1)
    if d == 1 and array.ndim <= 1:
        array = array.reshape(-1, 1)
    if not 1 <= array.ndim <= 2 or array.shape[-1] != d or not np.isfinite(array).all():
        raise ProblemError(f"Each point needs {d} finite coordinates; got shape {array.shape}.")
    return array.reshape(-1, d), single
