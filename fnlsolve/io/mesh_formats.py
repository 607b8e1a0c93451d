"""Read the points, elements and tags of a mesh file with meshio.

Files that meshio would refuse, because of how an editor or a mesher saved them, are repaired first.
"""

import codecs
import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fnlsolve.errors import ProblemError
from fnlsolve.io import gmsh
from fnlsolve.symbolic.arrays.numeric import Selection

if TYPE_CHECKING:
    import meshio

# meshio's name for the format of each file ending.
FORMATS = {
    ".msh": "gmsh",
    ".vtu": "vtu",
    ".vtk": "vtk",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".mesh": "medit",
    ".meshb": "medit",
}
# For each keyword of Medit's second-order elements: the kind, the dimension and the node count.
CURVED_MEDIT = {
    b"EdgesP2": ("line3", 1, 3),
    b"TrianglesP2": ("triangle6", 2, 6),
    b"QuadrilateralsQ2": ("quad9", 2, 9),
    b"TetrahedraP2": ("tetra10", 3, 10),
}


@dataclass
class Block:
    """Elements of one kind.

    Attributes:
        kind: meshio's name for the kind, such as "triangle6". VTK's cells of any order are
            "vtk line", "vtk triangle", "vtk quad" and "vtk tetra".
        dimension: The dimension of the elements.
        nodes: The numbers of their points, as (element, node).
        tags: For each physical tag, the rows of ``nodes`` that carry it.
    """

    kind: str
    dimension: int
    nodes: np.ndarray
    tags: dict[int, Selection]


@dataclass
class MeshFile:
    """The contents of a mesh file, not yet checked to be a mesh.

    Attributes:
        points: The coordinates, as (point, axis).
        blocks: The elements, of every dimension.
        names: The names of the physical groups.
        periods: The 3 × 3 linear part of each map that the file says is a period.
        content: The bytes of the file, after the repairs made here.
    """

    points: np.ndarray
    blocks: list[Block]
    names: list[gmsh.PhysicalName]
    periods: list[np.ndarray]
    content: bytes


def read_mesh_file(path: Path) -> MeshFile:
    """Read a mesh file in any of the ``FORMATS``. A Gmsh file may have any ending.

    Raises:
        ProblemError: The file is unreadable, damaged or in another format, or meshio is missing.
    """
    try:
        content = _as_plain_text(path.read_bytes())
    except OSError as error:
        raise ProblemError(f"Cannot read the mesh file {path}: {error.strerror}.") from None
    except UnicodeError:
        raise ProblemError(f"The mesh file {path} is truncated or damaged.") from None
    if not content:
        raise ProblemError(f"The mesh file {path} is empty. Save it again from the mesher.")
    ending = ".msh" if gmsh.is_gmsh(content) else path.suffix.lower()
    if ending not in FORMATS:
        raise ProblemError(
            f"{path} is not in a known mesh format. These endings are: {', '.join(FORMATS)}."
        )
    if ending == ".msh":
        content = gmsh.checked(content, path)
    if ending == ".vtu":
        # Later versions differ only in the order of a hexahedron's nodes, but meshio refuses them.
        content = re.sub(rb'(<VTKFile[^>]*version=)"2\.\d"', rb'\1"1.0"', content, count=1)
    readable, curved = _without_curved_medit(content) if ending == ".mesh" else (content, [])
    mesh, blocks = _read_with_meshio(readable, ending, path)
    names = gmsh.physical_names(content) if ending == ".msh" else _names(mesh)
    points = np.asarray(mesh.points, dtype=float)
    return MeshFile(points, blocks + curved, names, _periods(mesh), content)


def _read_with_meshio(content: bytes, ending: str, path: Path) -> tuple["meshio.Mesh", list[Block]]:
    """Give meshio the repaired content of the file at ``path``, and tag the elements it finds."""
    try:
        import meshio
    except ImportError:
        raise ProblemError("Reading meshes needs meshio: pip install meshio") from None
    with _reporting_damage(path, ending):
        content, groups = gmsh.split_off_groups(content) if ending == ".msh" else (content, None)
    with tempfile.TemporaryDirectory() as folder:
        # XDMF refers to its data by a relative path, so it is read in place.
        source = path if FORMATS[ending] == "xdmf" else Path(folder, f"mesh{ending}")
        if source is not path:
            source.write_bytes(content)
        with _reporting_damage(path, ending), redirect_stderr(io.StringIO()):
            mesh = getattr(meshio, FORMATS[ending]).read(str(source))
            blocks = [
                Block(_kind(cells), cells.dim, np.asarray(cells.data), _tags(mesh, index, groups))
                for index, cells in enumerate(mesh.cells)
                if len(cells.data)
            ]
    return mesh, blocks


@contextmanager
def _reporting_damage(path: Path, ending: str) -> Iterator[None]:
    """Report any error in the block as damage, which meshio meets with errors of every type."""
    try:
        yield
    except Exception as error:
        raise ProblemError(
            f"{path} is damaged, or is not a {FORMATS[ending]} file that meshio can read "
            f"({type(error).__name__}: {error}). Save it again from the mesher. Gmsh's .msh is "
            "the safest format, without parametric coordinates."
        ) from None


def _names(mesh: "meshio.Mesh") -> list[gmsh.PhysicalName]:
    """The names in a file converted from Gmsh's, where each is a field of tag and dimension."""
    return [
        gmsh.PhysicalName(name, *map(int, values))
        for name, values in mesh.field_data.items()
        if np.shape(values) == (2,)
    ]


def _periods(mesh: "meshio.Mesh") -> list[np.ndarray]:
    """The linear part of each periodic map. A map that is left out counts as a translation."""
    periods = []
    for _dimension, _entities, affine, node_pairs in getattr(mesh, "gmsh_periodic", None) or []:
        if len(node_pairs):
            is_given = np.size(affine) == 16
            periods.append(np.reshape(affine, (4, 4))[:3, :3] if is_given else np.eye(3))
    return periods


def _kind(cells: "meshio.CellBlock") -> str:
    """The ``Block.kind`` of meshio's cells."""
    shapes = {
        "CURVE": "line",
        "TRIANGLE": "triangle",
        "QUADRILATERAL": "quad",
        "TETRAHEDRON": "tetra",
    }
    shape = shapes.get(cells.type.removeprefix("VTK_LAGRANGE_"))
    return f"vtk {shape}" if shape else cells.type


def _as_plain_text(content: bytes) -> bytes:
    """Undo what editors do to text files. Binary files pass unchanged."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\0" in content or content.lstrip().startswith(b"<"):
        return content
    try:
        text = content.decode()
    except UnicodeError:
        # Only names can hold such bytes, and an unknown name's error lists them as read.
        text = content.decode("cp1252", errors="replace")
    lines = [line.strip(" \t\x1a") for line in text.splitlines()]
    if text.lstrip().startswith("# vtk"):
        # In legacy VTK an empty line can be the title, or the end of a METADATA block.
        joined = re.sub(r"^METADATA\n(.+\n)*", "", "\n".join(lines), flags=re.MULTILINE)
        lines = [line for line in joined.split("\n") if line]
        if lines[1:2] == ["ASCII"]:
            lines.insert(1, "untitled")
    return "".join(f"{line}\n" for line in lines if line).encode()


def _without_curved_medit(content: bytes) -> tuple[bytes, list[Block]]:
    """Split a Medit file into what meshio can read, and the second-order elements."""
    blocks = []
    for keyword, (kind, dimension, count) in CURVED_MEDIT.items():
        if section := re.search(keyword + rb"\s+\d+\s([\d\s-]*)", content):
            numbers = np.array(section[1].split(), dtype=int)
            if len(numbers) % (count + 1) == 0:
                rows = numbers.reshape(-1, count + 1)
                nodes, labels = rows[:, :count] - 1, rows[:, count]  # Medit counts from 1.
                blocks.append(Block(kind, dimension, nodes, _by_label(labels)))
                content = content.replace(section[0], b"")
    return content, blocks


def _tags(mesh: "meshio.Mesh", index: int, groups: gmsh.Groups | None) -> dict[int, Selection]:
    """The ``Block.tags`` of meshio's block with this index."""
    data = {name: np.ravel(values[index]) for name, values in mesh.cell_data.items()}
    if groups is not None and "gmsh:geometrical" in data:
        # In version 4 a block is one entity, so all its elements are in the same groups.
        entity = mesh.cells[index].dim, int(data["gmsh:geometrical"][0])
        return {abs(tag): slice(None) for tag in groups[entity]}
    for name in ("gmsh:physical", "medit:ref", "CellEntityIds"):
        if name in data:
            return _by_label(data[name])
    # A field with any other name holds the tags if it is the only one of integers.
    integer_fields = [
        values
        for name, values in data.items()
        if values.dtype.kind in "iu" and not name.startswith("gmsh:")
    ]
    return _by_label(integer_fields[0]) if len(integer_fields) == 1 else {}


def _by_label(labels: np.ndarray) -> dict[int, Selection]:
    """The rows that carry each tag, from one label a row. Only positive labels are tags."""
    return {int(tag): labels == tag for tag in np.unique(labels) if tag > 0}
