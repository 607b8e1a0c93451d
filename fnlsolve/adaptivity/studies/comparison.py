"""The result of ``compare``, with its tables and its picture."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, NamedTuple

from fnlsolve.adaptivity.studies.study import COSTS, NORMS, REMARKS
from fnlsolve.backend.parallel import Comm
from fnlsolve.backend.phases import Phase
from fnlsolve.errors import require_choice
from fnlsolve.io.tables import Column, Table
from fnlsolve.io.writing import PathLike
from fnlsolve.records import Level
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fnlsolve.io.pictures.canvas import Target


class Cost(NamedTuple):
    """What one method took, without compilation.

    Attributes:
        seconds: The wall time of each phase: "set-up", "start", "equations", "linear" and "checks".
        megabytes: The most memory that the solve added, on all ranks. None if that is not known.
    """

    seconds: Mapping[str, float]
    megabytes: float | None


@dataclass(frozen=True, repr=False)
class Comparison:
    """The solutions of one problem by several methods, as ``compare`` returns them.

    Attributes:
        solutions: The Solution by each method, under its name.
        costs: The ``seconds`` by phase and the ``megabytes`` of each method, under its name.
        distances: At each step that both of the paper's methods took, the largest difference of
            their iterates at a node. It is empty unless both were compared.
        distance: The largest difference of any two solutions at a node.
        roots_differ: Whether the paper's two methods ended at different roots.
    """

    solutions: Mapping[str, Solution]
    costs: Mapping[str, Cost]
    distances: tuple[float, ...]
    distance: float
    roots_differ: bool
    _levels: Mapping[str, Level]
    _gaps: Mapping[tuple[str, str], float]

    def write(self, path: PathLike, table: str = "steps") -> None:
        """Write a table to a .csv, .json, .tex or .txt file.

        Args:
            path: The file.
            table: "steps" has the residuals by step, and "totals" the errors and costs by method.

        Raises:
            ProblemError: There is no such table or ending, or the file cannot be written.
        """
        require_choice("table", table, ("steps", "totals"))
        (self._steps() if table == "steps" else self._totals()).write(path, self._comm)

    def plot(self, path: PathLike | None = None, *, ax: "Target" = None) -> "Figure | None":
        """Draw each method's residuals, and the distance between the iterates of the paper's two.

        Args:
            path: A PNG, PDF or SVG file to write, or None.
            ax: A Matplotlib axis to draw on. By default a new figure is made.

        Returns:
            The figure on rank 0, and None on the other ranks.
        """
        from fnlsolve.io.pictures import studies  # Matplotlib takes long to import.

        steps = {method: solution.history for method, solution in self.solutions.items()}
        return studies.histories(steps, self.distances, self._comm, path, ax)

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
        note = "The distance is the largest difference of U at a node, by the paper's two methods."
        return Table(columns, rows, note if self.distances else "")

    def _totals(self) -> Table:
        """A row for each method, with its errors and its costs."""
        errors = [Column(norm, f"{heading} error", ".3e") for norm, heading in NORMS.items()]
        rows = [
            {"method": method} | asdict(level) | (asdict(level.errors) if level.errors else {})
            for method, level in self._levels.items()
        ]
        for row, cost in zip(rows, self.costs.values(), strict=True):
            row |= {**cost.seconds, "megabytes": cost.megabytes}
        phases = [Column(phase.value, phase.value, ".2f") for phase in Phase]
        columns = [*errors, *COSTS, *phases, Column("megabytes", "MB", ".0f"), REMARKS]
        return Table([Column("method", "method", "s"), *columns], rows, self._verdict())

    def _verdict(self) -> str:
        """How far the solutions are apart, and what that means."""
        sentences = [f"{a} and {b} differ by {gap:.2e}." for (a, b), gap in self._gaps.items()]
        if self.roots_differ:
            sentences.append(
                "The roots differ: the paper's two methods ended at different solutions."
            )
        if MONOTONE in self.solutions and sentences:
            sentences.append("The monotone scheme has other equations, and so another error.")
        return " ".join(sentences)

    @property
    def _comm(self) -> Comm:
        return next(iter(self.solutions.values())).mesh.comm
