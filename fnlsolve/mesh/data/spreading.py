"""Over what width a jump or a point mass is spread, and a point mass so spread.

The scheme is not monotone. It makes an error at such a singularity that refinement does not lessen,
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
# Beyond this many cells little more is gained, and a graded mesh would never have enough of them.
MOST_CELLS = 5.0


def spread_width(distances: np.ndarray, sizes: np.ndarray, domain_width: float) -> float:
    """The least radius that spans enough of the cells within it, given all cells' distances."""
    order = np.argsort(distances, kind="stable")
    distances, sizes = distances[order], sizes[order]
    typical = np.sqrt(np.cumsum(sizes**2) / np.arange(1, len(sizes) + 1))
    wanted = typical * np.minimum((domain_width / typical) ** GROWTH, MOST_CELLS)
    enough = np.flatnonzero(wanted[:-1] <= distances[1:])
    return float(wanted[enough[0] if len(enough) else -1])


def unit_mass(mesh: fd.MeshGeometry, position: np.ndarray) -> fd.Function:
    """A piecewise linear bump with integral 1, whose centre of mass is the position."""
    geometry, comm, d = Geometry(mesh), mesh.comm, mesh.geometric_dimension
    if not geometry.covers(position):
        raise ProblemError(f"The point mass at {place(position)} lies outside the mesh.")
    count = mesh.cell_set.size
    edges = geometry.corners[:count, 1 : d + 1] - geometry.corners[:count, :1]
    sizes = np.abs(np.linalg.det(edges)) ** (1 / d)
    distances = np.linalg.norm(geometry.centres[:count] - position, axis=1)
    near = np.argsort(distances)[: math.ceil(math.factorial(d) * (4 * MOST_CELLS) ** d)]
    distances, sizes = (gathered(comm, part[near]) for part in (distances, sizes))
    width = spread_width(distances, sizes, float(np.ptp(bounding_box(mesh), axis=1).max()))

    space = geometry.vertex_space
    offsets = node_positions(space) - position
    radii = np.linalg.norm(offsets, axis=1)
    # The bump stays clear of the boundary if it can, and always reaches a few vertices.
    clearance = np.linalg.norm(geometry.whole_boundary.centres - position, axis=1).min(
        initial=np.inf
    )
    width = max(min(width, clearance), 1.5 * sizes[distances.argmin()], 1.5 * smallest(comm, radii))
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=d + 1))
    x = fd.SpatialCoordinate(mesh)
    moments = fd.assemble(
        fd.dot(fd.as_vector([1, *(x - fd.Constant(position))]), test) * fd.dx
    ).dat.data_ro
    shape = np.maximum(1 - (radii / width) ** 2, 0) ** 2
    # A linear factor gives it the right integral and centre, unless that would make it negative.
    basis = shape[:, None] * np.column_stack([np.ones(len(shape)), offsets / width])
    values = (
        basis
        @ np.linalg.lstsq(sum(comm.allgather(moments.T @ basis)), np.eye(d + 1)[0], rcond=None)[0]
    )
    values = np.maximum(values, 0)
    bump = fd.Function(space)
    bump.dat.data_wo[:] = values / total(comm, values * moments[:, 0])
    return bump
