"""Studies of one problem with several degrees, in one table and one picture."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from fnlsolve.adaptivity.studies.study import Study, table_of
from fnlsolve.errors import require_choice
from fnlsolve.io.tables import Column, Table
from fnlsolve.io.writing import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fnlsolve.io.pictures.canvas import Target


class StudiesByDegree(Mapping[int, Study]):
    """The Study of each degree, as ``convergence`` returns them if it is given several."""

    def __init__(self, studies: Mapping[int, Study]) -> None:
        self._studies, self._first = dict(studies), next(iter(studies.values()))
        self._mesh = self._first.solutions[0].mesh

    def __getitem__(self, degree: int) -> Study:
        return self._studies[degree]

    def __iter__(self) -> Iterator[int]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def write(self, path: PathLike) -> None:
        """Write one table of all the degrees to a .csv, .json, .tex or .txt file.

        Raises:
            ProblemError: The name has another ending, or the file cannot be written.
        """
        self._table().write(path, self._mesh.comm)

    def plot(
        self, path: PathLike | None = None, *, ax: "Target" = None, norm: str = "l2"
    ) -> "Figure | None":
        """Draw one error against h, with a curve and its order for each degree.

        Args:
            path: A PNG, PDF or SVG file to write, or None.
            ax: A Matplotlib axis to draw on. By default a new figure is made.
            norm: "l2", "h1", "hessian" or "max".

        Returns:
            The figure on rank 0, and None on the other ranks.

        Raises:
            ProblemError: There is no such norm, or no level has an error to draw.
        """
        from fnlsolve.io.pictures import studies  # Matplotlib takes long to import.

        require_choice("norm", norm, studies.LABELS)
        levels = {degree: study.levels for degree, study in self.items()}
        return studies.by_degree(levels, norm, self._first.reference, self._mesh.comm, path, ax)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        tables = {degree: table_of(study) for degree, study in self.items()}
        rows = [{"degree": degree, **row} for degree, table in tables.items() for row in table.rows]
        first = table_of(self._first)
        return Table([Column("degree", "degree", "d"), *first.columns], rows, first.note)
