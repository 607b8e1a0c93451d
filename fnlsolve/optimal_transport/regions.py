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
# A level set is too thin unless more than this share of its samples have all neighbours inside.
LEAST_DEPTH = 0.05

RegionLike: TypeAlias = fd.MeshGeometry | Expression | ArrayLike


@dataclass(frozen=True, eq=False)
class Region:
    """A bounded set, which need not be convex or connected.

    Attributes:
        hull: Its convex hull.
        contains: Given points with a row each, it tells whether each lies in the set.
    """

    hull: ConvexBody
    contains: Callable[[np.ndarray], np.ndarray]


def region_of(onto: RegionLike, d: int) -> Region:
    """The region in d dimensions that the argument ``onto`` of ``transport`` describes.

    Raises:
        ProblemError: It describes no region, or one that is unbounded or too thin to sample.
    """
    if isinstance(onto, fd.MeshGeometry):
        require_mesh(onto, d)
        whole = WholeMesh(onto)
        require_sound(whole.geometry)
        return of_mesh(whole)
    if isinstance(onto, sp.Expr):
        return _of_level_set(onto, d)
    return _of_vertices(onto, d)


def of_mesh(mesh: WholeMesh) -> Region:
    """The region that a mesh covers."""
    is_curved = mesh.curved is not mesh.straight

    def in_a_cell(points: np.ndarray) -> np.ndarray:
        _, distances = mesh.cells_at(points)
        inside = distances <= 100 * mesh.rounding
        if is_curved and not inside.all():
            # The inverse Jacobian is zero at a point outside the curved cells.
            _, _, inverse_jacobians = mesh.locate(points[~inside])
            inside[~inside] = inverse_jacobians.any(axis=(1, 2))
        return inside

    hull = ConvexBody(mesh.corners.reshape(-1, mesh.dimension))
    if is_curved:
        return Region(_curved_hull(mesh, hull), in_a_cell)
    if hull.is_box and mesh.is_simplex and np.isclose(mesh.volume, hull.volume, 1e-10, 0):
        low, high = (hull.box + 100 * mesh.rounding * np.array([-1, 1])).T
        return Region(hull, lambda points: np.all((low <= points) & (points <= high), axis=1))
    return Region(hull, in_a_cell)


def _curved_hull(mesh: WholeMesh, of_vertices: ConvexBody) -> ConvexBody:
    """The hull of points along the edges of the outer cells, which bulge beyond their vertices."""
    ends, d = mesh.straight.lattice, mesh.dimension
    edges = [np.linspace(a, b, 17 if d < 3 else 5) for a, b in itertools.combinations(ends, 2)]
    distances = of_vertices.distance(mesh.corners.reshape(-1, d).T)(-1)
    is_outer = distances.reshape(len(mesh.corners), -1).max(axis=1) > -1e-9 * of_vertices.diameter
    points = mesh.curved.basis(np.concatenate(edges)) @ mesh.curved.values[is_outer]
    return ConvexBody(np.concatenate(points))


def _of_vertices(onto: ArrayLike, d: int) -> Region:
    """In 2D the polygon with these vertices in order, and otherwise their convex hull."""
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

    if _crosses_itself(vertices, hull.diameter):
        raise ProblemError("The polygon onto crosses itself. Give its vertices in order around it.")
    return Region(hull, Path(np.vstack([vertices, vertices[:1]]), closed=True).contains_points)


def _crosses_itself(vertices: np.ndarray, diameter: float) -> bool:
    """Whether, of some two edges of a polygon, each has its ends on both sides of the other."""
    edges = np.roll(vertices, -1, axis=0) - vertices
    offsets = vertices[None] - vertices[:, None]
    # (edge, vertex): a cross product, whose sign tells on which side of the edge the vertex lies.
    sides = edges[:, None, 0] * offsets[..., 1] - edges[:, None, 1] * offsets[..., 0]
    straddles = sides * np.roll(sides, -1, axis=1) < -((1e-9 * diameter**2) ** 2)
    return bool((straddles & straddles.T).any())


def _of_level_set(onto: sp.Expr, d: int) -> Region:
    """The region where a formula is negative. It is sampled on a grid to find its hull."""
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
    is_thin = is_deep.sum() <= LEAST_DEPTH * len(points)
    # An inner point that is far from every sample lies in a part that the grid has missed.
    if is_thin or nearest(points / steps, inside / steps)[0].max() > 4:
        raise ProblemError(
            f"The region where {brief(expr)} is negative has parts that are too thin, or too small "
            "for their distance apart, to be sampled together. Transport onto them one by one."
        )
    hull = _level_set_hull(level_set, points[~is_deep], steps)
    return Region(hull, lambda points: level_set(points) <= 0)


def _level_set_hull(level_set: LevelSet, outermost: np.ndarray, steps: np.ndarray) -> ConvexBody:
    """The hull of the zeros that lie between the outermost samples and their neighbours outside."""
    zeros = []
    for step in np.concatenate([np.diag(steps), -np.diag(steps)]):
        last_inside = outermost[~(level_set(outermost + step) < 0)]
        zeros.append(crossings(level_set, last_inside, last_inside + step, 40))
    vertices = ConvexBody(np.concatenate(zeros)).vertices
    return ConvexBody(vertices[:: 1 + len(vertices) // MOST_VERTICES])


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
    known = [] if first is None else [first]
    inside = np.array([*known, *seeds(whole, guides, d)]).reshape(-1, d)
    poles = [function_of(part.base) for part in expr.atoms(sp.Pow) if part.exp.is_negative]
    if not poles or not len(inside) or enclosing_box(whole, inside) is not None:
        return whole, inside

    def near_side(points: np.ndarray) -> np.ndarray:
        is_beyond = np.any([pole(points) * pole(inside[:1]) < 0 for pole in poles], axis=0)
        return np.where(is_beyond, 1.0, whole(points))

    return near_side, inside[near_side(inside) < 0]
