"""Pictures of solutions and studies, drawn without a screen.

Each function takes a ``path`` that ends in .png, .pdf or .svg, or a Matplotlib axis ``ax``, or
both, and returns the Figure. In 3D they show a slice. Under MPI every rank must call them; rank
0 draws, and the others get None.
"""

from collections.abc import Mapping, Sequence

import firedrake as fd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fnlsolve.adaptivity.studies.by_degree import StudiesByDegree
from fnlsolve.adaptivity.studies.comparison import Comparison
from fnlsolve.adaptivity.studies.study import Study, study_of
from fnlsolve.backend.tape import off_tape
from fnlsolve.errors import ProblemError
from fnlsolve.io.pictures import meshes, solutions, studies
from fnlsolve.io.pictures.canvas import Target
from fnlsolve.io.writing import PathLike
from fnlsolve.solvers.results.solution import Solution, contact_of, exact_solution

__all__ = [
    "contours", "convergence", "convexity", "distribution", "error", "gradient_map", "histories",
    "mesh", "overview", "section", "surface",
]  # fmt: skip


@off_tape
def overview(
    solution: Solution, path: PathLike | None = None, *, ax: Target = None
) -> Figure | None:
    """Draw U as a surface beside its contours; in 3D, on the three middle slices.

    Args:
        solution: The solution to draw.
        path: A .png, .pdf or .svg file to write, if any.
        ax: One Matplotlib axis for each panel: one in 1D, a 3D one and a flat one in 2D, and three
            in 3D. By default a new figure is made.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: The file cannot be written, or ``ax`` does not suit.

    >>> figure = fnl.plots.overview(solution, "overview.png")
    """
    return solutions.overview(solution.u, path, ax, contact_of(solution))


@off_tape
def surface(
    solution: Solution, path: PathLike | None = None, *, ax: Target = None
) -> Figure | None:
    """Draw the graph of U. An axis must have been made with ``projection="3d"``.

    Args:
        solution: The solution to draw.
        path: A .png, .pdf or .svg file to write, if any.
        ax: A Matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: The file cannot be written, or ``ax`` does not suit.

    >>> figure = fnl.plots.surface(solution, "surface.pdf")
    """
    return solutions.surface(solution.u, path, ax)


@off_tape
def contours(
    solution: Solution,
    path: PathLike | None = None,
    *,
    ax: Target = None,
    normal: int = 2,
    at: float | None = None,
    paths: Sequence[ArrayLike] = (),
) -> Figure | None:
    """Draw the level sets of U; in 3D, on the slice x[normal] = at, by default the middle one.

    Args:
        solution: The solution to draw.
        path: A .png, .pdf or .svg file to write, if any.
        ax: A Matplotlib axis to draw on. By default a new figure is made.
        normal: In 3D, the number of the axis across the slice: 0, 1 or 2.
        at: In 3D, the slice's coordinate on that axis.
        paths: Results of ``Solution.path``, to draw over the level sets.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: ``normal`` is no axis, the slice misses the mesh, the file cannot be written,
            or ``ax`` does not suit.

    >>> figure = fnl.plots.contours(solution, "contours.svg")
    """
    return solutions.contours(solution.u, path, ax, contact_of(solution), normal, at, paths)


@off_tape
def distribution(
    density: fd.Function | Mapping[object, fd.Function],
    path: PathLike | None = None,
    *,
    ax: Target = None,
) -> Figure | None:
    """Draw a density, or those of a System. In 1D the spike of an atom at either end is cut off.

    Args:
        density: A result of ``Solution.distribution``, or one time of ``Evolution.distribution``.
        path: A .png, .pdf or .svg file to write, if any.
        ax: A Matplotlib axis to draw on; in 2D and 3D, one for each density. By default a new
            figure is made.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: It is no density, the file cannot be written, or ``ax`` does not suit.

    >>> reverting = fnl.Problem(M.trace() - p[0] - u, x[0], boundary=fnl.Neumann(0))
    >>> figure = fnl.plots.distribution(fnl.solve(reverting, mesh).distribution(), "density.png")
    """
    named = (
        {str(k): v for k, v in density.items()} if isinstance(density, Mapping) else {"": density}
    )
    if not named or not all(isinstance(each, fd.Function) for each in named.values()):
        raise ProblemError("plots.distribution draws the result of Solution.distribution().")
    return solutions.several(named, "density", path, ax, has_atoms=True)


@off_tape
def error(solution: Solution, path: PathLike | None = None, *, ax: Target = None) -> Figure | None:
    """Draw u − U, for a problem with an exact solution u.

    Args:
        solution: The solution to draw.
        path: A .png, .pdf or .svg file to write, if any.
        ax: A Matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: There is no exact solution, the file cannot be written, or ``ax`` does not
            suit.

    >>> figure = fnl.plots.error(solution, "error.png")
    """
    return solutions.error(solution.u, *exact_solution(solution), path, ax)


@off_tape
def convexity(
    solution: Solution, path: PathLike | None = None, *, ax: Target = None
) -> Figure | None:
    """Draw H₁₁ and det H, which in 2D are positive where H is positive definite.

    Args:
        solution: The solution to draw.
        path: A .png, .pdf or .svg file to write, if any.
        ax: Two Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: The file cannot be written, or ``ax`` does not suit.

    >>> figure = fnl.plots.convexity(solution, "convexity.png")
    """
    return solutions.convexity(solution.u, solution.hessian, path, ax)


@off_tape
def section(
    solution: Solution,
    path: PathLike | None = None,
    *,
    ax: Target = None,
    start: ArrayLike | None = None,
    end: ArrayLike | None = None,
    label: str | None = None,
) -> Figure | None:
    """Draw U along the line from start to end; by default, through the middle along x.

    Args:
        solution: The solution to draw.
        path: A .png, .pdf or .svg file to write, if any.
        ax: A Matplotlib axis to draw on. By default a new figure is made.
        start: The line's first point. By default, the middle of the bounding box's left side.
        end: The line's last point. By default, the middle of its right side.
        label: The curve's name in a legend, if any.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: The line misses the mesh, the file cannot be written, or ``ax`` does not suit.

    >>> figure = fnl.plots.section(solution, "section.png", start=(0.5, 0), end=(0.5, 1))
    """
    return solutions.section(solution.u, path, ax, start, end, label)


@off_tape
def mesh(
    source: Solution | fd.MeshGeometry, path: PathLike | None = None, *, ax: Target = None
) -> Figure | None:
    """Draw a mesh, or a solution's mesh; in 3D, where the middle plane z = constant cuts it.

    Args:
        source: A mesh, or a solution.
        path: A .png, .pdf or .svg file to write, if any.
        ax: A Matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: The file cannot be written, or ``ax`` does not suit.

    >>> figure = fnl.plots.mesh(solution, "mesh.png")
    """
    grid = source.mesh if isinstance(source, Solution) else source
    degree = grid.coordinates.ufl_element().degree()
    # Straight edges are drawn in one piece, and curved ones in several.
    return meshes.cells(grid, fd.SpatialCoordinate(grid), 2 * degree - 1, path, ax)


@off_tape
def gradient_map(
    solution: Solution, path: PathLike | None = None, *, ax: Target = None
) -> Figure | None:
    """Draw the image of the mesh under x ↦ ∇U(x).

    Args:
        solution: The solution to draw.
        path: A .png, .pdf or .svg file to write, if any.
        ax: A Matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: The file cannot be written, or ``ax`` does not suit.

    >>> figure = fnl.plots.gradient_map(solution, "map.png")
    """
    return meshes.cells(solution.mesh, solution.gradient, 2, path, ax)


@off_tape
def convergence(
    source: Study | StudiesByDegree | Solution, path: PathLike | None = None, *, ax: Target = None
) -> Figure | None:
    """Draw the errors of a study or of an adaptive solve against the unknowns N, with slopes.

    A slope is given as the order in h ∝ cells^(−1/d), fitted to the finer half of the levels.

    Args:
        source: The result of ``fnlsolve.convergence`` or of ``fnlsolve.adapt``.
        path: A .png, .pdf or .svg file to write, if any.
        ax: A Matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: There are no errors to draw, the file cannot be written, or ``ax`` does not
            suit.

    >>> figure = fnl.plots.convergence(fnl.convergence(problem, mesh, levels=2), "errors.png")
    """
    study = study_of(source.levels, source.mesh) if isinstance(source, Solution) else source
    return study.plot(path, ax=ax)


@off_tape
def histories(
    source: Comparison | Solution, path: PathLike | None = None, *, ax: Target = None
) -> Figure | None:
    """Draw the residual at each Newton step, of a solution or of each in a comparison.

    Args:
        source: A solution, or the result of ``fnlsolve.compare``.
        path: A .png, .pdf or .svg file to write, if any.
        ax: A Matplotlib axis to draw on. By default a new figure is made.

    Returns:
        The Figure, or None on ranks other than 0.

    Raises:
        ProblemError: The file cannot be written, or ``ax`` does not suit.

    >>> figure = fnl.plots.histories(fnl.compare(problem, mesh), "newton.png")
    """
    if isinstance(source, Comparison):
        return source.plot(path, ax=ax)
    if not isinstance(source, Solution):
        kind = type(source).__name__
        raise ProblemError(f"histories draws a Solution or a comparison, not a {kind}.")
    return studies.histories({source.method: source.history}, (), source.mesh.comm, path, ax)
