"""Give a straight mesh the geometry of second- or third-order elements."""

import firedrake as fd
import numpy as np

from fnlsolve.mesh.spaces import nearest, node_positions

_EDGES = {
    "triangle": ["01", "12", "20"],
    "quad": ["01", "12", "23", "30"],
    "tetra10": ["01", "12", "20", "03", "13", "23"],
    "tetra20": ["01", "12", "20", "30", "32", "31"],
}
_THIRDS = {kind: [n for e in edges for n in (e[0] + e, e + e[1])] for kind, edges in _EDGES.items()}

# For each of meshio's types: the order, and the corners whose mean is each further node.
NODES = {
    "triangle6": (2, _EDGES["triangle"]),
    "triangle10": (3, [*_THIRDS["triangle"], "012"]),
    "tetra10": (2, _EDGES["tetra10"]),
    "tetra20": (3, [*_THIRDS["tetra20"], "012", "013", "023", "123"]),
    "quad9": (2, [*_EDGES["quad"], "0123"]),
    "quad16": (3, [*_THIRDS["quad"], "000011332", "111100223", "222211330", "333300221"]),
}


def curved(straight: fd.MeshGeometry, kind: str, cell_nodes: np.ndarray) -> fd.MeshGeometry:
    """cell_nodes has the positions of every cell's nodes, corners first, in meshio's order."""
    order, recipes = NODES[kind]
    corners = cell_nodes.shape[1] - len(recipes)
    weights = [[recipe.count(str(c)) / len(recipe) for c in range(corners)] for recipe in recipes]
    unbent = np.einsum(
        "nc,kcd->knd", np.vstack([np.eye(corners), weights]), cell_nodes[:, :corners]
    )
    # With equal spacing, Firedrake's nodes on the straight mesh are just these unbent ones.
    space = fd.VectorFunctionSpace(straight, "CG", order, variant="equispaced")
    ours = node_positions(fd.FunctionSpace(straight, "CG", order, variant="equispaced"))
    d = cell_nodes.shape[2]
    _, rows = nearest(unbent.reshape(-1, d), ours)
    coordinates = fd.Function(space)
    coordinates.dat.data_wo[:] = cell_nodes.reshape(-1, d)[rows]
    return fd.Mesh(coordinates)
