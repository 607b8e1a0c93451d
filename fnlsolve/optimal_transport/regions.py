"""Where a density lives: on a mesh, in a polygon, or where a formula is negative."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
import scipy.ndimage
import sympy as sp
from numpy.typing import ArrayLike

from fnlsolve.equations.grids.bodies import (
    ConvexBody,
    LevelSet,
    crossings,
    inner_point,
)
from fnlsolve.equations.grids.level_sets import SAMPLED, enclosing_box, grid_over, seeds
from fnlsolve.equations.problem import require_symbols
from fnlsolve.errors import ProblemError, brief
from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.mesh.soundness import require_sound
from fnlsolve.mesh.spaces import nearest, require_mesh
from fnlsolve.symbolic.aliases import Expression
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.rewriting import scalar_expression
from fnlsolve.symbolic.variables import variables

# The hull of a level set is spanned by no more of its points than this.
MOST_VERTICES = 1500
# Unless this share of its samples have all their neighbours inside, it is too thin.
LEAST_DEPTH = 0.05

RegionLike: TypeAlias = fd.MeshGeometry | Expression | ArrayLike


@dataclass(frozen=True, eq=False)
class Region:
    hull: ConvexBody
    # Whether each row of points lies in it.
    contains: Callable[[np.ndarray], np.ndarray]


def region_of(onto: RegionLike, d: int) -> Region:
    if isinstance(onto, fd.MeshGeometry):
        require_mesh(onto, d)
        whole = WholeMesh(onto)
        require_sound(whole.geometry)
        return of_mesh(whole)
    if isinstance(onto, sp.Expr):
        return _of_level_set(onto, d)
    return _of_vertices(onto, d)


def of_mesh(mesh: WholeMesh) -> Region:
    def contains(points: np.ndarray) -> np.ndarray:
        inside = mesh.cells_at(points)[1] <= 100 * mesh.rounding
        if mesh.curved is not mesh.straight and not inside.all():
            inside[~inside] = mesh.locate(points[~inside])[2].any(axis=(1, 2))
        return inside

    hull = ConvexBody(mesh.corners.reshape(-1, mesh.dimension))
    if mesh.curved is mesh.straight:
        if hull.is_box and mesh.is_simplex and np.isclose(mesh.volume, hull.volume, 1e-10, 0):
            low, high = (hull.box + 100 * mesh.rounding * np.array([-1, 1])).T
            return Region(hull, lambda points: np.all((low <= points) & (points <= high), axis=1))
        return Region(hull, contains)
    # Curved cells bulge beyond their corners.
    ends, d = mesh.straight.lattice, mesh.dimension
    edges = [np.linspace(a, b, 17 if d < 3 else 5) for a, b in itertools.combinations(ends, 2)]
    depths = hull.distance(mesh.corners.reshape(-1, d).T)(-1).reshape(len(mesh.corners), -1)
    outer = mesh.curved.values[depths.max(axis=1) > -1e-9 * hull.diameter]
    return Region(
        ConvexBody(np.concatenate(mesh.curved.basis(np.concatenate(edges)) @ outer)), contains
    )


def _of_vertices(onto: ArrayLike, d: int) -> Region:
    try:
        vertices = np.array(onto, dtype=float)
        vertices = vertices.reshape(-1, 1) if d == 1 and vertices.ndim == 1 else vertices
    except (TypeError, ValueError):
        vertices = np.empty(0)
    if vertices.ndim != 2 or vertices.shape[1] != d or not np.isfinite(vertices).all():
        raise ProblemError(
            f"onto must be a mesh, a list of vertices with {d} coordinates each, or an expression "
            f"in x that is negative inside, not {brief(repr(onto))}."
        )
    if len(vertices) <= d or np.linalg.matrix_rank(vertices - vertices[0]) < d:
        raise ProblemError("The vertices of onto enclose nothing.")
    hull = ConvexBody(vertices)
    if d != 2:
        return Region(hull, lambda points: hull.distance(points.T)(-1) <= 1e-9 * hull.diameter)
    from matplotlib.path import Path  # Matplotlib takes long to import.

    edges = np.roll(vertices, -1, axis=0) - vertices
    offsets = vertices[None] - vertices[:, None]
    sides = edges[:, None, 0] * offsets[..., 1] - edges[:, None, 1] * offsets[..., 0]
    straddles = sides * np.roll(sides, -1, axis=1) < -((1e-9 * hull.diameter**2) ** 2)
    if (straddles & straddles.T).any():
        raise ProblemError("The polygon onto crosses itself. Give its vertices in order around it.")
    return Region(hull, Path(np.vstack([vertices, vertices[:1]]), closed=True).contains_points)


def _of_level_set(onto: sp.Expr, d: int) -> Region:
    expr, x = scalar_expression("onto", onto), variables(d).x
    require_symbols("onto", expr, x)
    level_set, inside = _before_poles(expr, d)
    box = enclosing_box(level_set, inside) if len(inside) else None
    if box is None:
        raise ProblemError(
            f"The region where {brief(expr)} is negative is empty or unbounded. onto must be "
            "negative inside the target and positive outside."
        )
    points, steps = grid_over(box, SAMPLED[d])
    is_inside = level_set(points.reshape(-1, d)).reshape(points.shape[:-1]) < 0
    is_deep = scipy.ndimage.binary_erosion(is_inside)
    points, is_deep = points[is_inside], is_deep[is_inside]
    if is_deep.sum() <= LEAST_DEPTH * len(points) or (
        nearest(points / steps, inside / steps)[0].max() > 4
    ):
        raise ProblemError(
            f"The region where {brief(expr)} is negative has parts that are too thin, or too small "
            "for their distance apart, to be sampled together. Transport onto them one by one."
        )
    rims, points = [], points[~is_deep]
    for step in np.concatenate([np.diag(steps), -np.diag(steps)]):
        last = points[~(level_set(points + step) < 0)]
        rims.append(crossings(level_set, last, last + step, 40))
    rim = ConvexBody(np.concatenate(rims)).vertices
    hull = ConvexBody(rim[:: 1 + len(rim) // MOST_VERTICES])
    return Region(hull, lambda points: level_set(points) <= 0)


def _before_poles(expr: sp.Expr, d: int) -> tuple[LevelSet, np.ndarray]:
    """The formula without the unbounded parts that lie beyond its poles, and points in the rest."""

    def function_of(part: sp.Expr) -> LevelSet:
        return lambda points: evaluate([part], dict(zip(variables(d).x, points.T, strict=True)))[0]

    whole, first = function_of(expr), inner_point(function_of(expr), d)
    # A small part far away is at an extreme of some sum, as a disk is at that of |x − c|².
    guides = [
        function_of(sign * part)
        for part in expr.atoms(sp.Add)
        for sign in (1, -1)
        if part.free_symbols
    ]
    inside = np.array([*[first] * (first is not None), *seeds(whole, guides, d)]).reshape(-1, d)
    poles = [function_of(part.base) for part in expr.atoms(sp.Pow) if part.exp.is_negative]
    if not poles or not len(inside) or enclosing_box(whole, inside) is not None:
        return whole, inside

    def near_side(points: np.ndarray) -> np.ndarray:
        is_beyond = np.any([pole(points) * pole(inside[:1]) < 0 for pole in poles], axis=0)
        return np.where(is_beyond, 1.0, whole(points))

    return near_side, inside[near_side(inside) < 0]
