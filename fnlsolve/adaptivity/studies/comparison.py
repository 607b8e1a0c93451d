"""The result of ``compare``, with its tables and its picture."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING

from fnlsolve.adaptivity.studies.study import COSTS, NORMS
from fnlsolve.io.tables import Column, Table
from fnlsolve.io.writing import PathLike
from fnlsolve.records import Level
from fnlsolve.solvers.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fnlsolve.io.pictures.canvas import Target


@dataclass(frozen=True, repr=False)
class Comparison:
    """The solutions of one problem by two methods, as ``compare`` returns them.

    Attributes:
        solutions: The Solution by each method, under "fnfem" and "newton-nvfem".
        distances: At each step that both took, the largest difference of U at a node.
        distance: The largest difference of the two solutions at a node.
    """

    solutions: Mapping[str, Solution]
    distances: tuple[float, ...]
    distance: float
    _levels: Mapping[str, Level]

    def write(self, path: PathLike) -> None:
        """Write the table of steps to a .csv, .json, .tex or .txt file.

        Raises:
            ProblemError: The name has another ending, or the file cannot be written.
        """
        self._steps().write(path, self.solutions["fnfem"].mesh.comm)

    def plot(self, path: PathLike | None = None, *, ax: "Target" = None) -> "Figure | None":
        """Draw the two Newton histories and the distance between the iterates.

        Args:
            path: A PNG, PDF or SVG file to write, or None.
            ax: A Matplotlib axis to draw on. By default a new figure is made.

        Returns:
            The figure on rank 0, and None on the other ranks.
        """
        from fnlsolve.io.pictures import studies  # Matplotlib takes long to import.

        steps = {method: solution.history for method, solution in self.solutions.items()}
        return studies.histories(steps, self.distances, self.solutions["fnfem"].mesh.comm, path, ax)

    def __repr__(self) -> str:
        return f"{self._steps().text()}\n\n{self._totals().text()}"

    def _repr_html_(self) -> str:
        return self._steps().html() + self._totals().html()

    def _steps(self) -> Table:
        """A row for each Newton step, with each method's residual and their distance."""
        columns = [
            Column("step", "step", "d"),
            *(
                Column(f"{method}_residual", f"{method} residual", ".3e")
                for method in self.solutions
            ),
            Column("distance", "distance", ".2e"),
        ]
        residuals = [[step.residual for step in self.solutions[m].history] for m in self.solutions]
        rows = [
            dict(zip([column.key for column in columns], (number, *row), strict=True))
            for number, row in enumerate(zip_longest(*residuals, self.distances))
        ]
        return Table(columns, rows, "The distance is the largest difference of U at a node.")

    def _totals(self) -> Table:
        """A row for each method, with its errors and its costs."""
        errors = [Column(norm, f"{heading} error", ".3e") for norm, heading in NORMS.items()]
        rows = [
            {"method": method} | asdict(level) | (asdict(level.errors) if level.errors else {})
            for method, level in self._levels.items()
        ]
        note = f"The two solutions differ by {self.distance:.2e}."
        return Table([Column("method", "method", "s"), *errors, *COSTS], rows, note)
