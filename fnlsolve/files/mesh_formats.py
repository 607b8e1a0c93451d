"""Read a mesh file with meshio, however it was saved."""

import codecs
import io
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.numeric import Selection

if TYPE_CHECKING:
    import meshio

# The physical tags of each of a Gmsh file's entities of one dimension.
Groups = dict[int, Sequence[int]]
FORMATS = {
    ".msh": "gmsh",
    ".vtu": "vtu",
    ".vtk": "vtk",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".mesh": "medit",
    ".meshb": "medit",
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
    names: dict[str, tuple[int, int]]  # Each name's tag and dimension.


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
        content = _checked_gmsh(content, path)
    try:
        import meshio
    except ImportError:
        raise ProblemError("Reading meshes needs meshio: pip install meshio") from None
    with tempfile.TemporaryDirectory() as folder, _gmsh_groups() as groups:
        # XDMF refers to its data by a relative path, so it is read in place.
        source = path if FORMATS[ending] == "xdmf" else Path(folder, f"mesh{ending}")
        if source is not path:
            source.write_bytes(content)
        try:
            with redirect_stderr(io.StringIO()):
                mesh = getattr(meshio, FORMATS[ending]).read(str(source))
        except Exception as error:  # meshio reports damage with whatever error comes first.
            raise ProblemError(
                f"{path} is damaged, or is not a {FORMATS[ending]} file that meshio can read "
                f"({type(error).__name__}: {error}). Save it again from the mesher. Gmsh's .msh is "
                "the safest format, without partitions or parametric coordinates."
            ) from None
    blocks = [
        Block(cells.type, cells.dim, np.asarray(cells.data), _tags(mesh, index, groups))
        for index, cells in enumerate(mesh.cells)
        if len(cells.data)
    ]
    names = {
        name: (int(value[0]), int(value[1]))
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,)
    }
    return MeshFile(np.asarray(mesh.points, dtype=float), blocks, names)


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
    lines = (line.strip(" \t\x1a") for line in re.split(r"[\r\n]+", text))
    return "".join(f"{line}\n" for line in lines if line).encode()


def _checked_gmsh(content: bytes, path: Path) -> bytes:
    if b"$MeshFormat" not in content[:1000]:
        raise ProblemError(
            f"{path} is not a Gmsh mesh: it does not begin with $MeshFormat. In Gmsh, save it "
            "with File > Export as .msh, version 2 or 4."
        )
    for section in ("Nodes", "Elements"):
        if f"$End{section}".encode() not in content:
            raise ProblemError(
                f"{path} is truncated or incomplete: it has no $End{section}. Copy it again, or "
                "mesh the geometry in Gmsh and save it again."
            )
    # Gmsh writes version 4.0 as "4", which meshio takes for 4.1.
    return re.sub(rb"(\$MeshFormat\s+)4 ", rb"\g<1>4.0 ", content, count=1)


@contextmanager
def _gmsh_groups() -> Iterator[list[Groups]]:
    """Collect the physical tags of each entity of a Gmsh 4 file, by dimension.

    meshio keeps only an entity's first tag, and fails if some entities have none, as after
    Gmsh's -save_all. So its reader of entities is wrapped while the file is read.
    """
    from meshio.gmsh import _gmsh40, _gmsh41

    groups: list[Groups] = []
    originals = {module: module._read_entities for module in (_gmsh40, _gmsh41)}

    def wrapped(module: ModuleType) -> Callable[..., object]:
        def read_entities(*args: object) -> object:
            result = originals[module](*args)
            for tags_of in result[0] if module is _gmsh41 else result:
                groups.append(dict(tags_of))
                tags_of.update({entity: [0] for entity, tags in tags_of.items() if not len(tags)})
            return result

        return read_entities

    try:
        for module in originals:
            module._read_entities = wrapped(module)
        yield groups
    finally:
        for module, original in originals.items():
            module._read_entities = original


def _tags(mesh: "meshio.Mesh", index: int, groups: list[Groups]) -> dict[int, Selection]:
    data = {name: np.ravel(values[index]) for name, values in mesh.cell_data.items()}
    if groups and "gmsh:geometrical" in data:
        entity = data["gmsh:geometrical"][0]
        return {abs(int(tag)): slice(None) for tag in groups[mesh.cells[index].dim].get(entity, ())}
    known = [name for name in ("gmsh:physical", "medit:ref", "CellEntityIds") if name in data]
    integers = [n for n, v in data.items() if v.dtype.kind in "iu" and not n.startswith("gmsh:")]
    if not known and len(integers) != 1:
        return {}
    labels = data[(known or integers)[0]]
    return {int(tag): labels == tag for tag in np.unique(labels) if tag > 0}
