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

from fnlsolve.adaptivity.degrees import Ladder
from fnlsolve.adaptivity.finer import error_on_finer_cells, may_hide_errors, suspects
from fnlsolve.adaptivity.gaps import Gap
from fnlsolve.adaptivity.limits import excess, floor_of, may_be_rounding, stall
from fnlsolve.adaptivity.marking import Zoom, marks_for, refined, zoom_for, zoomed
from fnlsolve.adaptivity.request import Request
from fnlsolve.adaptivity.runs import Result, Run, Runner
from fnlsolve.backend.parallel import largest, total
from fnlsolve.backend.progress import report, silenced
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.mesh.refinement import is_refinable, refine_uniformly
from fnlsolve.solvers.estimation import FEW_CELLS
from fnlsolve.solvers.results.failure import AgainstTime, ConvergenceError
from fnlsolve.solvers.settings import Settings

# A higher degree pays if two more left less than this share of the error.
PAYS = 0.1
# If they left more than this, u is not smooth there.
ROUGH = 0.2
# The estimate of the rest of the series is multiplied by this.
SAFETY = 1.5
# Time steps may cause this share of the error that a level aims at.
IN_TIME = 0.3


@dataclass(frozen=True, eq=False)
class Measured(Generic[Result]):
    """The runs by degree, the error of the one to return, and the gap that steers refinement."""

    runs: dict[int, Run[Result]]
    ladder: Ladder
    error: float
    gap: Gap
    rate: float
    # Whether most of the error showed only on finer cells, and whether that was looked into.
    is_hidden: bool = False
    is_confirmed: bool = False

    @property
    def left(self) -> float:
        """The share of the error that two more degrees leave."""
        return self.rate ** (2 / (self.ladder.degrees[1] - self.ladder.degrees[0]))

    @property
    def run(self) -> Run[Result]:
        return self.runs[self.ladder.kept]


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
        self._excess = partial(excess, request=request, settings=settings)
        self._latest: Run[Result] | None = None
        self._in_time: float | None = None
        self._raised: list[warnings.WarningMessage] = []

    def best_from(self, mesh: fd.MeshGeometry) -> Run[Result]:
        """The most accurate run. The user is told if it is not accurate enough, and why."""
        best = now = self._first(mesh)
        floor, reason = floor_of(now.gap, self._request)
        self._goal = max(self._goal, floor / 3)
        errors, zoom, stop = [now.error], None, None
        while now.error > self._goal and stop is None:
            last, mesh, higher = now, now.gap.spaces.mesh, self._higher(now)
            limit = None
            if not higher:
                mesh, zoom, limit = self._next_mesh(now, zoom)
                if mesh is now.gap.spaces.mesh:
                    stop = limit
                    break
            try:
                now = self._level(mesh, higher or now.ladder, now)
            except ConvergenceError as error:
                stop = f"the next level was not solved. {error}"
                break
            # Rough solutions scatter, and the finer of two similar levels is the safer.
            is_safer = not best.is_confirmed and not may_be_rounding(now.gap, now.error)
            if now.error < 2 * best.error or now.is_hidden or is_safer:
                best = now
            # A hidden error that comes to light is no failure of the refinement.
            errors = [*(errors if now.is_hidden == last.is_hidden else [np.inf]), now.error]
            stop = stall(now.gap, errors, limit) if now.error > self._goal else None
        if stop and not best.is_confirmed:
            with suppress(ConvergenceError):
                best = self._confirmed(best)
        for warning in {str(each.message): each for each in self._raised}.values():
            warn(warning.message)
        if stop or reason:
            reached, asked = max(best.error, floor), self._request.accuracy
            instead = f", not {asked:g}:" if reached > asked else ", but"
            cause = (stop or reason).rstrip(".")
            warn(AccuracyWarning(f"The accuracy reached is about {reached:.1e}{instead} {cause}."))
        return best.run

    def _first(self, mesh: fd.MeshGeometry) -> Measured[Result]:
        """A very coarse mesh may hold no solution, and a high degree may find none."""
        degree, ladder = self._request.degree, Ladder.first(mesh.geometric_dimension)
        if degree or self._excess(mesh, ladder):
            ladder = Ladder.around(degree or 2)
            if reason := self._excess(mesh, ladder):
                raise ProblemError(
                    f"The first mesh is too fine: {reason}. Start from a coarser one."
                )
        for retry in itertools.count():
            try:
                return self._level(mesh, ladder, None)
            except ConvergenceError as error:
                finer = refine_uniformly(mesh) if is_refinable(mesh) else mesh
                if retry and not degree:
                    ladder = Ladder.around(2)
                if (
                    finer is mesh
                    or total(mesh.comm, mesh.cell_set.size) > FEW_CELLS
                    or isinstance(error, AgainstTime)
                    or self._excess(finer, ladder)
                ):
                    raise
                mesh, self._latest = finer, None
        raise AssertionError

    def _level(
        self, mesh: fd.MeshGeometry, ladder: Ladder, last: Measured[Result] | None
    ) -> Measured[Result]:
        if last is not None:
            aim = IN_TIME * max(self._goal, last.error / 30) * last.gap.sizes.min()
            # Steps that are too long also look like an error in space, which no refinement cures.
            self._in_time = min(aim, self._in_time / 2 if self._in_time else aim)
        is_same = last and mesh is last.gap.spaces.mesh and len(last.run.samples) == 1
        known = last.runs if last and is_same else {}
        runs = {k: known.get(k) or self._run(mesh, k, ladder) for k in ladder.degrees}
        first, second, third = runs.values()
        gap = Gap(second, third, self._request.points)
        rate, rest = gap.rate_after(first)
        if ladder.keeps_lowest:
            gap, later = Gap(first, second, self._request.points), gap.size
            error = gap.size + (1 + SAFETY * rest) * later
        else:
            # The last step is the error of the second run, so it bounds that of the third.
            error = gap.size * max(1, SAFETY * rest)
        now = Measured(runs, ladder, error, gap, rate)
        if error <= self._goal or (last is not None and (last.is_hidden or error > 2 * last.error)):
            now = self._confirmed(now)
        spaces, error = now.run.found.inspection.spaces, now.error
        report(
            mesh.comm,
            f"Degree {spaces.degree}, {spaces.dofs:,} unknowns: error about {error:.1e}",
            level_progress=min(math.log(min(error, 1) or self._goal) / math.log(self._goal), 1),
        )
        self._on_level(now.run, error)
        return now

    def _confirmed(self, now: Measured[Result]) -> Measured[Result]:
        mesh, ladder, latest = now.gap.spaces.mesh, now.ladder, self._latest
        if not is_refinable(mesh) or not may_hide_errors(now.gap, now.left < ROUGH):
            return replace(now, is_confirmed=True)
        degree = ladder.degrees[0 if ladder.keeps_lowest else 1]
        again = partial(self._run, degree=degree, ladder=ladder)
        error = error_on_finer_cells(
            now.run, now.runs[degree], again, self._request.points, now.gap.sizes
        )
        self._latest = latest
        # Finer cells always add rounding errors.
        is_hidden = error > 2 * now.error and not may_be_rounding(now.gap, error)
        return replace(now, error=max(error, now.error), is_hidden=is_hidden, is_confirmed=True)

    def _run(self, mesh: fd.MeshGeometry, degree: int, ladder: Ladder) -> Run[Result]:
        # Each better run takes shorter steps too, so that the gaps show the error in time.
        in_time = self._in_time and self._in_time * 3.0 ** (1 - ladder.degrees.index(degree))
        with silenced(), warnings.catch_warnings(record=True) as self._raised:
            warnings.simplefilter("always", UserWarning)
            settings = replace(self._settings, degree=degree)
            self._latest = self._runner(mesh, settings, self._latest, in_time)
        return self._latest

    def _higher(self, now: Measured[Result]) -> Ladder | None:
        mesh = now.gap.spaces.mesh
        higher = None if self._request.degree else now.ladder.higher(mesh.geometric_dimension)
        pays = now.left < PAYS and not now.is_hidden
        return higher if higher and pays and not self._excess(mesh, higher) else None

    def _next_mesh(
        self, now: Measured[Result], zoom: Zoom | None
    ) -> tuple[fd.MeshGeometry, Zoom | None, str | None]:
        """With the limit that held the refinement back. If it allows none, the mesh is the same."""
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
            zoom_for(gap, blame, now.error / self._goal, zoom, now.ladder.exponent(now.rate))
            if now.left > ROUGH or now.is_hidden
            else None
        )
        excess, reason = partial(self._excess, ladder=now.ladder), None
        for share in 0, 0.1, 0.4, 0.9:
            fewer = marks & (blame >= share * largest(mesh.comm, blame))
            finer = refined(mesh, fewer | marks * (not total(mesh.comm, fewer)))
            if not (too_fine := excess(finer)):
                return (*zoomed(finer, zoom, excess), reason) if zoom else (finer, None, reason)
            reason = too_fine
        return mesh, None, reason
