"""Pictures of solutions at several times."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from fnlsolve.backend.parallel import Comm, on_first_rank
from fnlsolve.io.pictures.canvas import ENDINGS, PANEL_INCHES, Axes, literal, render_figure
from fnlsolve.io.pictures.sampling import Samples, samples_of
from fnlsolve.io.pictures.solutions import contact_samples, draw_contours, draw_free_boundary
from fnlsolve.io.writing import PathLike, as_path, replacing

# The most snapshots in one picture: of curves, and of planes.
MOST_CURVES, MOST_PANELS = 12, 6
# An animation lasts about this many milliseconds.
DURATION = 4000


class Frame(NamedTuple):
    """U and any contact set at one time."""

    time: float | None
    u: fd.Function
    contact: fd.Function | None


class Snapshot(NamedTuple):
    """A frame, sampled for drawing."""

    time: float
    samples: Samples
    contact: Samples | None


def draw(frames: Sequence[Frame], path: PathLike | None) -> Figure | None:
    """Draw some of the frames, as curves in 1D and otherwise as panels of contours.

    If the path ends in .gif, all frames are written as an animation, and the result is None.
    """
    comm, d = frames[0].u.comm, frames[0].u.function_space().mesh().geometric_dimension
    is_animation = path is not None and as_path(path, (*ENDINGS, ".gif")).suffix.lower() == ".gif"
    if d > 1 and not is_animation:
        frames = [frames[row] for row in _spread(len(frames), MOST_PANELS)]
    snapshots = _snapshots(frames)
    if path is not None and is_animation:
        _animate(snapshots, path, comm)
        return None
    has_strip = snapshots[0].contact is not None and len(snapshots) > 1
    columns = 1 + has_strip if d == 1 else min(len(snapshots), 2 if len(snapshots) == 4 else 3)
    rows = 1 if d == 1 else -(-len(snapshots) // columns)

    def panels(figure: Figure) -> None:
        if d == 1:
            _draw_curves(snapshots, *figure.subplots(1, columns, squeeze=False)[0])
            return
        limits = _limits(snapshots)
        for number, snapshot in enumerate(snapshots, start=1):
            _draw_snapshot(figure.add_subplot(rows, columns, number), snapshot, limits)

    return render_figure(comm, path, (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows), panels)


def draw_several(frames: Mapping[str, Sequence[Frame]], path: PathLike | None) -> Figure | None:
    """Draw the frames of several unknowns: a panel of curves for each, or a row of contours."""
    first = next(iter(frames.values()))
    is_line = first[0].u.function_space().mesh().geometric_dimension == 1
    shown = _spread(len(first), MOST_CURVES if is_line else 3)
    snapshots = {name: _snapshots([own[row] for row in shown]) for name, own in frames.items()}
    rows, columns = (1, len(frames)) if is_line else (len(frames), len(shown))

    def panels(figure: Figure) -> None:
        axes = figure.subplots(rows, columns, squeeze=False).reshape(len(frames), -1)
        for (name, own), own_axes in zip(snapshots.items(), axes, strict=True):
            if is_line:
                _draw_curves(own, own_axes[0])
            for ax, snapshot in () if is_line else zip(own_axes, own, strict=True):
                _draw_snapshot(ax, snapshot, _limits(own))
            for ax in own_axes:
                ax.set_title(", ".join(filter(None, [literal(name), ax.get_title()])))

    inches = PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows
    return render_figure(first[0].u.comm, path, inches, panels)


def _snapshots(frames: Sequence[Frame]) -> list[Snapshot]:
    return [Snapshot(t or 0.0, samples_of(u), contact_samples(contact)) for t, u, contact in frames]


def _spread(count: int, most: int) -> np.ndarray:
    """At most ``most`` evenly spaced indices below ``count``, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _limits(snapshots: list[Snapshot]) -> tuple[float, float]:
    """A range of values that holds all the snapshots, and is never empty."""
    values = np.concatenate([snapshot.samples.values for snapshot in snapshots])
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 1e-6 * (high - low) + 1e-9 * max(abs(low), abs(high)) or 1.0
    return low - margin, high + margin


def _draw_snapshot(ax: Axes, snapshot: Snapshot, limits: tuple[float, float]) -> None:
    draw_contours(ax, snapshot.samples, "$U$", limits=limits)
    draw_free_boundary(ax, snapshot.contact)
    ax.set_title(", ".join(filter(None, [f"$t = {snapshot.time:.4g}$", snapshot.samples.where])))
    if len(snapshot.samples.axes) == 1:
        ax.set_ylim(np.add(limits, np.ptp(limits) * np.array([-0.05, 0.05])))


def _draw_curves(snapshots: list[Snapshot], ax: Axes, strip: Axes = None) -> None:
    """Draw 1D snapshots as curves on ``ax``, and the contact set in x and t on ``strip``."""
    times = [snapshot.time for snapshot in snapshots]
    colours = ScalarMappable(Normalize(min(times), max(times)), colormaps["viridis"])
    for time, samples, _ in (snapshots[row] for row in _spread(len(times), MOST_CURVES)):
        ax.plot(
            samples.points[:, 0], samples.values, color=colours.to_rgba(np.array(time)), linewidth=1
        )
    ax.set(xlabel="$x$", ylabel="$U$")
    if len(times) == 1:
        ax.set_title(f"$t = {times[0]:.4g}$")
        draw_free_boundary(ax, snapshots[0].contact)
    else:
        ax.figure.colorbar(colours, ax=ax, label="$t$")
    # Initial data that equal the obstacle touch it everywhere, which says nothing.
    contacts = [(t, contact) for t, _, contact in snapshots if contact is not None]
    free = [(t, contact) for t, contact in contacts if contact.values.min() < 0.5]
    contacts = free if len(free) > 1 else contacts
    if strip is not None:
        _, first = contacts[0]
        xs, ts = first.points[:, 0], [t for t, _ in contacts]
        shares = [contact.values for _, contact in contacts]
        strip.contourf(xs, ts, shares, [0.5, 2], colors="crimson", alpha=0.15)
        strip.contour(xs, ts, shares, [0.5], colors="crimson")
        strip.set(xlabel="$x$", ylabel="$t$", title="The contact set")


def _animate(snapshots: list[Snapshot], path: PathLike, comm: Comm) -> None:
    def image_of(snapshot: Snapshot, limits: tuple[float, float]) -> Image.Image:
        figure = Figure(figsize=PANEL_INCHES, dpi=100)
        # A fixed frame, or the axes would jitter with the width of the labels.
        _draw_snapshot(figure.add_axes((0.16, 0.14, 0.74, 0.76)), snapshot, limits)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    def write() -> None:
        limits = _limits(snapshots)
        first, *rest = (image_of(snapshot, limits) for snapshot in snapshots)
        each = int(np.clip(DURATION / len(snapshots), 40, 700))
        first.save(temporary, save_all=True, append_images=rest, duration=each, loop=0)

    with replacing(as_path(path), comm) as temporary:
        on_first_rank(comm, write)
