"""Newton's method on all the coupled equations at once.

The monotone scheme chooses its best policies at each iterate, so for it this is Howard's method.
Each scheme's stabilisation is held fixed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import Comm, everywhere, extent, largest, norm, total
from fnlsolve.backend.progress import report
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.errors import ProblemError
from fnlsolve.records import Step
from fnlsolve.schemes.interface import CORRECTION_TOLERANCE, Block, Context, Scheme
from fnlsolve.solvers.coupled.fields import Fields
from fnlsolve.solvers.coupled.linear import Jacobian, LinearSolver
from fnlsolve.solvers.nonlinear import frozen_problem

# The iteration ends when the error that is left is below this share of each unknown's range.
TOLERANCE = 1e-8
# A correction below this share is rounding, once the corrections have stopped shrinking.
NOISE = 1e-6
# The least and the greatest relative tolerance of a linear solve.
STRICT, ROUGH = 1e-7, 1e-2
# Equations are stiff if a constant in one unknown has so many times the effect of one in them all.
STIFF = 100
# An iterate is far from the root if the last correction was above this share.
FAR = 1e-2
# The iteration gives up after so many steps in which no correction was the least so far.
PATIENCE = 25
# A step is halved at most so many times to lower the residual, and so many to keep F defined.
BACKTRACKS, HALVINGS = 5, 30
# With a kept preconditioner in place of the Jacobian, at most so many corrections are made.
MOST_CORRECTIONS = 30
# Those are too slow if each is more than this share of the one before.
SLOW = 0.5
# They end when the error that is left is below this share of the distance from the start.
SHARE_OF_CHANGE = 0.02
STAGE = "coupled Newton"


class Root(NamedTuple):
    """Where Newton's method ended.

    Attributes:
        us: The nodal values of each unknown.
        blocks: Each equation there. The fields have their values for these unknowns.
        steps: One entry an iterate. Its residual is the correction, as a share of the range.
        failure: Why it is no root, as a clause for a message, or None.
        is_creeping: Whether the run was cut off because a free boundary kept moving.
    """

    us: list[np.ndarray]
    blocks: list[Block]
    steps: tuple[Step, ...] = ()
    failure: str | None = None
    is_creeping: bool = False


class Newton:
    """Finds roots of coupled equations, whose parameters may change from one call to the next.

    Args:
        fields: The fields that couple them.
        schemes: The scheme of each.
        linear: Solves the linear systems, and has the user's limits.
    """

    def __init__(self, fields: Fields, schemes: Sequence[Scheme], linear: LinearSolver) -> None:
        self._fields, self._schemes, self._linear = fields, schemes, linear
        self._spaces, self._comm = fields.spaces, fields.spaces.comm
        self.tolerance = float(linear.newton.get("snes_rtol", TOLERANCE))
        # Corrections have stopped shrinking if each is above this share of the one before.
        self._stagnating = 0.9 if "snes_rtol" in linear.newton else 0.5
        # What the last evaluation found wrong with the data, which include the fields.
        self._fault: ProblemError | None = None
        # A free boundary may move by only one node in a step.
        across = self._spaces.dofs ** (1 / self._spaces.dimension)
        self._limit = int(linear.newton.get("snes_max_it", 200 + 4 * across))
        self._backtracks = not all(s.is_monotone or s.is_piecewise_linear for s in schemes)
        # For ``correct``: the latest blocks, and the rate at which its corrections last shrank.
        self._latest: list[Block] | None = None
        self._rate = 1.0

    def solve(
        self,
        problems: Sequence[Problem],
        us: Sequence[np.ndarray],
        contexts: Sequence[Context],
        *,
        most_steps: int | None = None,
        most_switches: float = np.inf,
        tolerance: float = 0.0,
    ) -> Root:
        """Iterate from these unknowns until the equations hold, or clearly will not.

        Args:
            problems: The problems of the fields, with the values of their parameters.
            us: The first iterate.
            contexts: What each scheme holds fixed.
            most_steps: The most steps, if that is not the usual number.
            most_switches: The most steps in which contact or a choice may switch.
            tolerance: A looser tolerance than the usual one.
        """
        us, steps, self._latest = list(us), list[Step](), None
        blocks = self._evaluated(problems, us, contexts, None)
        if blocks is None:
            cause = f": {str(self._fault).rstrip('.')}" if self._fault else ""
            return Root(us, [], failure=f"the equations are not finite at the start{cause}")
        least, previous, idle, krylov = np.inf, np.inf, 0, 0
        limit, tolerance = most_steps or self._limit, max(tolerance, self.tolerance)
        for iteration in range(limit + 1):
            # 1. Solve for the correction. Far from the root of smooth equations, roughly will do.
            residual, jacobian = _residual(blocks), Jacobian(blocks, self._fields)
            if not iteration:
                is_stiff = self._is_stiff(jacobian)
            may_be_rough = self._backtracks and not is_stiff
            rtol = float(np.clip(previous**2 / 1000, STRICT, ROUGH)) if may_be_rough else STRICT
            correction, spent = self._linear.solve(jacobian, residual, rtol)
            if correction is None:
                return Root(us, blocks, tuple(steps), "a linear solve failed")
            parts = np.split(correction, len(us))
            size = relative_size(self._comm, parts, [u - c for u, c in zip(us, parts, strict=True)])
            steps.append(Step(iteration, size, krylov, STAGE))
            krylov, done = spent, np.log(max(size, 1e-16)) / np.log(self.tolerance)
            report(self._comm, f"Coupled step {iteration}: {size:.2e}", newton_progress=done)

            # 2. Judge it. While obstacles and choices switch, it need not shrink.
            is_noise = previous * self._stagnating < size < NOISE
            if size <= tolerance or is_noise:
                return Root(us, blocks, tuple(steps))
            has_switched = any(block.has_switched for block in blocks)
            idle = 0 if size < 0.9 * least or has_switched else idle + 1
            least, previous = min(least, size), np.inf if has_switched else size
            if (most_switches := most_switches - has_switched) <= 0:
                return Root(us, blocks, tuple(steps), "a free boundary kept moving", True)
            if idle > PATIENCE or iteration == limit:
                break

            # 3. Move.
            if (moved := self._moved(problems, us, contexts, blocks, parts)) is None:
                return Root(us, blocks, tuple(steps), "F is not finite however short the step")
            us, blocks = moved

            # 4. If the preconditioner shows that the next correction is tiny, spare its solve.
            if size < FAR and not is_stiff and not any(block.has_switched for block in blocks):
                before, after = (self._estimate(r, us) for r in (residual, _residual(blocks)))
                if (left := size * after / (before or 1.0)) <= tolerance:
                    return Root(us, blocks, (*steps, Step(iteration + 1, left, krylov, STAGE)))
        return Root(us, blocks, tuple(steps), f"it had not settled after {iteration} steps")

    def correct(
        self,
        problems: Sequence[Problem],
        us: Sequence[np.ndarray],
        contexts: Sequence[Context],
        renew: bool,
        trust_rate: bool,
    ) -> Root | None:
        """The root next to a very good start, with a kept preconditioner for the Jacobian.

        The arguments mean what those of ``Scheme.correct`` do. The result is None if the
        corrections do not shrink fast. Its blocks are those before the last correction.
        """
        # ``previous`` is the size of the correction before, or 0 if there was none to compare with.
        us, first, previous = list(us), us, 0.0
        renew = renew or self._latest is None
        for _ in range(MOST_CORRECTIONS):
            blocks = self._evaluated(problems, us, contexts, self._latest, not renew)
            if blocks is None:
                break
            self._latest = blocks
            if has_switched := any(block.has_switched for block in blocks):
                previous, self._rate = 0.0, 1.0
            if is_fresh := renew or has_switched:
                self._linear.renew(Jacobian(blocks, self._fields))
            parts = np.split(self._linear.approximately(_residual(blocks)), len(us))
            us = [u - part for u, part in zip(us, parts, strict=True)]
            if not np.isfinite(size := relative_size(self._comm, parts, us)):
                break
            self._rate = size / previous if previous else self._rate
            rate = self._rate if previous or trust_rate else 1.0
            change = relative_size(
                self._comm, [u - start for u, start in zip(us, first, strict=True)], us
            )
            error_left = size * min(2 * rate, 1)
            if error_left <= np.clip(SHARE_OF_CHANGE * change, 1e-13, CORRECTION_TOLERANCE):
                return Root(us, blocks)
            renew = bool(previous) and self._rate > SLOW
            if renew and is_fresh:
                break
            previous = size
        self._latest = None
        return None

    def moved_by(
        self, problems: Sequence[Problem], root: Root, contexts: Sequence[Context]
    ) -> float:
        """About how far these other contexts would move the latest root, relative to its range."""
        blocks = self._evaluated(problems, root.us, contexts, root.blocks, keeps_jacobian=True)
        return np.inf if blocks is None else self._estimate(_residual(blocks), root.us)

    def _is_stiff(self, jacobian: Jacobian) -> bool:
        """Whether the coupling is so strong that an inexact solve would miss a common error."""
        alone, together = (total(self._comm, each) for each in jacobian.of_constant())
        return alone > STIFF * together

    def _estimate(self, residual: np.ndarray, us: Sequence[np.ndarray]) -> float:
        """The relative size of the correction that the preconditioner makes of a residual."""
        return relative_size(
            self._comm, np.split(self._linear.approximately(residual), len(us)), us
        )

    def _evaluated(
        self,
        problems: Sequence[Problem],
        us: Sequence[np.ndarray],
        contexts: Sequence[Context],
        former: Sequence[Block] | None,
        keeps_jacobian: bool = False,
    ) -> list[Block] | None:
        """The equations at these unknowns, or None if they are not finite there."""
        self._fields.update(us, [problem.parameters for problem in problems])
        if not everywhere(self._comm, self._fields.are_finite()):
            return None
        blocks, self._fault = [], None
        for number, (scheme, problem) in enumerate(zip(self._schemes, problems, strict=True)):
            # The slope of a field is a UFL expression, which must be evaluated first.
            problem = frozen_problem(problem) if statement_of(problem).slopes else problem
            before = former[number] if former else None
            try:
                blocks.append(
                    scheme.block(problem, us[number], contexts[number], before, keeps_jacobian)
                )
            except ProblemError as fault:
                self._fault = fault
                return None
        is_finite = all(np.all(np.abs(block.residual) < 1e150) for block in blocks)
        return blocks if everywhere(self._comm, is_finite) else None

    def _moved(
        self,
        problems: Sequence[Problem],
        us: list[np.ndarray],
        contexts: Sequence[Context],
        blocks: list[Block],
        corrections: list[np.ndarray],
    ) -> tuple[list[np.ndarray], list[Block]] | None:
        """The unknowns and the equations after a step, which is halved as the scheme needs."""

        def merit(at: list[Block]) -> float:
            return norm(self._comm, _residual(at))

        share = min(block.damping for block in blocks)
        for halvings in range(HALVINGS):
            trial = [u - share / 2**halvings * c for u, c in zip(us, corrections, strict=True)]
            there = self._evaluated(problems, trial, contexts, blocks)
            if there is None:
                continue
            if not self._backtracks or halvings >= BACKTRACKS or merit(there) < merit(blocks):
                return trial, there
        return None


def _residual(blocks: Sequence[Block]) -> np.ndarray:
    return np.concatenate([block.residual for block in blocks])


def relative_size(comm: Comm, changes: Sequence[np.ndarray], us: Sequence[np.ndarray]) -> float:
    """The largest change in any unknown, as a share of its range, or of its size if it is flat."""
    sizes = [largest(comm, np.abs(u)) for u in us]
    # An unknown that vanishes has only the rounding errors of the others.
    scales = [
        extent(comm, u) + 1e-3 * s + 1e-7 * max(sizes) for u, s in zip(us, sizes, strict=True)
    ]
    shares = [
        largest(comm, np.abs(c)) / (s or 1e-300) for c, s in zip(changes, scales, strict=True)
    ]
    return float(np.minimum(np.max(shares), 1e30))
