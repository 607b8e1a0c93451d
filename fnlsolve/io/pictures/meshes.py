"""Pictures of meshes, and of their images under the gradient map."""

import itertools

import firedrake as fd
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from fnlsolve.backend.assembly import UFLExpression
from fnlsolve.io.pictures.canvas import AXIS_LABELS, Axes, Target, label_plane, render
from fnlsolve.io.pictures.sampling import by_cell, subdivisions
from fnlsolve.io.writing import PathLike


def cells(
    grid: fd.MeshGeometry, position: UFLExpression, degree: int, path: PathLike | None, ax: Target
) -> Figure | None:
    """Draw the outlines of the cells or, in 3D, of their cuts with a plane at half height.

    Args:
        grid: The mesh.
        position: Where each point of the mesh is drawn, as a vector expression.
        degree: Into how many straight pieces an edge is divided at most, to show its curvature.
        path: The file to write, or None.
        ax: The axis to draw on, or None.
    """
    d = grid.geometric_dimension
    lattice, nodes = by_cell(grid, [position], subdivisions(grid, degree) if d == 2 else 1)

    def draw(axis: Axes) -> None:
        if d == 1:
            axis.plot(nodes.ravel(), np.zeros(nodes.size), "k|-")
            axis.set(xlabel=AXIS_LABELS[0], yticks=[])
            return
        if d == 2:
            low, high = lattice.min(axis=1), lattice.max(axis=1)
            far_side = lattice.sum(axis=1) if grid.ufl_cell().is_simplex else high
            rim = np.flatnonzero((low < 1e-9) | (far_side > 1 - 1e-9))
            polygons = list(nodes[:, rim[_circular_order(lattice[rim])]])
        else:
            level = (nodes[..., 2].min() + nodes[..., 2].max()) / 2
            polygons = _cuts(nodes, level)
            axis.set_title(f"$z = {level:.3g}$")
        width = float(np.clip(15 / len(polygons) ** 0.5, 0.1, 0.6))
        axis.add_collection(PolyCollection(polygons, fc="none", ec="k", linewidths=width))
        axis.margins(0.01)
        axis.autoscale_view()
        label_plane(axis)

    return render(grid.comm, path, ax, draw)


def _circular_order(points: np.ndarray) -> np.ndarray:
    """The indices that put points in anticlockwise order around their mean, in x and y."""
    offsets = points - points.mean(axis=0)
    return np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))


def _cuts(tetrahedra: np.ndarray, level: float) -> list[np.ndarray]:
    """The polygons in which the plane z = level cuts the tetrahedra."""
    above = tetrahedra[..., 2] > level + 1e-9 * np.ptp(tetrahedra[..., 2])
    polygons = []
    for corners, sides in zip(tetrahedra, above, strict=True):
        if sides.any() and not sides.all():
            edges = itertools.product(corners[sides], corners[~sides])
            points = np.array([a + (b - a) * (level - a[2]) / (b[2] - a[2]) for a, b in edges])
            polygons.append(points[_circular_order(points), :2])
    return polygons
