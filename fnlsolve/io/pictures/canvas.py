"""Make figures, draw on rank 0, and save."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from matplotlib.figure import Figure

from fnlsolve.backend.parallel import Comm, on_first_rank, together
from fnlsolve.errors import ProblemError
from fnlsolve.io.pictures.notebook import NotebookFigure
from fnlsolve.io.writing import PathLike, as_path, replacing

# A flat or a 3D Matplotlib axis. Matplotlib ships no types for the second kind.
Axes: TypeAlias = Any
# Where to draw: on one axis, on one for each panel, or on a new figure.
Target: TypeAlias = Axes | Sequence[Axes] | None

ENDINGS = (".png", ".pdf", ".svg")
AXIS_LABELS = ("$x$", "$y$", "$z$")
PANEL_INCHES = 4.6, 3.8
# A picture is drawn to scale unless one side is more than this many times as long as the other.
LONGEST_TO_SCALE = 3.0


def render(
    comm: Comm,
    path: PathLike | None,
    ax: Target,
    draw: Callable[..., None],
    projections: Sequence[str | None] = (None,),
) -> Figure | None:
    """Draw a row of panels on rank 0, and save the figure.

    Args:
        comm: The ranks, which must all call this.
        path: The file to write, or None.
        ax: The caller's axes, one for each panel. None makes a new figure.
        draw: It is called with the axis of each panel.
        projections: For each panel, "3d" or None.

    Returns:
        The figure on rank 0, and None on the other ranks.

    Raises:
        ProblemError: The axes do not suit the panels, or the file cannot be written.
    """

    def drawn() -> Figure:
        axes = _new_axes(projections) if ax is None else _checked_axes(ax, projections)
        draw(*axes)
        return axes[0].figure

    return _saved(comm, path, drawn, is_ours=ax is None)


def render_figure(
    comm: Comm, path: PathLike | None, inches: tuple[float, float], draw: Callable[[Figure], None]
) -> Figure | None:
    """Draw a picture that lays out its own panels on rank 0, and save it.

    Args:
        comm: The ranks, which must all call this.
        path: The file to write, or None.
        inches: The width and the height of the figure.
        draw: It is called with the new, empty figure.

    Returns:
        The figure on rank 0, and None on the other ranks.
    """

    def drawn() -> Figure:
        draw(figure := NotebookFigure(figsize=inches, layout="constrained"))
        return figure

    return _saved(comm, path, drawn, is_ours=True)


def _saved(
    comm: Comm, path: PathLike | None, drawn: Callable[[], Figure], is_ours: bool
) -> Figure | None:
    target = None if path is None else as_path(path, ENDINGS)
    figure = together(comm, lambda: None if comm.rank else drawn())
    if target is not None:
        with replacing(target, comm) as temporary:
            on_first_rank(comm, lambda: figure.savefig(temporary, dpi=150) if figure else None)
    elif is_ours and isinstance(figure, NotebookFigure):
        figure.show_after_cell()
    return figure


def _new_axes(projections: Sequence[str | None]) -> list[Axes]:
    # A bare Figure leaves pyplot's state and back end alone.
    width, height = PANEL_INCHES
    figure = NotebookFigure(figsize=(width * len(projections), height), layout="constrained")
    return [
        figure.add_subplot(1, len(projections), number, projection=projection)
        for number, projection in enumerate(projections, start=1)
    ]


def _checked_axes(ax: Axes | Sequence[Axes], projections: Sequence[str | None]) -> list[Axes]:
    axes: list[Axes] = [ax] if hasattr(ax, "figure") else list(ax)
    if len(axes) != len(projections):
        raise ProblemError(f"This picture has {len(projections)} panels, so ax needs as many axes.")
    if any(
        kind == "3d" and axis.name != "3d" for axis, kind in zip(axes, projections, strict=True)
    ):
        raise ProblemError("A surface needs an axis made with projection='3d'.")
    return axes


def literal(name: str) -> str:
    """A user's name as a label that Matplotlib does not read as mathematics."""
    return name.replace("$", r"\$")


def label_plane(ax: Axes, axes: Sequence[int] = (0, 1)) -> None:
    """Label what has been drawn with these two coordinates. Unless it is thin, keep it to scale."""
    short, long = sorted(ax.dataLim.size)
    aspect = "auto" if long > LONGEST_TO_SCALE * (1 + 1e-9) * short else "equal"
    ax.set(xlabel=AXIS_LABELS[axes[0]], ylabel=AXIS_LABELS[axes[1]], aspect=aspect)
