"""Write solutions for other programs."""

import importlib.util
from typing import Any

import firedrake as fd
import numpy as np

from fnlsolve.discretisation.fields import values_at
from fnlsolve.errors import ProblemError
from fnlsolve.parallel import on_first_rank
from fnlsolve.solvers.solution import Solution, as_points
from fnlsolve.writing import PathLike, as_path, require_writable, write_text


def require_vtk() -> None:
    if importlib.util.find_spec("vtkmodules") is None:
        raise ProblemError("Writing VTK files needs the vtk package: pip install vtk")


def write_vtk(solution: Solution, path: PathLike) -> None:
    target, comm = as_path(path, [".pvd"]), solution.mesh.comm
    require_vtk()
    on_first_rank(comm, lambda: require_writable(target.parent))
    functions = [solution.u, solution.gradient, solution.hessian, *solution.controls.values()]
    fd.VTKFile(str(target.with_suffix(".pvd")), comm=comm).write(*functions)


def write_csv(solution: Solution, path: PathLike, points: Any) -> None:
    d = solution.mesh.geometric_dimension
    positions, _ = as_points(points, d)
    values = [values_at(f, positions, "The solution") for f in (solution.u, solution.gradient)]
    header = [*(f"x{i}" for i in range(d)), "u", *(f"p{i}" for i in range(d))]
    rows = [header, *np.column_stack([positions, *values]).tolist()]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    write_text(as_path(path), text, solution.mesh.comm)
