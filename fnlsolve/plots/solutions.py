"""Pictures of one solution."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from fnlsolve.discretisation.fields import data_values
from fnlsolve.discretisation.spaces import bounding_box, node_positions
from fnlsolve.errors import ProblemError
from fnlsolve.plots.canvas import AXIS_LABELS, label_plane, render
from fnlsolve.plots.sampling import Samples, probe, samples_of
from fnlsolve.solvers.solution import Solution, as_points
from fnlsolve.symbolic.numeric import evaluate
from fnlsolve.writing import PathLike


def overview(solution: Solution, path: PathLike | None = None, *, ax: Any = None) -> Figure | None:
    """Draw U as a surface beside its contours; in 3D, on the three middle slices.

    >>> figure = fnl.plots.overview(solution, "overview.png")
    """
    mesh = solution.mesh
    if mesh.geometric_dimension == 1:
        return contours(solution, path, ax=ax)
    if mesh.geometric_dimension == 3:
        slices = [(samples_of(solution.u, normal), "$U$") for normal in range(3)]
        return _panels(solution, path, ax, slices)
    samples = samples_of(solution.u)

    def draw(left: Any, right: Any) -> None:
        _draw_surface(left, samples, "$U$")
        _draw_contours(right, samples, "$U$")

    return render(mesh.comm, path, ax, draw, ("3d", None))


def surface(solution: Solution, path: PathLike | None = None, *, ax: Any = None) -> Figure | None:
    """Draw the graph of U. An axis must have been made with ``projection="3d"``.

    >>> figure = fnl.plots.surface(solution, "surface.pdf")
    """
    if solution.mesh.geometric_dimension == 1:
        return contours(solution, path, ax=ax)
    samples = samples_of(solution.u)
    return render(solution.mesh.comm, path, ax, lambda a: _draw_surface(a, samples, "$U$"), ["3d"])


def contours(
    solution: Solution,
    path: PathLike | None = None,
    *,
    ax: Any = None,
    normal: int = 2,
    at: float | None = None,
) -> Figure | None:
    """Draw the level sets of U; in 3D, on the slice x[normal] = at, by default the middle one.

    >>> figure = fnl.plots.contours(solution, "contours.svg")
    """
    if normal not in (0, 1, 2):
        raise ProblemError(f"normal is the number of an axis, 0, 1 or 2, not {normal!r}.")
    return _panels(solution, path, ax, [(samples_of(solution.u, normal, at), "$U$")])


def error(solution: Solution, path: PathLike | None = None, *, ax: Any = None) -> Figure | None:
    """Draw u − U, for a problem with an exact solution u.

    >>> figure = fnl.plots.error(solution, "error.png")
    """
    exact, parameters = solution._exact()
    # One degree more, or only the unusually small errors at the nodes would show.
    space = fd.FunctionSpace(solution.mesh, "CG", solution.u.ufl_element().degree() + 1)
    difference = fd.Function(space).interpolate(-solution.u)
    values = data_values([exact], parameters, space, node_positions(space))
    difference.dat.data[:] += evaluate([exact], values)[0]
    return _panels(solution, path, ax, [(samples_of(difference), "$u - U$")], signed=True)


def convexity(solution: Solution, path: PathLike | None = None, *, ax: Any = None) -> Figure | None:
    """Draw H₁₁ and det H, which in 2D are positive where H is positive definite.

    >>> figure = fnl.plots.convexity(solution, "convexity.png")
    """
    H, space = solution.hessian, solution.u.function_space()
    minors = {"$H_{11}$": H[0, 0], r"$\det H$": fd.det(H)}
    panels = [(samples_of(fd.Function(space).interpolate(e)), name) for name, e in minors.items()]
    return _panels(solution, path, ax, panels)


def section(
    solution: Solution,
    path: PathLike | None = None,
    *,
    ax: Any = None,
    start: Any = None,
    end: Any = None,
    label: str | None = None,
) -> Figure | None:
    """Draw U along the line from start to end; by default, through the middle along x.

    >>> figure = fnl.plots.section(solution, "section.png", start=(0.5, 0), end=(0.5, 1))
    """
    box, d = bounding_box(solution.mesh), solution.mesh.geometric_dimension
    ends = [
        np.array([edge, *box[1:].mean(axis=1)]) if given is None else as_points(given, d)[0][0]
        for edge, given in zip(box[0], (start, end), strict=True)
    ]
    points = np.linspace(ends[0], ends[1], 801)
    values = probe(solution.u, points)
    if not np.isfinite(values).any():
        raise ProblemError("The line of the section misses the mesh.")
    moving = np.flatnonzero(ends[0] != ends[1])
    along, name = np.linalg.norm(points - ends[0], axis=1), "distance along the section"
    if len(moving) == 1:
        along, name = points[:, moving[0]], AXIS_LABELS[moving[0]]

    def draw(axis: Any) -> None:
        axis.plot(along, values, label=label)
        axis.set(xlabel=name, ylabel="$U$")
        if label:
            axis.legend()

    return render(solution.mesh.comm, path, ax, draw)


def _panels(
    solution: Solution,
    path: PathLike | None,
    ax: Any,
    panels: list[tuple[Samples, str]],
    signed: bool = False,
) -> Figure | None:
    def draw(*axes: Any) -> None:
        for axis, (samples, name) in zip(axes, panels, strict=True):
            _draw_contours(axis, samples, name, signed)

    return render(solution.mesh.comm, path, ax, draw, [None] * len(panels))


def _triangulation(samples: Samples) -> tuple[Triangulation, np.ndarray]:
    finite = np.isfinite(samples.values)
    if not finite.any():
        raise ProblemError("The slice misses the mesh.")
    triangles = samples.triangles[finite[samples.triangles].all(axis=1)]
    values = np.where(finite, samples.values, samples.values[finite].mean())
    return Triangulation(samples.points[:, 0], samples.points[:, 1], triangles), values


def _draw_contours(ax: Any, samples: Samples, name: str, signed: bool = False) -> None:
    if len(samples.axes) == 1:
        ax.plot(samples.points[:, 0], samples.values)
        ax.set(xlabel=AXIS_LABELS[0], ylabel=name)
        return
    triangulation, values = _triangulation(samples)
    reach = np.abs(values).max()
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {}
    filled = ax.tricontourf(triangulation, values, levels=16, **colours)
    if not signed:
        ax.tricontour(
            triangulation, values, filled.levels, colors="k", linewidths=0.3, linestyles="-"
        )
    ax.figure.colorbar(filled, ax=ax, label=name).formatter.set_powerlimits((-2, 4))
    label_plane(ax, samples.axes)
    ax.set_title(samples.where)


def _draw_surface(ax: Any, samples: Samples, name: str) -> None:
    style = {"cmap": "viridis", "linewidth": 0, "antialiased": False, "rasterized": True}
    ax.plot_trisurf(*_triangulation(samples), **style)
    first, second = (AXIS_LABELS[axis] for axis in samples.axes)
    ax.set(xlabel=first, ylabel=second, zlabel=name, title=samples.where)
    ax.locator_params(nbins=4)
    ax.set_box_aspect(None, zoom=0.88)
