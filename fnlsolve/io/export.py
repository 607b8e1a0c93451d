"""Write solutions for other programs."""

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
    if importlib.util.find_spec("vtkmodules") is None:
        raise ProblemError("Writing VTK files needs the vtk package: pip install vtk")


def write_vtk(
    frames: Iterable[tuple[float | None, list[fd.Function]]], path: PathLike, comm: Comm
) -> None:
    """Each frame has its time, or None, and its Functions."""
    target = as_path(path, [".pvd"])
    require_vtk()
    on_first_rank(comm, lambda: require_writable(target.parent))
    # Firedrake writes names into its XML as they are, and as ASCII.
    stem = re.sub(r"[^ -~]|[<>&\"']", lambda found: f"_{ord(found[0]):x}_", target.stem)
    plain, wanted = target.with_name(f"{stem}.pvd"), target.with_suffix(".pvd")
    file = fd.VTKFile(str(plain), comm=comm)
    for time, functions in frames:
        # A reader keeps one array of each name, and a control may be called u.
        named: dict[str, fd.Function] = {}
        for function in functions:
            name = html.escape(function.name()).encode("ascii", "xmlcharrefreplace").decode()
            while name in named:
                name = f"control_{name}"
            named[name] = fd.Function(function.function_space(), val=function.dat, name=name)
        file.write(*named.values(), time=time)
    on_first_rank(comm, lambda: plain.replace(wanted))


def write_csv(u: fd.Function, gradient: fd.Function, path: PathLike, points: ArrayLike) -> None:
    mesh = u.function_space().mesh()
    d = mesh.geometric_dimension
    positions, _ = as_points(points, d)
    values = [values_at(function, positions, "The solution") for function in (u, gradient)]
    header = [*(f"x{i}" for i in range(d)), "u", *(f"p{i}" for i in range(d))]
    rows = [header, *np.column_stack([positions, *values]).tolist()]
    write_text(as_path(path), "".join(",".join(map(str, row)) + "\n" for row in rows), mesh.comm)
