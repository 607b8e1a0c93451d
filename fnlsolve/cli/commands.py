"""The commands that take a problem file: solve, adapt, evolve, converge and compare."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import firedrake as fd
import numpy as np

import fnlsolve as fnl
from fnlsolve.adaptivity.studies.study import Study, study_of, write_tables
from fnlsolve.backend.parallel import on_first_rank, together, total
from fnlsolve.cli.arguments import Default
from fnlsolve.cli.catalogue import ProblemFile
from fnlsolve.cli.progress import showing_progress
from fnlsolve.errors import warn
from fnlsolve.io.export import require_vtk
from fnlsolve.io.writing import as_path, require_writable
from fnlsolve.mesh.points import as_points, values_at
from fnlsolve.mesh.spaces import require_degree, require_mesh
from fnlsolve.solvers.memory import require_fit
from fnlsolve.solvers.results.solution import known_errors
from fnlsolve.solvers.results.systems import Solutions, SystemEvolution
from fnlsolve.solvers.settings import Option

Result = TypeVar("Result")

# Unless the file or the flags say otherwise, an evolution keeps this many times after its start.
FRAMES = 20
# A command that refines starts from a mesh this many times coarser than the problem's own.
COARSER_START = 4
# The memory estimate counts at most this many refinements, so that it cannot overflow.
MOST_REFINEMENTS = 60


class Job:
    """One command on one problem. Whatever can be checked is checked before the solve.

    Args:
        arguments: The parsed command line.
        path: The problem file.

    Raises:
        ProblemError: The file, the mesh or a flag is wrong, or the job would not fit in memory.
    """

    def __init__(self, arguments: argparse.Namespace, path: Path) -> None:
        self.arguments, self.comm = arguments, fd.COMM_WORLD
        self.file = together(self.comm, lambda: ProblemFile(path))
        self.problem = self.file.problem.with_parameters(dict(arguments.set))
        # Each command has only its own flags, so the others are read with a default.
        self.has_accuracy = getattr(arguments, "accuracy", None) is not None
        self.levels = getattr(arguments, "levels", 1)
        self.options = self._solver_options()
        self.size = self._first_size()
        self.restart = fnl.load(arguments.restart) if getattr(arguments, "restart", None) else None
        if self.restart is not None and not (arguments.n or arguments.mesh):
            self.mesh = self.restart.mesh
        else:
            self.mesh = self._first_mesh()
        self.folder = as_path(arguments.output)
        self._require_outputs_possible()
        self.written: list[str] = []

    def run(self) -> None:
        """Run the command, print its results, and write its files.

        Raises:
            ProblemError: The input is wrong, or a file cannot be written.
            ConvergenceError: A solve found no solution.
        """
        commands = {
            "solve": self._solve,
            "adapt": self._adapt,
            "evolve": self._evolve,
            "converge": self._converge,
            "compare": self._compare,
        }
        self._print(self.problem)
        commands[self.arguments.command]()
        self._print(f"Wrote to {self.folder}: {', '.join(self.written)}")

    def _solver_options(self) -> dict[str, Option]:
        """The keyword arguments that the flags give to whichever function does the work."""
        arguments = self.arguments
        options = {
            "degree": arguments.degree,
            "preset": arguments.preset,
            "penalty": arguments.penalty,
            "smoothing": arguments.smoothing,
            "reformulate": not arguments.literal,
        }
        if arguments.method and arguments.command == "compare":
            warn("compare ignores --method. List those to compare in --methods.")
        elif arguments.method:
            options["method"] = arguments.method
        if self.has_accuracy:
            options |= {"accuracy": arguments.accuracy, "at": arguments.at or None}
            # The adaptive loop chooses the degree, unless the user has.
            if isinstance(arguments.degree, Default):
                del options["degree"]
        return options

    def _first_size(self) -> int | None:
        """The n for the file's ``mesh(n)``, or None if the mesh has no size to choose."""
        arguments, default = self.arguments, self.file.default_size
        if arguments.n or arguments.mesh or not default:
            return arguments.n
        will_refine = arguments.command in ("converge", "adapt") or self.has_accuracy
        return max(default // COARSER_START if will_refine else default, 2)

    def _require_outputs_possible(self) -> None:
        """Refuse an output folder, a --vtk or an --at that would fail after the solve."""
        on_first_rank(self.comm, lambda: require_writable(self.folder))
        if getattr(self.arguments, "vtk", False):
            require_vtk()
        if getattr(self.arguments, "at", []):
            points, _ = as_points(self.arguments.at, self.problem.dimension)
            values_at(self.mesh.coordinates, points, "A point of --at is outside: the domain")

    def _solve(self) -> None:
        if self.has_accuracy:
            self._adapt()
        else:
            self._present(self._call(fnl.solve, self.mesh))

    def _adapt(self) -> None:
        limits = {k: v for k, v in vars(self.arguments).items() if k in ("max_dofs", "tolerance")}
        if self.has_accuracy and isinstance(limits.get("max_dofs"), Default):
            del limits["max_dofs"]
        solution = self._call(fnl.adapt, self.mesh, output=self.folder, **limits)
        self._print(study_of(solution.levels, solution.mesh))
        self.written.append("levels.csv, .json, .tex")
        self._present(solution)
        fnl.plots.mesh(solution, self._picture_path("_mesh"))
        if solution.levels[0].estimate:
            fnl.plots.convergence(solution, self._picture_path("_levels"))

    def _evolve(self) -> None:
        arguments = self.arguments
        span, times = self._span_and_times()
        initial = self.restart or self.file.initial
        stepping = {"steps": arguments.steps, "tolerance": arguments.tolerance, "times": times}
        result = self._call(
            fnl.evolve, self.mesh, span=span, initial=initial, output=self.folder, **stepping
        )
        self._print(f"{result.steps} time steps")
        self.written.append(f"t_TIME.h5 for {len(result.times)} times")
        result.plot(self._picture_path("_times"))
        if arguments.gif and isinstance(result, SystemEvolution):
            for symbol in result.final:
                result[symbol].plot(self._output_path(f"{_suffix(symbol)}.gif"))
        elif arguments.gif:
            result.plot(self._output_path(".gif"))
        if arguments.vtk:
            result.write_vtk(self._output_path("_times.pvd"))
        self._present(result.final)

    def _span_and_times(self) -> tuple[Sequence[float], Sequence[float]]:
        """The span to evolve over and the times to keep: after a restart, those that remain."""
        span = self.arguments.span or self.file.span
        if span is None or np.shape(span) != (2,):
            raise fnl.ProblemError(
                f"Define span = (start, end) in {self.file.path}, or pass --span START,END."
            )
        start, end = span
        times = self.file.times
        if times is None or self.arguments.frames or self.arguments.span:
            times = np.linspace(start, end, (self.arguments.frames or FRAMES) + 1).tolist()
        if self.restart is None:
            return span, times
        saved = self.restart.time
        if saved is None:
            raise fnl.ProblemError(f"{self.arguments.restart} has no time: evolve did not save it.")
        # Products compare directions, because time may run backwards.
        if (end - saved) * (end - start) <= 0:
            raise fnl.ProblemError(
                f"The saved time {saved:g} is not before the end of the span. Pass a longer --span."
            )
        return (saved, end), [time for time in times if (time - saved) * (end - saved) > 0]

    def _converge(self) -> None:
        meshes, levels = self.mesh, self.levels
        if self.size:
            sizes = [self.size * 2**level for level in range(levels)]
            meshes, levels = (self.file.mesh(size) for size in sizes), None
        study = self._call(fnl.convergence, meshes, levels=levels, output=self.folder)
        assert isinstance(study, Study)
        self._print(study)
        self.written.append("convergence.csv, .json, .tex")
        if any(level.errors and level.errors.l2 for level in study.levels):
            study.plot(self._picture_path("_convergence"))

    def _compare(self) -> None:
        comparison = self._call(fnl.compare, self.mesh, methods=self.arguments.methods)
        self._print(comparison)
        write_tables(comparison.write, self.folder, "comparison")
        write_tables(partial(comparison.write, table="totals"), self.folder, "totals")
        self.written.append("comparison and totals.csv, .json, .tex")
        comparison.plot(self._picture_path("_comparison"))

    def _present(self, result: fnl.Solution | Solutions) -> None:
        """Save, print and draw the final result, and export it as the flags ask."""
        solutions = (
            {"": result}
            if isinstance(result, fnl.Solution)
            else {_suffix(symbol): each for symbol, each in result.items()}
        )
        for solution in solutions.values():
            known_errors(solution)  # The solution keeps them, to be saved and printed.
        saved = self._output_path(".h5")
        result.save(saved)
        if self.arguments.estimate:
            # After the first save, so that a failure on the finer meshes loses nothing.
            for solution in solutions.values():
                solution.estimate_error()
            result.save(saved)
        for suffix, solution in solutions.items():
            self._print(f"{suffix[1:]}: {solution}" if suffix else solution)
            convex = "yes" if solution.convexity.convex else "no"
            self._print(f"  least eigenvalue of F′ {solution.ellipticity:.3g}; convex: {convex}")
        result.plot(self._picture_path())
        if self.file.has_own_picture:
            self.file.draw_own_picture(result, self._picture_path("_result"))
        if self.arguments.vtk:
            result.write_vtk(self._output_path(".pvd"))
        for suffix, solution in solutions.items() if self.arguments.at else ():
            solution.write_csv(self._output_path(f"{suffix}_values.csv"), self.arguments.at)

    def _call(self, work: Callable[..., Result], meshes: object, **extra: Option) -> Result:
        """Call a function of the library on the problem, with the options and live progress."""
        shown = self.comm.rank == 0 and not self.arguments.quiet
        by_levels = self.arguments.command in ("converge", "adapt")
        with showing_progress(shown, by_levels, self.levels):
            return work(self.problem, meshes, **self.options, **extra)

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
        """Refuse a job that would not fit if it began on a mesh ``finer_by`` times finer."""
        arguments, d = self.arguments, self.problem.dimension
        require_mesh(mesh, d)
        require_degree(arguments.degree, d)
        if arguments.ignore_memory:
            return
        # A cube splits into d! simplices, and has about degree^d unknowns.
        cubes = total(self.comm, mesh.cell_set.size)
        cubes /= math.factorial(d) if mesh.ufl_cell().is_simplex else 1
        refinements = min(self.levels - 1, MOST_REFINEMENTS)
        dofs = cubes * (arguments.degree * finer_by * 2**refinements) ** d
        dofs *= len(self.problem) if isinstance(self.problem, fnl.System) else 1
        dofs = max(dofs, getattr(arguments, "max_dofs", 0))
        if getattr(arguments, "estimate", False):
            dofs *= 2**d
        require_fit(dofs, d, arguments.degree, arguments.preset, self.comm)

    def _picture_path(self, suffix: str = "") -> Path:
        return self._output_path(f"{suffix}.{self.arguments.format}")

    def _output_path(self, ending: str) -> Path:
        """The path of a result file, which is noted for the closing list of what was written."""
        name = self.file.path.stem + ending
        self.written.append(name)
        return self.folder / name

    def _print(self, thing: object) -> None:
        if self.comm.rank == 0:
            print(thing, flush=True)


def _suffix(symbol: object) -> str:
    """What the names of one unknown's files end in."""
    return "_" + re.sub(r"[^\w.-]", "_", str(symbol))
