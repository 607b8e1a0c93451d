"""``Evolution.distribution``: carry a density through a run's Markov chains, the opposite way.

1. Repeat the run by the monotone scheme, and keep the mean generator of each short interval.
2. Carry the masses through those intervals, from the last to the first.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import gathered
from fnlsolve.backend.progress import report
from fnlsolve.equations.coupling import ALONE, Equations
from fnlsolve.errors import ProblemError, warn
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers.coupled.steady import one_for_each
from fnlsolve.solvers.processes.chains import Generator
from fnlsolve.solvers.processes.densities import Densities, masses_of
from fnlsolve.solvers.processes.forward import carried
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.variables import TIME
from fnlsolve.timestepping.intervals import snapped
from fnlsolve.timestepping.plan import Plan
from fnlsolve.timestepping.stepper import Stepper

# The span is divided into at least so many intervals. The steps that suit u may be too long for the
# generator, as they are if u is constant.
INTERVALS = 100
# The user is told if more than this share of the mass is absorbed.
ABSORBED = 1e-4


class _Interval(NamedTuple):
    """The time at which the run entered an interval, its length, and its mean generator."""

    time: float
    duration: float
    generator: Generator


def densities_of(
    plan: Plan, mesh: fd.MeshGeometry, degree: int, initial: object
) -> list[list[fd.Function]]:
    """For each kept time, the density of each unknown. ``initial`` is that at the end of the span.

    Raises:
        ProblemError: The density is wrong, or the monotone scheme does not take the problem.
        ConvergenceError: The monotone scheme found no solution.
    """
    equations, (_, end), spaces = plan.problem, plan.span, Spaces(mesh, degree)
    if not isinstance(equations, Equations):
        equations = Equations((ALONE,), (equations,))
    if isinstance(initial, Mapping) != equations.is_system:
        raise ProblemError(
            "initial must be a mapping of densities for a System, and only for that."
        )
    starts = zip(one_for_each("initial", initial, equations), equations.problems, strict=True)
    given = [(0 if each is None else each, {**p.parameters, TIME: end}) for each, p in starts]
    stepper = plan.stepper(mesh, Settings(degree=degree, method=MONOTONE))
    volumes = gathered(mesh.comm, stepper.volumes)
    masses = np.concatenate([masses_of(*each, spaces, volumes) for each in given])
    if not (whole := masses.sum()) > 0:
        raise ProblemError("The initial density has no mass.")
    if plan.times == [end]:
        warn(f"Only t = {end:g} is kept, where the density is the initial one. Give evolve times=.")
    by_time, wanted = {end: masses}, set(plan.times)
    for time, duration, generator in reversed(_intervals(plan, stepper)):
        if wanted <= by_time.keys():
            break
        masses = carried(masses, generator, duration, spaces.dimension)
        if time in wanted:
            by_time[time] = masses
    if (lost := 1 - masses.sum() / whole) > ABSORBED:
        warn(
            f"By t = {list(by_time)[-1]:g}, Dirichlet data, an obstacle or a Robin condition have "
            f"absorbed {100 * lost:.3g}% of the mass. The densities are those of the rest."
        )
    densities = Densities(spaces)
    return [[*map(densities.of, np.split(by_time[time], len(given)))] for time in plan.times]


def _intervals(plan: Plan, stepper: Stepper) -> list[_Interval]:
    """The intervals, in the order of the run."""
    begin, end = plan.span
    marks, even = plan.marks.tolist(), np.linspace(begin, end, INTERVALS + 1)
    stops = {*marks, *snapped(even, marks, 1e-5 * abs(end - begin))}
    finer = replace(plan, times=sorted(stops, reverse=end < begin), steps=None)
    intervals, entered, pieces = list[_Interval](), begin, list[tuple[float, Generator]]()
    for time, length, generator in _steps(finer, stepper):
        pieces.append((length, generator))
        # What happens on a date must not be spread over a longer interval.
        if time in stops or _is_switch(stepper, time):
            intervals.append(_Interval(entered, abs(time - entered), Generator.mean(pieces)))
            entered, pieces = time, []
    return intervals


def _steps(plan: Plan, stepper: Stepper) -> Iterator[tuple[float, float, Generator]]:
    """Yield the end of each step, its length, and its generator by the trapezoidal rule."""
    begin, end = plan.span
    before, earlier = begin, None
    for time, solution, _ in plan.integrate(stepper):
        if solution.discrete.chain is None:
            continue
        report(stepper.comm, f"t = {time:.6g}", time_progress=(time - begin) / (end - begin))
        generator = Generator.of(solution.discrete.chain())
        mean = Generator.mean([(1, earlier or generator), (1, generator)])
        yield time, abs(time - before), mean
        # Beyond a switch of the data, the generator before says nothing.
        before, earlier = time, None if _is_switch(stepper, time) else generator


def _is_switch(stepper: Stepper, time: float) -> bool:
    return bool(np.isclose(stepper.timetable.switches, time, 0, 8 * stepper.timetable.margin).any())
