"""Solve a time-dependent Problem over a span of time."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.tape import not_taped
from fnlsolve.data.fields import snapshot
from fnlsolve.errors import ProblemError, brief, require_count
from fnlsolve.evolving.controlled_steps import to_tolerance
from fnlsolve.evolving.equal_steps import in_equal_steps
from fnlsolve.evolving.legs import Reached
from fnlsolve.evolving.stepper import Stepper
from fnlsolve.evolving.watch import Watch
from fnlsolve.expressions.aliases import Density
from fnlsolve.language.problem import Problem
from fnlsolve.language.time_steps import PAST, require_evolving
from fnlsolve.progress import report, silenced
from fnlsolve.results.evolution import Evolution
from fnlsolve.results.failure import AgainstTime, ConvergenceError
from fnlsolve.results.solution import Solution
from fnlsolve.results.study import prepare_output
from fnlsolve.scheme.state import State
from fnlsolve.solving.delivery import solution_of, warn_of_doubts
from fnlsolve.solving.derivatives import scalar_parameter
from fnlsolve.solving.estimation import Again
from fnlsolve.solving.search import Found, frozen_problem
from fnlsolve.solving.settings import InitialGuess, Option, Settings, require_problem
from fnlsolve.verification.branch import REVERSE
from fnlsolve.verification.inspection import Candidate
from fnlsolve.writing import PathLike

# A run on a finer mesh that only checks for a large error needs no more than this.
CHECKING_TOLERANCE = 2e-3
# Below this, rounding errors would decide.
LEAST_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class _Plan:
    problem: Problem
    span: tuple[float, float]
    initial: Density
    times: list[float]
    steps: int | None
    tolerance: float
    _derivatives: dict[tuple[sp.Symbol, float], State] = field(default_factory=dict, init=False)

    def march(self, mesh: fd.MeshGeometry, settings: Settings) -> Iterator[Reached]:
        return self._march(Stepper(self.problem, mesh, settings, self.span, self.initial))

    def derivative(
        self, time: float, mesh: fd.MeshGeometry, settings: Settings, key: sp.Symbol | str
    ) -> State:
        """One more run gives it at all the kept times."""
        symbol = scalar_parameter(self.problem, key)
        if (symbol, time) not in self._derivatives:
            stepper = Stepper(self.problem, mesh, settings, self.span, self.initial, symbol)
            assert stepper.tangents is not None
            # A run that failed fails again, after the times that it reached.
            with silenced(), contextlib.suppress(ConvergenceError):
                for reached in self._march(stepper):
                    if reached.time in (time, *self.times):
                        self._derivatives[symbol, reached.time] = stepper.tangents.of[
                            reached.found.state
                        ]
        return self._derivatives[symbol, time]

    def _march(self, stepper: Stepper) -> Iterator[Reached]:
        yield Reached(self.span[0], stepper.first, False)
        if self.steps is None:
            yield from to_tolerance(stepper, self.times, self.tolerance)
        else:
            yield from in_equal_steps(stepper, self.times, self.steps)

    def again(self, time: float, first: Candidate, finer_in_time: bool) -> Again:
        """Evolves to this time on a finer mesh: for ``first``, and then for what that gave."""

        def run(candidate: Candidate, mesh: fd.MeshGeometry, settings: Settings) -> Found:
            factor = (2 if candidate is first else 4) if finer_in_time else 1
            steps = self.steps and self.steps * factor
            for reached in replace(self, steps=steps, tolerance=self.tolerance / factor**2).march(
                mesh, settings
            ):
                if reached.time == time:
                    break
            return reached.found

        return run


@not_taped
def evolve(
    problem: Problem,
    mesh: fd.MeshGeometry,
    span: tuple[float, float],
    initial: InitialGuess = None,
    *,
    times: Iterable[float] | None = None,
    steps: int | None = None,
    tolerance: float = 1e-4,
    output: PathLike | None = None,
    **options: Option,
) -> Evolution:
    """Solve a problem with u_t from ``span[0]`` to ``span[1]``, forwards or backwards.

    The steps are backward differences, and stop wherever the data switch. Each result is verified.

    Args:
        initial: u at ``span[0]``: a number, an expression in x with any point masses, a Grid, an
            array, or a Function or a Solution on any mesh. By default the problem's ``exact``.
        times: Those at which a Solution is kept. By default the end alone.
        steps: Take so many equal steps of order 2. Otherwise both follow the tolerance.
        tolerance: For the error in time, relative to the largest |u|.
        output: A folder in which each of the times is saved when it is reached, as t_TIME.h5.
        options: Those of ``solve``, but for ``initial_guess``.

    Raises:
        ProblemError: The input is wrong, or the equation is ill posed in this direction.
        ConvergenceError: The solution blows up, or a step failed. It has ``time``, and the
            results so far in ``evolution``.

    >>> t, u_t = fnl.time_variables()
    >>> heat = fnl.Problem(u_t - M.trace(), exact=x.dot(x) + 4 * t)
    >>> round(fnl.evolve(heat, mesh, (0, 1), steps=2).final.at([0, 0.5]), 6)
    4.25
    """
    require_problem(problem, mesh)
    settings = Settings.of(options)
    plan = _checked(problem, span, initial, times, steps, tolerance, settings)
    folder, (begin, end) = prepare_output(output, mesh.comm), plan.span
    solutions, taken, last, watch = list[Solution](), 0, None, Watch()

    def results(reached: Reached) -> Evolution:
        is_kept = bool(solutions) and solutions[-1].time == reached.time
        final = solutions[-1] if is_kept else _solution(plan, reached, settings)
        if not is_kept:
            _save(final, folder, plan)
        return Evolution(plan.times[: len(solutions)], solutions, final, taken)

    try:
        for reached in plan.march(mesh, settings):
            taken += reached.is_step
            done = (reached.time - begin) / (end - begin)
            report(mesh.comm, f"Step {taken}: t = {reached.time:.6g}", time_progress=done)
            if reached.found.unverified:
                continue
            last = reached
            is_kept = plan.times[len(solutions) : len(solutions) + 1] == [last.time]
            if is_kept:
                solutions.append(_solution(plan, last, settings))
                _save(solutions[-1], folder, plan)
            if taken:
                watch.see(last.found, taken, is_kept or last.time == end)
    except (ConvergenceError, ProblemError) as error:
        if last is None:
            raise
        if not taken and isinstance(error, AgainstTime):
            raise ProblemError(
                f"The problem is ill posed in this direction of time. {REVERSE}."
            ) from None
        advice = " Or leave out steps=, so that they can shrink." * bool(
            steps and isinstance(error, ConvergenceError)
        )
        error.args = (f"The evolution ends at t = {last.time:.6g}. {error}{advice}",)
        vars(error).update(time=last.time, evolution=results(last))
        raise
    assert last is not None
    evolution, found = results(last), watch.doubtful
    rough = replace(plan, tolerance=max(plan.tolerance, CHECKING_TOLERANCE))
    again = rough.again(found.record.time or 0.0, found.inspection.candidate, False)
    warn_of_doubts(found, settings, again, watch.history)
    return evolution


def _solution(plan: _Plan, reached: Reached, settings: Settings) -> Solution:
    again = plan.again(reached.time, reached.found.inspection.candidate, True)
    derivatives = partial(
        plan.derivative, reached.time, reached.found.inspection.spaces.mesh, settings
    )
    return solution_of(reached.found, settings, again=again, derivatives=derivatives)


def _save(solution: Solution, folder: Path | None, plan: _Plan) -> None:
    """Named by its time, so that a restart into the same folder overwrites no other."""
    if folder is not None and (time := solution.time) is not None:
        gap = min(abs(other - time) for other in [*plan.span, *plan.times] if other != time)
        name = f"{time:.12g}"
        solution.save(folder / f"t_{name if abs(float(name) - time) < 1e-6 * gap else time}.h5")


def _checked(
    problem: Problem,
    span: tuple[float, float],
    initial: InitialGuess,
    times: Iterable[float] | None,
    steps: int | None,
    tolerance: float,
    settings: Settings,
) -> _Plan:
    require_evolving(problem)
    ends = _numbers("span", span)
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ProblemError(
            f"span must be two different times, (start, end), not {brief(repr(span))}."
        )
    if steps is not None:
        require_count("steps", steps)
    if not isinstance(tolerance, Real) or not LEAST_TOLERANCE <= tolerance < 1:
        raise ProblemError(
            f"tolerance must be at least {LEAST_TOLERANCE:g} and below 1, not {tolerance!r}."
        )
    if settings.initial_guess is not None:
        raise ProblemError("evolve takes no initial_guess. Give the initial data as initial=.")
    initial = (
        problem.exact
        if initial is None
        else initial.u
        if isinstance(initial, Solution)
        else initial
    )
    if initial is None:
        raise ProblemError("evolve needs initial data: give initial=, or give the Problem exact=.")
    if isinstance(initial, fd.Function) and not initial.ufl_shape:
        initial = snapshot(PAST, initial)
    rounding, kept = 1e-12 * abs(ends[1] - ends[0]), set[float]()
    for time in ends[1:] if times is None else _numbers("times", times):
        inside = min(max(time, min(ends)), max(ends))
        if abs(inside - time) > rounding + 1e-15 * abs(time):
            raise ProblemError(
                f"The time {time:g} lies outside the span ({ends[0]:g}, {ends[1]:g})."
            )
        kept.add(next((t for t in [*ends, *kept] if abs(inside - t) <= 5e-16 * abs(t)), inside))
    ordered = sorted(kept, reverse=ends[1] < ends[0])
    return _Plan(
        frozen_problem(problem), (ends[0], ends[1]), initial, ordered, steps, float(tolerance)
    )


def _numbers(name: str, given: Iterable[float]) -> list[float]:
    try:
        numbers = [math.nan] if isinstance(given, str) else [float(entry) for entry in given]
    except (TypeError, ValueError):
        numbers = [math.nan]
    if not np.isfinite(numbers).all():
        raise ProblemError(f"{name} must be a list of finite numbers, not {brief(repr(given))}.")
    return numbers
