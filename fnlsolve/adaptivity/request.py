"""The accuracy that the user asks of ``adapt`` or ``evolve``, and the checks of those arguments."""

from dataclasses import dataclass
from numbers import Real

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.errors import ProblemError, require_count
from fnlsolve.mesh.points import as_points, values_at
from fnlsolve.mesh.spaces import require_degree


@dataclass(frozen=True, eq=False)
class Request:
    """A request for an accuracy.

    Attributes:
        accuracy: The largest error wanted, as a share of U's range. With points, it is a share of
            the largest |U| at them.
        points: Where the accuracy is wanted, with a row a point. None for everywhere.
        max_dofs: The most unknowns that U may have, or None for no limit.
        degree: The degree that the result must have. None leaves the choice to the strategy.
    """

    accuracy: float
    points: np.ndarray | None
    max_dofs: int | None
    degree: int | None


def request_of(
    accuracy: float | None,
    at: ArrayLike | None,
    max_dofs: int | None,
    degree: int | None,
    mesh: fd.MeshGeometry,
) -> Request | None:
    """The request that these arguments of the user make, or None if no accuracy is asked for.

    Raises:
        ProblemError: An argument has a value that it cannot take, ``at`` comes without
            ``accuracy``, or a point is outside the mesh.
    """
    if max_dofs is not None:
        require_count("max_dofs", max_dofs)
    if accuracy is None:
        if at is not None:
            raise ProblemError("at= says where an accuracy is wanted. Give accuracy= too.")
        return None
    if isinstance(accuracy, bool) or not isinstance(accuracy, Real) or not 0 < accuracy < 1:
        raise ProblemError(f"accuracy must be a share between 0 and 1, not {accuracy!r}.")
    if degree is not None:
        require_degree(degree, mesh.geometric_dimension)
    points = None
    if at is not None:
        points, _ = as_points(at, mesh.geometric_dimension)
        if not len(points):
            raise ProblemError("at= needs at least one point.")
        values_at(mesh.coordinates, points, "A point of at= is outside: the domain")
    return Request(float(accuracy), points, max_dofs, degree)
