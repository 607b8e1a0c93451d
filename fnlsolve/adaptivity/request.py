"""What the user asks for, and what stands in its way before any refinement."""

from dataclasses import dataclass
from numbers import Real

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fnlsolve.backend.parallel import gathered
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.problem import statement_of
from fnlsolve.errors import ProblemError, require_count
from fnlsolve.mesh.points import as_points, values_at
from fnlsolve.symbolic.arrays.numeric import greatest

# A boundary that bends by less than this angle at several places is taken to stand for a curve.
GENTLE, BENDS = 0.8, 5


@dataclass(frozen=True, eq=False)
class Request:
    """``accuracy`` is a share of U's range, or with points of the largest |U| at them."""

    accuracy: float
    points: np.ndarray | None
    max_dofs: int | None
    # None leaves the choice to the solver.
    degree: int | None


def request_of(
    accuracy: float | None,
    at: ArrayLike | None,
    max_dofs: int | None,
    degree: int | None,
    mesh: fd.MeshGeometry,
) -> Request | None:
    if max_dofs is not None:
        require_count("max_dofs", max_dofs)
    if accuracy is None:
        if at is not None:
            raise ProblemError("at= says where an accuracy is wanted. Give accuracy= too.")
        return None
    if isinstance(accuracy, bool) or not isinstance(accuracy, Real) or not 0 < accuracy < 1:
        raise ProblemError(f"accuracy must be a share between 0 and 1, not {accuracy!r}.")
    points = None if at is None else as_points(at, mesh.geometric_dimension)[0]
    if points is not None:
        if not len(points):
            raise ProblemError("at= needs at least one point.")
        values_at(mesh.coordinates, points, "A point of at= is outside: the domain")
    return Request(float(accuracy), points, max_dofs, degree)


def error_of_polygon(inspection: Inspection) -> float:
    """About how much U would change if a gently bending boundary were the curve through it."""
    geometry, problem = inspection.geometry, inspection.problem
    facets, statement = geometry.whole_boundary, statement_of(problem)
    is_exact = problem.exact is not None and all(
        condition == Dirichlet(problem.exact) for condition in statement.conditions.values()
    )
    is_curved = geometry.mesh.coordinates.ufl_element().degree() > 1
    if is_exact or is_curved or geometry.dimension == 1 or len(facets.cells) < BENDS:
        return 0.0
    tree = KDTree(facets.centres, balanced_tree=False)
    gaps, beside = tree.query(facets.centres, [*range(2, geometry.dimension + 2)])
    angles = np.linalg.norm(facets.normals[beside] - facets.normals[:, None], axis=2)
    sags = (gaps * angles * ((angles > 1e-6) & (angles < GENTLE))).max(axis=1) / 8
    if np.count_nonzero(sags) < BENDS * geometry.dimension - 4:
        return 0.0
    slopes = inspection.rule.by_cell(greatest(inspection.gradient)).max(axis=1)
    # Two thirds is the mean height of an arc over its chord.
    return float(np.mean(2 / 3 * sags * gathered(inspection.comm, slopes[geometry.boundary.cells])))
