"""Raise the degree while that pays, and refine where it does not, until the error is small enough.

The error is measured as in ``estimate_error``: two steps between three solutions give its size and
its rate. Here the three have rising degrees on one mesh, which costs far less than finer meshes.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

import firedrake as fd
import numpy as np

from fnlsolve.accuracy.finer import error_on_finer_cells, may_hide_errors, suspects
from fnlsolve.accuracy.gaps import Gap
from fnlsolve.accuracy.marking import Zoom, marks_for, refined, zoom_for
from fnlsolve.accuracy.request import Request, error_of_polygon
from fnlsolve.accuracy.runs import Result, Run, Runner
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.meshes.refinement import is_refinable, refine_uniformly
from fnlsolve.parallel import largest, total
from fnlsolve.progress import report, silenced
from fnlsolve.results.failure import AgainstTime, ConvergenceError
from fnlsolve.solving.estimation import FEW_CELLS
from fnlsolve.solving.memory import available_to, needed_bytes
from fnlsolve.solving.settings import Settings

# The degrees that are tried, by dimension. Each costs a compilation.
DEGREES = {1: (2, 4, 6, 8), 2: (2, 4, 6, 8), 3: (2, 3, 4, 6)}
# A higher degree pays if the last one left less than this share of the error.
PAYS = 0.1
# If it left more than this, u is not smooth there.
ROUGH = 0.2
# The estimate of the rest of the series is multiplied by this.
SAFETY = 1.5
# Time steps may cause this share of the error that a level aims at.
IN_TIME = 0.3
# The search ends if this many levels together fail to halve the error.
PATIENCE = 4
# Rounding errors in U are about this share of its size. Far above it they are not the cause.
ROUNDING, FAR_ABOVE = 1e-13, 1e4
# A solve may take this share of the memory, as two others are kept beside it.
OF_MEMORY = 0.3


@dataclass(frozen=True, eq=False)
class Measured(Generic[Result]):
    """The run to return, its estimated error, and the gap that steers the refinement."""

    run: Run[Result]
    error: float
    gap: Gap
    rate: float
    # Whether most of the error showed only on finer cells, and whether that was looked into.
    is_hidden: bool = False
    is_confirmed: bool = False


class Pursuit(Generic[Result]):
    def __init__(
        self,
        request: Request,
        settings: Settings,
        runner: Runner[Result],
        on_level: Callable[[Run[Result], float], object],
    ) -> None:
        self._request, self._settings, self._runner = request, settings, runner
        self._on_level, self._goal = on_level, request.accuracy
        self._latest: Run[Result] | None = None
        self._runs: dict[int, Run[Result]] = {}
        self._in_time: float | None = None
        self._raised: list[warnings.WarningMessage] = []

    def best_from(self, mesh: fd.MeshGeometry) -> Run[Result]:
        """The most accurate run. The user is told if it is not accurate enough, and why."""
        degrees, kept = self._first_degrees(mesh)
        now, degrees, kept = self._first(mesh, degrees, kept)
        floor, reason = self._floor(now)
        self._goal = max(self._goal, floor / 3)
        history, zoom, stop = [now.error], None, None
        best = now
        while now.error > self._goal and stop is None:
            was_hidden = now.is_hidden
            mesh, higher = now.gap.spaces.mesh, self._higher(now, degrees)
            if higher:
                degrees = higher
            else:
                mesh, zoom, stop = self._next_mesh(now, degrees, kept, zoom)
            if stop is None:
                try:
                    now = self._level(mesh, degrees, kept, now)
                except ConvergenceError as error:
                    stop = f"the next level was not solved. {error}"
                # Rough solutions scatter, and the finer of two similar levels is the safer.
                best = (
                    now
                    if now.error < 2 * best.error or now.is_hidden or not best.is_confirmed
                    else best
                )
                # A hidden error that comes to light is no failure of the refinement.
                history = (
                    [*history, now.error] if now.is_hidden == was_hidden else [np.inf, now.error]
                )
            if now.error > self._goal:
                stop = stop or self._hopeless(now, history)
        if stop and best is now and not best.is_confirmed:
            with suppress(ConvergenceError):
                best = self._confirmed(best)
        for warning in {str(each.message): each for each in self._raised}.values():
            warn(warning.message)
        if stop or reason:
            warn(
                AccuracyWarning(
                    f"The accuracy reached is about {max(best.error, floor):.1e}, not "
                    f"{self._request.accuracy:g}: {(stop or reason).rstrip('.')}."
                )
            )
        return best.run

    def _first_degrees(self, mesh: fd.MeshGeometry) -> tuple[tuple[int, ...], int]:
        """Three degrees, and the one whose solution is returned."""
        degree, ladder = self._request.degree, DEGREES[mesh.geometric_dimension][:3]
        if degree is None and self._excess(mesh, ladder, ladder[-1]) is None:
            return ladder, ladder[-1]
        degree = degree or 2
        degrees = tuple(range(degree, degree + 3) if degree < 4 else range(degree - 2, degree + 1))
        if excess := self._excess(mesh, degrees, degree):
            raise ProblemError(f"The first mesh is too fine: {excess}. Start from a coarser one.")
        return degrees, degree

    def _first(
        self, mesh: fd.MeshGeometry, degrees: tuple[int, ...], kept: int
    ) -> tuple[Measured[Result], tuple[int, ...], int]:
        """A very coarse mesh may hold no solution, and a high degree may find none."""
        for retry in itertools.count():
            try:
                return self._level(mesh, degrees, kept, None), degrees, kept
            except ConvergenceError as error:
                finer = refine_uniformly(mesh) if is_refinable(mesh) else mesh
                if retry and self._request.degree is None:
                    degrees, kept = (2, 3, 4), 2
                if (
                    finer is mesh
                    or total(mesh.comm, mesh.cell_set.size) > FEW_CELLS
                    or isinstance(error, AgainstTime)
                    or self._excess(finer, degrees, kept)
                ):
                    raise
                mesh, self._latest = finer, None
        raise AssertionError

    def _level(
        self,
        mesh: fd.MeshGeometry,
        degrees: tuple[int, ...],
        kept: int,
        last: Measured[Result] | None,
    ) -> Measured[Result]:
        if last is not None:
            aim = IN_TIME * max(self._goal, last.error / 30) * last.gap.sizes.min()
            # Steps that are too long also look like an error in space, which no refinement cures.
            self._in_time = min(aim, self._in_time / 2 if self._in_time else aim)
        known = (
            self._runs
            if last and mesh is last.gap.spaces.mesh and len(last.run.samples) == 1
            else {}
        )
        self._runs = {k: known.get(k) or self._run(mesh, k, degrees) for k in degrees}
        first, second, third = self._runs.values()
        gap = Gap(second, third, self._request.points)
        rate, rest = gap.rate_after(first)
        if kept == degrees[0]:
            gap, later = Gap(first, second, self._request.points), gap.size
            error = gap.size + (1 + SAFETY * rest) * later
        else:
            # The last step is the error of the second run, so it bounds that of the third.
            error = gap.size * max(1, SAFETY * rest)
        run = self._runs[degrees[0] if kept == degrees[0] else degrees[-1]]
        now = Measured(run, error, gap, rate)
        if error <= self._goal or (last is not None and (last.is_hidden or error > 2 * last.error)):
            now = self._confirmed(now)
        spaces, error = run.found.inspection.spaces, now.error
        report(
            mesh.comm,
            f"Degree {spaces.degree}, {spaces.dofs:,} unknowns: error about {error:.1e}",
            level_progress=min(math.log(min(error, 1) or self._goal) / math.log(self._goal), 1),
        )
        self._on_level(run, error)
        return now

    def _confirmed(self, now: Measured[Result]) -> Measured[Result]:
        mesh, degrees, latest = now.gap.spaces.mesh, tuple(self._runs), self._latest
        if not is_refinable(mesh) or not may_hide_errors(now.gap, now.rate < PAYS):
            return replace(now, is_confirmed=True)
        degree = degrees[1] if now.run is not self._runs[degrees[0]] else degrees[0]
        again = partial(self._run, degree=degree, degrees=degrees)
        error = error_on_finer_cells(
            now.run, self._runs[degree], again, self._request.points, now.gap.sizes
        )
        self._latest = latest
        return replace(
            now, error=max(error, now.error), is_hidden=error > 2 * now.error, is_confirmed=True
        )

    def _run(self, mesh: fd.MeshGeometry, degree: int, degrees: tuple[int, ...]) -> Run[Result]:
        # Each better run takes shorter steps too, so that the gaps show the error in time.
        in_time = self._in_time and self._in_time * 3.0 ** (1 - degrees.index(degree))
        with silenced(), warnings.catch_warnings(record=True) as self._raised:
            warnings.simplefilter("always", UserWarning)
            settings = replace(self._settings, degree=degree)
            self._latest = self._runner(mesh, settings, self._latest, in_time)
        return self._latest

    def _higher(self, now: Measured[Result], degrees: tuple[int, ...]) -> tuple[int, ...] | None:
        mesh = now.gap.spaces.mesh
        ladder = DEGREES[mesh.geometric_dimension]
        if self._request.degree is not None or degrees != ladder[:3]:
            return None
        pays = now.rate < PAYS and now.run is now.gap.high and not now.is_hidden
        return ladder[1:] if pays and not self._excess(mesh, ladder[1:], ladder[-1]) else None

    def _next_mesh(
        self, now: Measured[Result], degrees: tuple[int, ...], kept: int, zoom: Zoom | None
    ) -> tuple[fd.MeshGeometry, Zoom | None, str | None]:
        gap, mesh = now.gap, now.gap.spaces.mesh
        if not is_refinable(mesh):
            return mesh, None, "this mesh has discontinuous coordinates, and cannot be refined"
        marks, blame = marks_for(gap, self._goal * (1 if now.is_hidden else gap.size / now.error))
        if now.is_hidden:
            suspect, blame = suspects(gap.high)
            marks = suspect | (marks & (gap.size > self._goal))
        if not total(mesh.comm, marks):
            return mesh, None, f"the cells near {gap.where} are as small as rounding allows"
        zoom = (
            zoom_for(gap, blame, now.error / self._goal, zoom)
            if now.rate > ROUGH or now.is_hidden
            else None
        )
        for share in 0, 0.1, 0.4, 0.9:
            fewer = marks & (blame >= share * largest(mesh.comm, blame))
            finer = refined(mesh, fewer | marks * (not total(mesh.comm, fewer)), zoom)
            if not (excess := self._excess(finer, degrees, kept)):
                return finer, zoom, None
            zoom = None
        return mesh, None, excess

    def _excess(self, mesh: fd.MeshGeometry, degrees: tuple[int, ...], kept: int) -> str | None:
        limit, top = self._request.max_dofs, degrees[-1]
        kept = kept if kept == degrees[0] else top
        if limit and (dofs := fd.FunctionSpace(mesh, "CG", kept).dim()) > limit:
            return f"{dofs:,} unknowns would be more than max_dofs={limit:,}"
        dofs, d = fd.FunctionSpace(mesh, "CG", top).dim(), mesh.geometric_dimension
        if needed_bytes(dofs, d, top, self._settings.preset) > OF_MEMORY * available_to(mesh.comm):
            return f"a solve with {dofs:,} unknowns of degree {top} might not fit in memory"
        return None

    def _floor(self, now: Measured[Result]) -> tuple[float, str]:
        """An error that no refinement removes, if it is above the request, and its cause."""
        inspection, size = now.gap.high.found.inspection, now.gap.sizes[-1]
        floors = {
            "the boundary is a polygon. If it stands for a curve, start from a finer or a curved "
            "mesh": error_of_polygon(inspection) / size,
            "rounding errors are about that large": 3 * self._rounding(now),
        }
        reason, floor = max(floors.items(), key=lambda item: item[1])
        if floor > self._request.accuracy:
            return floor, reason
        if len(inspection.candidate.jumps.places) and self._request.points is None:
            return 0.0, "it holds only away from the jumps in the boundary data. Use at= for points"
        return 0.0, ""

    def _rounding(self, now: Measured[Result]) -> float:
        return ROUNDING * largest(now.gap.comm, abs(now.run.found.state.u)) / now.gap.sizes[-1]

    def _hopeless(self, now: Measured[Result], history: list[float]) -> str | None:
        if now.error < FAR_ABOVE * self._rounding(now) and now.error > min(history[:-1]):
            return "rounding errors grow as fast as the others fall"
        if len(history) > PATIENCE and min(history[-PATIENCE:]) > min(history[:-PATIENCE]) / 2:
            return f"the error has stopped falling near {now.gap.where}, as it does at a jump"
        return None
