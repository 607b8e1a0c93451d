"""The values of parameters, and of Functions on other meshes, at given points."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import firedrake as fd
import numpy as np
import sympy as sp
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fnlsolve.backend.parallel import together, total, worst_place
from fnlsolve.equations.grids.bodies import ConvexBody, LevelSet
from fnlsolve.equations.grids.grid import Grid, grid_lookup
from fnlsolve.equations.masses import PointMass
from fnlsolve.equations.parameters import (
    current_array,
    current_number,
    is_field,
    require_assumptions,
    symbols_of,
)
from fnlsolve.equations.unknowns import DefaultStart
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.nodal import is_continuous, nodal_means
from fnlsolve.mesh.data.spreading import unit_mass
from fnlsolve.mesh.lookup import VALUE, function_lookup
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.spaces import bounding_box, broken_family, resampled, sample
from fnlsolve.symbolic.aliases import Coefficient, Lookup, Numbers, Parameters
from fnlsolve.symbolic.arrays.numeric import Selection, evaluate
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.rewriting import outermost
from fnlsolve.symbolic.variables import pack, state_symbols, variables

# The selection of all the nodes of a space.
ALL = slice(None)
# Data are extrapolated by at most this share of their mesh's width, and half a cell. That bridges
# the gap between a curved boundary and a polygon of eight sides.
EXTRAPOLATION = 0.035
# A UFL expression is read as a discontinuous Function of at most this degree.
HIGHEST_DATA_DEGREE = 4


def snapshot(symbol: sp.Symbol, value: Coefficient) -> Coefficient:
    """A copy of a parameter's value, which later changes to the user's object leave alone."""
    if not is_field(value):
        return value if isinstance(value, DefaultStart) else current_number(symbol, value)
    if isinstance(value, np.ndarray):
        return current_array(symbol, value)
    if isinstance(value, Grid | ConvexBody):
        return value
    if isinstance(value, fd.Function):
        # One component of a vector Function cannot be copied into its own space.
        space = value.function_space()
        is_part = space.index is not None or space.component is not None
        copy = fd.Function(
            fd.FunctionSpace(space.mesh(), value.ufl_element()) if is_part else space
        )
        copy.dat.data_wo[:] = value.dat.data_ro.reshape(copy.dat.data_ro.shape)
        return copy
    mesh = ufl.domain.extract_unique_domain(value)
    degree = min(estimate_total_polynomial_degree(expand_derivatives(value)), HIGHEST_DATA_DEGREE)
    return fd.Function(fd.FunctionSpace(mesh, broken_family(mesh), degree)).interpolate(value)


def function_on_nodes(
    function: fd.Function,
    name: str,
    space: fd.FunctionSpace,
    points: np.ndarray,
    nodes: Selection = ALL,
    tolerance: float | None = None,
) -> np.ndarray:
    """The values of a scalar Function, on any mesh, at some nodes of a space.

    Args:
        function: The Function.
        name: What messages call it.
        space: The space.
        points: The positions of the selected nodes.
        nodes: The selection of this rank's nodes.
        tolerance: How far outside a cell of another mesh a point may lie, as a share of the cell.

    Raises:
        ProblemError: The Function is not finite at a point, or its mesh does not cover that.
    """
    if function.function_space().mesh() is not space.mesh():
        # Its mesh may have fewer ranks than the space.
        return together(space.comm, lambda: values_at(function, points, name, tolerance))
    values = (nodal_means if is_continuous(space) else resampled)(function, space)[nodes]
    if where := worst_place(space.comm, ~np.isfinite(values), points):
        raise ProblemError(f"{name} is not finite at {where}.")
    return values


def _field_values(
    symbol: sp.Symbol,
    field: fd.Function,
    space: fd.FunctionSpace,
    points: np.ndarray,
    nodes: Selection,
) -> np.ndarray:
    """The values of a parameter that is a Function, extrapolated a little beyond its mesh."""
    mesh = field.function_space().mesh()
    cells_across = total(mesh.comm, mesh.cell_set.size) ** (1 / mesh.geometric_dimension)
    tolerance = min(mesh.tolerance, EXTRAPOLATION * cells_across)
    values = function_on_nodes(field, f"The parameter {symbol}", space, points, nodes, tolerance)
    # Between its nodes a Function of higher degree may overshoot what the user gave.
    together(space.comm, lambda: require_assumptions(symbol, field.dat.data_ro))
    return values


def data_values(
    exprs: Sequence[sp.Expr],
    parameters: Parameters,
    space: fd.FunctionSpace,
    points: np.ndarray,
    nodes: Selection = ALL,
) -> dict[sp.Basic, Numbers]:
    """The values of x, and of the parameters and point masses in expressions, at a space's nodes.

    Args:
        exprs: The expressions. Parameters that they do not use are left out.
        parameters: The problem's parameters.
        space: A scalar space, such as that of a quadrature rule.
        points: The positions of the selected nodes.
        nodes: The selection of this rank's nodes.

    Raises:
        ProblemError: Data are not finite or do not cover the mesh, or a point mass is misplaced.
    """
    values = dict(zip(variables(points.shape[1]).x, points.T, strict=True))
    used = set().union(*map(symbols_of, exprs))
    for symbol, value in parameters.items():
        if symbol not in used:
            continue
        if not is_field(value):
            values[symbol] = current_number(symbol, value)
        elif isinstance(symbol, Slot):
            values[symbol] = lookup_of(symbol, value, space.mesh())
        elif isinstance(value, fd.Function):
            values[symbol] = _field_values(symbol, value, space, points, nodes)
        else:
            grid = covering_grid(symbol, value, bounding_box(space.mesh()))
            values[symbol] = grid_lookup(grid)(points.T)(VALUE)
    for mass in _masses_in(tuple(exprs)):
        if any(is_field(parameters[symbol]) for symbol in mass.free_symbols & parameters.keys()):
            raise ProblemError(f"The position of {mass} may depend only on numbers.")
        numbers = {symbol: value for symbol, value in values.items() if not np.ndim(value)}
        (position,) = evaluate(mass.position, numbers).T
        values[mass] = sample(space, [unit_mass(space.mesh(), position)])[nodes, 0]
    return values


def values_anywhere(
    exprs: Sequence[sp.Expr], parameters: Parameters, mesh: fd.MeshGeometry
) -> Callable[[np.ndarray], dict[sp.Basic, Coefficient]]:
    """A function that gives the values of x and of the expressions' parameters at any points.

    All ranks must make it together, but each can call it alone. It leaves out point masses.
    """
    used = set().union(*map(symbols_of, exprs))
    given = {symbol: snapshot(symbol, v) for symbol, v in parameters.items() if symbol in used}
    lookups = {symbol: lookup_of(symbol, v, mesh) for symbol, v in given.items() if is_field(v)}

    def at(points: np.ndarray) -> dict[sp.Basic, Coefficient]:
        fields = {s: f if isinstance(s, Slot) else f(points.T)(VALUE) for s, f in lookups.items()}
        return given | fields | dict(zip(variables(points.shape[1]).x, points.T, strict=True))

    return at


@lru_cache(maxsize=256)
def _masses_in(exprs: tuple[sp.Expr, ...]) -> list[PointMass]:
    return outermost(exprs, PointMass)


def lookup_of(symbol: sp.Symbol, value: Coefficient, mesh: fd.MeshGeometry) -> Lookup:
    """A parameter's data as a ``Lookup``. A bare array spans the mesh's bounding box.

    Raises:
        ProblemError: The data and the mesh differ in dimension.
    """
    if isinstance(value, ConvexBody):
        return value.distance
    if isinstance(value, np.ndarray):
        return grid_lookup(covering_grid(symbol, value, bounding_box(mesh)))
    is_grid = isinstance(value, Grid)
    axes = value.values.ndim if is_grid else value.function_space().mesh().geometric_dimension
    if axes != mesh.geometric_dimension:
        raise ProblemError(
            f"The data of {symbol} have {axes} axes, but the mesh has {mesh.geometric_dimension}."
        )
    return grid_lookup(value) if is_grid else function_lookup(value, f"The parameter {symbol}")


def level_set_of(b: sp.Expr, parameters: Parameters, mesh: fd.MeshGeometry) -> LevelSet | None:
    """The expression b as a function of p, or None unless p is all that varies in it."""
    p = variables(mesh.geometric_dimension).p
    values: dict[sp.Basic, Coefficient] = {}
    for symbol, value in parameters.items():
        if isinstance(symbol, Slot):
            values[symbol] = lookup_of(symbol, value, mesh)
        elif not is_field(value):
            values[symbol] = current_number(symbol, value)
    if not b.has(*p) or not b.free_symbols <= {*p, *values}:
        return None
    return lambda points: evaluate([b], values | dict(zip(p, points.T, strict=True)))[0]


def solution_values(
    exprs: Sequence[sp.Expr],
    parameters: Parameters,
    u: fd.Function,
    hessian: fd.Function,
    space: fd.FunctionSpace,
    points: np.ndarray,
) -> dict[sp.Basic, Numbers]:
    """The values of ``data_values`` at all the nodes of a space, with those of M, p and u."""
    columns = sample(space, [*pack(hessian), *fd.grad(u), u]).T
    state = dict(zip(state_symbols(points.shape[1]), columns, strict=True))
    return data_values(exprs, parameters, space, points) | state


def covering_grid(symbol: sp.Symbol | str, value: Grid | np.ndarray, box: np.ndarray) -> Grid:
    """A parameter's data as a Grid that covers a box. A bare array is taken to span the box.

    Raises:
        ProblemError: The grid has the wrong number of axes, or does not cover the box.
    """
    axes = value.values.ndim if isinstance(value, Grid) else value.ndim
    if axes != len(box):
        raise ProblemError(f"The grid of {symbol} has {axes} axes, but the mesh has {len(box)}.")
    if not isinstance(value, Grid):
        return Grid(value, box)
    (low, high), (grid_low, grid_high) = box.T, value.bounds.T
    slack = 1e-6 * (high - low)
    if np.any(grid_low > low + slack) or np.any(grid_high < high - slack):
        raise ProblemError(
            f"The grid of {symbol} does not cover the domain: it spans {value.bounds.tolist()}, "
            f"and the mesh {box.tolist()}."
        )
    return value
