"""Save and load solutions.

A file is a Firedrake CheckpointFile with the mesh and the Functions "u", "hessian", "contact" and
"control_<number>". The group /fnlsolve has the attribute format_version, and a dataset "record"
with everything else as UTF-8 JSON. After the HDF5 data come SEAL and their SHA-256 digest,
because HDF5 itself reads damaged numbers without complaint.

For a System, the JSON has an entry "system" that describes each unknown under its name. The names
of the Functions then begin with "unknown_<number>_".

Format 1 lacks the contact, the smoothing and the estimate, which then take their defaults.
Formats 1 and 2 do not record viscosity, damping, spread jumps or unknowns, which then read as none.
Formats 1 to 3 come from the paper's scheme alone, so they record no unattained Dirichlet data, and
no reason for the method. They hold no System.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import firedrake as fd
import h5py
import numpy as np
import sympy as sp
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import Comm, on_first_rank
from fnlsolve.backend.safe_checkpoint import SafeCheckpointFile
from fnlsolve.errors import ProblemError
from fnlsolve.io.writing import PathLike, as_path, replacing
from fnlsolve.mesh.parts import boundary_names, name_boundaries
from fnlsolve.records import Errors, Estimate, Level, Record, Step

Json: TypeAlias = dict[str, Any]
Part = TypeVar("Part")
FORMAT_VERSION = 4
# The HDF5 group that holds what Firedrake does not save.
GROUP = "fnlsolve"
# A file ends with this marker and the digest of all that comes before the marker.
SEAL = b"fnlsolve sha256:"
SEAL_LENGTH = len(SEAL) + hashlib.sha256().digest_size


@dataclass(frozen=True, eq=False)
class Saved:
    """The contents of a solution's file.

    Attributes:
        u: The Function U.
        hessian: The approximation of D²u.
        controls: The optimal value of each control.
        contact: The Function of ``Solution.contact``, if there is one.
        record: How the solution was computed.
        ellipticity: The value of ``Solution.ellipticity``.
        errors: The errors, if the exact solution was known.
        estimate: The estimate of the error, if one was made.
    """

    u: fd.Function
    hessian: fd.Function
    controls: Mapping[sp.Symbol, fd.Function]
    contact: fd.Function | None
    record: Record
    ellipticity: float
    errors: Errors | None
    estimate: Estimate | None


def write(saved: Saved | Mapping[str, Saved], path: PathLike) -> None:
    """Save a solution, or a System's by name. An earlier file is replaced only by a whole one."""
    parts = {"": saved} if isinstance(saved, Saved) else _by_prefix(list(saved.values()))
    mesh = next(iter(parts.values())).u.function_space().mesh()
    description: Json = {"mesh": mesh.name, "boundary_names": boundary_names(mesh)}
    if isinstance(saved, Saved):
        description |= _described(saved)
    else:
        description["system"] = {name: _described(each) for name, each in saved.items()}
    with replacing(as_path(path), mesh.comm) as temporary:
        try:
            with fd.CheckpointFile(str(temporary), "w", comm=mesh.comm) as file:
                file.save_mesh(mesh)
                for prefix, each in parts.items():
                    _write_functions(file, each, prefix)
        except PETSc.Error as error:
            raise OSError("HDF5 failed; the disk may be full") from error
        on_first_rank(mesh.comm, lambda: _describe_and_seal(temporary, description))


def read(path: PathLike, comm: Comm) -> Saved | dict[str, Saved]:
    """Load what ``write`` saved, with its mesh distributed over the ranks of ``comm``.

    Raises:
        ProblemError: The file is unreadable, damaged, not a solution, or of a newer format.
    """
    source = as_path(path)
    text = on_first_rank(comm, lambda: _verified_description(source))
    try:
        description = json.loads(text)
        system = description.get("system")
        parts = _by_prefix(list(system.values())) if system else {"": description}
        with SafeCheckpointFile(str(source), "r", comm=comm) as file:
            mesh = file.load_mesh(description["mesh"])
            saved = [_read_one(file, mesh, each, prefix) for prefix, each in parts.items()]
        name_boundaries(mesh, description["boundary_names"])
        return dict(zip(system, saved, strict=True)) if system else saved[0]
    except Exception as error:
        raise ProblemError(f"{source} is damaged, or is not a fnlsolve solution: {error}") from None


def _by_prefix(parts: list[Part]) -> dict[str, Part]:
    return {f"unknown_{number}_": part for number, part in enumerate(parts)}


def _described(saved: Saved) -> Json:
    return {
        "record": asdict(saved.record),
        "controls": [str(symbol) for symbol in saved.controls],
        "has_contact": saved.contact is not None,
        "ellipticity": saved.ellipticity,
        "errors": asdict(saved.errors) if saved.errors else None,
        "estimate": asdict(saved.estimate) if saved.estimate else None,
    }


def _write_functions(file: fd.CheckpointFile, saved: Saved, prefix: str) -> None:
    functions = {"u": saved.u, "hessian": saved.hessian, "contact": saved.contact}
    functions |= {f"control_{k}": control for k, control in enumerate(saved.controls.values())}
    for name, function in functions.items():
        if function is not None:
            file.save_function(function, name=prefix + name)


def _read_one(
    file: fd.CheckpointFile, mesh: fd.MeshGeometry, description: Json, prefix: str
) -> Saved:
    def function(name: str) -> fd.Function:
        loaded = file.load_function(mesh, prefix + name)
        loaded.rename(name)
        return loaded

    names = enumerate(description["controls"])
    return Saved(
        function("u"),
        function("hessian"),
        {sp.Symbol(name): function(f"control_{number}") for number, name in names},
        function("contact") if description.get("has_contact") else None,
        _record(description["record"]),
        description["ellipticity"],
        _errors(description["errors"]),
        Estimate(**description["estimate"]) if description.get("estimate") else None,
    )


def _record(fields: Json) -> Record:
    levels = (Level(**level | {"errors": _errors(level["errors"])}) for level in fields["levels"])
    nested: Json = {
        "history": tuple(Step(**step) for step in fields["history"]),
        "recoveries": tuple(fields["recoveries"]),
        "levels": tuple(levels),
    }
    return Record(**fields | nested)


def _errors(fields: dict[str, float] | None) -> Errors | None:
    return Errors(**fields) if fields else None


def _describe_and_seal(path: Path, description: Json) -> None:
    """Add fnlsolve's own group to a closed checkpoint, and append the seal."""
    with h5py.File(path, "a") as file:
        group = file.create_group(GROUP)
        group.attrs["format_version"] = FORMAT_VERSION
        group["record"] = np.frombuffer(json.dumps(description).encode(), dtype=np.uint8)
    seal = _seal(path, path.stat().st_size)
    with open(path, "ab") as raw:
        raw.write(seal)


def _seal(path: Path, length: int) -> bytes:
    """The marker and the digest for the first ``length`` bytes of a file."""
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while length > 0 and (block := file.read(min(length, 1 << 20))):
            digest.update(block)
            length -= len(block)
    return SEAL + digest.digest()


def _verified_description(path: Path) -> str:
    """The JSON text of a file, once its seal and its format version have been checked."""
    try:
        length = max(path.stat().st_size - SEAL_LENGTH, 0)
        with open(path, "rb") as raw:
            raw.seek(length)
            ending = raw.read()
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}.") from None
    damaged = ProblemError(
        f"{path} is damaged or incomplete, or was changed after it was saved. Use another copy."
    )
    is_intact = ending == _seal(path, length)
    if ending.startswith(SEAL) and not is_intact:
        raise damaged
    foreign = ProblemError(f"{path} is not a fnlsolve solution: Solution.save did not write it.")
    if not h5py.is_hdf5(path):
        raise foreign
    try:
        with h5py.File(path, "r") as file:
            version = int(file[GROUP].attrs["format_version"]) if GROUP in file else None
            if version in range(1, FORMAT_VERSION + 1) and is_intact:
                return bytes(file[GROUP]["record"][()]).decode()
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        raise damaged from None
    if version is not None and version > FORMAT_VERSION:
        raise ProblemError(
            f"{path} has format version {version}, from a newer fnlsolve. This one reads up to "
            f"{FORMAT_VERSION}; upgrade fnlsolve to open it."
        )
    raise foreign if version is None else damaged
