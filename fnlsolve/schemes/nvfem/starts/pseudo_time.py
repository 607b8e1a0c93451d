"""Pseudo-transient continuation, after Kelley and Keyes.

An elliptic G makes u_t = ±G parabolic. Its backward Euler steps lead from far away to a stable
solution, and keep the iterates where G is defined. With ρ the rate at which the slowest mode
decays:

1. Take a first step that is short against 1 / ρ.
2. Solve each step roughly. A share of the start's residual, and of the error in its Dirichlet
   values, is left in the equations. That share fades at the rate ρ, so no layer forms at once.
3. After a success, lengthen the step. After a failure, shorten it and try again.
4. Stop when a step is long against 1 / ρ, as it is then nearly the steady equation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.assembly import frozen
from fnlsolve.backend.petsc import apply
from fnlsolve.records import Step
from fnlsolve.schemes.nvfem.newton.endings import Ending, Reason
from fnlsolve.schemes.nvfem.newton.solver import Newton, Run
from fnlsolve.schemes.nvfem.newton.stopping import Limits
from fnlsolve.schemes.nvfem.stabilisation.iteration import solve_stabilised
from fnlsolve.schemes.nvfem.stabilisation.stabiliser import Stabiliser
from fnlsolve.schemes.nvfem.starts.start import Starts
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.variables import pack

# The limits of one stage of a continuation, which only supplies the next one's start. A stage that
# needs many steps is better shortened.
STAGE = Limits(tolerance=1e-4, most_steps=10)
# The first step is this share of the time in which the slowest mode decays. The last step is longer
# than that time by the inverse factor.
FIRST_STEP = 1e-2
# Each step is this many times as long as the last. After a failure it is shorter by its square.
GROWTH = 3.0
# The most steps, and the most that may fail. They bound the time spent on an unsolvable problem.
MOST_STEPS, MOST_FAILURES = 40, 6


class _Defects(NamedTuple):
    """How far a start is from solving the equation's rows, and from its Dirichlet values."""

    rows: np.ndarray
    dirichlet: np.ndarray


def by_pseudo_time(
    newton: Newton, stabiliser: Stabiliser, system: MixedSystem, start: MixedState
) -> Run:
    """Approach a root of the system in pseudo-time, by the steps in the module's docstring.

    Returns:
        The run of the last step, with the Newton steps of all. If it has converged, its state is
        only as accurate as a ``STAGE``.
    """
    evaluation = system.evaluate(start)
    sign = system.orientation(evaluation)
    rate = _slowest_rate(system, evaluation)
    defects = _Defects(
        system.rows(evaluation), system.boundary.fixed * (start.u - evaluation.data.dirichlet)
    )
    state, stabilisation = start, None
    length, share = FIRST_STEP / rate, 1.0
    steps, failures = tuple[Step, ...](), 0
    for _ in range(MOST_STEPS):
        next_share = share / (1 + length * rate)
        faded = _leaving(system, defects, next_share)
        first = Starts(faded, newton).from_state(state)
        euler = _backward_euler(faded, first, inertia=sign / length)
        result = solve_stabilised(
            newton, stabiliser, euler, first, "pseudo-time", stabilisation, STAGE
        )
        run = result.run.after(steps)
        steps = run.steps
        if not run.converged:
            failures += 1
            if failures > MOST_FAILURES:
                break
            length /= GROWTH**2
            continue
        rate = _slowest_rate(system, run.evaluation)
        is_steady = FIRST_STEP * length * rate > 1
        if is_steady:
            return run
        state, stabilisation, share = run.state, result.wanted, next_share
        length *= GROWTH
    return replace(run, ending=Ending(Reason.NO_STEADY_STATE), used_all_steps=False)


def _leaving(system: MixedSystem, defects: _Defects, share: float) -> MixedSystem:
    """The system whose root has this share of the start's defects."""
    data = replace(system.data, dirichlet=frozen(system.data.dirichlet + share * defects.dirichlet))
    return replace(system, data=data, offset=share * defects.rows)


def _backward_euler(system: MixedSystem, old: MixedState, inertia: float) -> MixedSystem:
    """The system with the term −inertia (U − U_old, Ψ) added to its rows."""
    offset = system.offset - inertia * apply(system.hessian.mass, old.u)
    return replace(system, data=replace(system.data, inertia=inertia), offset=offset)


def _slowest_rate(system: MixedSystem, evaluation: Evaluation) -> float:
    """The rate of decay from diffusion and drift across the whole domain, and the term in u."""
    widths = np.ptp(system.spaces.box, axis=1)
    # Across the domain, M, p and u are about u divided by these.
    divisors = list(pack(np.outer(widths, widths)))
    if system.equation.has_lower_order:
        divisors += [*widths, 1]
    slopes = np.nan_to_num(np.abs(evaluation.table.by_state), posinf=0)
    rate = system.spaces.quadrature.mean(slopes @ np.reciprocal(divisors))
    return rate if 0 < rate < 1e200 else 1.0  # A start far off may overflow.
