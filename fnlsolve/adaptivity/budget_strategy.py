"""The strategy of ``adapt(max_dofs=)``: spend a budget of unknowns at a fixed degree.

The error indicators are those of Zienkiewicz and Zhu, the distance of ∇U from the recovered
gradient. Cells are marked by Dörfler's bulk criterion, but singular points are served first.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fnlsolve.adaptivity.degrees import count_dofs
from fnlsolve.adaptivity.loop import Reason, Stop, held_warnings
from fnlsolve.adaptivity.studies.study import level_of, study_of, write_tables
from fnlsolve.backend.parallel import total
from fnlsolve.backend.progress import report
from fnlsolve.checks.indicators import under_masses
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import warn
from fnlsolve.mesh.measures.gradient_recovery import Indicators
from fnlsolve.mesh.refinement import refine_locally
from fnlsolve.records import Level
from fnlsolve.solvers.choice import ChoosingSolver
from fnlsolve.solvers.finishing import issue_warnings, solution_of
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.settings import Settings

# The budget counts as spent when the mesh has this share of the unknowns allowed.
FULL = 0.9
# A singular point needs many levels, and would not get them if the rest of the mesh grew too. So
# it alone is refined, while it stands out, until this share of the new unknowns is spent.
FOR_PEAKS = 0.75
# At most this many refinements, each of fewer cells, are tried in order to fit the budget.
ATTEMPTS = 4
# After a refinement that was too large, the next aims at this share of the unknowns that are left.
OF_REMAINING = 0.85


class BudgetLevel(NamedTuple):
    """The solution on one mesh, as the solver and as the user see it, and its error indicators."""

    verified: VerifiedSolution
    solution: Solution
    indicators: Indicators


class BudgetStrategy:
    """An ``AdaptiveStrategy`` that refines until the unknowns are spent or a tolerance is met.

    Args:
        problem: The equation.
        settings: The options of every solve.
        max_dofs: The most unknowns that U may have.
        tolerance: The loop ends early if the estimate falls to this.
        folder: Where the table of levels is written after each level, or None.
    """

    survives_failure = False
    _last: VerifiedSolution

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        max_dofs: int,
        tolerance: float,
        folder: Path | None,
    ) -> None:
        self._problem, self._settings, self._folder = problem, settings, folder
        self._max_dofs, self._tolerance = max_dofs, tolerance
        self._levels: list[Level] = []
        self._warnings: list[warnings.WarningMessage] = []

    def first_level(self, mesh: fd.MeshGeometry) -> BudgetLevel:
        """Solve from the user's initial guess, and estimate the error."""
        return self.estimate(self.solve(mesh, None), None)

    def solve(self, mesh: fd.MeshGeometry, previous: BudgetLevel | None) -> VerifiedSolution:
        """Solve on the mesh, starting from the previous level's solution."""
        guess = self._settings.initial_guess if previous is None else previous.solution
        with held_warnings() as self._warnings:
            solver = ChoosingSolver(self._problem, mesh, self._settings)
            self._last = solver.solve(self._problem, guess)
        return self._last

    def estimate(self, solved: VerifiedSolution, previous: BudgetLevel | None) -> BudgetLevel:
        """Estimate the error by gradient recovery, and add the level to the table and the log."""
        solution = solution_of(solved, self._settings)
        indicators = Indicators(solution.u)
        self._levels.append(level_of(solution, indicators.estimate))
        write_tables(study_of(self._levels, solution.mesh).write, self._folder, "levels")
        report(
            solution.mesh.comm,
            f"Level {len(self._levels)}: {solution.dofs:,} unknowns, "
            f"estimate {indicators.estimate:.3e}",
            level_progress=solution.dofs / self._max_dofs,
        )
        return BudgetLevel(solved, solution, indicators)

    def reason_to_stop(self, level: BudgetLevel) -> Stop | None:
        """Stop if the estimate meets the tolerance, or if the budget is all but spent."""
        if level.indicators.estimate <= self._tolerance:
            return Stop(Reason.ACCURATE)
        if level.solution.dofs >= FULL * self._max_dofs:
            return Stop(Reason.MAX_DOFS)
        return None

    def mark(self, level: BudgetLevel) -> np.ndarray:
        """Mark only singular points and point masses at first, and later the bulk of the error."""
        indicators, first_dofs = level.indicators, self._levels[0].dofs
        masses = under_masses(level.verified.inspection)
        peaks = indicators.peaks()
        is_early = level.solution.dofs - first_dofs < FOR_PEAKS * (self._max_dofs - first_dofs)
        if not is_early:
            return peaks | indicators.bulk()
        # The indicators do not see the error of a spread mass, so it gets every other level.
        if len(self._levels) % 2 == 1 and total(indicators.comm, masses):
            return masses
        if total(indicators.comm, peaks):
            return peaks
        return peaks | indicators.bulk() | masses

    def refine(self, level: BudgetLevel, marks: np.ndarray) -> fd.MeshGeometry | Stop:
        """Refine the marked cells, or fewer cells if the new mesh would exceed the budget."""
        mesh, degree = level.solution.mesh, self._settings.degree
        effort, before = 1.0, count_dofs(mesh, degree)
        for _ in range(ATTEMPTS):
            if not total(mesh.comm, marks):
                # The indicators leave out the cells that are as small as rounding allows.
                return Stop(Reason.ROUNDING)
            finer = refine_locally(mesh, marks)
            after = count_dofs(finer, degree)
            if after <= self._max_dofs:
                return finer
            effort *= OF_REMAINING * (self._max_dofs - before) / (after - before)
            marks = level.indicators.bulk(effort)
        return Stop(Reason.MAX_DOFS)

    def finish(self) -> Solution:
        """After the loop, issue the last level's warnings and return its Solution."""
        for warning in self._warnings:
            warn(warning.message)
        issue_warnings(self._last, self._settings)
        return solution_of(self._last, self._settings, tuple(self._levels))
