"""Howard's policy iteration: choose the best policies for U, solve their linear system, repeat.

It is Newton's method for the monotone equations. With one player, U moves one way from the second
iterate on, and the iteration cannot cycle (Bokanowski, Maroso and Zidani, 2009). With two it can.
So once it stops making progress it becomes cautious:

- the maximiser's policy changes only after the minimiser's problem is solved, which ends the
  cycles of a game (Hoffman and Karp, 1966);
- the viscosity may only grow;
- corrections that oscillate are damped, by Aitken's rule.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import extent, largest, smallest, total, worst_place
from fnlsolve.backend.progress import report
from fnlsolve.records import Step
from fnlsolve.schemes.interface import Observer, State, combined
from fnlsolve.schemes.monotone.linear import LinearSolver, Unsolved
from fnlsolve.schemes.monotone.linearised import Linearisation
from fnlsolve.schemes.monotone.members import MAXIMUM, Member
from fnlsolve.schemes.monotone.policy import Restraint
from fnlsolve.schemes.monotone.system import ENDLESS, Evaluation, System

# The iteration ends when the next correction is expected below this share of the range of U.
TOLERANCE = 1e-6
# On a fine mesh that share is less: this times the relative spacing, to the equation's order.
PER_SPACING = 0.01
# While an iteration leaves less than this share of the residual, more digits are cheap. The
# tolerance is then less by the square of it.
FAST = 0.03
# In a time step it is enough if it is below this share of the change in that step.
SHARE_OF_STEP = 1e-3
# A step below this share of the largest |U| is rounding.
ROUNDING = 5e-14
# After so many iterations without progress the iteration becomes cautious.
PATIENCE = 4
# A cautious iteration gives up after so many.
LAST_PATIENCE = 60
# A correction that leads to where F is not defined is halved, at most so many times.
HALVINGS = 40
# While the corrections of an eigenproblem exceed this share of U, they are inverse iterations.
SETTLED = 0.01


class Run(NamedTuple):
    """How an iteration ended.

    Attributes:
        state: The last iterate.
        evaluation: The equations there.
        steps: One entry an iterate.
        failure: Why it is no root, as a clause for a message, or None.
        unreached: If the cause is that no path leads from some nodes to any data, one of them.
        is_cut_off: Whether the cause is the user's limit on the iterations.
    """

    state: State
    evaluation: Evaluation
    steps: tuple[Step, ...]
    failure: str | None = None
    unreached: str | None = None
    is_cut_off: bool = False


@dataclass
class _Progress:
    """What the corrections so far show."""

    restraint: Restraint
    # The ratio of a correction to the steps that it undid: the last, and the largest.
    gain: float = np.inf
    most_gain: float = 0.0
    least: float = np.inf
    idle: int = 0
    damping: float = 1.0
    last: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def is_cautious(self) -> bool:
        """Whether the iteration has stalled once."""
        return self.restraint.central

    def add(self, system: System, correction: np.ndarray, residual: float, scale: float) -> None:
        """Judge a correction. It is progress if it is the least so far, or moves U only one way."""
        comm = system.comm
        up, down = largest(comm, correction), -smallest(comm, correction)
        size = max(up, down)
        self.gain = max(size / residual, 1.0) if residual else 1.0
        self.most_gain = max(self.most_gain, self.gain)
        turn = total(comm, self.last * correction) if self.least < np.inf else 0.0
        is_one_way = min(up, down) <= 1e-6 * size and turn >= 0
        self.idle = 0 if size < 0.9 * self.least or is_one_way else self.idle + 1
        if self.idle >= PATIENCE and not self.restraint.weights:
            is_near = self.is_cautious and size < 1e-2 * scale
            self.restraint = self.restraint._replace(player=MAXIMUM, central=True, weights=is_near)
            self.idle, self.least = (0, size) if is_near or not self.is_cautious else (self.idle, self.least)
        if self.is_cautious:
            change = correction - self.last
            aitken = -total(comm, self.last * change) / (total(comm, change**2) or 1.0)
            self.damping = float(np.clip(self.damping * aitken, 0.05, 1)) if turn < 0 else min(2 * self.damping, 1)
        self.least, self.last = min(self.least, size), correction


def howard(
    system_at: Callable[[State], System],
    state: State,
    solver: LinearSolver,
    *,
    former: Evaluation | None = None,
    is_evaluated: bool = False,
    held: frozenset[Member] = frozenset(),
    seeks_principal: bool = False,
    observer: Observer | None = None,
) -> Run:
    """Iterate from a state to a root.

    Args:
        system_at: Gives the equations with a state's unknown constants.
        state: The first iterate.
        solver: Solves the linear systems, and has the user's limits.
        former: The policies of a nearby U, which are the first candidates.
        is_evaluated: Whether ``former`` is an evaluation at the state, to be taken as it is.
        held: The members that keep the policies of ``former``.
        seeks_principal: Whether to begin with inverse iterations, which keep the sign of U and so
            lead to the principal eigenfunction.
        observer: It is called with every iterate.
    """
    system, progress, steps, krylov = system_at(state), _Progress(Restraint(members=held)), list[Step](), 0
    comm, spaces = system.comm, system.discretisation.spaces
    order = max(member.order for member in system.members)
    across = spaces.dofs ** (1 / spaces.dimension)
    tolerance = float(solver.newton.get("snes_rtol", min(TOLERANCE, PER_SPACING / across**order)))
    # A free boundary may move by only one node an iteration.
    limit = int(solver.newton.get("snes_max_it", 200 + 4 * across))
    # Without diffusion or a discount, paths end in several cycles, and one constant cannot suit
    # them all. Inertia then stands in for a discount, which vanishes as U settles.
    is_ergodic = order == 1 and system.discretisation.constraints is not None
    progress.restraint = progress.restraint._replace(inertia=is_ergodic / spaces.diameter)
    evaluation = former if former and is_evaluated else system.evaluate(state.u, former, progress.restraint)
    has_switched, residual = True, 0.0
    is_provisional, trapped_before, times_trapped = is_evaluated, 0.0, 0

    def ended(failure: str | None = None, **details: str | bool | None) -> Run:
        return Run(state, evaluation, tuple(steps), failure, **details)  # type: ignore[arg-type]

    for iteration in range(limit + 1):
        # 1. Measure the residual. A player who was held back gets a turn before it counts.
        size = largest(comm, np.abs(state.u))
        scale = extent(comm, state.u) + 1e-4 * size
        gain = max(progress.gain, progress.most_gain) if has_switched else progress.gain
        is_fast = "snes_rtol" not in solver.newton and largest(comm, np.abs(evaluation.step)) < FAST * residual
        enough = max(tolerance * (FAST**2 if is_fast else 1) * scale / gain, ROUNDING * size)
        if system.discretisation.is_time_step and iteration > 1:
            enough = max(enough, SHARE_OF_STEP * largest(comm, np.abs(state.u - system.past)) / gain)
        if progress.is_cautious and largest(comm, np.abs(evaluation.step)) <= enough:
            evaluation = system.evaluate(state.u, evaluation, progress.restraint._replace(player=None))
        residual = largest(comm, np.abs(evaluation.step))
        relative = float(np.fmin(residual / (scale or residual or 1.0), 1e30))
        steps.append(Step(iteration, relative, krylov, "policy iteration"))
        done = np.log(max(relative, ROUNDING)) / np.log(ROUNDING)
        report(comm, f"Policy iteration {iteration}: residual {relative:.2e}", newton_progress=done)
        if observer:
            observer(state.u)
        if where := worst_place(comm, np.isnan(evaluation.step), spaces.nodes):
            return ended(f"F is not finite, or not degenerate elliptic, at {where}")
        if residual <= enough and not is_provisional and system.meets_conditions(state):
            return ended()
        if iteration == limit or progress.idle >= LAST_PATIENCE:
            break

        # 2. Nodes that stay trapped, with their equations unmet, have no finite value.
        linear = Linearisation(system, state, evaluation, solver, is_dominant=seeks_principal)
        is_lost = linear.is_trapped & (np.abs(evaluation.step) > enough)
        trapped = 0 if linear.conditions else total(comm, is_lost)
        times_trapped = (times_trapped + 1) * (0 < trapped == trapped_before)
        trapped_before = trapped
        if times_trapped > PATIENCE:
            where = worst_place(comm, is_lost * _centrality(system, is_lost), spaces.nodes)
            return ended("some nodes have no finite value", unreached=where)

        # 3. Solve for the correction. A node that stands still moves beyond all the others.
        is_endless = np.abs(evaluation.step) >= 1e-100 * ENDLESS
        right = np.where(is_endless, np.sign(evaluation.step) * 1e-6 * (scale or 1.0), evaluation.step)
        is_central = total(comm, evaluation.of_active([c.is_central for c in evaluation.chosen]))
        if is_central and scale and not system.discretisation.is_time_step:
            right = np.clip(right, -0.1 * scale, 0.1 * scale)
        try:
            conditions = linear.conditions.values if linear.conditions else np.zeros(0)
            correction, krylov = linear.solve(right, conditions)
        except Unsolved as failure:
            return ended(str(failure))
        if not trapped:
            progress.add(system, correction.u, residual, scale)
        seeks_principal &= largest(comm, np.abs(correction.u)) > SETTLED * size

        if is_ergodic:
            rate = largest(comm, evaluation.of_active(evaluation.totals)) / across
            moving = np.clip(largest(comm, np.abs(correction.u)) / (scale or 1e-300), 1e-6, 1)
            progress.restraint = progress.restraint._replace(inertia=0.3 * rate * moving)

        # 4. Move, and choose new policies. Go less far if F is not defined there.
        for halvings in range(HALVINGS):
            moved = combined([1, progress.damping / 2**halvings], [state, correction])
            system = system_at(moved)
            there = system.evaluate(moved.u, evaluation, progress.restraint)
            if not total(comm, np.isnan(there.step)):
                break
        has_switched = bool(total(comm, there.source != evaluation.source))
        state, evaluation, is_provisional = moved, there, False

    is_cut_off = "snes_max_it" in solver.newton and len(steps) > limit
    return ended(f"it had not settled after {len(steps) - 1} iterations", is_cut_off=is_cut_off)


def _centrality(system: System, among: np.ndarray) -> np.ndarray:
    """A positive number for each node, greatest for those nearest to the centre of some nodes."""
    spaces, count = system.discretisation.spaces, total(system.comm, among)
    centre = [total(system.comm, axis[among]) / count for axis in spaces.nodes.T]
    return np.round(2 - np.linalg.norm(spaces.nodes - centre, axis=1) / spaces.diameter, 9)


