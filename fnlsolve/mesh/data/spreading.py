"""Regularise singular data: choose the width of a jump or a point mass, and spread a point mass.

A scheme that is not monotone makes an error at such a singularity that refinement does not lessen,
unless the singularity is spread over a width that shrinks more slowly than the cells there.
"""

import math

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import gathered, smallest, total
from fnlsolve.errors import ProblemError, place
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.spaces import bounding_box, node_positions

# The number of cells that a singularity is spread over grows with this power of width / h.
GROWTH = 1 / 3
# A singularity is spread over at most this many cells. More gain little, and a graded mesh would
# never have enough of them.
MOST_CELLS = 5.0


def spread_width(distances: np.ndarray, sizes: np.ndarray, domain_width: float) -> float:
    """The radius over which to spread a singularity: the least that spans enough of its cells.

    Args:
        distances: The distance of each cell, or boundary facet, from the singularity.
        sizes: The size h of each.
        domain_width: The longest side of the domain's bounding box.
    """
    order = np.argsort(distances, kind="stable")
    distances, sizes = distances[order], sizes[order]
    typical = np.sqrt(np.cumsum(sizes**2) / np.arange(1, len(sizes) + 1))
    wanted = typical * np.minimum((domain_width / typical) ** GROWTH, MOST_CELLS)
    enough = np.flatnonzero(wanted[:-1] <= distances[1:])
    return float(wanted[enough[0] if len(enough) else -1])


def unit_mass(mesh: fd.MeshGeometry, position: np.ndarray) -> fd.Function:
    """A piecewise linear bump with integral 1, whose centre of mass is the position.

    Raises:
        ProblemError: The position lies outside the mesh.
    """
    geometry, comm, d = Geometry(mesh), mesh.comm, mesh.geometric_dimension
    if not geometry.covers(position):
        raise ProblemError(f"The point mass at {place(position)} lies outside the mesh.")
    width, cell_size = _width_of_mass(geometry, position)
    offsets = node_positions(geometry.vertex_space) - position
    radii = np.linalg.norm(offsets, axis=1)
    # The bump stays clear of the boundary if it can, and always reaches a few vertices.
    to_boundary = np.linalg.norm(geometry.whole_boundary.centres - position, axis=1)
    clearance = to_boundary.min(initial=np.inf)
    width = max(min(width, clearance), 1.5 * cell_size, 1.5 * smallest(comm, radii))

    # Each hat function's integral, and its first moments about the position.
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=d + 1))
    monomials = fd.as_vector([1, *(fd.SpatialCoordinate(mesh) - fd.Constant(position))])
    moments = fd.assemble(fd.dot(monomials, test) * fd.dx).dat.data_ro
    volumes, *_ = moments.T

    # A linear factor gives the shape the right integral and centre, unless it turns negative.
    shape = np.maximum(1 - (radii / width) ** 2, 0) ** 2
    basis = shape[:, None] * np.column_stack([np.ones(len(shape)), offsets / width])
    wanted_moments = np.array([1.0, *np.zeros(d)])
    factor, *_ = np.linalg.lstsq(sum(comm.allgather(moments.T @ basis)), wanted_moments, rcond=None)
    values = np.maximum(basis @ factor, 0)
    bump = fd.Function(geometry.vertex_space)
    bump.dat.data_wo[:] = values / total(comm, values * volumes)
    return bump


def _width_of_mass(geometry: Geometry, position: np.ndarray) -> tuple[float, float]:
    """The ``spread_width`` of a point mass, and the size of the cell nearest to it."""
    mesh, d = geometry.mesh, geometry.dimension
    count = mesh.cell_set.size
    edges = geometry.corners[:count, 1 : d + 1] - geometry.corners[:count, :1]
    sizes = np.abs(np.linalg.det(edges)) ** (1 / d)
    distances = np.linalg.norm(geometry.centres[:count] - position, axis=1)
    near = np.argsort(distances)[: math.ceil(math.factorial(d) * (4 * MOST_CELLS) ** d)]
    distances, sizes = (gathered(geometry.comm, part[near]) for part in (distances, sizes))
    domain_width = float(np.ptp(bounding_box(mesh), axis=1).max())
    return spread_width(distances, sizes, domain_width), sizes[distances.argmin()]
