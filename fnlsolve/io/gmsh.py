"""What meshio needs help with in a Gmsh file."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from fnlsolve.errors import ProblemError

# The physical tags of each of a file's entities of one dimension.
Groups = dict[int, Sequence[int]]


def checked(content: bytes, path: Path) -> bytes:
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
    if b"$PartitionedEntities" in content:
        content = _unpartitioned(content, path)
    # Gmsh writes version 4.0 as "4", which meshio takes for 4.1.
    return re.sub(rb"(\$MeshFormat\s+)4 ", rb"\g<1>4.0 ", content, count=1)


@contextmanager
def collecting_groups() -> Iterator[list[Groups]]:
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


def physical_names(content: bytes) -> list[tuple[str, int, int]]:
    """Each name, tag and dimension. meshio keeps only the last group of each name."""
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", content, re.DOTALL)
    rows = re.findall(rb'^\s*(\d)\s+(\d+)\s+"(.*)"', section[1] if section else b"", re.MULTILINE)
    return [(name.decode(errors="replace"), int(tag), int(d)) for d, tag, name in rows]


def _unpartitioned(content: bytes, path: Path) -> bytes:
    """Elements refer to the partitions' entities, so those take the place of the model's."""
    if not re.search(rb"\$MeshFormat\s+4\.1 0", content):
        raise ProblemError(
            f"{path} is a partitioned Gmsh mesh, which is read only from text of format 4.1. Save "
            "it without partitions: fnlsolve distributes the mesh itself."
        )
    head, _, rest = content.partition(b"$PartitionedEntities")
    section, _, tail = rest.partition(b"$EndPartitionedEntities")
    rows = [line.split() for line in section.strip().splitlines()]
    counts, *entities = rows[2 + int(rows[1][0]) :]
    dimensions = [d for d, count in enumerate(counts) for _ in range(int(count))]
    lines = [b" ".join(counts)]
    for d, (tag, parent_dimension, _, partitions, *words) in zip(dimensions, entities, strict=True):
        words, box = words[int(partitions) :], 6 if d else 3
        if int(parent_dimension) != d:  # An interface between partitions is in no group.
            words[box : box + 1 + int(words[box])] = [b"0"]
        lines.append(b" ".join([tag, *words]))
    before = head.partition(b"$Entities")[0]
    return before + b"\n".join([b"$Entities", *lines, b"$EndEntities"]) + tail
