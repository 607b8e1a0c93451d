"""Save and load solutions.

A file is a Firedrake CheckpointFile with the mesh and the Functions "u", "hessian", "contact" and
"control_<number>". The group /fnlsolve has the attribute format_version, and a dataset "record"
with everything else as UTF-8 JSON. After the HDF5 data come SEAL and their SHA-256 digest,
because HDF5 itself reads damaged numbers without complaint.

Format 1 lacks the contact, the smoothing and the estimate, which then take their defaults.
Formats 1 and 2 do not record viscosity, damping, spread jumps or unknowns, which then read as none.
Formats 1 to 3 come from the paper's scheme alone, so they record no unattained Dirichlet data, and
no reason for the method.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeAlias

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


def write(saved: Saved, path: PathLike) -> None:
    """Save a solution. A file that is already at the path is replaced only by a complete one."""
    mesh, controls = saved.u.function_space().mesh(), saved.controls
    description = {
        "record": asdict(saved.record),
        "mesh": mesh.name,
        "boundary_names": boundary_names(mesh),
        "controls": [str(symbol) for symbol in controls],
        "has_contact": saved.contact is not None,
        "ellipticity": saved.ellipticity,
        "errors": asdict(saved.errors) if saved.errors else None,
        "estimate": asdict(saved.estimate) if saved.estimate else None,
    }
    with replacing(as_path(path), mesh.comm) as temporary:
        try:
            with fd.CheckpointFile(str(temporary), "w", comm=mesh.comm) as file:
                file.save_mesh(mesh)
                file.save_function(saved.u, name="u")
                file.save_function(saved.hessian, name="hessian")
                if saved.contact is not None:
                    file.save_function(saved.contact, name="contact")
                for number, control in enumerate(controls.values()):
                    file.save_function(control, name=f"control_{number}")
        except PETSc.Error as error:
            raise OSError("HDF5 failed; the disk may be full") from error
        on_first_rank(mesh.comm, lambda: _describe_and_seal(temporary, description))


def read(path: PathLike, comm: Comm) -> Saved:
    """Load a solution, with its mesh distributed over the ranks of ``comm``.

    Raises:
        ProblemError: The file is unreadable, damaged, not a solution, or of a newer format.
    """
    source = as_path(path)
    text = on_first_rank(comm, lambda: _verified_description(source))
    try:
        description = json.loads(text)
        with SafeCheckpointFile(str(source), "r", comm=comm) as file:
            mesh = file.load_mesh(description["mesh"])
            u, hessian = (file.load_function(mesh, name) for name in ("u", "hessian"))
            contact = (
                file.load_function(mesh, "contact") if description.get("has_contact") else None
            )
            controls = {
                sp.Symbol(name): file.load_function(mesh, f"control_{number}")
                for number, name in enumerate(description["controls"])
            }
        name_boundaries(mesh, description["boundary_names"])
        record, errors = _record(description["record"]), _errors(description["errors"])
        estimate = Estimate(**description["estimate"]) if description.get("estimate") else None
        return Saved(
            u, hessian, controls, contact, record, description["ellipticity"], errors, estimate
        )
    except Exception as error:
        raise ProblemError(f"{source} is damaged, or is not a fnlsolve solution: {error}") from None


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
