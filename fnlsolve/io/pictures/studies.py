"""Pictures of convergence: under refinement, and from Newton step to Newton step."""

import itertools
from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from fnlsolve.backend.parallel import Comm
from fnlsolve.errors import ProblemError
from fnlsolve.io.pictures.canvas import Axes, Target, render
from fnlsolve.io.writing import PathLike
from fnlsolve.records import Level, Step

LABELS = {"l2": "$L^2$", "h1": "$H^1$", "hessian": "Hessian", "max": "max"}


def convergence(
    levels: Sequence[Level],
    reference: str | None,
    mesh: fd.MeshGeometry,
    path: PathLike | None,
    ax: Target,
) -> Figure | None:
    """Draw the errors and the estimate against the number of unknowns, on logarithmic axes.

    The order in each label is fitted to the finer half of the levels.

    Args:
        levels: One entry a mesh.
        reference: What the errors are measured against, as in ``Study.reference``.
        mesh: Any of the meshes. It gives the dimension and the communicator.
        path: The file to write, or None.
        ax: The axis to draw on, or None.

    Raises:
        ProblemError: No level has an error or an estimate.
    """
    curves = {
        label: [(level, getattr(level.errors, norm)) for level in levels if level.errors]
        for norm, label in LABELS.items()
    }
    curves["estimate"] = [(level, level.estimate) for level in levels]
    curves = {label: [pair for pair in curve if pair[1]] for label, curve in curves.items()}
    if not any(curves.values()):
        raise ProblemError("There are no errors to draw: this needs adapt, or two or more levels.")

    def draw(axis: Axes) -> None:
        marked: list[tuple[float, float]] = []
        for marker, (label, curve) in zip("osD^x", curves.items(), strict=True):
            if not curve:
                continue
            dofs, cells, values = np.array([(lv.dofs, lv.cells, value) for lv, value in curve]).T
            if len(set(cells)) > 1:
                finer = slice(min(len(cells) // 2, len(cells) - 2), None)
                slope = np.polyfit(np.log(cells[finer]), np.log(values[finer]), 1)[0]
                label += f", order {-mesh.geometric_dimension * slope:.2f}"
            axis.loglog(dofs, values, marker=marker, markersize=4, label=label)
            marked += [(level.dofs, value) for level, value in curve if level.remarks]
        _finish(axis, "unknowns", "error", reference, marked)

    return render(mesh.comm, path, ax, draw)


def by_degree(
    levels: Mapping[int, Sequence[Level]],
    norm: str,
    reference: str | None,
    comm: Comm,
    path: PathLike | None,
    ax: Target,
) -> Figure | None:
    """Draw the error in one norm against h, with a curve for each degree and its last order.

    Raises:
        ProblemError: No level has an error.
    """
    curves = {
        degree: [
            (level.h or 0.0, getattr(level.errors, norm), bool(level.remarks))
            for level in own
            if level.errors
        ]
        for degree, own in levels.items()
    }
    curves = {degree: [point for point in curve if point[1]] for degree, curve in curves.items()}
    if not any(curves.values()):
        raise ProblemError("There are no errors to draw: this needs two or more levels.")

    def draw(axis: Axes) -> None:
        for marker, (degree, curve) in zip(itertools.cycle("osD^v"), curves.items()):
            sizes, errors, _ = np.array(curve, float).reshape(-1, 3).T
            label = f"degree {degree}"
            if len(set(sizes[-2:])) > 1:
                label += f", order {np.polyfit(np.log(sizes[-2:]), np.log(errors[-2:]), 1)[0]:.2f}"
            axis.loglog(sizes, errors, marker=marker, markersize=4, label=label)
        marked = [
            (h, error) for curve in curves.values() for h, error, is_marked in curve if is_marked
        ]
        _finish(axis, "$h$", f"{LABELS[norm]} error", reference, marked)

    return render(comm, path, ax, draw)


def _finish(
    axis: Axes, along: str, name: str, reference: str | None, marked: Sequence[tuple[float, float]]
) -> None:
    """Label a picture of errors, and ring the ``marked`` points, whose levels have remarks."""
    if marked:
        ring = {"markersize": 9, "fillstyle": "none", "label": "stabilised, or by another scheme"}
        axis.loglog(*np.transpose(marked), "ko", **ring)
    against = " against the finest level" if reference == "finest level" else ""
    axis.set(xlabel=along, ylabel=name + against)
    axis.tick_params(axis="x", which="minor", labelsize="x-small")
    low, high = axis.get_xlim()
    if high > 3 * low:  # Matplotlib would crowd in a label at every minor tick.
        axis.xaxis.set_minor_formatter(_at_two_and_five if high < 30 * low else NullFormatter())
    axis.grid(alpha=0.3)
    axis.legend(fontsize="small")


def _at_two_and_five(value: float, position: int) -> str:
    """A tick formatter that labels only 2 and 5 times a power of ten."""
    digit, _, exponent = f"{value:.0e}".partition("e")
    return rf"${digit} \times 10^{{{int(exponent)}}}$" if digit in "25" else ""


def histories(
    steps: Mapping[str, Sequence[Step]],
    distances: Sequence[float],
    comm: Comm,
    path: PathLike | None,
    ax: Target,
) -> Figure | None:
    """Draw each method's residual by Newton step, and any distances between their iterates."""

    def draw(axis: Axes) -> None:
        for style, (method, history) in zip(("o-", "x--", "s-."), steps.items(), strict=False):
            residuals = [step.residual or np.nan for step in history]
            axis.semilogy(residuals, style, fillstyle="none", label=method)
        if any(distances):
            gaps = [distance or np.nan for distance in distances]
            axis.semilogy(gaps, "k.:", label="distance between iterates")
        axis.set(xlabel="Newton step", ylabel="relative residual")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axis.grid(alpha=0.3)
        axis.legend(fontsize="small")

    return render(comm, path, ax, draw)
