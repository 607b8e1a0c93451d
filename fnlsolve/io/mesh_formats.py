"""Read a mesh file with meshio, however it was saved."""

import codecs
import io
import re
import tempfile
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fnlsolve.errors import ProblemError
from fnlsolve.io import gmsh
from fnlsolve.symbolic.arrays.numeric import Selection

if TYPE_CHECKING:
    import meshio

FORMATS = {
    ".msh": "gmsh",
    ".vtu": "vtu",
    ".vtk": "vtk",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".mesh": "medit",
    ".meshb": "medit",
}
CURVED_MEDIT = {
    b"EdgesP2": ("line3", 1, 3),
    b"TrianglesP2": ("triangle6", 2, 6),
    b"QuadrilateralsQ2": ("quad9", 2, 9),
    b"TetrahedraP2": ("tetra10", 3, 10),
}


@dataclass
class Block:
    """Elements of one type. ``tags`` maps each physical tag to the rows that carry it."""

    kind: str
    dimension: int
    nodes: np.ndarray
    tags: dict[int, Selection]


@dataclass
class MeshFile:
    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[str, int, int]]  # With the tag and the dimension.
    # The linear part of each map that the file says is a period.
    periods: list[np.ndarray]
    # The file as it was read, after the repairs made here.
    content: bytes


def read_mesh_file(path: Path) -> MeshFile:
    try:
        content = _as_plain_text(path.read_bytes())
    except OSError as error:
        raise ProblemError(f"Cannot read the mesh file {path}: {error.strerror}.") from None
    except UnicodeError:
        raise ProblemError(f"The mesh file {path} is truncated or damaged.") from None
    if not content:
        raise ProblemError(f"The mesh file {path} is empty. Save it again from the mesher.")
    ending = ".msh" if b"$MeshFormat" in content[:1000] else path.suffix.lower()
    if ending not in FORMATS:
        raise ProblemError(
            f"{path} is not in a known mesh format. These endings are: {', '.join(FORMATS)}."
        )
    if ending == ".msh":
        content = gmsh.checked(content, path)
    if ending == ".vtu":
        # Later versions differ only in the order of a hexahedron's nodes, but meshio refuses them.
        content = re.sub(rb'(<VTKFile[^>]*version=)"2\.\d"', rb'\1"1.0"', content, count=1)
    given, extra = _without_curved_medit(content) if ending == ".mesh" else (content, [])
    try:
        import meshio
    except ImportError:
        raise ProblemError("Reading meshes needs meshio: pip install meshio") from None
    with tempfile.TemporaryDirectory() as folder, gmsh.collecting_groups() as groups:
        # XDMF refers to its data by a relative path, so it is read in place.
        source = path if FORMATS[ending] == "xdmf" else Path(folder, f"mesh{ending}")
        if source is not path:
            source.write_bytes(given)
        try:
            with redirect_stderr(io.StringIO()):
                mesh = getattr(meshio, FORMATS[ending]).read(str(source))
        except Exception as error:  # meshio reports damage with whatever error comes first.
            raise ProblemError(
                f"{path} is damaged, or is not a {FORMATS[ending]} file that meshio can read "
                f"({type(error).__name__}: {error}). Save it again from the mesher. Gmsh's .msh is "
                "the safest format, without parametric coordinates."
            ) from None
    blocks = [
        Block(_kind(cells), cells.dim, np.asarray(cells.data), _tags(mesh, index, groups))
        for index, cells in enumerate(mesh.cells)
        if len(cells.data)
    ]
    names = [
        (name, int(v[0]), int(v[1])) for name, v in mesh.field_data.items() if np.shape(v) == (2,)
    ]
    if ending == ".msh":
        names = gmsh.physical_names(content)
    maps = [entry[2] for entry in getattr(mesh, "gmsh_periodic", None) or [] if len(entry[3])]
    periods = [np.reshape(m, (4, 4))[:3, :3] if np.size(m) == 16 else np.eye(3) for m in maps]
    return MeshFile(np.asarray(mesh.points, dtype=float), blocks + extra, names, periods, content)


def _kind(cells: "meshio.CellBlock") -> str:
    """VTK's cells of any order get the names of meshio's others."""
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
    """Take out the second-order elements, which meshio does not know."""
    blocks = []
    for keyword, (kind, dimension, count) in CURVED_MEDIT.items():
        if found := re.search(keyword + rb"\s+\d+\s([\d\s-]*)", content):
            numbers = np.array(found[1].split(), dtype=int)
            if len(numbers) % (count + 1) == 0:
                rows = numbers.reshape(-1, count + 1)
                blocks.append(Block(kind, dimension, rows[:, :-1] - 1, _by_label(rows[:, -1])))
                content = content.replace(found[0], b"")
    return content, blocks


def _tags(mesh: "meshio.Mesh", index: int, groups: list[gmsh.Groups]) -> dict[int, Selection]:
    data = {name: np.ravel(values[index]) for name, values in mesh.cell_data.items()}
    if groups and "gmsh:geometrical" in data:
        entity = data["gmsh:geometrical"][0]
        return {abs(int(tag)): slice(None) for tag in groups[mesh.cells[index].dim].get(entity, ())}
    known = [name for name in ("gmsh:physical", "medit:ref", "CellEntityIds") if name in data]
    integers = [n for n, v in data.items() if v.dtype.kind in "iu" and not n.startswith("gmsh:")]
    if not known and len(integers) != 1:
        return {}
    labels = data[(known or integers)[0]]
    return _by_label(labels)


def _by_label(labels: np.ndarray) -> dict[int, Selection]:
    return {int(tag): labels == tag for tag in np.unique(labels) if tag > 0}
