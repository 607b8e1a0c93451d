"""Globalisation: the strategies that bring Newton's method to a root, and their order.

1. Newton's method from the user's guess, or from the solution of a nearby problem.
2. Newton's method from the default start.
3. Newton's method from the monotone scheme's solution.
4. Where that scheme gives none, as for optimal transport, pseudo-transient continuation from the
   user's guess or from the harmonic function.

The solver stops at the first root that passes its checks. A strategy that cannot help is left out.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np

from fnlsolve.equations.problem import Problem, statement_of, with_replaced
from fnlsolve.equations.structure.equation import COMPATIBILITY
from fnlsolve.equations.structure.written import written_form
from fnlsolve.equations.unknowns import DefaultStart
from fnlsolve.records import Step
from fnlsolve.schemes.interface import Attempt, DiscreteSolution, Start, Strategy
from fnlsolve.schemes.nvfem.linear.contact import contact_cells
from fnlsolve.schemes.nvfem.newton.solver import Newton
from fnlsolve.schemes.nvfem.stabilisation.iteration import StabilisedRun, solve_stabilised
from fnlsolve.schemes.nvfem.stabilisation.stabiliser import Stabilisation, Stabiliser
from fnlsolve.schemes.nvfem.starts.obstacles import towards_obstacles
from fnlsolve.schemes.nvfem.starts.pseudo_time import by_pseudo_time
from fnlsolve.schemes.nvfem.starts.solvable import require_solvable
from fnlsolve.schemes.nvfem.starts.start import Starts
from fnlsolve.schemes.nvfem.starts.unknowns import vanishes_inside, with_unknowns
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

# Runs Newton's method, given the name under which its steps are logged.
Runner = Callable[[str], StabilisedRun]


class Globalisation:
    """The strategies for one problem.

    Args:
        problem: The problem.
        system: Its mixed system.
        newton: Gives Newton's method. It is asked each time, as its matrices may have been freed.
        stabiliser: Chooses the filter and the viscosity.
    """

    def __init__(
        self,
        problem: Problem,
        system: MixedSystem,
        newton: Callable[[], Newton],
        stabiliser: Stabiliser,
    ) -> None:
        self._problem, self._written, self._system = problem, written_form(problem), system
        self._newton, self._stabiliser = newton, stabiliser

    def strategies(
        self, start: Start, nearby: MixedState | None, stabilisation: Stabilisation | None
    ) -> Iterator[Strategy]:
        """The strategies in order. ``nearby`` and ``stabilisation`` are the start's own.

        Raises:
            ProblemError: The first start shows that there is no solution.
        """
        given = self._given_start(start, nearby)
        if given is not None:
            require_solvable(self._system, given)
            # A Function is taken for the solution of a similar problem. A formula is not.
            if start.guess is None or isinstance(start.guess, fd.Function):
                runner = partial(self.from_warm_start, given, stabilisation, start.tolerance)
            else:
                runner = partial(self.from_cold_start, given)
            yield self._strategy("Newton", runner, given)

        default, is_principal = self._default_start()
        if given is None:
            require_solvable(self._system, default)
        name = "Newton" if given is None else "the default start"
        runner = partial(self.from_cold_start, default)
        first = self._strategy(name, runner, default, is_principal)
        yield (
            replace(first, solve=partial(self._if_principal, first, start))
            if is_principal
            else first
        )

        if (monotone := start.monotone()) is not None:
            state = self._starts().from_nodal_values(monotone)
            runner = partial(self.from_warm_start, state, None, 0.0)
            yield self._strategy("the monotone solution", runner, None, is_principal)
            return
        system = self._system
        has_unknowns = system.equation.has_own_unknowns
        # Newton's method needs no better start if the equation is linear or concave.
        if has_unknowns or system.is_map or not (system.is_linear or system.is_concave):
            runner = partial(self.in_pseudo_time, default if has_unknowns else given)
            yield self._strategy("pseudo-time", runner, None, is_principal)

    def from_cold_start(self, start: MixedState, stage: str) -> StabilisedRun:
        """Newton's method from a start that shows neither the kinks nor the contact set."""
        system, newton, steps = self._system, self._newton(), tuple[Step, ...]()
        stabiliser = self._stabiliser
        if system.equation.obstacles:
            stabilised = stabiliser.at_start(system, start).applied(system)
            start, steps = towards_obstacles(newton, stabilised, start)
        first = stabiliser.at_start(system, start, is_cold=True)
        return solve_stabilised(newton, stabiliser, system, start, stage, first).after(steps)

    def from_warm_start(
        self, start: MixedState, first: Stabilisation | None, tolerance: float, stage: str
    ) -> StabilisedRun:
        """Newton's method from the solution of a similar problem, to at least this tolerance."""
        newton = self._newton()
        limits = newton.limits._replace(tolerance=max(newton.limits.tolerance, tolerance))
        return solve_stabilised(newton, self._stabiliser, self._system, start, stage, first, limits)

    def in_pseudo_time(self, start: MixedState | None, stage: str) -> StabilisedRun:
        """Approach a root in pseudo-time, and finish with Newton's method.

        The default start is the harmonic function.
        """
        start = start or self._starts().harmonic()
        approach = by_pseudo_time(self._newton(), self._stabiliser, self._system, start)
        if not approach.converged:
            return StabilisedRun(approach, Stabilisation(), Stabilisation())
        near = self._starts().from_state(approach.state)
        return self.from_warm_start(near, None, 0.0, stage).after(approach.steps)

    def _starts(self) -> Starts:
        return Starts(self._system, self._newton())

    def _given_start(self, start: Start, nearby: MixedState | None) -> MixedState | None:
        """The first iterate from the user's guess or a nearby solution, if there is either."""
        if start.guess_hessian is not None:
            return self._starts().from_solution(start.guess, start.guess_hessian)
        if start.guess is not None:
            return self._starts().from_guess(start.guess)
        if nearby is None:
            return None
        if nearby.constants is not None:
            # The user's unknowns start from the values that this problem gives them.
            pairs = zip(self._system.equation.unknowns, nearby.constants, strict=True)
            values = [self._problem.parameters.get(symbol, last) for symbol, last in pairs]
            nearby = replace(nearby, constants=np.array(values))
        return self._starts().from_state(nearby)

    def _default_start(self) -> tuple[MixedState, bool]:
        """The default start, and whether it stands for the principal eigenfunction."""
        problem = self._problem
        unknowns = statement_of(problem).unknowns
        if not unknowns:
            return self._starts().default(self._written), False
        has_start = not all(isinstance(problem.parameters[s], DefaultStart) for s in unknowns)
        state, is_eigenproblem = with_unknowns(self._starts(), self._written, has_start)
        return state, is_eigenproblem and not has_start

    def _strategy(
        self, name: str, runner: Runner, start: MixedState | None, is_principal: bool = False
    ) -> Strategy:
        first = discrete_solution(self._problem, self._system, start) if start else None
        return Strategy(name, lambda: self._attempt(runner(name)), first, is_principal)

    def _if_principal(self, strategy: Strategy, start: Start) -> Attempt:
        """The strategy's attempt, unless the monotone scheme must say which eigenfunction is first.

        Only that one is positive. But another may fall below zero by too little to show.
        """
        attempt = strategy.solve()
        if attempt.failure or not vanishes_inside(self._system, attempt.solution.state.u):
            return attempt
        objection = "U nearly vanishes inside the domain, so it may not be the principal one"
        return attempt if start.monotone() is None else replace(attempt, objection=objection)

    def _attempt(self, result: StabilisedRun) -> Attempt:
        """Describe the end of a run in the interface's terms."""
        run, system = result.run, self._system
        contact = contact_cells(run.system, run.evaluation, run.touching) if run.converged else None
        solution = replace(
            discrete_solution(self._problem, system, run.state),
            # With the weights of its boundary terms, these are the equations that were solved.
            context=replace(result.used, lag=run.evaluation.lag),
            next_context=result.wanted,
            contact=contact,
        )
        is_loose = run.converged and system.equation.has_own_unknowns and not run.fixes_unknowns
        return Attempt(
            solution,
            run.steps,
            failure=None if run.converged else str(run.ending),
            objection="the conditions do not change with the unknowns" if is_loose else None,
            is_final=run.used_all_steps and self._newton().has_users_step_limit,
        )


def discrete_solution(problem: Problem, system: MixedSystem, state: MixedState) -> DiscreteSolution:
    """A state of the problem's system in the interface's form, with no stabilisation."""
    constants = system.constants_of(state)
    constants.pop(COMPATIBILITY, None)
    return DiscreteSolution(with_replaced(problem, {}, constants), state, system.data.jumps)
