"""``Evolution``: the result of ``evolve``, with its pictures and files."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from fnlsolve.backend.tape import off_tape
from fnlsolve.io import export
from fnlsolve.io.writing import PathLike
from fnlsolve.solvers.results.solution import Solution, contact_of, fields_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Evolution:
    """Solutions at the times that were asked for, in the order in which they were reached.

    Attributes:
        times: Those times.
        solutions: A Solution for each.
        final: The Solution at the end of the span.
        steps: How many time steps led there.
    """

    times: list[float]
    solutions: list[Solution]
    final: Solution
    steps: int

    @off_tape
    def plot(self, path: PathLike | None = None) -> "Figure | None":
        """Draw snapshots to a PNG, PDF or SVG file, or an animation of them to a GIF file.

        Args:
            path: The file to write, or None to write none.

        Returns:
            The figure on rank 0. None on the other ranks, and for an animation.

        Raises:
            ProblemError: The name has another ending, or the file cannot be written.
        """
        from fnlsolve.io.pictures import evolutions  # Matplotlib takes long to import.

        frames = [evolutions.Frame(s.time, s.u, contact_of(s)) for s in self._frames()]
        return evolutions.draw(frames, path)

    @off_tape
    def write_vtk(self, path: PathLike) -> None:
        """Write a ParaView .pvd time series, with what ``Solution.write_vtk`` writes."""
        frames = sorted(self._frames(), key=lambda solution: solution.time or 0.0)
        export.write_vtk(((s.time, fields_of(s)) for s in frames), path, self.final.mesh.comm)

    def _frames(self) -> list[Solution]:
        return self.solutions or [self.final]

    def __repr__(self) -> str:
        return f"{self.steps} time steps, {len(self.times)} times kept. The last:\n{self.final}"
