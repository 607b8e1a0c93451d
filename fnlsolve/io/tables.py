"""One table, as text, HTML, CSV, JSON or LaTeX."""

import csv
import html
import io
import json
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from fnlsolve.backend.parallel import Comm
from fnlsolve.io.writing import PathLike, as_path, write_text

Cell = str | float | None


class Column(NamedTuple):
    """One column of a table.

    Attributes:
        key: Its key in each row, and its name in CSV and JSON.
        heading: Its heading in text, HTML and LaTeX.
        format: The format specification of its values there, such as ".2e".
        is_last_in_data: Whether it follows all others in CSV and JSON. Programs that read those by
            position rely on the places of the older columns.
    """

    key: str
    heading: str
    format: str
    is_last_in_data: bool = False


@dataclass(frozen=True)
class Table:
    """A table of results, which can be written in several formats.

    Attributes:
        columns: The columns, in order. One that no row fills is left out.
        rows: For each row, its values by their columns' keys. One that is not finite is blank.
        note: A caption.
    """

    columns: list[Column]
    rows: list[dict[str, Cell]]
    note: str = ""

    def text(self) -> str:
        """Return the table as aligned plain text, with the note below it."""
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
        return "\n".join([*lines, self.note]).rstrip()

    def html(self) -> str:
        """Return the table as HTML, with the note as its caption."""
        headings, *rows = self._cells()
        body = _html_row(headings, "th") + "".join(_html_row(row, "td") for row in rows)
        return f"<table><caption>{html.escape(self.note)}</caption>{body}</table>"

    def csv(self) -> str:
        """Return the table as CSV, with every digit and without the note."""
        file = io.StringIO()
        writer = csv.DictWriter(file, self._data_keys(), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._records())
        return file.getvalue()

    def json(self) -> str:
        """Return the table as a JSON object with a "note" and "rows"."""
        return json.dumps({"note": self.note, "rows": self._records()}, indent=1) + "\n"

    def tex(self) -> str:
        """Return the table as a LaTeX tabular, with the note as a comment."""
        heading, *rows = [" & ".join(map(_latex, row)) + r" \\" for row in self._cells()]
        opening = rf"\begin{{tabular}}{{{'r' * len(self._filled_columns())}}}"
        lines = [f"% {self.note}", opening, r"\hline", heading, r"\hline", *rows, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def write(self, path: PathLike, comm: Comm) -> None:
        """Write the table in the format that the name ends in: .csv, .json, .tex or .txt."""
        formats = {".csv": self.csv, ".json": self.json, ".tex": self.tex, ".txt": self.text}
        target = as_path(path, formats)
        write_text(target, formats[target.suffix.lower()](), comm)

    def _filled_columns(self) -> list[Column]:
        return [c for c in self.columns if any(row.get(c.key) is not None for row in self.rows)]

    def _records(self) -> list[dict[str, Cell]]:
        return [{key: _finite(row.get(key)) for key in self._data_keys()} for row in self.rows]

    def _data_keys(self) -> list[str]:
        return [c.key for c in sorted(self._filled_columns(), key=lambda c: c.is_last_in_data)]

    def _cells(self) -> list[list[str]]:
        """The headings and then each row, as formatted text."""
        columns = self._filled_columns()
        return [[column.heading for column in columns]] + [
            ["" if row[c.key] is None else format(row[c.key], c.format) for c in columns]
            for row in self._records()
        ]


def _html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _finite(value: Cell) -> Cell:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _latex(cell: str) -> str:
    """A cell's text with its powers of ten and names of norms in LaTeX."""
    if number := re.fullmatch(r"([\d.]+)e([+-]\d+)", cell):
        mantissa, exponent = number.groups()
        return rf"${mantissa} \times 10^{{{int(exponent)}}}$"
    if cell == "h":
        return "$h$"
    return cell.replace("L²", "$L^2$").replace("H¹", "$H^1$")
