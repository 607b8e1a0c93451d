"""Newton's method on equations whose filter and viscosity follow the solution.

The stabilisation is a function of U, but is not differentiated. So this is a fixed-point iteration:

1. Run Newton's method with the stabilisation held fixed. Interrupt it if the iterate calls for a
   clearly different one.
2. Choose the stabilisation that the last iterate calls for.
3. A stabilised root cannot show whether its stabilisation is needed: a filter hides the roughness
   that called for it, and a viscosity can make the very layer that then calls for it. So at the
   first root, take one Newton step without either, and judge by that iterate.
4. Stop if the new stabilisation hardly differs from the one in use. Give up if several runs
   together have not halved the residual. Otherwise go on from the last iterate with the new one.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fnlsolve.backend.progress import report
from fnlsolve.records import Step
from fnlsolve.schemes.nvfem.newton.endings import Ending, Reason
from fnlsolve.schemes.nvfem.newton.solver import Newton, Run
from fnlsolve.schemes.nvfem.newton.stopping import (
    Limits,
    Progress,
    has_stalled,
    is_far_from_any_root,
)
from fnlsolve.schemes.nvfem.stabilisation.stabiliser import NEAR, Stabilisation, Stabiliser
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

# Without viscosity, Newton's method is interrupted only after a step that leaves this share of the
# residual.
SLOW = 0.35
# After this many renewals near a root, the viscosity and the weights of boundary conditions may
# only grow, which ends any cycle.
FREE_RENEWALS = 6
# Give up when this many runs that find no root together fail to halve the residual.
STALLED_RUNS = 6


@dataclass(frozen=True, eq=False)
class StabilisedRun:
    """A run of Newton's method, the stabilisation that it used, and the one its end calls for."""

    run: Run
    used: Stabilisation
    wanted: Stabilisation

    def after(self, steps: tuple[Step, ...]) -> "StabilisedRun":
        """The same run, with these steps counted before its own."""
        return replace(self, run=self.run.after(steps))


def solve_stabilised(
    newton: Newton,
    stabiliser: Stabiliser,
    system: MixedSystem,
    start: MixedState,
    stage: str,
    first: Stabilisation | None = None,
    limits: Limits | None = None,
) -> StabilisedRun:
    """Find a root of the system with the stabilisation that this root calls for.

    Args:
        newton: Newton's method.
        stabiliser: Chooses the stabilisation.
        system: The equations, without any.
        start: The first iterate.
        stage: The name under which the steps are logged.
        first: The stabilisation to begin with. By default, the one that the start calls for.
        limits: The tolerance, and the most steps in all. By default, those of the options.

    Returns:
        The last run, with the steps of all but the trial. Its ``ending`` says if it found a root.
    """
    used, limits = first or stabiliser.at_start(system, start), limits or newton.limits
    steps, renewals, has_root, residuals = tuple[Step, ...](), 0, False, list[float]()
    while True:
        # 1. Newton's method with the stabilisation held fixed.
        only_grows = renewals >= FREE_RENEWALS
        if used.filter or used.viscosity:
            report(system.comm, "Stabilising where the iterate calls for it.")
        run = newton.solve(
            used.applied(system),
            start,
            stage,
            # A line search would stop at each change of the contact set, or of the upwind side.
            full_steps=bool(system.equation.obstacles or used.viscosity),
            interrupts=partial(_is_outdated, stabiliser, system, used, only_grows),
            limits=limits,
        )
        taken, residual, run = len(run.steps) - 1, run.steps[-1].residual, run.after(steps)
        if run.used_all_steps or not np.isfinite(residual):
            return StabilisedRun(run, used, used)

        # 2. The stabilisation that the last iterate calls for. The filter may weaken only once, at
        # the first root, where the roughness is best known.
        is_first_root = run.converged and not has_root
        wanted = stabiliser.renewed(
            system,
            used,
            run,
            only_grows=only_grows,
            is_slow=not run.converged,
            may_weaken=is_first_root,
        )

        # 3. See what is needed, by a step without it.
        if is_first_root and _is_in_doubt(system, used, wanted):
            plain = stabiliser.as_if_smooth(system, used, run.evaluation).applied(system)
            one_step = Limits(limits.tolerance, most_steps=1)
            trial = newton.solve(plain, run.state, stage, full_steps=True, limits=one_step)
            wanted = stabiliser.confirmed(system, used, wanted, trial)

        # 4. Stop, give up, or go on.
        if not stabiliser.differ(used, wanted):
            return StabilisedRun(run, used, wanted)
        residuals = [] if run.converged else [*residuals, residual]
        is_hopeless = has_stalled(residuals, STALLED_RUNS) or is_far_from_any_root(run.steps)
        if is_hopeless and not newton.has_users_step_limit:
            return StabilisedRun(replace(run, ending=Ending(Reason.STALLED)), used, used)
        start, steps, used, has_root = run.state, run.steps, wanted, has_root or run.converged
        # Every run spends at least one step, so the loop ends.
        limits = limits._replace(spent=limits.spent + max(taken, 1), earlier=steps)
        renewals += residual < NEAR or taken == 0


def _is_in_doubt(system: MixedSystem, used: Stabilisation, wanted: Stabilisation) -> bool:
    """Whether a root calls for another filter than it had, or for the viscosity of a kink."""
    if system.equation.is_time_step:
        return False  # If its choice is wrong, the next step will mend it.
    is_refiltered = used.filter is not None and wanted.filter is not used.filter
    return is_refiltered or (
        wanted.viscosity is not None and wanted.viscosity.has_kink(system.comm)
    )


def _is_outdated(
    stabiliser: Stabiliser,
    system: MixedSystem,
    used: Stabilisation,
    only_grows: bool,
    progress: Progress,
) -> bool:
    """Whether the latest iterate calls for a clearly different stabilisation."""
    is_slow = len(progress.norms) > 2 and progress.norms[-1] > SLOW * progress.norms[-2]
    if not (is_slow or used.viscosity):
        return False
    wanted = stabiliser.renewed(
        system, used, progress, only_grows=only_grows, is_slow=is_slow, may_weaken=False
    )
    return stabiliser.differ(used, wanted)
