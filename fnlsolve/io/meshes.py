"""Turn a mesh file into a Firedrake mesh."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.mesh import DEFAULT_MESH_NAME, plex_from_cell_list

from fnlsolve.backend.meshes import FACET_TAGS
from fnlsolve.backend.parallel import Comm, on_first_rank
from fnlsolve.backend.tape import off_tape
from fnlsolve.errors import ProblemError, known_options_only, place, warn
from fnlsolve.io.curved import CURVED_CELLS, curved_mesh
from fnlsolve.io.mesh_formats import Block, MeshFile, read_mesh_file
from fnlsolve.io.seams import merge_points
from fnlsolve.io.writing import PathLike, as_path
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.parts import name_boundaries
from fnlsolve.mesh.soundness import require_sound

# The number of corners of each shape, by meshio's name.
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_SAVE_ALL = (
    "Once a physical group exists, Gmsh saves only elements that are in one. Add a Physical "
    "Surface (in 3D a Physical Volume) for the domain, or set Mesh.SaveAll = 1, and save again."
)


@dataclass
class Cells:
    """A checked mesh, with only the points that are corners of cells.

    Attributes:
        kind: The type of the cells, by meshio's name.
        points: The positions, with a row for each point.
        corners: The numbers of each cell's corners.
        facets: Each boundary tag, with the numbers of its facets' corners. A point that is the
            corner of no cell has the number −1.
        names: The tag of each named part of the boundary.
        curved_nodes: For curved cells, the positions of all nodes as (cell, node, axis).
        periodic_file: The content of a Gmsh file whose periodic sides are to be joined.
        warnings: The warnings that every rank is to give.
    """

    kind: str
    points: np.ndarray
    corners: np.ndarray
    facets: list[tuple[int, np.ndarray]]
    names: dict[str, int]
    curved_nodes: np.ndarray | None
    periodic_file: bytes | None
    warnings: list[str]


@known_options_only
@off_tape
def read_mesh(path: PathLike, *, comm: Comm = fd.COMM_WORLD) -> fd.MeshGeometry:
    """Read a Gmsh, VTU, VTK, XDMF or Medit file as a Firedrake mesh.

    Second- and third-order elements stay curved. A Problem can address the boundary's physical
    groups by tag or by name. Cells that touch without sharing points are joined, with a warning.

    Args:
        path: The file. Its ending gives the format.
        comm: The ranks that share the mesh, all of which must call this. By default, all ranks.

    Returns:
        The mesh, distributed over those ranks.

    Raises:
        ProblemError: The file cannot be read, or holds no sound mesh of one type of cell.

    >>> disk = fnl.read_mesh("disk.msh")
    >>> solution = fnl.solve(fnl.Problem(M.det(), 1, dirichlet={"rim": 0}), disk)
    >>> round(solution.at([0, 0]), 2)
    -0.5
    """
    source = as_path(path)
    cells = on_first_rank(comm, lambda: _checked_cells(read_mesh_file(source), source))
    if cells.periodic_file is not None:
        mesh = _periodic_mesh(cells.periodic_file, comm)
    else:
        plex = plex_from_cell_list(cells.points.shape[1], cells.corners, cells.points, comm)
        plex.createLabel(FACET_TAGS)
        on_first_rank(comm, lambda: _tag_facets(plex, cells))
        mesh = fd.Mesh(plex, comm=comm)
    name_boundaries(mesh, cells.names)
    if cells.curved_nodes is not None:
        mesh = curved_mesh(mesh, cells.kind, cells.curved_nodes)
    try:
        require_sound(Geometry(mesh))
    except ProblemError as error:
        raise ProblemError(f"In {source}: {error}") from None
    for message in cells.warnings:
        warn(message)
    return mesh


def _periodic_mesh(content: bytes, comm: Comm) -> fd.MeshGeometry:
    """Read a Gmsh file by PETSc's own reader, the only one that joins periodic sides."""
    with tempfile.TemporaryDirectory() as folder:
        # The reader opens the file on rank 0 alone, so the ranks need no shared folder.
        path = Path(comm.bcast(folder), "periodic.msh")
        on_first_rank(comm, lambda: path.write_bytes(content))
        mesh = fd.Mesh(str(path), name=DEFAULT_MESH_NAME, comm=comm)
        comm.barrier()
    return mesh


def _checked_cells(file: MeshFile, path: Path) -> Cells:
    """Check the file's cells, close their seams, and number their corners from 0."""
    d = max((block.dimension for block in file.blocks), default=0)
    if d == 0:
        raise ProblemError(f"{path} holds no triangles or tetrahedra. {_SAVE_ALL}")
    file.blocks = [_with_geometric_order(block, file.points, path) for block in file.blocks]
    kind = _cell_kind(file, d, path)
    nodes = np.concatenate([block.nodes for block in file.blocks if block.dimension == d])
    if nodes.min() < 0 or nodes.max() >= len(file.points):
        raise ProblemError(f"{path} is damaged: a cell refers to a point that is not there.")
    warnings: list[str] = []
    points = _in_own_dimension(file.points, nodes, d, path, warnings)
    # Gmsh 2.2 writes a cell once for each physical group that it is in.
    _, first_copies = np.unique(np.sort(nodes, axis=1), axis=0, return_index=True)
    nodes = nodes[np.sort(first_copies)]
    corners = nodes[:, : _corner_count(kind)]
    _require_volume(points[corners], path)

    names, facets = _boundary_groups(file, d)
    representatives, seam = merge_points(points, corners, [rows for _, rows in facets])
    if seam is not None:
        warnings.append(
            f"{path} has a seam, as at {place(seam)}: cells that touch have points of their own. "
            "They were joined. If a slit is meant, put it in a physical group."
        )
    used = np.unique(representatives[corners])
    new_numbers = np.full(len(points), -1)
    new_numbers[used] = np.arange(len(used))
    new_numbers = new_numbers[representatives]

    is_curved = kind in CURVED_CELLS
    # PETSc reads a periodic file itself, so it would miss any repair that was warned of above.
    are_translations = all(np.allclose(period, np.eye(3)) for period in file.periods)
    can_join_sides = are_translations and not is_curved and not warnings
    if file.periods and not can_join_sides:
        warnings.append(
            f"The periodic sides of {path} were not joined, and are boundaries. That needs periods "
            "that are translations, and straight cells without seams in the first coordinates."
        )
    return Cells(
        kind=kind,
        points=points[used],
        corners=new_numbers[corners],
        facets=[(tag, new_numbers[rows]) for tag, rows in facets],
        names=names,
        curved_nodes=points[nodes] if is_curved else None,
        periodic_file=file.content if file.periods and can_join_sides else None,
        warnings=warnings,
    )


def _cell_kind(file: MeshFile, d: int, path: Path) -> str:
    """The one type of the file's cells of dimension d."""
    kinds = sorted({block.kind for block in file.blocks if block.dimension == d})
    kind = kinds[0]
    if len(kinds) > 1 or not (kind in CORNERS or kind in CURVED_CELLS):
        raise ProblemError(
            f"{path} has cells of type {' and '.join(kinds)}. It must have one type: triangles, "
            "quadrilaterals or tetrahedra, complete and of order 1, 2 or 3, or straight lines."
        )
    return kind


def _boundary_groups(file: MeshFile, d: int) -> tuple[dict[str, int], list[tuple[int, np.ndarray]]]:
    """The tag of each name, and each tag with the corners of its facets."""
    groups = [(name, tag) for name, tag, dimension in file.names if dimension == d - 1]
    # A name that several groups share means the first one's tag, which is given to them all.
    names = dict(reversed(groups))
    shared_tags = {tag: names[name] for name, tag in groups}
    facets = [
        (label, block.nodes[rows, : _corner_count(block.kind)])
        for block in file.blocks
        if block.dimension == d - 1
        for tag, rows in block.tags.items()
        for label in {tag, shared_tags.get(tag, tag)}
    ]
    return names, facets


def _with_geometric_order(block: Block, points: np.ndarray, path: Path) -> Block:
    """Turn a block of VTK's high-order cells into straight or curved cells, as their shape needs.

    Results are written with the order of the solution, whatever the order of the mesh.
    """
    if not block.kind.startswith("vtk "):
        return block
    shape = block.kind.removeprefix("vtk ")
    nodes, corners = points[block.nodes], CORNERS[shape]
    # A straight cell's other nodes are the same blend of its corners as in any other cell.
    columns = np.moveaxis(nodes - nodes[:, :1], 1, 2).reshape(-1, nodes.shape[1])
    blends, *_ = np.linalg.lstsq(columns[:, :corners], columns, rcond=None)
    bend = np.abs(columns[:, :corners] @ blends - columns).max()
    if bend <= 1e-5 * np.abs(columns).max():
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


def _in_own_dimension(
    points: np.ndarray, nodes: np.ndarray, d: int, path: Path, warnings: list[str]
) -> np.ndarray:
    """Keep the d coordinates along which the mesh extends. Warn unless they are the first d."""
    used = points[np.unique(nodes)]
    if not np.isfinite(used).all():
        raise ProblemError(f"{path} has points whose coordinates are not finite.")
    extents = np.ptp(used, axis=0)
    axes = np.flatnonzero(extents > 1e-9 * extents.max())
    if len(axes) > d:
        contents = {
            1: "only curves, and no triangles or tetrahedra",
            2: "no tetrahedra, only a surface that does not lie in a plane x, y or z = constant",
        }
        raise ProblemError(f"{path} holds {contents[d]}. {_SAVE_ALL}")
    if len(axes) < d or axes[-1] < d:
        return points[:, :d]
    renamed = " and ".join(f"its {'xyz'[axis]} as x[{i}]" for i, axis in enumerate(axes))
    warnings.append(f"{path} does not lie along the first axes. It is read with {renamed}.")
    return points[:, axes]


def _require_volume(corners: np.ndarray, path: Path) -> None:
    """Refuse flat cells. The positions of the corners come as (cell, corner, axis)."""
    edges = corners[:, 1 : corners.shape[2] + 1] - corners[:, :1]
    flat = np.abs(np.linalg.det(edges)) <= 1e-13 * np.linalg.norm(edges, axis=2).prod(axis=1)
    if flat.any():
        where = place(corners[flat][0].mean(axis=0))
        raise ProblemError(f"{path} has {flat.sum()} cells without volume, as at {where}.")


def _tag_facets(plex: fd.PETSc.DMPlex, cells: Cells) -> None:
    """Label the facets of the plex with the tags of the file's physical groups."""
    first_vertex, _ = plex.getDepthStratum(0)
    for tag, facets in cells.facets:
        # A tagged curve need not belong to the meshed domain.
        for vertices in facets[(facets >= 0).all(axis=1)] + first_vertex:
            points = vertices.tolist()
            for facet in plex.getFullJoin(points) if len(points) > 1 else points:
                plex.setLabelValue(FACET_TAGS, facet, tag)
