"""Reach a hard problem through a chain of easier ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fnlsolve.backend.assembly import frozen
from fnlsolve.newton.runs import Limits, Newton, Run
from fnlsolve.parallel import largest, smallest
from fnlsolve.records import Step
from fnlsolve.scheme.state import Evaluation, State, combined
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.starts.start import Starts

# A stage only supplies the next one's start. One that needs many steps is better shortened.
STAGE = Limits(tolerance=1e-4, most_steps=10)
# A continuation that can only advance by less than this has met the end of the solutions.
SMALLEST_INCREMENT = 1 / 64
# This bounds the time that a hopeless continuation takes.
MOST_STAGES = 25
# Obstacles first yield within this share of the domain's diameter.
SOFTEST = 1 / 32
# Each stage makes them yield within this share of the last one's distance.
HARDENING = 1 / 3
# The edge of the contact set moves by about that distance a step, so a few steps are enough.
SOFT_STAGE = Limits(tolerance=1e-5, most_steps=4)
# Layers are at first this share of the domain's diameter thick.
THICKEST = 1 / 16
# They become thinner when the relative residual is below this.
SETTLED = 0.05
# From a start that is far too steep, each step only halves the gradient.
MOST_VISCOUS_STEPS = 40


def by_continuation(newton: Newton, system: MixedSystem, start: State) -> Run:
    """Move the residual and the Dirichlet values from those of the start to the true ones.

    The result is as accurate as a stage, and no more.
    """
    defect = system.rows(system.evaluate(start))
    mismatch = np.where(system.boundary.fixed, start.u - system.data.dirichlet, 0)

    def eased(fraction: float) -> MixedSystem:
        values = frozen(system.data.dirichlet + (1 - fraction) * mismatch)
        return replace(
            system, offset=(1 - fraction) * defect, data=replace(system.data, dirichlet=values)
        )

    return _follow(newton, eased, start, "continuation")


def by_contrast(newton: Newton, system: MixedSystem) -> Run:
    """For a map between densities: raise their ratio to a power that goes from 0 to 1."""

    def eased(fraction: float) -> MixedSystem:
        return replace(system, data=replace(system.data, contrast=fraction))

    first = newton.solve(eased(0), Starts(eased(0), newton).plain(), "contrast to 0", limits=STAGE)
    if first.failure is not None:
        return first
    return _follow(newton, eased, first.state, "contrast", extrapolate=True).after(first.steps)


def _follow(
    newton: Newton,
    eased: Callable[[float], MixedSystem],
    start: State,
    name: str,
    extrapolate: bool = False,
) -> Run:
    """``start`` solves the equations for the fraction 0."""
    reached, increment, growth, steps = 0.0, 0.25, 2, tuple[Step, ...]()
    before, earlier = -1.0, start
    for _ in range(MOST_STAGES):
        fraction = min(1.0, reached + increment)
        system, ahead = eased(fraction), extrapolate * (fraction - reached) / (reached - before)
        first = Starts(system, newton).from_state(combined([1 + ahead, -ahead], [start, earlier]))
        run = newton.solve(system, first, f"{name} to {fraction:.3g}", limits=STAGE).after(steps)
        steps = run.steps
        if run.failure is None:
            before, earlier, start = reached, start, run.state
            increment, reached, growth = growth * (fraction - reached), fraction, 2
        else:
            increment, growth = (fraction - reached) / 4, 1
        if reached == 1:
            return run
        if increment < SMALLEST_INCREMENT:
            break
    return replace(run, failure=f"{name} came only to {reached:.3g}", ran_out_of_steps=False)


def towards_obstacles(
    newton: Newton, system: MixedSystem, start: State
) -> tuple[State, tuple[Step, ...]]:
    """Find the contact set roughly, with obstacles that yield less and less.

    With exact ones its edge would move by one node a step.
    """
    spaces, steps = system.spaces, tuple[Step, ...]()
    finest = smallest(system.comm, spaces.cell_size.dat.data_ro) / spaces.degree
    softness = SOFTEST * spaces.diameter
    while softness > finest / 2:
        soft = replace(system, softness=softness)
        run = newton.solve(soft, start, "soft obstacles", full_steps=True, limits=SOFT_STAGE)
        start, steps, softness = run.state, steps + run.steps, HARDENING * softness
    return start, steps


def with_vanishing_viscosity(
    newton: Newton,
    viscous: Callable[[Evaluation, float], MixedSystem],
    system: MixedSystem,
    start: State,
) -> tuple[State, tuple[Step, ...]]:
    """Find the kinks of the viscosity solution, with layers that become thinner and thinner.

    ``viscous`` gives the equations whose layers, at an iterate, are thicker than a cell by so much.
    The viscosity follows the drift, which changes with each step.
    """
    spaces, steps = system.spaces, tuple[Step, ...]()
    finest = largest(system.comm, spaces.cell_size.dat.data_ro) / (2 * spaces.degree)
    thickness, evaluation = THICKEST * spaces.diameter, system.evaluate(start)
    for _ in range(MOST_VISCOUS_STEPS):
        equations = viscous(evaluation, thickness)
        run = newton.solve(
            equations, evaluation.state, "viscosity", True, limits=Limits(SETTLED, 1)
        )
        evaluation, steps = run.evaluation, steps + run.steps
        if not np.isfinite(steps[-1].residual) or (run.failure and not run.ran_out_of_steps):
            return start, steps
        if steps[-1].residual <= SETTLED:
            if not thickness:
                break
            thickness = thickness / 3 if thickness > finest else 0.0
    return evaluation.state, steps
