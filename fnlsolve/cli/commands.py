"""What the commands on a problem file do."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import firedrake as fd
import numpy as np

import fnlsolve as fnl
from fnlsolve.adaptivity.studies.study import study_of, write_tables
from fnlsolve.backend.parallel import on_first_rank, together, total
from fnlsolve.cli.arguments import Default
from fnlsolve.cli.catalogue import ProblemFile
from fnlsolve.cli.progress import showing_progress
from fnlsolve.io.export import require_vtk
from fnlsolve.io.writing import as_path, require_writable
from fnlsolve.mesh.points import as_points, values_at
from fnlsolve.mesh.spaces import require_degree
from fnlsolve.solvers.memory import require_fit
from fnlsolve.solvers.settings import Option, require_problem

Result = TypeVar("Result")


# Unless the file or the flags say otherwise, an evolution keeps this many times after its start.
FRAMES = 20


class Job:
    """One command on one problem. Whatever can be checked is checked before the solve."""

    def __init__(self, arguments: argparse.Namespace, path: Path) -> None:
        self.arguments, self.comm = arguments, fd.COMM_WORLD
        self.file = together(self.comm, lambda: ProblemFile(path))
        self.problem = self.file.problem.with_parameters(dict(arguments.set))
        self.options = {
            "degree": arguments.degree,
            "preset": arguments.preset,
            "penalty": arguments.penalty,
            "smoothing": arguments.smoothing,
            "reformulate": not arguments.literal,
        }
        if arguments.method and arguments.command != "compare":
            self.options["method"] = arguments.method
        self.accuracy: dict[str, Option] = {}
        if getattr(arguments, "accuracy", None) is not None:
            self.accuracy = {"accuracy": arguments.accuracy, "at": arguments.at or None}
            if isinstance(arguments.degree, Default):
                del self.options["degree"]
        self.levels = getattr(arguments, "levels", 1)
        self.size = arguments.n
        if not self.size and not arguments.mesh and self.file.default_size:
            coarse_start = arguments.command in ("converge", "adapt") or self.accuracy
            self.size = max(self.file.default_size // (4 if coarse_start else 1), 2)
        self.restart = fnl.load(arguments.restart) if getattr(arguments, "restart", None) else None
        is_as_saved = self.restart is not None and not (arguments.n or arguments.mesh)
        self.mesh = self.restart.mesh if self.restart and is_as_saved else self._first_mesh()
        self.folder = as_path(arguments.output)
        on_first_rank(self.comm, lambda: require_writable(self.folder))
        if getattr(arguments, "vtk", False):
            require_vtk()
        if getattr(arguments, "at", []):
            points, _ = as_points(arguments.at, self.problem.dimension)
            values_at(self.mesh.coordinates, points, "A point of --at is outside: the domain")
        self.written: list[str] = []

    def run(self) -> None:
        self._say(self.problem)
        getattr(self, f"_{self.arguments.command}")()
        self._say(f"Wrote to {self.folder}: {', '.join(self.written)}")

    def _solve(self) -> None:
        if self.accuracy:
            self._adapt()
        else:
            self._present(self._working(fnl.solve, self.mesh))

    def _adapt(self) -> None:
        limits = {k: v for k, v in vars(self.arguments).items() if k in ("max_dofs", "tolerance")}
        if self.accuracy and isinstance(limits.get("max_dofs"), Default):
            del limits["max_dofs"]
        solution = self._working(fnl.adapt, self.mesh, output=self.folder, **limits)
        self._say(study_of(solution.levels, solution.mesh))
        self.written.append("levels.csv, .json, .tex")
        self._present(solution)
        fnl.plots.mesh(solution, self._picture("_mesh"))
        if solution.levels[0].estimate:
            fnl.plots.convergence(solution, self._picture("_levels"))

    def _evolve(self) -> None:
        arguments, (span, times) = self.arguments, self._span_and_times()
        initial = self.restart or self.file.initial
        control = {"steps": arguments.steps, "tolerance": arguments.tolerance, "times": times}
        result = self._working(
            fnl.evolve, self.mesh, span=span, initial=initial, output=self.folder, **control
        )
        self._say(f"{result.steps} time steps")
        self.written.append(f"t_TIME.h5 for {len(result.times)} times")
        result.plot(self._picture("_times"))
        if arguments.gif:
            result.plot(self._target(".gif"))
        if arguments.vtk:
            result.write_vtk(self._target("_times.pvd"))
        self._present(result.final)

    def _span_and_times(self) -> tuple[Sequence[float], Sequence[float]]:
        span = self.arguments.span or self.file.span
        if span is None or np.shape(span) != (2,):
            raise fnl.ProblemError(
                f"Define span = (start, end) in {self.file.path}, or pass --span START,END."
            )
        times = self.file.times
        if times is None or self.arguments.frames or self.arguments.span:
            times = np.linspace(span[0], span[1], (self.arguments.frames or FRAMES) + 1).tolist()
        if self.restart is None:
            return span, times
        if (begin := self.restart.time) is None:
            raise fnl.ProblemError(f"{self.arguments.restart} has no time: evolve did not save it.")
        if (span[1] - begin) * (span[1] - span[0]) <= 0:
            raise fnl.ProblemError(
                f"The saved time {begin:g} is not before the end of the span. Pass a longer --span."
            )
        return (begin, span[1]), [time for time in times if (time - begin) * (span[1] - begin) > 0]

    def _converge(self) -> None:
        meshes, levels = self.mesh, self.levels
        if self.size:
            sizes = [self.size * 2**level for level in range(levels)]
            meshes, levels = (self.file.mesh(size) for size in sizes), None
        study = self._working(fnl.convergence, meshes, levels=levels, output=self.folder)
        self._say(study)
        self.written.append("convergence.csv, .json, .tex")
        if any(level.errors and level.errors.l2 for level in study.levels):
            study.plot(self._picture("_convergence"))

    def _compare(self) -> None:
        comparison = self._working(fnl.compare, self.mesh)
        self._say(comparison)
        write_tables(comparison.write, self.folder, "comparison")
        self.written.append("comparison.csv, .json, .tex")
        comparison.plot(self._picture("_comparison"))

    def _present(self, solution: fnl.Solution) -> None:
        if self.problem.exact is not None:
            solution.errors()
        solution.save(self._target(".h5"))
        if self.arguments.estimate:
            # After the first save, so that a failure on the finer meshes loses nothing.
            solution.estimate_error()
            solution.save(self.folder / self.written[-1])
        self._say(solution)
        convex = "yes" if solution.convexity.convex else "no"
        self._say(f"  least eigenvalue of F′ {solution.ellipticity:.3g}; convex: {convex}")
        solution.plot(self._picture())
        if self.file.draw_own_picture(solution, self._picture("_result")) is False:
            self.written.pop()
        if self.arguments.vtk:
            solution.write_vtk(self._target(".pvd"))
        if self.arguments.at:
            solution.write_csv(self._target("_values.csv"), self.arguments.at)

    def _working(self, work: Callable[..., Result], meshes: object, **extra: Option) -> Result:
        shown = self.comm.rank == 0 and not self.arguments.quiet
        with showing_progress(shown, self.arguments.command in ("converge", "adapt"), self.levels):
            return work(self.problem, meshes, **self.options, **self.accuracy, **extra)

    def _first_mesh(self) -> fd.MeshGeometry:
        arguments = self.arguments
        if self.size and self.size > (self.file.default_size or math.inf):
            # A huge mesh would exhaust the memory before its size could be checked.
            usual = self.file.mesh()
            self._require_memory(usual, self.size / (self.file.default_size or 1))
        mesh = fnl.read_mesh(arguments.mesh) if arguments.mesh else self.file.mesh(self.size)
        self._require_memory(mesh, 1)
        return mesh

    def _require_memory(self, mesh: fd.MeshGeometry, finer_by: float) -> None:
        require_problem(self.problem, mesh)
        require_degree(self.arguments.degree, self.problem.dimension)
        arguments, d = self.arguments, self.problem.dimension
        if not arguments.ignore_memory:
            cubes = total(self.comm, mesh.cell_set.size)
            cubes /= math.factorial(d) if mesh.ufl_cell().is_simplex else 1
            dofs = cubes * (arguments.degree * finer_by * 2 ** min(self.levels - 1, 60)) ** d
            dofs = max(dofs, getattr(arguments, "max_dofs", 0))
            dofs *= 2**d if getattr(arguments, "estimate", False) else 1
            require_fit(dofs, d, arguments.degree, arguments.preset, self.comm)

    def _picture(self, suffix: str = "") -> Path:
        return self._target(f"{suffix}.{self.arguments.format}")

    def _target(self, ending: str) -> Path:
        self.written.append(self.file.path.stem + ending)
        return self.folder / self.written[-1]

    def _say(self, thing: object) -> None:
        if self.comm.rank == 0:
            print(thing, flush=True)
