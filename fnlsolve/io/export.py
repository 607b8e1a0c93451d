"""Write solutions for other programs: VTK files for ParaView, and values at points as CSV."""

import html
import importlib.util
import re
from collections.abc import Iterable

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.backend.parallel import Comm, on_first_rank
from fnlsolve.errors import ProblemError
from fnlsolve.io.writing import PathLike, as_path, require_writable, write_text
from fnlsolve.mesh.points import as_points, values_at


def require_vtk() -> None:
    """Raise ProblemError unless the vtk package, which Firedrake's writer needs, is installed."""
    if importlib.util.find_spec("vtkmodules") is None:
        raise ProblemError("Writing VTK files needs the vtk package: pip install vtk")


def write_vtk(
    frames: Iterable[tuple[float | None, list[fd.Function]]], path: PathLike, comm: Comm
) -> None:
    """Write a ParaView .pvd file, and the data files that it lists.

    Args:
        frames: For each frame, its time or None, and its Functions.
        path: The name of the .pvd file.
        comm: The ranks that share the Functions.

    Raises:
        ProblemError: The name has another ending, its folder cannot be written in, or the vtk
            package is missing.
    """
    target = as_path(path, [".pvd"])
    require_vtk()
    on_first_rank(comm, lambda: require_writable(target.parent))
    # Firedrake writes names into its XML unescaped, and as ASCII. So it is given a safe name.
    safe_stem = re.sub(r"[^ -~]|[<>&\"']", lambda match: f"_{ord(match[0]):x}_", target.stem)
    safe_path = target.with_name(f"{safe_stem}.pvd")
    file = fd.VTKFile(str(safe_path), comm=comm)
    for time, functions in frames:
        file.write(*_safely_named(functions), time=time)
    on_first_rank(comm, lambda: safe_path.replace(target.with_suffix(".pvd")))


def _safely_named(functions: list[fd.Function]) -> list[fd.Function]:
    """Views of the Functions, under distinct names that are escaped for XML."""
    named: dict[str, fd.Function] = {}
    for function in functions:
        name = html.escape(function.name()).encode("ascii", "xmlcharrefreplace").decode()
        # A reader keeps one array of each name, and a control may be called u.
        while name in named:
            name = f"control_{name}"
        named[name] = fd.Function(function.function_space(), val=function.dat, name=name)
    return list(named.values())


def write_csv(u: fd.Function, gradient: fd.Function, path: PathLike, points: ArrayLike) -> None:
    """Write a row for each point, with its coordinates x, the value u and the gradient p."""
    mesh = u.function_space().mesh()
    d = mesh.geometric_dimension
    positions, _ = as_points(points, d)
    values = [values_at(function, positions, "The solution") for function in (u, gradient)]
    header = [*(f"x{i}" for i in range(d)), "u", *(f"p{i}" for i in range(d))]
    rows = [header, *np.column_stack([positions, *values]).tolist()]
    write_text(as_path(path), "".join(",".join(map(str, row)) + "\n" for row in rows), mesh.comm)
