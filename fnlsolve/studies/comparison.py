"""The two methods side by side."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import zip_longest
from typing import Any

import firedrake as fd
import numpy as np

from fnlsolve.errors import ProblemError
from fnlsolve.parallel import largest
from fnlsolve.solvers.history import ConvergenceError, report, silenced
from fnlsolve.solvers.recovery import METHODS
from fnlsolve.solvers.solution import Level, Solution
from fnlsolve.solvers.solver import Solver
from fnlsolve.studies.study import COSTS, NORMS, level_of
from fnlsolve.studies.tables import Column, Table
from fnlsolve.symbolic.problem import Problem
from fnlsolve.writing import PathLike


@dataclass(frozen=True, repr=False)
class Comparison:
    """What ``compare`` returns.

    Attributes:
        solutions: The Solution by each method, under "fnfem" and "newton-nvfem".
        distances: At each step that both took, the largest difference of U at a node.
        distance: The same for the two solutions.
    """

    solutions: Mapping[str, Solution]
    distances: tuple[float, ...]
    distance: float
    _levels: Mapping[str, Level]

    def write(self, path: PathLike) -> None:
        """Write the table of steps to a .csv, .json, .tex or .txt file."""
        self._steps().write(path, self.solutions["fnfem"].mesh.comm)

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw the two Newton histories and the distance between the iterates."""
        from fnlsolve import plots

        return plots.histories(self, path, ax=ax)

    def __repr__(self) -> str:
        return f"{self._steps().text()}\n\n{self._totals().text()}"

    def _repr_html_(self) -> str:
        return self._steps().html() + self._totals().html()

    def _steps(self) -> Table:
        columns = [
            Column("step", "step", "d"),
            *(Column(f"{method}_residual", f"{method} residual", ".3e") for method in METHODS),
            Column("distance", "distance", ".2e"),
        ]
        residuals = [[step.residual for step in self.solutions[m].history] for m in METHODS]
        rows = [
            dict(zip([column.key for column in columns], (number, *row), strict=True))
            for number, row in enumerate(zip_longest(*residuals, self.distances))
        ]
        return Table(columns, rows, "The distance is the largest difference of U at a node.")

    def _totals(self) -> Table:
        errors = [Column(norm, f"{heading} error", ".3e") for norm, heading in NORMS.items()]
        rows = [
            {"method": method} | asdict(level) | (asdict(level.errors) if level.errors else {})
            for method, level in self._levels.items()
        ]
        note = f"The two solutions differ by {self.distance:.2e}."
        return Table([Column("method", "method", "s"), *errors, *COSTS], rows, note)


def compare(problem: Problem, mesh: fd.MeshGeometry, **options: Any) -> Comparison:
    """Solve by FNFEM and by Newton–NVFEM, and compare them step by step.

    Linearising and discretising commute, so with full steps and exact linear solves the iterates
    are equal. The options are those of ``solve``. The result has ``solutions``, ``distances``,
    ``distance``, ``write(path)`` and ``plot(path)``, and prints as two tables.

    >>> fnl.compare(problem, mesh).distance < 1e-7
    True
    """
    if "method" in options:
        raise ProblemError("compare runs both methods, so it takes no method.")
    _warm_up(problem, mesh, options)
    iterates: dict[str, list[np.ndarray]] = {method: [] for method in METHODS}
    solutions = {}
    for method, record in iterates.items():
        solver = Solver(problem, mesh, method=method, **options)
        solver._observer = record.append
        report(mesh.comm, f"Solving by {method}")
        solutions[method] = solver.solve()

    def distance(first: np.ndarray, second: np.ndarray) -> float:
        return largest(mesh.comm, np.abs(first - second))

    return Comparison(
        solutions,
        tuple(map(distance, *iterates.values())),
        distance(*(solution.u.dat.data_ro for solution in solutions.values())),
        {method: level_of(solution) for method, solution in solutions.items()},
    )


def _warm_up(problem: Problem, mesh: fd.MeshGeometry, options: Mapping[str, Any]) -> None:
    """Take one step, so that the method that runs first is not charged for compilation."""
    given = options.get("solver_parameters") or {}
    one_step = {**given, "snes_max_it": 1} if isinstance(given, Mapping) else given
    with silenced(), suppress(ConvergenceError):
        Solver(problem, mesh, **{**options, "solver_parameters": one_step}).solve()
