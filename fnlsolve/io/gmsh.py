"""Check a Gmsh file, and read the parts of it that meshio loses or refuses.

Gmsh divides a model into entities (points, curves, surfaces and volumes), and a physical group is a
set of entities with a tag. The sections follow the "MSH file format" of Gmsh's reference manual.
"""

import io
import re
import struct
from pathlib import Path
from typing import NamedTuple, TypeAlias

from fnlsolve.errors import ProblemError

# The physical tags of each entity, by the entity's dimension and its own tag.
Groups: TypeAlias = dict[tuple[int, int], list[int]]


class PhysicalName(NamedTuple):
    """The name of a physical group, with the group's tag and the dimension of its elements."""

    name: str
    tag: int
    dimension: int


def is_gmsh(content: bytes) -> bool:
    """Whether a file begins as a Gmsh mesh does."""
    return b"$MeshFormat" in content[:1000]


def checked(content: bytes, path: Path) -> bytes:
    """The content of a Gmsh file, without partitions and with a version that meshio understands.

    Raises:
        ProblemError: The file is not Gmsh's, is incomplete, or has partitions that cannot be read.
    """
    if not is_gmsh(content):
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


def split_off_groups(content: bytes) -> tuple[bytes, Groups | None]:
    """Take the $Entities section out of a file of version 4, and read its physical groups.

    From that section meshio would keep only the first tag of each entity, and would fail if some
    entities have none, as after Gmsh's -save_all. Without it, meshio still gives each element's
    entity.

    Returns:
        The rest of the file, and the groups. Those are None if the file has no such section.

    Raises:
        ValueError: The section is damaged.
    """
    header = re.search(rb"\$MeshFormat\s+(4\S*)\s+([01])\s+(\d+)", content)
    section = re.search(rb"(?ms)^\$Entities[ \t\r]*\n(.*?)\$EndEntities[ \t\r]*\n", content)
    if header is None or section is None:
        return content, None
    version, file_type, count_bytes = header.groups()
    numbers = _Numbers(section[1], is_binary=file_type == b"1", count_bytes=int(count_bytes))
    groups: Groups = {}
    entity_counts = [numbers.count() for _ in range(4)]
    for dimension, entity_count in enumerate(entity_counts):
        for _ in range(entity_count):
            tag = numbers.tag()
            # An entity has a bounding box. From version 4.1 on, a point has only its position.
            numbers.skip_coordinates(3 if dimension == 0 and version != b"4.0" else 6)
            groups[dimension, tag] = numbers.list_of_tags()
            if dimension > 0:
                numbers.list_of_tags()  # The entities that bound this one.
    return content[: section.start()] + content[section.end() :], groups


class _Numbers:
    """Reads the numbers of a section one after another, from text or from binary data."""

    def __init__(self, section: bytes, is_binary: bool, count_bytes: int) -> None:
        self._is_binary = is_binary
        self._count_format = "I" if count_bytes == 4 else "Q"
        self._stream, self._words = io.BytesIO(section), iter(section.split())

    def count(self) -> int:
        return int(self._next(self._count_format))

    def tag(self) -> int:
        return int(self._next("i"))

    def list_of_tags(self) -> list[int]:
        return [self.tag() for _ in range(self.count())]

    def skip_coordinates(self, count: int) -> None:
        for _ in range(count):
            self._next("d")

    def _next(self, binary_format: str) -> bytes | float:
        try:
            if not self._is_binary:
                return next(self._words)
            data = self._stream.read(struct.calcsize(binary_format))
            return struct.unpack(binary_format, data)[0]
        except (StopIteration, struct.error):
            raise ValueError("its $Entities section ends early") from None


def physical_names(content: bytes) -> list[PhysicalName]:
    """Every named group of a file. Of groups that share a name, meshio keeps only the last."""
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", content, re.DOTALL)
    rows = re.findall(rb'^\s*(\d)\s+(\d+)\s+"(.*)"', section[1] if section else b"", re.MULTILINE)
    return [
        PhysicalName(name.decode(errors="replace"), int(tag), int(dimension))
        for dimension, tag, name in rows
    ]


def _unpartitioned(content: bytes, path: Path) -> bytes:
    """Replace the model's entities by those of the partitions, to which the elements refer."""
    if not re.search(rb"\$MeshFormat\s+4\.1 0", content):
        raise ProblemError(
            f"{path} is a partitioned Gmsh mesh, which is read only from text of format 4.1. Save "
            "it without partitions: fnlsolve distributes the mesh itself."
        )
    head, _, rest = content.partition(b"$PartitionedEntities")
    section, _, tail = rest.partition(b"$EndPartitionedEntities")
    rows = [line.split() for line in section.strip().splitlines()]
    _partition_count, (ghost_count, *_), *rows = rows
    counts, *entities = rows[int(ghost_count) :]
    dimensions = [d for d, count in enumerate(counts) for _ in range(int(count))]
    lines = [b" ".join(counts)]
    for dimension, entity in zip(dimensions, entities, strict=True):
        tag, parent_dimension, _parent_tag, partition_count, *words = entity
        # After the entity's partitions come its coordinates, its groups and its boundary.
        words = words[int(partition_count) :]
        if int(parent_dimension) != dimension:  # An interface between partitions is in no group.
            coordinate_count = 6 if dimension else 3
            group_count, *after = words[coordinate_count:]
            words = [*words[:coordinate_count], b"0", *after[int(group_count) :]]
        lines.append(b" ".join([tag, *words]))
    before = head.partition(b"$Entities")[0]
    return before + b"\n".join([b"$Entities", *lines, b"$EndEntities"]) + tail
