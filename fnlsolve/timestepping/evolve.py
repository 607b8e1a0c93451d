"""``evolve``: check the input of a time-dependent problem, run it, and screen the result."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import overload

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.adaptivity.request import request_of
from fnlsolve.adaptivity.studies.study import prepare_output
from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import not_taped
from fnlsolve.equations.coupling import Equations, is_coupled
from fnlsolve.equations.problem import Problem
from fnlsolve.equations.system import System
from fnlsolve.equations.time_steps import PAST, require_evolving
from fnlsolve.errors import ProblemError, brief, require_count
from fnlsolve.io.writing import PathLike
from fnlsolve.limits import LEAST_ACCURACY, MOST_STEPS, MOST_TIMES, require_at_most
from fnlsolve.mesh.data.fields import snapshot
from fnlsolve.mesh.spaces import require_mesh
from fnlsolve.solvers.coupled.steady import frozen_equations, one_for_each
from fnlsolve.solvers.finishing import issue_warnings
from fnlsolve.solvers.nonlinear import frozen_problem
from fnlsolve.solvers.results.evolution import Evolution
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.results.systems import SystemEvolution
from fnlsolve.solvers.settings import InitialGuess, Option, Settings, require_problem
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.timestepping.choice import chosen_run
from fnlsolve.timestepping.monitor import Monitor
from fnlsolve.timestepping.plan import LEAST_TOLERANCE, Plan
from fnlsolve.timestepping.runs import result_of, save
from fnlsolve.timestepping.to_accuracy import to_accuracy

# The screen's run on a finer mesh looks only for a large error, so this tolerance is tight enough.
CHECKING_TOLERANCE = 2e-3


@overload
def evolve(
    problem: Problem,
    mesh: fd.MeshGeometry,
    span: tuple[float, float],
    initial: InitialGuess = None,
    **options: Option,
) -> Evolution: ...
@overload
def evolve(
    problem: System,
    mesh: fd.MeshGeometry,
    span: tuple[float, float],
    initial: InitialGuess = None,
    **options: Option,
) -> SystemEvolution: ...
@not_taped
@with_progress
def evolve(
    problem: Problem | System,
    mesh: fd.MeshGeometry,
    span: tuple[float, float],
    initial: InitialGuess = None,
    *,
    times: Iterable[float] | None = None,
    steps: int | None = None,
    tolerance: float = 1e-4,
    accuracy: float | None = None,
    at: ArrayLike | None = None,
    max_dofs: int | None = None,
    output: PathLike | None = None,
    **options: Option,
) -> Evolution | SystemEvolution:
    """Solve a problem with u_t from ``span[0]`` to ``span[1]``, forwards or backwards.

    The steps are backward differences (BDF), and end wherever the data switch. Each kept solution
    is verified.

    Args:
        problem: An equation in the ``u_t`` of ``time_variables``. Its data may depend on t. Or a
            ``System`` of such equations.
        mesh: The mesh. With ``accuracy``, the one to start from.
        span: The first and the last time. The last may be the earlier one.
        initial: u at ``span[0]``: a number, an expression in x with any point masses, a Grid, an
            array, or a Function or a Solution on any mesh. By default the problem's ``exact``. For
            a System, one of those or a mapping of them.
        times: The times at which a Solution is kept. By default the end alone.
        steps: A number of equal steps of order 2. By default the order and the length of the steps
            follow the tolerance.
        tolerance: The error in time that is allowed, relative to the largest |u|.
        accuracy: The largest error wanted in space and time together, at each kept time, as a
            share of U's range. The solver then chooses the degree, the mesh and the steps.
        at: Points. The accuracy is then wanted only there, as a share of the largest |U| at them.
        max_dofs: With ``accuracy``, the most unknowns that U may have.
        output: A folder in which each of the times is saved when it is reached, as t_TIME.h5.
        options: The options of ``solve``, except ``initial_guess``.

    Returns:
        An ``Evolution``, with a Solution for each of the times and a ``final`` one. For a
        System, each of those is a mapping, and ``result[symbol]`` is one unknown's Evolution.

    Raises:
        ProblemError: The input is wrong, or the equation is ill posed in this direction.
        ConvergenceError: The solution blows up, or a step failed. The error has the last ``time``
            that was reached, and the results so far in ``evolution``.

    >>> t, u_t = fnl.time_variables()
    >>> heat = fnl.Problem(u_t - M.trace(), exact=x.dot(x) + 4 * t)
    >>> round(fnl.evolve(heat, mesh, (0, 1), steps=2).final.at([0, 0.5]), 6)
    4.25
    """
    if is_coupled(problem) and accuracy is None:
        require_mesh(mesh, problem.dimension)
    else:
        require_problem(problem, mesh)
    settings = Settings.of(options)
    plan = _checked_plan(problem, span, initial, times, steps, tolerance, settings)
    request = request_of(accuracy, at, max_dofs, options.get("degree"), mesh)
    if request is None and max_dofs is not None:
        raise ProblemError("max_dofs limits the search for an accuracy. Give accuracy= too.")
    if request is not None and steps is not None:
        raise ProblemError("With accuracy the solver chooses the steps. Leave out steps=.")
    if request is not None and request.accuracy < LEAST_ACCURACY:
        raise ProblemError(f"accuracy must be at least {LEAST_ACCURACY:g}, not {accuracy:g}.")
    folder = prepare_output(output, mesh.comm)
    if request is not None:
        return result_of(plan, [to_accuracy(plan, mesh, request, settings, folder)])
    try:
        outcomes = chosen_run(plan, mesh, settings, folder)
    except (ConvergenceError, ProblemError) as error:
        if so_far := getattr(error, "evolution", None):
            last = so_far.final
            save(list(last.values()) if isinstance(last, Mapping) else [last], folder, plan)
        raise
    for number, outcome in enumerate(outcomes):
        _screen(plan, outcome.monitor, settings, number)
    return result_of(plan, [outcome.evolution for outcome in outcomes])


def _screen(plan: Plan, monitor: Monitor, settings: Settings, number: int) -> None:
    """Warn of a large error, which a rough run on a finer mesh confirms if the indicators ask."""
    solution = monitor.to_screen
    # A monotone scheme's steps are of order 1, so rougher ones would hide the error in space.
    is_monotone = solution.inspection.candidate.is_monotone
    rough = replace(plan, tolerance=max(plan.tolerance, 0 if is_monotone else CHECKING_TOLERANCE))
    time = solution.record.time or 0.0
    rerun = rough.rerun_to(time, solution.inspection.candidate, refine_steps=False, number=number)
    issue_warnings(
        solution, settings, rerun, monitor.history._replace(duration=time - plan.span[0])
    )


def _checked_plan(
    problem: Problem | System,
    span: tuple[float, float],
    initial: InitialGuess,
    times: Iterable[float] | None,
    steps: int | None,
    tolerance: float,
    settings: Settings,
) -> Plan:
    """The plan for the arguments of ``evolve``. A wrong argument raises a ProblemError."""
    equations: Problem | Equations
    if isinstance(problem, System) or is_coupled(problem):
        equations = frozen_equations(problem)
        initials = one_for_each("initial", initial, equations)
        data = [*map(partial(_checked_member, equations), range(len(initials)), initials)]
    else:
        require_evolving(problem)
        equations, data = frozen_problem(problem), _initial_data(problem, initial)
    ends = _numbers("span", span)
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ProblemError(
            f"span must be two different times, (start, end), not {brief(repr(span))}."
        )
    if steps is not None:
        require_count("steps", steps)
        require_at_most("steps", steps, MOST_STEPS, "Leave out steps=, and they will be chosen.")
    if not isinstance(tolerance, Real) or not LEAST_TOLERANCE <= tolerance < 1:
        raise ProblemError(
            f"tolerance must be at least {LEAST_TOLERANCE:g} and below 1, not {tolerance!r}."
        )
    if settings.initial_guess is not None:
        raise ProblemError("evolve takes no initial_guess. Give the initial data as initial=.")
    begin, end = ends
    kept = _kept_times([end] if times is None else _numbers("times", times), begin, end)
    return Plan(equations, (begin, end), data, kept, steps, float(tolerance))


def _checked_member(equations: Equations, number: int, initial: InitialGuess) -> Coefficient:
    """The initial data of one of several equations, once it is known to have u_t."""
    try:
        require_evolving(equations.problems[number])
        return _initial_data(equations.problems[number], initial)
    except ProblemError as error:
        if equations.is_system:
            error.args = (
                f"In a System, every equation evolves. For {equations.symbols[number]}: {error}",
            )
        raise


def _initial_data(problem: Problem, initial: InitialGuess) -> Coefficient:
    """The initial data. A Function is copied, since the user may change it before a rerun."""
    if initial is None:
        initial = problem.exact
    elif isinstance(initial, Solution):
        initial = initial.u
    if initial is None:
        raise ProblemError("evolve needs initial data: give initial=, or give the Problem exact=.")
    if isinstance(initial, fd.Function) and not initial.ufl_shape:
        return snapshot(PAST, initial)
    return initial


def _kept_times(times: list[float], begin: float, end: float) -> list[float]:
    """The times in the order of the run. Those that differ only by rounding become one."""
    rounding, kept = 1e-12 * abs(end - begin), list[float]()
    for time in sorted(times, reverse=end < begin):
        inside = min(max(time, min(begin, end)), max(begin, end))
        if abs(inside - time) > rounding + 1e-15 * abs(time):
            raise ProblemError(f"The time {time:g} lies outside the span ({begin:g}, {end:g}).")
        equal = (
            other for other in [begin, end, *kept[-1:]] if abs(inside - other) <= 5e-16 * abs(other)
        )
        kept.append(next(equal, inside))
    return list(dict.fromkeys(kept))


def _numbers(name: str, given: Iterable[float]) -> list[float]:
    """The argument of this name as a list of finite floats."""
    try:
        entries = itertools.islice(given, MOST_TIMES + 1)
        numbers = [math.nan] if isinstance(given, str) else [float(entry) for entry in entries]
    except (TypeError, ValueError):
        numbers = [math.nan]
    if not np.isfinite(numbers).all():
        raise ProblemError(f"{name} must be a list of finite numbers, not {brief(repr(given))}.")
    if len(numbers) > MOST_TIMES:
        raise ProblemError(f"{name} can have at most {MOST_TIMES:,} entries.")
    return numbers
