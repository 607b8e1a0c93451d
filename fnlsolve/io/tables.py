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
    key: str
    heading: str
    format: str


@dataclass(frozen=True)
class Table:
    """A row maps keys to values. Columns that no row fills are left out."""

    columns: list[Column]
    rows: list[dict[str, Cell]]
    note: str = ""

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
        return "\n".join([*lines, self.note]).rstrip()

    def html(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * len(self.rows), self._cells(), strict=True)
        ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table><caption>{html.escape(self.note)}</caption>{body}</table>"

    def csv(self) -> str:
        file = io.StringIO()
        writer = csv.DictWriter(file, [c.key for c in self._filled()], lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._records())
        return file.getvalue()

    def json(self) -> str:
        return json.dumps({"note": self.note, "rows": self._records()}, indent=1) + "\n"

    def tex(self) -> str:
        heading, *rows = [" & ".join(map(_latex, row)) + r" \\" for row in self._cells()]
        opening = rf"\begin{{tabular}}{{{'r' * len(self._filled())}}}"
        lines = [f"% {self.note}", opening, r"\hline", heading, r"\hline", *rows, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def write(self, path: PathLike, comm: Comm) -> None:
        formats = {".csv": self.csv, ".json": self.json, ".tex": self.tex, ".txt": self.text}
        target = as_path(path, formats)
        write_text(target, formats[target.suffix.lower()](), comm)

    def _filled(self) -> list[Column]:
        return [c for c in self.columns if any(row.get(c.key) is not None for row in self.rows)]

    def _records(self) -> list[dict[str, Cell]]:
        return [{c.key: _finite(row.get(c.key)) for c in self._filled()} for row in self.rows]

    def _cells(self) -> list[list[str]]:
        columns = self._filled()
        return [[column.heading for column in columns]] + [
            ["" if row[c.key] is None else format(row[c.key], c.format) for c in columns]
            for row in self._records()
        ]


def _finite(value: Cell) -> Cell:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _latex(cell: str) -> str:
    if number := re.fullmatch(r"([\d.]+)e([+-]\d+)", cell):
        return rf"${number[1]} \times 10^{{{int(number[2])}}}$"
    return cell.replace("L²", "$L^2$").replace("H¹", "$H^1$")
