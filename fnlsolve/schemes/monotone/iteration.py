"""Howard's policy iteration: choose the best policies for U, solve their linear system, repeat.

It is Newton's method for the monotone equations (Bokanowski, Maroso and Zidani, "Some convergence
results for Howard's algorithm", 2009). ``Howard.run`` is the algorithm.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import extent, largest, total, worst_place
from fnlsolve.backend.progress import report
from fnlsolve.records import Step
from fnlsolve.schemes.interface import Observer, State, combined
from fnlsolve.schemes.monotone.evaluation import ENDLESS, Evaluation
from fnlsolve.schemes.monotone.linear import LinearSolver, Unsolved
from fnlsolve.schemes.monotone.linearised import Linearisation
from fnlsolve.schemes.monotone.members import Member
from fnlsolve.schemes.monotone.policy import Restraint
from fnlsolve.schemes.monotone.progress import NEAR, PATIENCE, Progress, safe_share
from fnlsolve.schemes.monotone.starts import is_travel_time
from fnlsolve.schemes.monotone.system import System

# The iteration ends when the next correction is expected below this share of the range of U.
TOLERANCE = 1e-6
# The tolerance is at most this times h^k, for a relative spacing h and an equation of order k.
PER_SPACING = 0.01
# If an iteration leaves less than FAST times the residual, more digits are cheap. The tolerance is
# then multiplied by FAST².
FAST = 0.03
# In a time step, the correction need only be below this share of the change in that step.
SHARE_OF_STEP = 1e-3
# An update below this share of the largest |U| is rounding.
ROUNDING = 5e-14
# Where nothing is optimised, one node's update counts as at most this share of the range of U.
LONGEST_UPDATE = 0.1
# An update above this comes from a row that has no weights.
NEARLY_ENDLESS = 1e-100 * ENDLESS
# A viscosity is stale if it makes the diagonal this many times too large, at more nodes than
# a side of the mesh has.
STALE_VISCOSITY = 3
# A correction that leads to where F is not defined is halved, at most so many times.
HALVINGS = 40


class Run(NamedTuple):
    """How an iteration ended.

    Attributes:
        state: The last iterate.
        evaluation: The equations there.
        steps: One entry an iterate.
        failure: Why it is no root, as a clause for a message, or None.
        unreached: If the cause is that no path leads from some nodes to any data, their middle.
        is_cut_off: Whether the cause is the user's limit on the iterations.
    """

    state: State
    evaluation: Evaluation
    steps: tuple[Step, ...]
    failure: str | None = None
    unreached: str | None = None
    is_cut_off: bool = False


class Howard:
    """One run of policy iteration.

    Args:
        system_at: Gives the equations with a state's unknown constants.
        state: The first iterate.
        solver: Solves the linear systems, and has the user's limits.
        former: The policies of a nearby U, which are the first candidates.
        is_evaluated: Whether ``former`` is an evaluation at the state, to be solved as it is.
        held: The members that keep the policies of ``former``.
        seeks_principal: Whether to begin with inverse iterations, which keep the sign of U and so
            lead to the principal eigenfunction.
        observer: It is called with every iterate.
    """

    def __init__(
        self,
        system_at: Callable[[State], System],
        state: State,
        solver: LinearSolver,
        *,
        former: Evaluation | None = None,
        is_evaluated: bool = False,
        held: frozenset[Member] = frozenset(),
        seeks_principal: bool = False,
        observer: Observer | None = None,
    ) -> None:
        self._system_at, self._state, self._solver = system_at, state, solver
        self._system = system = system_at(state)
        self._comm, self._spaces = system.comm, system.discretisation.spaces
        self._observer, self._seeks_principal = observer, seeks_principal
        self._across = self._spaces.dofs ** (1 / self._spaces.dimension)
        self._order = max(member.order for member in system.members)
        # Without diffusion or a discount, paths end in several cycles, and one unknown constant
        # cannot suit them all. Inertia then stands in for a discount, and vanishes as U settles.
        has_unknowns = system.discretisation.constraints is not None
        self._needs_inertia = self._order == 1 and has_unknowns and not is_travel_time(system)
        restraint = Restraint(members=held, inertia=self._needs_inertia / self._spaces.diameter)
        self._progress, self._steps = Progress(self._comm, restraint), list[Step]()
        self._is_chosen, self._has_switched = not is_evaluated, True
        self._evaluation = (
            former if former and is_evaluated else system.evaluate(state.u, former, restraint)
        )
        # The size that U would have if no unknown constant took up the right side.
        self._forcing = 0.0
        # The range of U before any trapped nodes were sent away.
        self._untrapped_scale = 0.0
        if has_unknowns:
            updates = np.abs(self._evaluation.update)
            self._forcing = largest(self._comm, updates[updates < NEARLY_ENDLESS]) * self._across
        # The last residual, and the size and the age of the present set of trapped nodes.
        self._residual, self._trapped, self._times_trapped = 0.0, 0.0, 0

    def run(self) -> Run:
        """Iterate until the equations hold, or until it is clear that they will not."""
        comm, progress, krylov = self._comm, self._progress, 0
        # A free boundary may move by only one node an iteration.
        limit = int(self._solver.newton.get("snes_max_it", 200 + 4 * self._across))
        for iteration in range(limit + 1):
            # 1. Measure the residual. A player who was held back gets a turn before it counts.
            enough = self._enough()
            if progress.is_cautious and self._largest_update() <= enough:
                self._evaluation = self._evaluated(progress.restraint._replace(player=None))
                self._drop_stale_viscosity()
            self._record(iteration, krylov)
            if where := worst_place(comm, np.isnan(self._evaluation.update), self._spaces.nodes):
                return self._ended(f"F is not finite, or not degenerate elliptic, at {where}")
            is_small = self._is_chosen and self._residual <= enough
            if is_small and self._system.meets_conditions(self._state):
                return self._ended()
            if iteration == limit or progress.is_hopeless:
                break

            # 2. Linearise. Nodes that stay trapped, with their equations unmet, have no value.
            linear = Linearisation(
                self._system, self._state, self._evaluation, self._solver, self._seeks_principal
            )
            if where := self._unreached(linear, enough):
                return self._ended("some nodes have no finite value")._replace(unreached=where)

            # 3. Solve for the correction, move, and choose new policies.
            try:
                correction, krylov = linear.solve(self._right_side(), linear.unmet_conditions)
            except Unsolved as failure:
                return self._ended(str(failure))
            self._move(correction)

        count = len(self._steps) - 1
        run = self._ended(f"it had not settled after {count} iteration{'s' * (count != 1)}")
        return run._replace(is_cut_off="snes_max_it" in self._solver.newton and count == limit)

    def _enough(self) -> float:
        """The largest update at which the next correction is expected within the tolerance."""
        comm, u, progress = self._comm, self._state.u, self._progress
        tolerance = min(TOLERANCE, PER_SPACING / self._across**self._order)
        if self._largest_update() < FAST * self._residual:
            tolerance *= FAST**2
        allowed = float(self._solver.newton.get("snes_rtol", tolerance)) * self._scale()
        if self._system.discretisation.equation.is_time_step and len(self._steps) > 1:
            allowed = max(allowed, SHARE_OF_STEP * largest(comm, np.abs(u - self._system.past)))
        # A small update at a free boundary may be the first of many.
        gain = max(progress.gain, progress.most_gain) if self._has_switched else progress.gain
        # If an unknown constant takes up the whole right side, U = 0 gives rounding no scale.
        return max(allowed / gain, ROUNDING * max(largest(comm, np.abs(u)), self._forcing))

    def _drop_stale_viscosity(self) -> None:
        """Give up a viscosity that has grown at earlier iterates, if U calls for far less."""
        held = self._evaluation
        if not total(self._comm, held.is_saddle):
            return
        fresh = self._evaluated(
            Restraint(members=self._progress.restraint.members, inertia=held.inertia)
        )
        with_held, with_fresh = (each.of_active(each.diagonals) for each in (held, fresh))
        is_stale = (with_held > STALE_VISCOSITY * with_fresh) & (held.source == fresh.source)
        if total(self._comm, is_stale & held.is_saddle) > self._spaces.dofs / self._across:
            self._progress.drop_caution()
            self._evaluation = self._evaluated(self._progress.restraint)

    def _record(self, iteration: int, krylov: int) -> None:
        self._residual = self._largest_update()
        relative = float(np.fmin(self._residual / (self._scale() or self._residual or 1.0), 1e30))
        self._steps.append(Step(iteration, relative, krylov, "policy iteration"))
        done = np.log(max(relative, ROUNDING)) / np.log(ROUNDING)
        report(
            self._comm,
            f"Policy iteration {iteration}: residual {relative:.2e}",
            newton_progress=done,
        )
        if self._observer:
            self._observer(self._state.u)

    def _unreached(self, linear: Linearisation, enough: float) -> str | None:
        """The middle of the trapped nodes with unmet equations, once their number stays put."""
        comm, nodes = self._comm, self._spaces.nodes
        is_lost = linear.is_trapped & (np.abs(self._evaluation.update) > enough)
        count = 0 if self._system.discretisation.constraints else total(comm, is_lost)
        self._times_trapped = self._times_trapped + 1 if 0 < count == self._trapped else 0
        self._trapped, self._untrapped_scale = count, self._scale() if count else 0.0
        if self._times_trapped <= PATIENCE:
            return None
        centre = [total(comm, axis[is_lost]) / count for axis in nodes.T]
        nearness = 2 - np.linalg.norm(nodes - centre, axis=1) / self._spaces.diameter
        return worst_place(comm, is_lost * nearness.round(9), nodes)

    def _right_side(self) -> np.ndarray:
        """The updates, limited where they say nothing of how far U must move."""
        evaluation, scale = self._evaluation, self._scale()
        # A row without weights has an endless update. It is trapped, so the division by
        # TRAP_DISCOUNT turns a millionth of the range into ten ranges.
        is_endless = np.abs(evaluation.update) >= NEARLY_ENDLESS
        updates = np.where(
            is_endless, np.sign(evaluation.update) * 1e-6 * (scale or 1), evaluation.update
        )
        if self._has_steady_saddles(evaluation) and scale:
            return np.clip(updates, -LONGEST_UPDATE * scale, LONGEST_UPDATE * scale)
        return updates

    def _has_steady_saddles(self, evaluation: Evaluation) -> bool:
        """Whether a steady problem has saddles, where a correction may lead U astray."""
        return (
            bool(total(self._comm, evaluation.is_saddle))
            and not self._system.discretisation.equation.is_time_step
        )

    def _move(self, correction: State) -> None:
        """Take the correction, or less of it if F is not defined there, and choose new policies."""
        comm, progress, before, start = self._comm, self._progress, self._evaluation, self._state
        scale, size = self._scale(), largest(comm, np.abs(correction.u))
        if not self._trapped:
            progress.add(correction.u, self._residual, scale)
        self._seeks_principal &= size > NEAR * largest(comm, np.abs(start.u))
        share = progress.damping
        if self._has_steady_saddles(before):
            share = min(share, safe_share(size, scale))
        for number in self._system.discretisation.factors:
            assert start.constants is not None and correction.constants is not None
            fall = -correction.constants[number] / start.constants[number]
            share = min(share, 1 / (2 * fall)) if fall > 0 else share
        for halvings in range(HALVINGS):
            self._state = combined([1, share / 2**halvings], [start, correction])
            self._system, self._evaluation = self._system_at(self._state), before
            self._evaluation = self._evaluated(progress.restraint)
            if not total(comm, np.isnan(self._evaluation.update)):
                break
        self._is_chosen = True
        self._has_switched = bool(total(comm, self._evaluation.source != before.source))
        if self._needs_inertia:
            self._renew_inertia(start, size / (scale or 1e-300))

    def _renew_inertia(self, start: State, change: float) -> None:
        """Make the inertia the rate at which paths cross the domain, times the change in U."""
        evaluation, restraint = self._evaluation, self._progress.restraint
        diagonals = evaluation.of_active(evaluation.diagonals) - evaluation.inertia
        rate = largest(self._comm, diagonals) / self._across or restraint.inertia
        inertia = 0.3 * rate * np.clip(change, 1e-6, 1)
        if (
            change >= 1
            and not 1e-2 < rate / restraint.inertia < 1e2
            and len(self._steps) < PATIENCE
        ):
            # The first inertia was a guess in the wrong units, so the move is taken back.
            self._state, self._system = start, self._system_at(start)
            self._progress.restart()
            inertia = (rate * restraint.inertia) ** 0.5
        self._progress.restraint = restraint._replace(inertia=inertia)
        self._evaluation = self._evaluated(self._progress.restraint)

    def _evaluated(self, restraint: Restraint) -> Evaluation:
        return self._system.evaluate(self._state.u, self._evaluation, restraint)

    def _largest_update(self) -> float:
        return largest(self._comm, np.abs(self._evaluation.update))

    def _scale(self) -> float:
        """The range of U, or a small share of its size if it is nearly constant."""
        u = self._state.u
        scale = extent(self._comm, u) + 1e-4 * largest(self._comm, np.abs(u))
        # Trapped nodes have been sent far away, and must not loosen the tolerance.
        return min(scale, self._untrapped_scale or scale)

    def _ended(self, failure: str | None = None) -> Run:
        state = self._state
        if largest(self._comm, np.abs(state.u)) < ROUNDING * self._forcing * self._across:
            state = replace(state, u=np.zeros(len(state.u)))
        return Run(state, self._evaluation, tuple(self._steps), failure)
