"""Pseudo-transient continuation, after Kelley and Keyes.

An elliptic G makes u_t = ±G parabolic. Its backward Euler steps, each three times as long as the
last, lead from far away to a stable solution, and keep the iterates where G is defined.
"""

from dataclasses import replace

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

# A stage only supplies the next one's start. One that needs many steps is better shortened.
STAGE = Limits(tolerance=1e-4, most_steps=10)
# The first step is this share of the time in which the slowest mode decays.
FIRST_STEP = 1e-2
# Each step is this many times as long as the last. After a failure it is shorter by its square.
GROWTH = 3.0
# These bound the time that a problem without a solution takes.
MOST_STEPS, MOST_FAILURES = 40, 6


def by_pseudo_time(
    newton: Newton, stabiliser: Stabiliser, system: MixedSystem, start: MixedState
) -> Run:
    """The result is as accurate as a stage, and no more."""
    evaluation, given = system.evaluate(start), system.data.dirichlet
    sign, rate = system.orientation(evaluation), _slowest_rate(system, evaluation)
    length, stabilisation, steps, failures = FIRST_STEP / rate, None, tuple[Step, ...](), 0
    left, defect, gap = (
        1.0,
        system.rows(evaluation),
        system.boundary.fixed * (start.u - evaluation.data.dirichlet),
    )
    for _ in range(MOST_STEPS):
        # The start's residual and boundary values fade at the same rate, so no layer forms at once.
        share = left / (1 + length * rate)
        data = replace(system.data, dirichlet=frozen(given + share * gap))
        first = Starts(replace(system, data=data, offset=share * defect), newton).from_state(start)
        offset = share * defect - sign / length * apply(system.hessian.mass, first.u)
        step = replace(system, data=replace(data, inertia=sign / length), offset=offset)
        result = solve_stabilised(
            newton, stabiliser, step, first, "pseudo-time", stabilisation, STAGE
        )
        run = result.run.after(steps)
        steps = run.steps
        if run.converged:
            rate = _slowest_rate(system, run.evaluation)
            if FIRST_STEP * length * rate > 1:
                return run
            start, stabilisation, length, left = run.state, result.wanted, GROWTH * length, share
        elif (failures := failures + 1) <= MOST_FAILURES:
            length /= GROWTH**2
        else:
            break
    return replace(run, ending=Ending(Reason.NO_STEADY_STATE), used_all_steps=False)


def _slowest_rate(system: MixedSystem, evaluation: Evaluation) -> float:
    """From diffusion and drift across the whole domain, and from the term in u."""
    widths = np.ptp(system.spaces.box, axis=1)
    lengths = [*pack(np.outer(widths, widths)), *([*widths, 1] * system.equation.has_lower_order)]
    slopes = np.abs(evaluation.table[:, 1 : 1 + len(lengths)])
    rate = system.spaces.quadrature.mean(np.nan_to_num(slopes, posinf=0) @ np.reciprocal(lengths))
    return rate if 0 < rate < 1e200 else 1.0  # A start far off may overflow.
