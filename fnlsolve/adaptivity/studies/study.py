"""The table of errors and observed orders on a sequence of meshes.

``convergence`` returns it, and ``adapt`` writes its levels in the same form.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import firedrake as fd

from fnlsolve.backend.parallel import Comm, on_first_rank, total
from fnlsolve.io.tables import Column, Table
from fnlsolve.io.writing import PathLike, as_path, require_writable
from fnlsolve.mesh.spaces import Quadrature
from fnlsolve.records import Level
from fnlsolve.solvers.results.solution import Solution, known_errors, remarks_on

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fnlsolve.io.pictures.canvas import Target

# The heading in a table for each field of ``Errors``.
NORMS = {"l2": "L²", "h1": "H¹", "hessian": "Hessian", "max": "max"}
# The columns that say what a solve cost.
COSTS = [
    Column("newton_iterations", "Newton", "d"),
    Column("krylov_iterations", "Krylov", "d"),
    Column("seconds", "seconds", ".2f"),
]
REMARKS = Column("remarks", "remarks", "s", is_last_in_data=True)


@dataclass(frozen=True, repr=False)
class Study:
    """The errors and costs of one problem on several meshes, as ``convergence`` returns them.

    Attributes:
        levels: One entry a mesh, with ``dofs``, ``cells``, ``errors``, ``newton_iterations``,
            ``krylov_iterations``, ``seconds``, ``h`` and ``remarks``.
        reference: What the errors are measured against: "exact solution" or "finest level".
        solutions: The Solution on each mesh.
    """

    levels: tuple[Level, ...]
    reference: str | None
    solutions: tuple[Solution, ...]
    _mesh: fd.MeshGeometry = field(compare=False)

    @property
    def orders(self) -> dict[str, list[float]]:
        """For "l2", "h1", "hessian" and "max", the order in h from each level to the next.

        h is the size of a cell of mean volume, so it falls as cells^(−1/d).
        """
        measured = [level for level in self.levels if level.errors]
        pairs = list(zip(measured, measured[1:], strict=False))
        return {norm: [self._order(norm, *pair) for pair in pairs] for norm in NORMS}

    def write(self, path: PathLike) -> None:
        """Write the table to a .csv, .json, .tex or .txt file.

        Raises:
            ProblemError: The name has another ending, or the file cannot be written.
        """
        self._table().write(path, self._mesh.comm)

    def plot(self, path: PathLike | None = None, *, ax: "Target" = None) -> "Figure | None":
        """Draw the errors on logarithmic axes, with their slopes.

        Args:
            path: A PNG, PDF or SVG file to write, or None.
            ax: A Matplotlib axis to draw on. By default a new figure is made.

        Returns:
            The figure on rank 0, and None on the other ranks.

        Raises:
            ProblemError: No level has an error to draw.
        """
        from fnlsolve.io.pictures import studies  # Matplotlib takes long to import.

        return studies.convergence(self.levels, self.reference, self._mesh, path, ax)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _order(self, norm: str, coarse: Level, fine: Level) -> float:
        before, after = getattr(coarse.errors, norm), getattr(fine.errors, norm)
        if not before or not after or fine.cells == coarse.cells:
            return math.nan
        return (
            self._mesh.geometric_dimension
            * math.log(before / after)
            / math.log(fine.cells / coarse.cells)
        )

    def _table(self) -> Table:
        columns = [Column("h", "h", ".4g", is_last_in_data=True), Column("dofs", "unknowns", ",")]
        columns += [Column("estimate", "estimate", ".2e")]
        for norm, heading in NORMS.items():
            columns += [Column(norm, heading, ".2e"), Column(f"{norm}_order", "order", ".2f")]
        rows = [
            asdict(level) | (asdict(level.errors) if level.errors else {}) for level in self.levels
        ]
        for norm, orders in self.orders.items():
            for row, order in zip(rows[1:], orders, strict=False):
                row[f"{norm}_order"] = order
        note = f"Errors are measured against the {self.reference}." if self.reference else ""
        return Table([*columns, *COSTS, REMARKS], rows, note)


def table_of(study: Study) -> Table:
    """The table that a study prints and writes."""
    return study._table()


def study_of(
    levels: Sequence[Level],
    mesh: fd.MeshGeometry,
    solutions: Sequence[Solution] = (),
    reference: str = "exact solution",
) -> Study:
    """Make the Study of some levels.

    Args:
        levels: One entry a mesh, from coarse to fine.
        mesh: Any of those meshes. It gives the dimension and the communicator.
        solutions: The Solution on each mesh, if they are to be kept.
        reference: What the errors, if there are any, were measured against.
    """
    measured = reference if any(level.errors for level in levels) else None
    return Study(tuple(levels), measured, tuple(solutions), mesh)


def level_of(solution: Solution, estimate: float | None = None, expected: str = "fnfem") -> Level:
    """A solution's row in a table: its size, its costs, any known errors and this estimate.

    If its method is not the ``expected`` one, the remarks say so.
    """
    mesh, d = solution.mesh, solution.mesh.geometric_dimension
    cells = int(total(mesh.comm, mesh.cell_set.size))
    boxes = cells / math.factorial(d) if mesh.ufl_cell().is_simplex else cells
    return Level(
        dofs=solution.dofs,
        cells=cells,
        h=(total(mesh.comm, Quadrature(mesh, 2).weights) / boxes) ** (1 / d),
        remarks=remarks_on(solution, expected),
        newton_iterations=solution.newton_iterations,
        krylov_iterations=solution.krylov_iterations,
        seconds=solution.seconds,
        errors=known_errors(solution),
        estimate=estimate,
    )


def prepare_output(output: PathLike | None, comm: Comm) -> Path | None:
    """The folder that the user gave as ``output``, or None. Call it before the work, to fail early.

    Raises:
        ProblemError: The folder cannot be written to.
    """
    if output is None:
        return None
    folder = as_path(output)
    on_first_rank(comm, lambda: require_writable(folder))
    return folder


def write_tables(write: Callable[[str], None], folder: Path | None, stem: str) -> None:
    """Call ``write`` with folder/stem.csv, .json and .tex. Without a folder, do nothing."""
    if folder is None:
        return
    for ending in ("csv", "json", "tex"):
        write(f"{folder}/{stem}.{ending}")
