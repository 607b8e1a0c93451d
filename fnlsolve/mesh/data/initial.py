"""Initial data as nodal values that keep their mass.

Data are interpolated where the mesh resolves them. Around the other cells U is piecewise linear,
with the means of the data against the hat functions. Those keep the mass, its centre, and any
bounds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp
import ufl

from fnlsolve.backend.parallel import extent, gathered, largest, summed
from fnlsolve.equations.masses import PointMass, with_point_masses
from fnlsolve.equations.parameters import as_data, checked_value
from fnlsolve.equations.problem import require_symbols
from fnlsolve.errors import AccuracyWarning, warn
from fnlsolve.mesh.data.fields import snapshot, values_anywhere
from fnlsolve.mesh.data.oscillation import named_coordinates
from fnlsolve.mesh.data.values import on_nodes
from fnlsolve.mesh.lattice import Lattice
from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.mesh.spaces import Spaces, global_numbers, on_lattice, resampled
from fnlsolve.symbolic.aliases import Coefficient, Parameters, Values
from fnlsolve.symbolic.arrays.numeric import evaluate, evaluate_together
from fnlsolve.symbolic.rewriting import outermost, scalar_expression, substitute
from fnlsolve.symbolic.variables import variables

# A cell is rough if interpolation misses its mean by this share of the range of all cells' means.
ROUGH = 0.05
# Whatever else interpolation loses is put back if it is above this share of the integral of |u|.
LOST = 1e-3
# The user is warned if two fine samplings of the data differ by this share of the integral of |u|.
UNSURE = 0.03
TOO_NARROW = (
    "The initial data have a spike so narrow that its mass is uncertain by a few per cent or more. "
    "Write it as a point mass, with sympy.DiracDelta, or refine the mesh there."
)


class _CellMeans(NamedTuple):
    """Means over each cell, from a fine sampling of the data.

    Attributes:
        moments: The mean of the data times each hat function, indexed by (cell, corner).
        misses: The mean of the data less their interpolant.
    """

    moments: np.ndarray
    misses: np.ndarray


def initial_values(initial: Coefficient, parameters: Parameters, spaces: Spaces) -> np.ndarray:
    """The nodal values of U at the start of an evolution.

    1. Interpolate the data, without their point masses.
    2. Sample the data finely, to find the rough cells, whose means the interpolant misses.
    3. Around rough cells and point masses, replace it by the means against the hat functions.
    4. Put back the mass that is still missing, at the places where it was lost.

    Args:
        initial: The user's initial data.
        parameters: The values of the symbols that they may use.
        spaces: The spaces of U.

    Raises:
        ProblemError: The data are not a finite scalar, or have a point mass outside the mesh.
    """
    if isinstance(initial, fd.Function) and (initial.ufl_shape or _is_in_space(initial, spaces)):
        return on_nodes("initial", initial, parameters, spaces)
    given, data = as_data("initial", initial)
    expr = scalar_expression("initial", with_point_masses(given))
    parameters = {s: snapshot(s, checked_value(s, v)) for s, v in {**parameters, **data}.items()}
    require_symbols("initial", expr, [*variables(spaces.dimension).x, *parameters])
    hats = _Hats(spaces)
    masses = outermost([expr], PointMass)
    regular = substitute(expr, dict.fromkeys(masses, 0))
    data_at = values_anywhere([expr], parameters, spaces.mesh)
    u = on_nodes("initial", regular, parameters, spaces)

    (moments, misses), is_rough = _sampled(regular, data_at, u, spaces, hats)
    # By vertex: a weight that is positive where U is replaced, and the data's mass there.
    replaced, totals = hats.summed(is_rough[:, None]), hats.summed(moments)
    for mass in masses:
        coefficient = substitute(expr, {m: int(m == mass) for m in masses}) - regular
        at_origin = data_at(np.zeros((1, spaces.dimension)))
        weight, *position = evaluate([coefficient, *mass.position], at_origin)[:, 0]
        shares = hats.at(np.array(position))
        replaced, totals = replaced + np.abs(shares), totals + weight * shares

    _, corners_per_cell = moments.shape
    lost = hats.summed(misses[:, None]).sum() / corners_per_cell
    is_replaced = replaced > 0
    if replaced.any():
        averages = corners_per_cell * totals / hats.summed(np.ones((len(misses), 1)))
        u = np.where(hats.on_nodes(is_replaced.astype(float)) > 1e-9, hats.on_nodes(averages), u)
        lost = totals.sum() - hats.integral(u)
    elif abs(lost) <= LOST * np.abs(totals).sum() and not any(map(_jumps, parameters.values())):
        return u
    shape = hats.on_nodes(hats.summed(np.abs(misses)[:, None]) + np.abs(totals) * is_replaced)
    return u + lost * shape / (hats.integral(shape) or 1.0)


def _sampled(
    expr: sp.Expr,
    data_at: Callable[[np.ndarray], Values],
    u: np.ndarray,
    spaces: Spaces,
    hats: "_Hats",
) -> tuple[_CellMeans, np.ndarray]:
    """The cell means of data with the interpolant u, and a mask of the rough cells.

    The cells that the formula names, and then the rough ones, are sampled again more finely. The
    user is warned if the mass in the named cells still changes.
    """
    comm, means_on = spaces.comm, partial(_cell_means, expr, data_at, u, spaces)
    moments, misses = means_on(None)
    is_named = _named_cells(expr, data_at(np.zeros((1, spaces.dimension))), spaces)
    if largest(comm, is_named) > 0:
        moments[is_named], misses[is_named] = means_on(is_named)
    size = extent(comm, moments.sum(axis=1)) + 1e-9 * largest(comm, np.abs(u))
    is_rough = np.abs(misses) > ROUGH * size
    if largest(comm, is_rough) > 0:
        before = moments * is_named[:, None]
        moments[is_rough], misses[is_rough] = means_on(is_rough)
        change = hats.summed(moments * is_named[:, None] - before).sum()
        if abs(change) > UNSURE * hats.summed(np.abs(moments)).sum():
            warn(AccuracyWarning(TOO_NARROW))
    return _CellMeans(moments, misses), is_rough


def _cell_means(
    expr: sp.Expr,
    data_at: Callable[[np.ndarray], Values],
    u: np.ndarray,
    spaces: Spaces,
    chosen: np.ndarray | None,
) -> _CellMeans:
    """Sample the data and their interpolant u on a lattice in the chosen cells, or in all."""
    lattice = Lattice(spaces, chosen)
    interpolant = lattice.of(u)
    points = lattice.points.reshape(-1, spaces.dimension)
    (row,) = evaluate_together(spaces.comm, [expr], data_at(points))
    data = row[: interpolant.size].reshape(interpolant.shape)
    data = np.where(np.isfinite(data), data, interpolant)
    return _CellMeans(
        moments=(data * lattice.shares) @ lattice.hats(),
        misses=(data - interpolant) @ lattice.shares,
    )


def _named_cells(expr: sp.Expr, at_origin: Values, spaces: Spaces) -> np.ndarray:
    """Mark the cells around the points that a formula names, as x − c names c.

    A spike there may be too narrow for the first sampling to find.
    """
    _, corners = on_lattice(spaces.mesh, [spaces.mesh.coordinates], 1)
    is_named = np.full(len(corners), expr.has(*variables(spaces.dimension).x))
    for roots, ends in zip(
        named_coordinates(expr, at_origin, spaces.dimension), corners.T, strict=True
    ):
        if len(roots):
            low, high = ends.min(axis=0), ends.max(axis=0)
            is_named &= (np.abs(roots[:, None] - (low + high) / 2) <= 0.7 * (high - low)).any(
                axis=0
            )
    return is_named


def _is_in_space(function: fd.Function, spaces: Spaces) -> bool:
    """Whether the space of U holds the Function, so that interpolation loses nothing."""
    is_here = function.function_space().mesh() is spaces.mesh and not _jumps(function)
    return is_here and function.ufl_element().embedded_superdegree <= spaces.degree


def _jumps(value: Coefficient) -> bool:
    """Whether a value is a Function that may jump between cells."""
    return isinstance(value, fd.Function) and value.ufl_element().sobolev_space == ufl.L2


class _Hats:
    """The hat functions. Arrays have a value for each vertex of the whole mesh, on every rank."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces, self._linear = spaces, fd.FunctionSpace(spaces.mesh, "CG", 1)
        self._corners = global_numbers(self._linear)[: spaces.mesh.cell_set.size]
        self._volumes = spaces.quadrature.by_cell(spaces.quadrature.weights).sum(axis=1)

    def summed(self, by_corner: np.ndarray) -> np.ndarray:
        """Sum values by (cell, corner) around each vertex, weighted by the cells' volumes."""
        weights = np.broadcast_to(by_corner * self._volumes[:, None], self._corners.shape)
        mine = np.bincount(self._corners.ravel(), weights.ravel(), self._linear.dim())
        return summed(self._spaces.comm, mine)

    def at(self, point: np.ndarray) -> np.ndarray:
        """The value of each hat function at the position of a point mass."""
        whole, values = WholeMesh(self._spaces.mesh), np.zeros(self._linear.dim())
        whole.require_near(point[None], "A point mass lies outside the mesh")
        (cell,), local, _ = whole.locate(point[None])
        shares = whole.straight.basis(local)[0]
        values[gathered(self._spaces.comm, self._corners)[cell]] = shares * (shares > 1e-12)
        return values

    def on_nodes(self, values: np.ndarray) -> np.ndarray:
        """The piecewise linear function with these values, at this rank's nodes of U."""
        function, mine = fd.Function(self._linear), self._linear.dof_dset
        function.dat.data_wo[:] = values[mine.lgmap.indices[: mine.size]]
        return resampled(function, self._spaces.scalar)

    def integral(self, values: np.ndarray) -> float:
        """The integral of the function with these values at the nodes of U."""
        rule = self._spaces.quadrature
        return rule.integrate(resampled(self._spaces.function_of(values), rule.space))
