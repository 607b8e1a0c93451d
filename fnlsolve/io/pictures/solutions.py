"""Pictures of one solution: its surface, contours, sections, error and convexity."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest

import firedrake as fd
import numpy as np
import sympy as sp
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from fnlsolve.errors import ProblemError
from fnlsolve.io.pictures.canvas import AXIS_LABELS, Axes, Target, label_plane, literal, render
from fnlsolve.io.pictures.sampling import Samples, samples_of
from fnlsolve.io.writing import PathLike
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.points import as_points, probe_shared
from fnlsolve.mesh.spaces import bounding_box, node_positions
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate_together


def overview(
    u: fd.Function,
    path: PathLike | None,
    ax: Target,
    contact: fd.Function | None,
    paths: Sequence[ArrayLike] = (),
) -> Figure | None:
    """Draw U with any free boundary: a curve, a surface beside contours, or three 3D slices."""
    mesh = _mesh(u)
    if mesh.geometric_dimension == 1:
        return contours(u, path, ax, contact, paths=paths)
    if mesh.geometric_dimension == 3:
        slices = [(samples_of(u, normal), "$U$") for normal in range(3)]
        contacts = [contact_samples(contact, normal) for normal in range(3)]
        return _panels(u, path, ax, slices, contacts, paths=paths)
    samples, contact_shares = samples_of(u), contact_samples(contact)
    curves = _as_curves(paths, 2)

    def draw(left: Axes, right: Axes) -> None:
        _draw_surface(left, samples, "$U$")
        draw_contours(right, samples, "$U$")
        draw_free_boundary(right, contact_shares)
        _draw_paths(right, samples, curves)

    return render(mesh.comm, path, ax, draw, ("3d", None))


def surface(u: fd.Function, path: PathLike | None, ax: Target) -> Figure | None:
    """Draw the graph of U. In 3D it is the graph over the slice at half height."""
    if _mesh(u).geometric_dimension == 1:
        return contours(u, path, ax, None)
    samples = samples_of(u)
    return render(_mesh(u).comm, path, ax, lambda a: _draw_surface(a, samples, "$U$"), ["3d"])


def contours(
    u: fd.Function,
    path: PathLike | None,
    ax: Target,
    contact: fd.Function | None,
    normal: int = 2,
    at: float | None = None,
    paths: Sequence[ArrayLike] = (),
) -> Figure | None:
    """Draw the contours of U, any free boundary and paths. In 3D, on the slice x[normal] = at.

    Raises:
        ProblemError: ``normal`` is not the number of an axis, or the slice misses the mesh.
    """
    if normal not in (0, 1, 2):
        raise ProblemError(f"normal is the number of an axis, 0, 1 or 2, not {normal!r}.")
    panel, contacts = (samples_of(u, normal, at), "$U$"), [contact_samples(contact, normal, at)]
    return _panels(u, path, ax, [panel], contacts, paths=paths)


def several(
    functions: Mapping[str, fd.Function],
    name: str,
    path: PathLike | None,
    ax: Target,
    contacts: Sequence[fd.Function | None] = (),
    has_atoms: bool = False,
) -> Figure | None:
    """Draw labelled Functions: as curves on one axis in 1D, and otherwise in a panel for each.

    If they are densities that may have atoms, a spike at either end of a curve is cut off.
    """
    first, shares = next(iter(functions.values())), [*map(contact_samples, contacts)]
    sampled = {literal(label): samples_of(function) for label, function in functions.items()}
    if _mesh(first).geometric_dimension > 1:
        panels = [(samples, label or name) for label, samples in sampled.items()]
        return _panels(first, path, ax, panels, shares)

    def draw(axis: Axes) -> None:
        for (label, samples), share in zip_longest(sampled.items(), shares):
            along = samples.points[:, 0]
            (line,) = axis.plot(along, samples.values, label=label)
            if share is not None:
                is_held = np.interp(along, share.points[:, 0], share.values) >= 0.5
                held = np.where(is_held, samples.values, np.nan)
                axis.plot(along, held, color=line.get_color(), linewidth=6, alpha=0.25)
        axis.set(xlabel=AXIS_LABELS[0], ylabel=name)
        if has_atoms:
            _cut_off_atoms(axis, list(sampled.values()))
        if any(sampled):
            axis.legend()

    return render(first.comm, path, ax, draw)


def _cut_off_atoms(ax: Axes, curves: list[Samples]) -> None:
    along, heights = curves[0].points[:, 0], np.max([curve.values for curve in curves], axis=0)
    is_inner = np.abs(along - (along[0] + along[-1]) / 2) < 0.498 * np.ptp(along)
    if 0 < 3 * (top := heights[is_inner].max(initial=0)) < heights.max():
        ax.set_ylim(-0.05 * top, 2 * top)


def error(
    u: fd.Function, exact: sp.Expr, parameters: Parameters, path: PathLike | None, ax: Target
) -> Figure | None:
    """Draw u − U, given the exact solution u and the values of the parameters in it."""
    # One degree more, or only the unusually small errors at the nodes would show.
    space = fd.FunctionSpace(_mesh(u), "CG", u.ufl_element().degree() + 1)
    difference = fd.Function(space).interpolate(-u)
    values = data_values([exact], parameters, space, node_positions(space))
    difference.dat.data[:] += evaluate_together(u.comm, [exact], values)[0]
    return _panels(u, path, ax, [(samples_of(difference), "$u - U$")], signed=True)


def convexity(u: fd.Function, H: fd.Function, path: PathLike | None, ax: Target) -> Figure | None:
    """Draw H₁₁ and det H, which in 2D are both positive where U is strictly convex."""
    space = u.function_space()
    minors = {"$H_{11}$": H[0, 0], r"$\det H$": fd.det(H)}
    panels = [(samples_of(fd.Function(space).interpolate(e)), name) for name, e in minors.items()]
    return _panels(u, path, ax, panels)


def section(
    u: fd.Function,
    path: PathLike | None,
    ax: Target,
    start: ArrayLike | None,
    end: ArrayLike | None,
    label: str | None,
) -> Figure | None:
    """Draw U along the line from ``start`` to ``end``, with ``label`` in the legend.

    By default the line runs along the x axis, through the middle of the mesh.

    Raises:
        ProblemError: The line misses the mesh.
    """
    box, d = bounding_box(_mesh(u)), _mesh(u).geometric_dimension
    ends = [
        np.array([edge, *box[1:].mean(axis=1)]) if given is None else as_points(given, d)[0][0]
        for edge, given in zip(box[0], (start, end), strict=True)
    ]
    points = np.linspace(ends[0], ends[1], 801)
    values = probe_shared(u, points)
    if not np.isfinite(values).any():
        raise ProblemError("The line of the section misses the mesh.")
    moving = np.flatnonzero(ends[0] != ends[1])
    along, name = np.linalg.norm(points - ends[0], axis=1), "distance along the section"
    if len(moving) == 1:
        along, name = points[:, moving[0]], AXIS_LABELS[moving[0]]

    def draw(axis: Axes) -> None:
        axis.plot(along, values, label=label)
        axis.set(xlabel=name, ylabel="$U$")
        if label:
            axis.legend()

    return render(_mesh(u).comm, path, ax, draw)


def _mesh(u: fd.Function) -> fd.MeshGeometry:
    return u.function_space().mesh()


def _panels(
    u: fd.Function,
    path: PathLike | None,
    ax: Target,
    panels: list[tuple[Samples, str]],
    contacts: Sequence[Samples | None] = (),
    signed: bool = False,
    paths: Sequence[ArrayLike] = (),
) -> Figure | None:
    """Draw a row of contour plots, from the samples and the name of each."""
    curves = _as_curves(paths, _mesh(u).geometric_dimension)

    def draw(*axes: Axes) -> None:
        for axis, (samples, name) in zip(axes, panels, strict=True):
            draw_contours(axis, samples, name, signed)
            _draw_paths(axis, samples, curves)
        for axis, contact in zip(axes, contacts, strict=False):
            draw_free_boundary(axis, contact)

    return render(_mesh(u).comm, path, ax, draw, [None] * len(panels))


def _as_curves(paths: Sequence[ArrayLike], d: int) -> list[np.ndarray]:
    """The user's paths as arrays. One path need not stand in a list."""
    if isinstance(paths, np.ndarray) and paths.ndim == 2:
        return [as_points(paths, d)[0]]
    return [as_points(each, d)[0] for each in paths]


def _draw_paths(ax: Axes, samples: Samples, curves: list[np.ndarray]) -> None:
    """Draw paths with a dot at each start: along the curve in 1D, and in 3D onto the slice."""
    for points in curves:
        drawn = list(points[:, samples.axes].T)
        if len(samples.axes) == 1:
            drawn = [drawn[0], np.interp(drawn[0], samples.points[:, 0], samples.values)]
        ax.plot(*drawn, color="orangered", linewidth=1.8, marker="o", markevery=[0], markersize=4)


def contact_samples(
    contact: fd.Function | None, normal: int = 2, at: float | None = None
) -> Samples | None:
    """Sample the share of the cells around each vertex that are in contact. None gives None."""
    if contact is None:
        return None
    shares = fd.Function(fd.FunctionSpace(_mesh(contact), "CG", 1))
    test = fd.TestFunction(shares.function_space())
    held, whole = (fd.assemble(weight * test * fd.dx).dat.data_ro for weight in (contact, 1))
    shares.dat.data_wo[:] = held / whole
    return samples_of(shares, normal, at)


def draw_free_boundary(ax: Axes, contact: Samples | None) -> None:
    """Outline the contact set, or in 1D shade it. Draw nothing if there is none."""
    if contact is None or not np.nanmax(contact.values) > 0.5:
        return
    if len(contact.axes) == 1:
        along, frame = contact.points[:, 0], ax.get_xaxis_transform()
        ax.fill_between(
            along,
            0,
            1,
            contact.values >= 0.5,
            transform=frame,
            color="crimson",
            alpha=0.15,
            label="contact",
        )
    else:
        ax.tricontour(*_triangulation(contact), [0.5], colors="crimson", linewidths=1.5)
        ax.plot([], [], color="crimson", label="free boundary")
    ax.legend(fontsize="small", loc="upper right")


def _triangulation(samples: Samples) -> tuple[Triangulation, np.ndarray]:
    """The triangles that lie inside the mesh, and values that are finite at every point."""
    finite = np.isfinite(samples.values)
    if not finite.any():
        raise ProblemError("The slice misses the mesh.")
    triangles = samples.triangles[finite[samples.triangles].all(axis=1)]
    values = np.where(finite, samples.values, samples.values[finite].mean())
    return Triangulation(samples.points[:, 0], samples.points[:, 1], triangles), values


def draw_contours(
    ax: Axes,
    samples: Samples,
    name: str,
    signed: bool = False,
    limits: tuple[float, float] | None = None,
) -> None:
    """Draw filled contours with a colour bar or, in 1D, a curve.

    Args:
        ax: The axis to draw on.
        samples: The values.
        name: Their label.
        signed: Whether to use a diverging colour map that is centred on zero.
        limits: The range of the contour levels. The default is that of the values.
    """
    if len(samples.axes) == 1:
        ax.plot(samples.points[:, 0], samples.values)
        ax.set(xlabel=AXIS_LABELS[0], ylabel=name)
        return
    triangulation, values = _triangulation(samples)
    reach = np.abs(values).max()
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {}
    levels = 16 if limits is None else MaxNLocator(17).tick_values(*limits)
    filled = ax.tricontourf(triangulation, values, levels=levels, **colours)
    if not signed:
        ax.tricontour(
            triangulation, values, filled.levels, colors="k", linewidths=0.3, linestyles="-"
        )
    ax.figure.colorbar(filled, ax=ax, label=name).formatter.set_powerlimits((-2, 4))
    label_plane(ax, samples.axes)
    ax.set_title(samples.where)


def _draw_surface(ax: Axes, samples: Samples, name: str) -> None:
    style = {"cmap": "viridis", "linewidth": 0, "antialiased": False, "rasterized": True}
    ax.plot_trisurf(*_triangulation(samples), **style)
    first, second = (AXIS_LABELS[axis] for axis in samples.axes)
    ax.set(xlabel=first, ylabel=second, zlabel=name, title=samples.where)
    ax.locator_params(nbins=4)
    ax.set_box_aspect(None, zoom=0.88)
