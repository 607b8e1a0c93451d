"""Pictures of a transport map: the image of a grid, and McCann's displacement interpolation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fnlsolve.backend.parallel import Comm
from fnlsolve.equations.grids.measures import GridMeasure
from fnlsolve.io.pictures.canvas import Axes, label_plane, render_figure
from fnlsolve.io.writing import PathLike

# The densities are shown at these shares of the way.
SHARES = (0, 0.25, 0.5, 0.75, 1)
# They are resolved into this many pixels along the longer side, by dimension.
BINS = {1: 300, 2: 256, 3: 32}
# So many particles a pixel each way leave no stripes where the map stretches.
PARTICLES = 3
# The map is shown by what it does to about this many lines each way.
LINES = 32
# The densities share one window, which shows the motion, unless it is this many times their size.
WIDEST = 4


class Particles(NamedTuple):
    """Point masses, with their positions before and after the map, a row a particle."""

    starts: np.ndarray
    ends: np.ndarray
    masses: np.ndarray


class GridLines(NamedTuple):
    """The lines of a grid, and their images under a map. Each is an array with a row a point."""

    originals: list[np.ndarray]
    images: list[np.ndarray]


def carried(measure: GridMeasure, mapped: Callable[[np.ndarray], np.ndarray]) -> Particles:
    """Break a measure into particles, and find where a map takes them.

    The map is evaluated on a grid as fine as the picture, and interpolated between its points.
    """
    measure = measure.coarsened(BINS[len(measure.box)] * (27 if len(measure.box) == 1 else 1))
    starts, has_mass = measure.offsets + measure.middle, measure.masses > 0
    moves = np.zeros(starts.shape)
    moves[has_mass] = mapped(starts[has_mass]) - starts[has_mass]
    # A point without mass moves as the nearest one with mass, so that interpolation is smooth.
    moves = moves[tuple(scipy.ndimage.distance_transform_edt(~has_mass, None, False, True))]
    factor = max(PARTICLES * BINS[has_mass.ndim] / has_mass.size ** (1 / has_mass.ndim), 1)
    masses, *columns = (
        scipy.ndimage.zoom(values, factor, order=1).ravel()
        for values in (
            measure.masses,
            *np.moveaxis(np.concatenate([starts, starts + moves], -1), -1, 0),
        )
    )
    before, after = np.split(np.column_stack(columns)[masses > 0], 2, axis=1)
    return Particles(before, after, masses[masses > 0])


def grid_lines(
    points: np.ndarray, has_mass: np.ndarray, mapped: Callable[[np.ndarray], np.ndarray]
) -> GridLines:
    """Some lines of a grid, and their images. In 3D they are those of the middle slice.

    Args:
        points: The grid's points, in an array of shape (*shape, d).
        has_mass: For each point, whether it has mass. The lines are NaN where there is none.
        mapped: The map, which takes and returns an array with a row a point.
    """
    if points.ndim == 4:
        points, has_mass = points[:, :, points.shape[2] // 2], has_mass[:, :, points.shape[2] // 2]
    every, lines = max(max(has_mass.shape) // LINES, 1), []
    for axis in range(has_mass.ndim):
        chosen = np.moveaxis(np.where(has_mass[..., None], points, np.nan), axis, -2)
        lines += list(chosen[::every]) if has_mass.ndim > 1 else [chosen]
    flat = np.concatenate(lines)
    images, is_known = flat.copy(), np.isfinite(flat[:, 0])
    images[is_known] = mapped(flat[is_known])
    return GridLines(lines, np.split(images, np.cumsum([len(line) for line in lines])[:-1]))


def overview(
    particles: tuple[Particles, Particles],
    lines: GridLines,
    comm: Comm,
    path: PathLike | None,
) -> Figure | None:
    """Draw a grid beside its image, and the density at several stages on its way to the target.

    Args:
        particles: Those that go from the source to the target, and those that go back.
        lines: A grid on the source, and its image.
        comm: The ranks, which must all call this.
        path: The file to write, or None.
    """
    d = particles[0].starts.shape[1]

    def draw(figure: Figure) -> None:
        if d == 1:
            _draw_line(particles, lines, *figure.subplots(1, 2))
            return
        rows = figure.add_gridspec(2, 1, height_ratios=[1.7, 1])
        top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        for axis, some, title in zip(
            top.subplots(1, 2), lines, ["A grid on the source", "Its image"], strict=True
        ):
            axis.add_collection(
                LineCollection([line[:, :2] for line in some], colors="k", linewidths=0.4)
            )
            axis.autoscale_view()
            axis.set_title(title)
            label_plane(axis)
        frames = [_density(particles, share) for share in SHARES]
        brightest = max(np.quantile(values, 0.995) for values, _ in frames)
        boxes = np.array([box for _, box in frames])
        whole = np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])
        for axis, share, (values, box) in zip(
            bottom.subplots(1, len(SHARES)), SHARES, frames, strict=True
        ):
            axis.imshow(
                values.T, origin="lower", extent=box.ravel(), cmap="gray", vmin=0, vmax=brightest
            )
            axis.set(title=_label(share), xticks=[], yticks=[], facecolor="k")
            if np.ptp(whole, axis=1).max() <= WIDEST * np.ptp(boxes, axis=2).max():
                axis.set(xlim=whole[0], ylim=whole[1])

    return render_figure(comm, path, (9.5, 3.8 if d == 1 else 6.2), draw)


def _draw_line(
    particles: tuple[Particles, Particles],
    lines: GridLines,
    left: Axes,
    right: Axes,
) -> None:
    left.plot(lines.originals[0], lines.images[0])
    left.set(xlabel="$x$", ylabel="its image")
    for share in SHARES:
        values, box = _density(particles, share)
        right.plot(np.linspace(box[0, 0], box[0, 1], len(values)), values, label=_label(share))
    right.set(xlabel="$x$", ylabel="density")
    right.legend(fontsize="small")


def _label(share: float) -> str:
    return {0.0: "source", 1.0: "target"}.get(share, f"{share:.0%} of the way")


def _density(both: tuple[Particles, Particles], share: float) -> tuple[np.ndarray, np.ndarray]:
    """The density at this share of the way as pixels, and their box. In 3D it is summed over z."""
    # The particles of the nearer end leave the fewest gaps.
    particles, share = both[share > 0.5], min(share, 1 - share)
    points = ((1 - share) * particles.starts + share * particles.ends)[:, :2]
    box = np.column_stack([points.min(axis=0), points.max(axis=0)])
    widths = np.ptp(box, axis=1)
    # Fine bins and a blur, as coarse bins would beat against the particles' grid.
    bins = np.maximum(4 * BINS[particles.starts.shape[1]] * widths / widths.max(), 2).astype(int)
    # Each particle is shared among the bins around it, or whole rows would jump between them.
    places, counts = (points - box[:, 0]) / widths * bins - 0.5, np.zeros(bins)
    for corner in np.ndindex(*[2] * len(bins)):
        near = np.floor(places) + corner
        shares = (
            (1 - np.abs(near - places)).prod(axis=1) * particles.masses / particles.masses.sum()
        )
        np.add.at(counts, tuple(np.clip(near, 0, bins - 1).astype(int).T), shares)
    return scipy.ndimage.gaussian_filter(counts, 4.0) / (widths / bins).prod(), box
