"""Newton's method on equations whose filter and viscosity follow the solution.

The stabilisation is a function of U, but is not differentiated. So this is a fixed-point iteration:

1. Run Newton's method with the stabilisation held fixed. Interrupt it if the iterate calls for a
   clearly different one.
2. Choose the stabilisation that the last iterate calls for.
3. Stop if that hardly differs from the one in use. Otherwise go on from that iterate with it.

If a root is acceptable but a weaker filter might do, the iteration goes on with that filter. If it
then fails, the earlier root is returned.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fnlsolve.backend.progress import report
from fnlsolve.records import Step
from fnlsolve.schemes.nvfem.newton.solver import Newton, Run
from fnlsolve.schemes.nvfem.newton.stopping import Limits, Progress
from fnlsolve.schemes.nvfem.stabilisation.stabiliser import NEAR, Stabilisation, Stabiliser
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

# Without viscosity, Newton's method is interrupted only after a step that leaves this share of the
# residual.
SLOW = 0.35
# After this many renewals near a root, the viscosity and the weights of boundary conditions may
# only grow, which ends any cycle.
FREE_RENEWALS = 6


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
        The last run, with the steps of all. Its ``ending`` says whether it found a root.
    """
    used, limits = first or stabiliser.at_start(system, start), limits or newton.limits
    steps, renewals, has_root, fallback = tuple[Step, ...](), 0, False, None
    # Every pass spends at least one step, so the last pass finds none left, and ends the loop.
    for _ in range(max(limits.steps_left, 0) + 1):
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
        taken, run = len(run.steps) - 1, run.after(steps)
        if run.used_all_steps or not np.isfinite(run.steps[-1].residual):
            result = StabilisedRun(run, used, used)
            break

        # 2. The stabilisation that the last iterate calls for. The filter may weaken only once, at
        # the first root, where the roughness is best known.
        is_first_root = run.converged and not has_root
        renew = partial(stabiliser.renewed, system, used, run, only_grows=only_grows)
        wanted = renew(is_slow=not run.converged, may_weaken=is_first_root)

        # 3. Stop, or go on with the new stabilisation.
        if not stabiliser.differ(used, wanted):
            result = StabilisedRun(run, used, wanted)
            break
        if is_first_root and not stabiliser.differ(used, renew(is_slow=False, may_weaken=False)):
            # This root is acceptable, but a weaker filter might do. Keep it in case that fails.
            fallback = StabilisedRun(run, used, used)
        start, steps, used = run.state, run.steps, wanted
        has_root = has_root or run.converged
        limits = limits._replace(spent=limits.spent + max(taken, 1))
        if run.steps[-1].residual < NEAR or taken == 0:
            renewals += 1
    return result if result.run.converged or fallback is None else _returned_to(fallback, result)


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


def _returned_to(root: StabilisedRun, failed: StabilisedRun) -> StabilisedRun:
    """An earlier root, with a history that goes through the failed run and comes back to it."""
    again = replace(root.run.steps[-1], iteration=0, krylov_iterations=0)
    return replace(root, run=replace(root.run, steps=(*failed.run.steps, again)))
