"""Estimate the error by Zienkiewicz–Zhu gradient recovery, and choose the cells to refine."""

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import gathered, largest, total
from fnlsolve.mesh.spaces import (
    boundary_nodes,
    bounding_box,
    nearest,
    node_positions,
    vector_space,
)

# The marked cells hold this share of the squared estimate.
BULK = 0.5
# At least this share of all cells is marked, so that the mesh keeps growing when a jump in the
# data holds an error that never falls.
LEAST_SHARE = 0.04
# A cell belongs to a peak if its error density is above this share of the greatest.
PEAK = 0.25
# A peak marks a singular point only if the greatest density is this many times the mean.
PEAK_CONTRAST = 20
# A peak with more than this share of the cells is a broad feature, not a singular point.
PEAK_SHARE = 0.03
# On a coarse mesh this many cells can meet at one point, whatever share that is.
CELLS_AT_A_POINT = 32
# In cells smaller than this share of the coordinates, rounding errors swamp the Hessian.
SMALLEST_CELL = 1e-10


def recovered_gradient(u: fd.Function) -> fd.Function:
    """The L² projection of ∇U onto continuous vector fields."""
    space = u.function_space()
    vectors = vector_space(space, space.mesh().geometric_dimension)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12, "ksp_atol": 0.0}
    return fd.project(fd.grad(u), vectors, solver_parameters=options, name="gradient")


class Indicators:
    """The error indicators η_K = ‖G U − ∇U‖ of the cells K, where G U is the recovered gradient.

    Attributes:
        estimate: The root of the sum of all η_K², which estimates the L² error in ∇U.
    """

    def __init__(self, u: fd.Function) -> None:
        mesh = u.function_space().mesh()
        self.comm, d = mesh.comm, mesh.geometric_dimension
        cells = fd.FunctionSpace(mesh, "DG", 0)
        defect = recovered_gradient(u) - fd.grad(u)
        # One assembly gives both η² and the volume of each cell.
        for_square, for_volume = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2))
        integrand = fd.dot(defect, defect) * for_square + for_volume
        dx = fd.dx(degree=2 * u.ufl_element().degree())
        squares, volumes = fd.assemble(integrand * dx).dat.data_ro.T
        self.estimate = total(self.comm, squares) ** 0.5

        large_enough = volumes ** (1 / d) > SMALLEST_CELL * np.abs(bounding_box(mesh)).max()
        self._squares = squares * large_enough
        # Data that are singular at an inner point pollute the whole domain, by far more than η
        # shows there; η² per volume does show it. On the boundary U is pinned, and they do not.
        self._densities = self._squares / volumes * _distance_to_boundary(cells) ** 3
        self._volumes = volumes
        self._cell_count = total(self.comm, len(volumes))

    def bulk(self, effort: float = 1.0) -> np.ndarray:
        """Mark the cells with the largest η, by Dörfler's bulk criterion.

        An effort below 1 marks only that share of them.
        """
        comm, squares = self.comm, self._squares
        bulk = total(comm, self._leading(squares, BULK * total(comm, squares)))
        count = effort * max(bulk, LEAST_SHARE * self._cell_count)
        return self._leading(np.ones(len(squares)), count)

    def peaks(self) -> np.ndarray:
        """Mark the cells around singular points inside the domain, if there are any."""
        top = largest(self.comm, self._densities)
        mean = total(self.comm, self._densities * self._volumes) / total(self.comm, self._volumes)
        peaks = self._densities > PEAK * top
        few = total(self.comm, peaks) <= max(PEAK_SHARE * self._cell_count, CELLS_AT_A_POINT)
        return peaks & (few and top > PEAK_CONTRAST * mean)

    def _leading(self, weights: np.ndarray, wanted: float) -> np.ndarray:
        """The cells with the largest η whose weights add up to what is wanted."""
        top = largest(self.comm, self._squares)
        low, high = -100.0, 0.0
        # Bisection needs no sort across ranks.
        for _ in range(24):
            middle = (low + high) / 2
            enough = total(self.comm, weights[self._squares >= top * np.exp(middle)]) >= wanted
            low, high = (middle, high) if enough else (low, middle)
        # The margin treats cells alike that only rounding tells apart, as on a symmetric mesh.
        return self._squares > top * np.exp(low - 1e-3)


def _distance_to_boundary(cells: fd.FunctionSpace) -> np.ndarray:
    """From each cell's centre to the nearest boundary vertex; 1 if there is no boundary."""
    mesh = cells.mesh()
    vertices = fd.FunctionSpace(mesh, "CG", 1)
    mine = node_positions(vertices)[boundary_nodes(vertices)]
    boundary, centres = gathered(mesh.comm, mine), node_positions(cells)
    return nearest(boundary, centres)[0] if len(boundary) else np.ones(len(centres))
