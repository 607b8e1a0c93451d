"""Solve coupled equations by one scheme, and check each of them.

1. **Start.** Solve each equation in turn, with the other unknowns and the other points held fixed.
   That is a *sweep* of the nonlinear Gauss–Seidel method. It also chooses each stabilisation.
2. **Solve** all the equations at once by Newton's method.
3. **Check** each equation as a scalar problem is checked. If the root calls for another
   stabilisation, make a sweep, and if that moves U go back to step 2. After ``ROUNDS`` rounds the
   stabilisation is left as it is.

Equations that may be smooth first try steps 2 and 3 from their default starts, which saves a sweep.
If Newton's method fails, another sweep gives it a new start. So it does if a free boundary creeps:
Newton's method moves one by a node in each step, but a scalar solve has quicker ways to find it.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import sympy as sp

from fnlsolve.backend.interrupts import interruptible
from fnlsolve.backend.parallel import everywhere, gathered, gathered_rows, largest
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.structure.written import written_form
from fnlsolve.equations.time_steps import BDF_SHIFT
from fnlsolve.errors import ProblemError
from fnlsolve.records import Step
from fnlsolve.schemes.interface import Chain, Context, DiscreteSolution, State
from fnlsolve.solvers.coupled.fields import Fields
from fnlsolve.solvers.coupled.linear import Jacobian, LinearSolver
from fnlsolve.solvers.coupled.newton import Newton, Root, relative_size
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.processes.chains import joined
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.settings import Settings

# Without a guess, the unknowns are first held at each of these values, until one will do.
LEVELS = 0.0, 1.0, -1.0
# Steps 2 and 3 are made in at most so many rounds.
ROUNDS = 4
# A sweep is made after so many steps that move a free boundary, and at most so many times.
CREEPING_STEPS, MOST_SHORTCUTS = 12, 8
# From the default starts, Newton's method gets so many steps.
QUICK_STEPS = 10
# A sweep confirms a root if it moves no unknown by more than this share of its range.
CONFIRMING = 1e-6


class _Start(NamedTuple):
    """For each unknown, its nodal values and what its scheme holds fixed."""

    us: list[np.ndarray]
    contexts: list[Context]


def scalar_settings(settings: Settings) -> Settings:
    """The settings of each equation by itself. The user's PETSc options are for all at once."""
    return replace(settings.first_choice(), solver_parameters=None, preset="fieldsplit")


@contextmanager
def naming(symbols: Sequence[sp.Symbol] | None, number: int) -> Iterator[None]:
    """Make an error in the block name the equation with this number, if there is a System."""
    try:
        yield
    except (ConvergenceError, ProblemError) as error:
        if symbols:
            error.args = (f"In the problem of {symbols[number]}: {error}",)
        raise


class CoupledSolver:
    """Coupled equations on one mesh, by one scheme.

    Args:
        fields: The fields that couple them.
        solvers: The solver of each equation.
        settings: The user's options.

    Raises:
        ProblemError: The equations or the options are not supported.
    """

    def __init__(
        self, fields: Fields, solvers: Sequence[NonlinearSolver], settings: Settings
    ) -> None:
        if any(solver.boundary.floating for solver in solvers):
            raise ProblemError(
                "A coupled equation with no Dirichlet data and no term in its own u is not "
                "supported. Give it one of them."
            )
        self._is_monotone = solvers[0].scheme.is_monotone
        pairs = zip(fields.problems, fields.exprs, strict=True)
        if self._is_monotone and any(
            slope.parameter in exprs
            for problem, exprs in pairs
            for slope in statement_of(problem).slopes
        ):
            raise ProblemError(
                "The monotone scheme does not take the gradient of another unknown, with which no "
                "maximum principle holds. Use method='fnfem'."
            )
        self.fields, self._solvers, self._comm = fields, solvers, fields.spaces.comm
        self._linear = LinearSolver(
            fields.spaces, len(solvers), settings.preset, settings.solver_parameters
        )
        self._newton = Newton(fields, [solver.scheme for solver in solvers], self._linear)

    def release(self) -> None:
        """Free the matrices and PETSc's solvers."""
        self._linear.release()
        for solver in self._solvers:
            solver.release()

    @interruptible()
    @np.errstate(all="ignore")
    def solve(
        self,
        problems: Sequence[Problem],
        us: Sequence[np.ndarray | None],
        contexts: Sequence[Context] | None = None,
        recover: bool = True,
        tolerance: float = 0.0,
    ) -> list[VerifiedSolution]:
        """The algorithm in the module's docstring.

        Args:
            problems: The problems of ``fields``, with the values of their parameters.
            us: For each unknown its start, or None.
            contexts: Those of nearby solutions. With them, the first sweep is left out.
            recover: Whether to try again if Newton's method fails.
            tolerance: From a nearby solution, the correction need fall only to this.

        Raises:
            ProblemError: The data are wrong, or the equations are not well posed.
            ConvergenceError: No solution was found.
        """
        began = time.perf_counter()
        recover &= "snes_max_it" not in self._linear.newton
        known = [u for u in us if u is not None]
        if not known and recover and (smooth := self._if_smooth(problems, began)):
            return smooth
        if contexts is None:
            # A guess may choose among the roots of a nonlinear equation, so it must not be dropped.
            may_restart = not known or all(s.scheme.is_piecewise_linear for s in self._solvers)
            start = _as_start(self._first_sweep(problems, us))
        else:
            start, may_restart = _Start(known, list(contexts)), False
        shortcuts = MOST_SHORTCUTS * (recover and may_restart)
        root, start = self._root(problems, start, shortcuts, tolerance=tolerance)

        for _ in range(ROUNDS - 1):
            if root.failure and not recover:
                break
            if not root.failure and (verified := self._if_settled(problems, root)):
                return self._finished(verified, root, problems, began)
            swept = self._sweep(problems, start.us if root.failure else root.us, start.contexts)
            if not root.failure and self._confirms(swept, root):
                return self._finished(swept, root, problems, began)
            root, start = self._root(problems, _as_start(swept), steps=root.steps)
        if not root.failure:
            return self._finished(self._verified(root), root, problems, began)
        self._require_fixed_constant(problems, root)
        raise ConvergenceError(
            f"Newton's method did not solve the coupled equations: {root.failure}. They may have "
            "no solution. Try an initial_guess, another method, or a finer mesh.",
            root.steps,
            self.fields.spaces.function_of(root.us[0]),
        )

    @interruptible()
    @np.errstate(all="ignore")
    def correct(
        self,
        problems: Sequence[Problem],
        us: Sequence[np.ndarray],
        contexts: Sequence[Context],
        renew: bool,
        trust_rate: bool,
    ) -> list[DiscreteSolution] | None:
        """Unverified roots next to a very good start, or None; see ``Newton.correct``."""
        if (root := self._newton.correct(problems, us, contexts, renew, trust_rate)) is None:
            return None
        attempts = [block.attempt(False) for block in root.blocks]
        if any(attempt.objection for attempt in attempts):
            return None
        chain = partial(self._chain_at, problems, root) if self._is_monotone else None
        pairs = zip(attempts, root.us, strict=True)
        return [replace(attempt.solution, state=State(u), chain=chain) for attempt, u in pairs]

    def _chain_at(self, problems: Sequence[Problem], root: Root) -> Chain:
        """The monotone scheme's Markov chain on the nodes of all the unknowns, at a root."""
        self.fields.update(root.us, [problem.parameters for problem in problems])
        jacobian = Jacobian(root.blocks, self.fields)
        conditions = (c for solver in self._solvers for _, c in solver.boundary.on_gradient)
        on_sides = sp.Tuple(*(condition.expression for condition in conditions)).free_symbols
        through_sides = Jacobian(root.blocks, self.fields, only=on_sides)
        chains, jumps, outside, passed_on = [], [], [], []
        for number, block in enumerate(root.blocks):
            chain = block.attempt(False).solution.chain
            assert chain is not None
            chains.append(chain())
            jumps.append(-gathered_rows(self._comm, jacobian.coupling(number, with_wide=True)))
            outside.append(-gathered(self._comm, jacobian.outside(number)))
            passed_on.append(
                -gathered(self._comm, through_sides.coupling(number, True).sum(axis=1))
            )
        couplings = scipy.sparse.vstack(jumps, format="csr")
        return joined(chains, couplings, np.concatenate(outside), np.concatenate(passed_on))

    def _if_smooth(
        self, problems: Sequence[Problem], began: float
    ) -> list[VerifiedSolution] | None:
        """The root from the default starts, if a few steps find it and nothing is rough."""
        forms = map(written_form, problems)
        if self._is_monotone or any(each.obstacles or each.is_first_order for each in forms):
            return None
        us, contexts = [np.zeros(self.fields.spaces.owned)] * len(problems), list[Context]()
        try:
            for number, (solver, problem) in enumerate(zip(self._solvers, problems, strict=True)):
                self.fields.update(us, [each.parameters for each in problems], only=number)
                start = solver.quick_start(problem)
                us[number], contexts = start.state.u, [*contexts, start.next_context]
        except (ConvergenceError, ProblemError):
            return None
        root = self._newton.solve(problems, us, contexts, most_steps=QUICK_STEPS)
        if not root.failure and not all(block.is_settled() for block in root.blocks):
            second = self._newton.solve(problems, root.us, _wanted(root), most_steps=QUICK_STEPS)
            root = second._replace(steps=root.steps + second.steps)
        verified = None if root.failure else self._if_settled(problems, root)
        if verified is None or any(each.inspection.candidate.is_rough for each in verified):
            return None
        return self._finished(verified, root, problems, began)

    def _if_settled(self, problems: Sequence[Problem], root: Root) -> list[VerifiedSolution] | None:
        """The root as it is, unless it calls for another stabilisation or fails a check.

        In a time step, a change of stabilisation that would hardly affect U is postponed.
        """
        if not all(block.is_settled() for block in root.blocks):
            is_step = BDF_SHIFT in problems[0].parameters
            if not (is_step and self._newton.moved_by(problems, root, _wanted(root)) <= CONFIRMING):
                return None
        try:
            return self._verified(root)
        except ConvergenceError:
            return None

    def _root(
        self,
        problems: Sequence[Problem],
        start: _Start,
        shortcuts: int = 0,
        steps: tuple[Step, ...] = (),
        tolerance: float = 0.0,
    ) -> tuple[Root, _Start]:
        """Run Newton's method. Its steps follow the given ones. Return its end and its last start.

        Up to ``shortcuts`` times, a creeping free boundary gets a sweep from the default starts.
        """
        while True:
            limit = CREEPING_STEPS if shortcuts else np.inf
            root = self._newton.solve(problems, *start, most_switches=limit, tolerance=tolerance)
            steps += root.steps
            if not root.is_creeping:
                return root._replace(steps=steps), start
            try:
                swept = self._sweep(problems, root.us, None, [False] * len(root.us))
                start, shortcuts = _as_start(swept), shortcuts - 1
            except (ConvergenceError, ProblemError):
                start, shortcuts = start._replace(us=root.us), 0

    def _confirms(self, swept: Sequence[VerifiedSolution], root: Root) -> bool:
        """Whether a sweep from a root has left it where it was."""
        changes = [each.state.u - u for each, u in zip(swept, root.us, strict=True)]
        allowed = max(CONFIRMING, 10 * self._newton.tolerance)
        return relative_size(self._comm, changes, root.us) <= allowed

    def _first_sweep(
        self, problems: Sequence[Problem], guesses: Sequence[np.ndarray | None]
    ) -> list[VerifiedSolution]:
        """A sweep from the guesses, and from a constant for each unknown that has none."""
        errors: list[Exception] = []
        for level in LEVELS if any(guess is None for guess in guesses) else LEVELS[:1]:
            us = [np.full(self.fields.spaces.owned, level) if g is None else g for g in guesses]
            try:
                return self._sweep(problems, us, None, [guess is not None for guess in guesses])
            except (ConvergenceError, ProblemError) as error:
                errors.append(error)
        first = errors[0]
        if any(guess is None for guess in guesses):
            first.args = (
                f"{first} This was the start, with all that was not yet solved for held "
                "at 0. If their values matter, give an initial_guess.",
            )
        raise first

    def _sweep(
        self,
        problems: Sequence[Problem],
        us: Sequence[np.ndarray],
        contexts: Sequence[Context] | None,
        are_starts: Sequence[bool] | None = None,
    ) -> list[VerifiedSolution]:
        """Solve each equation in turn, with the latest values of the others."""
        us, swept = list(us), []
        for number, (solver, problem) in enumerate(zip(self._solvers, problems, strict=True)):
            self.fields.update(us, [each.parameters for each in problems], only=number)
            nearby = State(us[number]) if are_starts is None or are_starts[number] else None
            context = contexts[number] if contexts else None
            with naming(self.fields.symbols, number):
                swept.append(
                    solver.solve(problem, None, nearby, context, is_well_posed=bool(contexts))
                )
            us[number] = swept[-1].state.u
        return swept

    def _verified(self, root: Root) -> list[VerifiedSolution]:
        """The root as it is, once each equation has passed its checks."""
        verified = []
        for number, (solver, block) in enumerate(zip(self._solvers, root.blocks, strict=True)):
            with naming(self.fields.symbols, number):
                verified.append(solver.verify(block.attempt(True)))
        return verified

    def _finished(
        self,
        solutions: list[VerifiedSolution],
        root: Root,
        problems: Sequence[Problem],
        began: float,
    ) -> list[VerifiedSolution]:
        """The solutions with the coupled steps in their records, and with what only all have."""
        self._require_fixed_constant(problems, root)
        self.fields.warn_if_undersampled()
        chain = partial(self._chain_at, problems, root) if self._is_monotone else None
        seconds, finished = time.perf_counter() - began, []
        for number, each in enumerate(solutions):
            record = replace(each.record, history=root.steps, seconds=seconds)
            discrete, impulses = replace(each.discrete, chain=chain), self.fields.controls(number)
            finished.append(replace(each, record=record, discrete=discrete, impulses=impulses))
        return finished

    def _require_fixed_constant(self, problems: Sequence[Problem], root: Root) -> None:
        """Refuse equations that stay the same when one constant is added to every unknown."""
        if not root.blocks or BDF_SHIFT in problems[0].parameters:
            return
        self.fields.update(root.us, [problem.parameters for problem in problems])
        alone, together = Jacobian(root.blocks, self.fields).of_constant()
        if largest(self._comm, together) > 1e-3 * largest(self._comm, alone):
            return
        rounding = 1e-15 * np.concatenate([abs(b.matrix()).sum(axis=1) for b in root.blocks])
        if everywhere(self._comm, np.all(together <= 1e-11 * alone + rounding)):
            raise ProblemError(
                "The problem is not well posed: nothing fixes a constant that is added to every "
                "unknown. Add a discount, or Dirichlet data."
            )


def _wanted(root: Root) -> list[Context]:
    """For each equation, the stabilisation that this root calls for."""
    return [block.attempt(True).solution.next_context for block in root.blocks]


def _as_start(swept: Sequence[VerifiedSolution]) -> _Start:
    return _Start([each.state.u for each in swept], [each.discrete.context for each in swept])
