"""``Evolution``: the result of ``evolve``, with its pictures and files."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, TypeAlias

import firedrake as fd
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from fnlsolve.backend.parallel import extent, largest
from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import not_taped, off_tape
from fnlsolve.equations.time_steps import BDF_SHIFT, PAST
from fnlsolve.errors import AccuracyWarning, ProblemError, brief, warn
from fnlsolve.io import export
from fnlsolve.io.writing import PathLike
from fnlsolve.mesh.points import as_points, values_at
from fnlsolve.records import INITIAL_DATA
from fnlsolve.solvers.results.sampling import interpolated, neighbours
from fnlsolve.solvers.results.solution import Solution, at_one_point, contact_of, fields_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Interpolation warns if U is further than this share of its range from linear in time.
FAR_FROM_LINEAR = 0.03
# That of u_t warns if u_t at a kept time is further than this share from the chord's slope.
UNSTEADY = 0.25
# From the user's initial density, makes that of each unknown at each kept time.
Densities: TypeAlias = Callable[[object], list[list[fd.Function]]]


@dataclass(frozen=True, eq=False, repr=False)
class Evolution:
    """Solutions at the times that were asked for, in the order in which they were reached.

    Attributes:
        times: Those times.
        solutions: A Solution for each.
        final: The Solution at the end of the span.
        steps: How many time steps led there.
    """

    times: list[float]
    solutions: list[Solution]
    final: Solution
    steps: int
    _densities: Densities | None = None

    @not_taped
    def at(self, points: ArrayLike, time: float, of: sp.Symbol | str = "u") -> float | np.ndarray:
        """Return U, or another result, at some points and at any time within the kept ones.

        Between kept times it is interpolated. If they are too far apart for that, there is an
        ``AccuracyWarning``.

        Args:
            points: One point, or a sequence of them.
            time: The time.
            of: What ``Solution.at`` takes, or ``"u_t"``.

        Returns:
            The values, in the shape that ``Solution.at`` gives.

        Raises:
            ProblemError: The time is not within the kept ones, or ``Solution.at`` refuses.
        """
        if not isinstance(time, Real) or not math.isfinite(time):
            raise ProblemError(f"time must be one finite number, not {brief(repr(time))}.")
        array, single = as_points(points, self.final.mesh.geometric_dimension)
        times = sorted(self._by_time)

        def read(number: int) -> np.ndarray:
            if str(of) == "u_t":
                return values_at(self._rate(times[number]), array, "The solution")
            return np.asarray(self._by_time[times[number]].at(array, of))

        values = interpolated(times, float(time), read)
        first, *others = neighbours(times, float(time))
        is_rate = str(of) == "u_t"
        if others or (is_rate and _is_initial(self._by_time[times[first]])):
            after = int(np.clip(np.searchsorted(times, time), 1, len(times) - 1))
            self._warn_if_far_apart(times[after - 1], times[after], is_rate)
        return at_one_point(values) if single else values

    @not_taped
    @with_progress
    def distribution(self, initial: object) -> list[fd.Function]:
        """Return the density of the optimally controlled process at each of the kept ``times``.

        The process runs the opposite way in time: from the end of the span to its start. It is
        found by repeating the run with the monotone scheme. The density is never negative, and
        keeps the mass of ``initial``. If some is absorbed, a warning says how much.

        Args:
            initial: The density at the end of the span: a ``Point``, or what ``evolve`` takes as
                initial data.

        Raises:
            ProblemError: The density is negative, or the monotone scheme refuses the problem.
        """
        return [density for (density,) in require_whole(self._densities)(initial)]

    @off_tape
    def plot(self, path: PathLike | None = None) -> "Figure | None":
        """Draw snapshots to a PNG, PDF or SVG file, or an animation of them to a GIF file.

        Args:
            path: The file to write, or None to write none.

        Returns:
            The figure on rank 0. None on the other ranks, and for an animation.

        Raises:
            ProblemError: The name has another ending, or the file cannot be written.
        """
        from fnlsolve.io.pictures import evolutions  # Matplotlib takes long to import.

        frames = [evolutions.Frame(s.time, s.u, contact_of(s)) for s in self._frames()]
        return evolutions.draw(frames, path)

    @off_tape
    def write_vtk(self, path: PathLike) -> None:
        """Write a ParaView .pvd time series, with what ``Solution.write_vtk`` writes."""
        frames = sorted(self._frames(), key=lambda solution: solution.time or 0.0)
        export.write_vtk(((s.time, fields_of(s)) for s in frames), path, self.final.mesh.comm)

    @cached_property
    def _by_time(self) -> dict[float, Solution]:
        return {float(each.time or 0): each for each in [*self.solutions, self.final]}

    def _rate(self, time: float) -> fd.Function:
        """u_t at a kept time, from the step that ended there. At the start, from a spline in t."""
        solution, rate = self._by_time[time], fd.Function(self.final.u.function_space())
        assert solution.problem is not None
        if not _is_initial(solution):
            step = solution.problem.parameters
            rate.dat.data_wo[:] = step[BDF_SHIFT] * (
                solution.u.dat.data_ro - step[PAST].dat.data_ro
            )
            return rate
        near = sorted(sorted(self._by_time, key=lambda other: abs(other - time))[:4])
        values = [self._by_time[each].u.dat.data_ro for each in near]
        rate.dat.data_wo[:] = CubicSpline(near, values)(time, 1)
        return rate

    def _warn_if_far_apart(self, one: float, other: float, is_rate: bool) -> None:
        """Warn if U is far from linear between two neighbouring times, or for a rate if u_t jumps.

        The measure is how far u_t at either time is from the slope of the chord between them.
        """
        comm, ends = self.final.mesh.comm, [self._by_time[time] for time in (one, other)]
        first, second = (each.u.dat.data_ro for each in ends)
        # At the start u_t is itself only a difference, so it shows nothing.
        times = [t for t, each in zip((one, other), ends, strict=True) if not _is_initial(each)]
        changes = (self._rate(time).dat.data_ro * (other - one) for time in times)
        misses = [largest(comm, np.abs(change - (second - first))) for change in changes]
        scale = extent(comm, np.append(first, second))
        if is_rate:
            is_far = max(misses) > UNSTEADY * largest(comm, np.abs(second - first)) + 1e-6 * scale
        else:
            # A parabola with such a slope at one end lies a quarter of the miss from its chord.
            is_far = min(misses) / 4 > FAR_FROM_LINEAR * scale
        if is_far and scale:
            warn(
                AccuracyWarning(
                    f"The kept times {one:g} and {other:g} are too far apart to interpolate "
                    "between them. Give evolve more times=."
                )
            )

    def _frames(self) -> list[Solution]:
        return self.solutions or [self.final]

    def __repr__(self) -> str:
        return f"{self.steps} time steps, {len(self.times)} times kept. The last:\n{self.final}"


def require_whole(densities: Densities | None) -> Densities:
    """Return the argument. It is None, and that is an error, for a part of an evolution."""
    if densities is None:
        raise ProblemError(
            "A distribution needs the whole evolution: every unknown, and the end of the span."
        )
    return densities


def _is_initial(solution: Solution) -> bool:
    """Whether it holds the initial data, which no step has led to."""
    return solution.history[0].stage == INITIAL_DATA
