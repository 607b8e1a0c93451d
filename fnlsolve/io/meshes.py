"""Turn a mesh file into a Firedrake mesh."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.cython.dmcommon import FACE_SETS_LABEL
from firedrake.mesh import DEFAULT_MESH_NAME, plex_from_cell_list

from fnlsolve.backend.parallel import Comm, on_first_rank
from fnlsolve.backend.tape import off_tape
from fnlsolve.errors import ProblemError, known_options_only, place, warn
from fnlsolve.io.curved import NODES, curved
from fnlsolve.io.mesh_formats import Block, MeshFile, read_mesh_file
from fnlsolve.io.seams import glued
from fnlsolve.io.writing import PathLike, as_path
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.parts import name_boundaries
from fnlsolve.mesh.soundness import require_sound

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
    # The content of a Gmsh file whose periodic sides are to be joined.
    periodic_file: bytes | None
    # Warnings, which every rank gives.
    notes: list[str]


@known_options_only
@off_tape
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
    if cells.periodic_file is not None:
        mesh = _periodic(cells.periodic_file, comm)
    else:
        plex = plex_from_cell_list(cells.points.shape[1], cells.corners, cells.points, comm)
        plex.createLabel(FACE_SETS_LABEL)
        on_first_rank(comm, lambda: _tag_facets(plex, cells))
        mesh = fd.Mesh(plex, comm=comm)
    name_boundaries(mesh, cells.names)
    mesh = mesh if cells.curved_nodes is None else curved(mesh, cells.kind, cells.curved_nodes)
    try:
        require_sound(Geometry(mesh))
    except ProblemError as error:
        raise ProblemError(f"In {source}: {error}") from None
    for note in cells.notes:
        warn(note)
    return mesh


def _periodic(content: bytes, comm: Comm) -> fd.MeshGeometry:
    """Only PETSc's own reader joins periodic sides. It opens the file on rank 0 alone."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(comm.bcast(folder), "periodic.msh")
        on_first_rank(comm, lambda: path.write_bytes(content))
        mesh = fd.Mesh(str(path), name=DEFAULT_MESH_NAME, comm=comm)
        comm.barrier()
    return mesh


def _checked_cells(file: MeshFile, path: Path) -> Cells:
    d = max((block.dimension for block in file.blocks), default=0)
    if d == 0:
        raise ProblemError(f"{path} holds no triangles or tetrahedra. {_SAVE_ALL}")
    file.blocks = [_without_vtk_order(block, file.points, path) for block in file.blocks]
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
    notes: list[str] = []
    points = _in_dimension(file.points, nodes, d, path, notes)
    # Gmsh 2.2 writes a cell once for each physical group that it is in.
    nodes = nodes[np.sort(np.unique(np.sort(nodes, axis=1), axis=0, return_index=True)[1])]
    corners = nodes[:, : _corner_count(kind)]
    _require_volume(points[corners], path)

    # A name that several groups share is the first one's tag, which is given to them all.
    groups = [(name, tag) for name, tag, dimension in file.names if dimension == d - 1]
    names = dict(reversed(groups))
    also = {tag: names[name] for name, tag in groups}
    facets = [
        (label, block.nodes[rows, : _corner_count(block.kind)])
        for block in file.blocks
        if block.dimension == d - 1
        for tag, rows in block.tags.items()
        for label in {tag, also.get(tag, tag)}
    ]
    same_as, seam = glued(points, corners, [rows for _, rows in facets])
    if seam is not None:
        notes.append(
            f"{path} has a seam, as at {place(seam)}: cells that touch have points of their own. "
            "They were joined. If a slit is meant, put it in a physical group."
        )
    used = np.unique(same_as[corners])
    number = np.full(len(points), -1)
    number[used] = np.arange(len(used))
    number = number[same_as]

    bent = points[nodes] if kind in NODES else None
    is_periodic = bool(file.periods)
    only_shifts = all(np.allclose(period, np.eye(3)) for period in file.periods)
    if is_periodic and (not only_shifts or bent is not None or notes):
        is_periodic = False
        notes.append(
            f"The periodic sides of {path} were not joined, and are boundaries. That needs periods "
            "that are translations, and straight cells without seams in the first coordinates."
        )
    tagged = [(tag, number[rows]) for tag, rows in facets]
    content = file.content if is_periodic else None
    return Cells(kind, points[used], number[corners], tagged, names, bent, content, notes)


def _without_vtk_order(block: Block, points: np.ndarray, path: Path) -> Block:
    """Results are written with the order of the solution, whatever the order of the mesh."""
    if not block.kind.startswith("vtk "):
        return block
    shape = block.kind.removeprefix("vtk ")
    nodes, corners = points[block.nodes], CORNERS[shape]
    # A straight cell's other nodes are the same blend of its corners as in any other cell.
    columns = np.moveaxis(nodes - nodes[:, :1], 1, 2).reshape(-1, nodes.shape[1])
    blends = np.linalg.lstsq(columns[:, :corners], columns, rcond=None)[0]
    if np.abs(columns[:, :corners] @ blends - columns).max() <= 1e-5 * np.abs(columns).max():
        return replace(block, kind=shape, nodes=block.nodes[:, :corners])
    kind = f"{shape}{nodes.shape[1]}"
    if kind not in ("line3", "line4", "triangle6", "triangle10", "quad9", "tetra10"):
        raise ProblemError(
            f"{path} has curved VTK cells with {nodes.shape[1]} nodes, which cannot be read. Use "
            "the mesh's own file, or fnlsolve.load(...).mesh."
        )
    return replace(block, kind=kind)


def _corner_count(kind: str) -> int:
    return CORNERS[kind.rstrip("0123456789")]


def _in_dimension(
    points: np.ndarray, nodes: np.ndarray, d: int, path: Path, notes: list[str]
) -> np.ndarray:
    used = points[np.unique(nodes)]
    if not np.isfinite(used).all():
        raise ProblemError(f"{path} has points whose coordinates are not finite.")
    extents = np.ptp(used, axis=0)
    axes = np.flatnonzero(extents > 1e-9 * extents.max())
    if len(axes) > d:
        found = {
            1: "only curves, and no triangles or tetrahedra",
            2: "no tetrahedra, only a surface that does not lie in a plane x, y or z = constant",
        }
        raise ProblemError(f"{path} holds {found[d]}. {_SAVE_ALL}")
    if len(axes) < d or axes[-1] < d:
        return points[:, :d]
    renamed = " and ".join(f"its {'xyz'[axis]} as x[{i}]" for i, axis in enumerate(axes))
    notes.append(f"{path} does not lie along the first axes. It is read with {renamed}.")
    return points[:, axes]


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
