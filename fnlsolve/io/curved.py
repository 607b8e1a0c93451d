"""Give a straight mesh the geometry of second- or third-order elements."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from fnlsolve.mesh.spaces import nearest, node_positions


class CurvedCell(NamedTuple):
    """A type of curved cell.

    Attributes:
        order: The polynomial degree of its geometry.
        extra_nodes: Where each node after the corners lies in a straight cell, in meshio's order.
            A node is the mean of the corners whose digits are listed, so "01" is the middle of
            the edge from corner 0 to corner 1, and "001" is a third of the way along it.
    """

    order: int
    extra_nodes: list[str]


def _thirds(edges: list[str]) -> list[str]:
    """The two nodes that divide each edge into thirds."""
    nodes = []
    for edge in edges:
        start, end = list(edge)
        nodes += [start + start + end, start + end + end]
    return nodes


_TRIANGLE_EDGES = ["01", "12", "20"]
_QUAD_EDGES = ["01", "12", "23", "30"]
# The curved cells that can be read, by meshio's name.
CURVED_CELLS = {
    "triangle6": CurvedCell(2, _TRIANGLE_EDGES),
    "triangle10": CurvedCell(3, [*_thirds(_TRIANGLE_EDGES), "012"]),
    "tetra10": CurvedCell(2, ["01", "12", "20", "03", "13", "23"]),
    "tetra20": CurvedCell(
        3, [*_thirds(["01", "12", "20", "30", "32", "31"]), "012", "013", "023", "123"]
    ),
    "quad9": CurvedCell(2, [*_QUAD_EDGES, "0123"]),
    "quad16": CurvedCell(
        3, [*_thirds(_QUAD_EDGES), "000011332", "111100223", "222211330", "333300221"]
    ),
}


def curved_mesh(straight: fd.MeshGeometry, kind: str, cell_nodes: np.ndarray) -> fd.MeshGeometry:
    """Return a mesh with the straight mesh's cells, bent to pass through the file's nodes.

    Args:
        straight: The mesh of the cells' corners.
        kind: The type of the cells, a key of CURVED_CELLS.
        cell_nodes: The positions as (cell, node, axis). The nodes are in meshio's order, in which
            the corners come first.
    """
    order, extra_nodes = CURVED_CELLS[kind]
    _, nodes_per_cell, d = cell_nodes.shape
    corners = nodes_per_cell - len(extra_nodes)
    weights = [[node.count(str(c)) / len(node) for c in range(corners)] for node in extra_nodes]
    unbent = np.einsum(
        "nc,kcd->knd", np.vstack([np.eye(corners), weights]), cell_nodes[:, :corners]
    )
    # With equal spacing, Firedrake's nodes on the straight mesh are just these unbent ones.
    space = fd.VectorFunctionSpace(straight, "CG", order, variant="equispaced")
    positions = node_positions(fd.FunctionSpace(straight, "CG", order, variant="equispaced"))
    _, rows = nearest(unbent.reshape(-1, d), positions)
    coordinates = fd.Function(space)
    coordinates.dat.data_wo[:] = cell_nodes.reshape(-1, d)[rows]
    return fd.Mesh(coordinates)
