"""Initial data as nodal values that keep their mass.

Data are interpolated where the mesh resolves them. Around the other cells U is piecewise linear,
with the means of the data against the hat functions. Those keep the mass, its centre, and any
bounds.
"""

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
from fnlsolve.mesh.data.values import on_nodes
from fnlsolve.mesh.lattice import Lattice
from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.mesh.spaces import Spaces, global_numbers, on_lattice, resampled
from fnlsolve.symbolic.aliases import Coefficient, Parameters, Values
from fnlsolve.symbolic.arrays.numeric import evaluate, evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import outermost, scalar_expression, substitute
from fnlsolve.symbolic.variables import variables

# A cell is rough if interpolation misses its mean by this share of the range of all cells' means.
ROUGH = 0.05
# Whatever else interpolation loses is put back if it is above this share of the integral of |u|.
LOST = 1e-3
# The user is told if two fine samplings of the data differ by this share of that integral.
UNSURE = 0.03
TOO_NARROW = (
    "The initial data have a spike so narrow that its mass is uncertain by a few per cent or more. "
    "Write it as a point mass, with sympy.DiracDelta, or refine the mesh there."
)


def initial_values(initial: Coefficient, parameters: Parameters, spaces: Spaces) -> np.ndarray:
    if isinstance(initial, fd.Function) and (initial.ufl_shape or _is_held(initial, spaces)):
        return on_nodes("initial", initial, parameters, spaces)
    given, data = as_data("initial", initial)
    expr = scalar_expression("initial", with_point_masses(given))
    parameters = {s: snapshot(s, checked_value(s, v)) for s, v in {**parameters, **data}.items()}
    require_symbols("initial", expr, [*variables(spaces.dimension).x, *parameters])
    masses, comm, hats = outermost([expr], PointMass), spaces.comm, _Hats(spaces)
    regular = substitute(expr, dict.fromkeys(masses, 0))
    values = values_anywhere([expr], parameters, spaces.mesh)
    u = on_nodes("initial", regular, parameters, spaces)

    def moments_on(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
        """By cell: the data's means times the hat functions, and the mean that U misses."""
        points, held = lattice.points.reshape(-1, spaces.dimension), lattice.of(u)
        (row,) = evaluate_together(comm, [regular], values(points))
        truth = row[: held.size].reshape(held.shape)
        truth = np.where(np.isfinite(truth), truth, held)
        return (truth * lattice.shares) @ lattice.hats(), (truth - held) @ lattice.shares

    moments, misses = moments_on(Lattice(spaces))
    at_origin = values(np.zeros((1, spaces.dimension)))
    is_marked = _named_cells(regular, at_origin, spaces)
    if largest(comm, is_marked) > 0:
        moments[is_marked], misses[is_marked] = moments_on(Lattice(spaces, is_marked))
    size = extent(comm, moments.sum(axis=1)) + 1e-9 * largest(comm, np.abs(u))
    is_rough = np.abs(misses) > ROUGH * size
    if largest(comm, is_rough) > 0:
        before = moments * is_marked[:, None]
        moments[is_rough], misses[is_rough] = moments_on(Lattice(spaces, is_rough))
        change = hats.summed(moments * is_marked[:, None] - before).sum()
        if abs(change) > UNSURE * hats.summed(np.abs(moments)).sum():
            warn(AccuracyWarning(TOO_NARROW))
    near, totals = hats.summed(is_rough[:, None]), hats.summed(moments)
    for mass in masses:
        weight = substitute(expr, {m: int(m == mass) for m in masses}) - regular
        numbers = evaluate([weight, *mass.position], at_origin)[:, 0]
        shares = hats.at(numbers[1:])
        near, totals = near + np.abs(shares), totals + numbers[0] * shares
    lost = hats.summed(misses[:, None]).sum() / moments.shape[1]
    if near.any():
        averages = moments.shape[1] * totals / hats.summed(np.ones((len(misses), 1)))
        u = np.where(hats.on_nodes(1.0 * (near > 0)) > 1e-9, hats.on_nodes(averages), u)
        lost = totals.sum() - hats.integral(u)
    elif abs(lost) <= LOST * np.abs(totals).sum() and not any(map(_jumps, parameters.values())):
        return u
    shape = hats.on_nodes(hats.summed(np.abs(misses)[:, None]) + np.abs(totals) * (near > 0))
    return u + lost * shape / (hats.integral(shape) or 1.0)


def _named_cells(expr: sp.Expr, at_origin: Values, spaces: Spaces) -> np.ndarray:
    """The cells around the points that a formula names, as in x − c. A spike there may be tiny."""
    x = variables(spaces.dimension).x
    numbers = {symbol for symbol, value in at_origin.items() if not np.ndim(value)}
    _, corners = on_lattice(spaces.mesh, [spaces.mesh.coordinates], 1)
    is_named = np.full(len(corners), expr.has(*x))
    for axis, ends in zip(x, corners.T, strict=True):
        lines = [
            node
            for node in expr.atoms(sp.Add) | expr.free_symbols
            if node.free_symbols - numbers == {axis}
            and node.is_polynomial(axis)
            and derivative(node, axis) != 0
            and not derivative(node, axis).has(axis)
        ]
        if lines:
            with np.errstate(all="ignore"):
                roots = evaluate([-line / derivative(line, axis) for line in lines], at_origin)
            low, high = ends.min(axis=0), ends.max(axis=0)
            is_named &= (np.abs(roots - (low + high) / 2) <= 0.7 * (high - low)).any(axis=0)
    return is_named


def _is_held(function: fd.Function, spaces: Spaces) -> bool:
    is_here = function.function_space().mesh() is spaces.mesh and not _jumps(function)
    return is_here and function.ufl_element().embedded_superdegree <= spaces.degree


def _jumps(value: Coefficient) -> bool:
    return isinstance(value, fd.Function) and value.ufl_element().sobolev_space == ufl.L2


class _Hats:
    """Arrays have a value for each vertex of the whole mesh, on every rank."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces, self._linear = spaces, fd.FunctionSpace(spaces.mesh, "CG", 1)
        self._corners = global_numbers(self._linear)[: spaces.mesh.cell_set.size]
        self._volumes = spaces.quadrature.by_cell(spaces.quadrature.weights).sum(axis=1)

    def summed(self, by_corner: np.ndarray) -> np.ndarray:
        """Over the cells around each vertex, weighted by their volumes."""
        weights = np.broadcast_to(by_corner * self._volumes[:, None], self._corners.shape)
        mine = np.bincount(self._corners.ravel(), weights.ravel(), self._linear.dim())
        return summed(self._spaces.comm, mine)

    def at(self, point: np.ndarray) -> np.ndarray:
        whole, values = WholeMesh(self._spaces.mesh), np.zeros(self._linear.dim())
        whole.require_near(point[None], "A point mass lies outside the mesh")
        (cell,), local, _ = whole.locate(point[None])
        shares = whole.straight.basis(local)[0]
        values[gathered(self._spaces.comm, self._corners)[cell]] = shares * (shares > 1e-12)
        return values

    def on_nodes(self, values: np.ndarray) -> np.ndarray:
        function, mine = fd.Function(self._linear), self._linear.dof_dset
        function.dat.data_wo[:] = values[mine.lgmap.indices[: mine.size]]
        return resampled(function, self._spaces.scalar)

    def integral(self, values: np.ndarray) -> float:
        rule = self._spaces.quadrature
        return rule.integrate(resampled(self._spaces.function_of(values), rule.space))
