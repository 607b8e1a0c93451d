"""Pictures of convergence: under refinement, and from Newton step to Newton step."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from fnlsolve.errors import ProblemError
from fnlsolve.plots.canvas import render
from fnlsolve.solvers.solution import Solution
from fnlsolve.studies.comparison import Comparison
from fnlsolve.studies.study import Study
from fnlsolve.writing import PathLike

LABELS = {"l2": "$L^2$", "h1": "$H^1$", "hessian": "Hessian", "max": "max"}


def convergence(
    source: Study | Solution, path: PathLike | None = None, *, ax: Any = None
) -> Figure | None:
    """Draw the errors of a study or of an adaptive solve against the unknowns N, with slopes.

    A slope is given as the order in h ∝ cells^(−1/d), fitted to the finer half of the levels.

    >>> figure = fnl.plots.convergence(fnl.convergence(problem, mesh, levels=2), "errors.png")
    """
    study = Study._of(source.levels, source.mesh) if isinstance(source, Solution) else source
    curves = {
        label: [(level, getattr(level.errors, norm)) for level in study.levels if level.errors]
        for norm, label in LABELS.items()
    }
    curves["estimate"] = [(level, level.estimate) for level in study.levels]
    curves = {label: [pair for pair in curve if pair[1]] for label, curve in curves.items()}
    if not any(curves.values()):
        raise ProblemError("There are no errors to draw: this needs adapt, or two or more levels.")

    def draw(axis: Any) -> None:
        for marker, (label, curve) in zip("osD^x", curves.items(), strict=True):
            if not curve:
                continue
            dofs, cells, values = np.array([(lv.dofs, lv.cells, value) for lv, value in curve]).T
            if len(set(cells)) > 1:
                finer = slice(min(len(cells) // 2, len(cells) - 2), None)
                slope = np.polyfit(np.log(cells[finer]), np.log(values[finer]), 1)[0]
                label += f", order {-study._dimension * slope:.2f}"
            axis.loglog(dofs, values, marker=marker, markersize=4, label=label)
        against = " against the finest level" if study.reference == "finest level" else ""
        axis.set(xlabel="unknowns", ylabel=f"error{against}")
        axis.tick_params(axis="x", which="minor", labelsize="x-small")
        low, high = axis.get_xlim()
        if high > 3 * low:  # Matplotlib would crowd in a label at every minor tick.
            axis.xaxis.set_minor_formatter(_at_two_and_five if high < 30 * low else NullFormatter())
        axis.grid(alpha=0.3)
        axis.legend(fontsize="small")

    return render(study._comm, path, ax, draw)


def _at_two_and_five(value: float, position: int) -> str:
    digit, _, exponent = f"{value:.0e}".partition("e")
    return rf"${digit} \times 10^{{{int(exponent)}}}$" if digit in "25" else ""


def histories(
    source: Comparison | Solution, path: PathLike | None = None, *, ax: Any = None
) -> Figure | None:
    """Draw the residual at each Newton step, of a solution or of both in a comparison.

    >>> figure = fnl.plots.histories(fnl.compare(problem, mesh), "newton.png")
    """
    solutions = list(source.solutions.values()) if isinstance(source, Comparison) else [source]

    def draw(axis: Any) -> None:
        for style, solution in zip(("o-", "x--"), solutions, strict=False):
            residuals = [step.residual or np.nan for step in solution.history]
            axis.semilogy(residuals, style, fillstyle="none", label=solution.method)
        if isinstance(source, Comparison) and any(source.distances):
            distances = [distance or np.nan for distance in source.distances]
            axis.semilogy(distances, "k.:", label="distance between iterates")
        axis.set(xlabel="Newton step", ylabel="relative residual")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axis.grid(alpha=0.3)
        axis.legend(fontsize="small")

    return render(solutions[0].mesh.comm, path, ax, draw)
