"""Estimate the error by Zienkiewicz–Zhu gradient recovery, and choose the cells to refine."""

import firedrake as fd
import numpy as np
from scipy.spatial import cKDTree

from fnlsolve.discretisation.spaces import bounding_box, node_positions
from fnlsolve.parallel import largest, total
from fnlsolve.solvers.solution import Solution

# Mark cells that hold this share of the squared estimate, and at least this share of all cells,
# so that the mesh keeps growing when a jump in the data holds an error that never falls.
BULK, LEAST_SHARE = 0.5, 0.04
# A few cells whose error density towers over the rest surround a singular point.
PEAK, PEAK_SHARE, PEAK_SPLITS = 0.25, 0.03, 3
# Relative to the coordinates. In smaller cells rounding errors swamp the Hessian.
SMALLEST_CELL = 1e-10


class Indicators:
    """η_K = ‖G U − ∇U‖ on each cell K, where G U is the recovered gradient."""

    def __init__(self, solution: Solution) -> None:
        mesh = solution.mesh
        self._comm, d = mesh.comm, mesh.geometric_dimension
        cells = fd.FunctionSpace(mesh, "DG", 0)
        defect = solution.gradient - fd.grad(solution.u)
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2))
        integrand = fd.dot(defect, defect) * test[0] + test[1]
        dx = fd.dx(degree=2 * solution.u.ufl_element().degree())
        squares, volumes = fd.assemble(integrand * dx).dat.data_ro.T
        self.estimate = total(self._comm, squares) ** 0.5

        large_enough = volumes ** (1 / d) > SMALLEST_CELL * np.abs(bounding_box(mesh)).max()
        self._squares = squares * large_enough
        # Data that are singular at an inner point pollute the whole domain, by far more than η
        # shows there; η² per volume does show it. On the boundary U is pinned, and they do not.
        self._densities = self._squares / volumes * _distance_to_boundary(cells) ** 3
        self._cell_count = total(self._comm, len(volumes))

    def marks(self, effort: float = 1.0) -> np.ndarray:
        """How many times to split each cell. An effort below 1 marks that share of the cells."""
        comm, squares, ones = self._comm, self._squares, np.ones(len(self._squares))
        bulk = total(comm, self._leading(squares, BULK * total(comm, squares)))
        count = effort * max(bulk, LEAST_SHARE * self._cell_count)
        times = self._leading(ones, count).astype(int)
        peaks = self._densities > PEAK * largest(comm, self._densities)
        if total(comm, peaks) <= max(PEAK_SHARE * self._cell_count, 8):
            contrast = (
                largest(comm, self._densities) * self._cell_count / total(comm, self._densities)
            )
            times[peaks] = PEAK_SPLITS if effort == 1 and contrast > 20 else 1
        return times

    def _leading(self, weights: np.ndarray, wanted: float) -> np.ndarray:
        """The cells with the largest η whose weights add up to what is wanted."""
        top = largest(self._comm, self._squares)
        low, high = -100.0, 0.0
        # Bisection needs no sort across ranks.
        for _ in range(24):
            middle = (low + high) / 2
            enough = total(self._comm, weights[self._squares >= top * np.exp(middle)]) >= wanted
            low, high = (middle, high) if enough else (low, middle)
        # The margin treats cells alike that only rounding tells apart, as on a symmetric mesh.
        return self._squares > top * np.exp(low - 1e-3)


def _distance_to_boundary(cells: fd.FunctionSpace) -> np.ndarray:
    """From each cell's centre to the nearest boundary vertex; 1 if there is no boundary."""
    mesh = cells.mesh()
    vertices = fd.FunctionSpace(mesh, "CG", 1)
    nodes = fd.DirichletBC(vertices, 0, "on_boundary").nodes
    mine = node_positions(vertices)[nodes[nodes < vertices.dof_dset.size]]
    boundary, centres = np.concatenate(mesh.comm.allgather(mine)), node_positions(cells)
    return cKDTree(boundary).query(centres)[0] if len(boundary) else np.ones(len(centres))
