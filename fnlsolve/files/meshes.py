"""Turn a mesh file into a Firedrake mesh."""

from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list

from fnlsolve.discretisation.parts import name_boundaries
from fnlsolve.errors import ProblemError, known_options_only, place
from fnlsolve.files.curved import NODES, curved
from fnlsolve.files.mesh_formats import MeshFile, read_mesh_file
from fnlsolve.parallel import Comm, on_first_rank
from fnlsolve.writing import PathLike, as_path

CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_SAVE_ALL = (
    "Once a physical group exists, Gmsh saves only elements that are in one. Add a Physical "
    "Surface (in 3D a Physical Volume) for the domain, or set Mesh.SaveAll = 1, and save again."
)


@dataclass
class Cells:
    """A checked mesh, with only the points that are corners of cells."""

    kind: str
    points: np.ndarray
    corners: np.ndarray
    facets: list[tuple[int, np.ndarray]]
    names: dict[str, int]
    curved_nodes: np.ndarray | None


@known_options_only
def read_mesh(path: PathLike, *, comm: Comm = fd.COMM_WORLD) -> fd.MeshGeometry:
    """Read a Gmsh, VTU, VTK, XDMF or Medit file as a Firedrake mesh.

    Second- and third-order elements stay curved. A Problem can address the boundary's physical
    groups by tag or by name.

    >>> disk = fnl.read_mesh("disk.msh")
    >>> solution = fnl.solve(fnl.Problem(M.det(), 1, dirichlet={"rim": 0}), disk)
    >>> round(solution.at([0, 0]), 2)
    -0.5
    """
    source = as_path(path)
    cells = on_first_rank(comm, lambda: _checked_cells(read_mesh_file(source), source))
    plex = plex_from_cell_list(cells.points.shape[1], cells.corners, cells.points, comm)
    plex.createLabel(FACE_SETS_LABEL)
    on_first_rank(comm, lambda: _tag_facets(plex, cells))
    mesh = fd.Mesh(plex, comm=comm)
    name_boundaries(mesh, cells.names)
    return mesh if cells.curved_nodes is None else curved(mesh, cells.kind, cells.curved_nodes)


def _checked_cells(file: MeshFile, path: Path) -> Cells:
    d = max((block.dimension for block in file.blocks), default=0)
    if d == 0:
        raise ProblemError(f"{path} holds no triangles or tetrahedra. {_SAVE_ALL}")
    kinds = sorted({block.kind for block in file.blocks if block.dimension == d})
    kind = kinds[0]
    if len(kinds) > 1 or not (kind in CORNERS or kind in NODES):
        raise ProblemError(
            f"{path} has cells of type {' and '.join(kinds)}. It must have one type: triangles, "
            "quadrilaterals or tetrahedra, complete and of order 1, 2 or 3, or straight lines."
        )
    nodes = np.concatenate([block.nodes for block in file.blocks if block.dimension == d])
    if nodes.min() < 0 or nodes.max() >= len(file.points):
        raise ProblemError(f"{path} is damaged: a cell refers to a point that is not there.")
    points = _in_dimension(file.points, nodes, d, path)
    # Gmsh 2.2 writes a cell once for each physical group that it is in.
    nodes = nodes[np.sort(np.unique(np.sort(nodes, axis=1), axis=0, return_index=True)[1])]
    corners = nodes[:, : _corner_count(kind)]

    used = np.unique(corners)
    same_as = np.arange(len(used))
    if len(used) == corners.size:
        # Some programs write every cell with points of its own.
        _, first, same_as = np.unique(points[used], axis=0, return_index=True, return_inverse=True)
    number = np.full(len(points), -1)
    number[used] = same_as.ravel()
    vertices = np.empty((number.max() + 1, d))
    vertices[number[used]] = points[used]
    _require_volume(points[corners], path)
    facets = [
        (tag, number[block.nodes[rows, : _corner_count(block.kind)]])
        for block in file.blocks
        if block.dimension == d - 1
        for tag, rows in block.tags.items()
    ]
    names = {name: tag for name, (tag, dimension) in file.names.items() if dimension == d - 1}
    bent = points[nodes] if kind in NODES else None
    return Cells(kind, vertices, number[corners], facets, names, bent)


def _corner_count(kind: str) -> int:
    return CORNERS[kind.rstrip("0123456789")]


def _in_dimension(points: np.ndarray, nodes: np.ndarray, d: int, path: Path) -> np.ndarray:
    used = points[np.unique(nodes)]
    if not np.isfinite(used).all():
        raise ProblemError(f"{path} has points whose coordinates are not finite.")
    extents = np.ptp(used, axis=0)
    if np.any(extents[d:] > 1e-9 * extents.max()):
        found = {
            1: "only curves, and no triangles or tetrahedra",
            2: "no tetrahedra, only a surface that does not lie in a plane z = constant",
        }
        raise ProblemError(f"{path} holds {found[d]}. {_SAVE_ALL}")
    return points[:, :d]


def _require_volume(corners: np.ndarray, path: Path) -> None:
    edges = corners[:, 1 : corners.shape[2] + 1] - corners[:, :1]
    flat = np.abs(np.linalg.det(edges)) <= 1e-13 * np.linalg.norm(edges, axis=2).prod(axis=1)
    if flat.any():
        where = place(corners[flat][0].mean(axis=0))
        raise ProblemError(f"{path} has {flat.sum()} cells without volume, as at {where}.")


def _tag_facets(plex: fd.PETSc.DMPlex, cells: Cells) -> None:
    first_vertex = plex.getDepthStratum(0)[0]
    for tag, facets in cells.facets:
        # A tagged curve need not belong to the meshed domain.
        for vertices in facets[(facets >= 0).all(axis=1)] + first_vertex:
            points = vertices.tolist()
            for facet in plex.getFullJoin(points) if len(points) > 1 else points:
                plex.setLabelValue(FACE_SETS_LABEL, facet, tag)
