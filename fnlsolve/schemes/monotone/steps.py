"""One time step of order 1, explicit where that is monotone and otherwise implicit.

An explicit step takes the differences of the earlier solution, so each node's equation is solved by
itself. It is monotone if no node's weights sum to more than its −∂G/∂u, which is about 1 / Δt. An
implicit step is monotone at any length. It is solved by policy iteration, which is sure to end for
members that are convex or concave. Any other member keeps the policies of the earlier solution.
"""

from functools import partial

import numpy as np

from fnlsolve.backend.parallel import largest, total
from fnlsolve.equations.time_steps import BDF_SHIFT
from fnlsolve.records import Step
from fnlsolve.schemes.interface import State, StepLimits
from fnlsolve.schemes.monotone.evaluation import Evaluation
from fnlsolve.schemes.monotone.iteration import Howard, Run
from fnlsolve.schemes.monotone.linear import LinearSolver
from fnlsolve.schemes.monotone.members import Member
from fnlsolve.schemes.monotone.system import System
from fnlsolve.schemes.monotone.tangents import secant_at
from fnlsolve.symbolic.variables import variables

# An implicit step may err by this share of what the differences in space do. Its error adds to
# theirs, whereas that of an explicit step lessens it.
IMPLICIT_SHARE = 0.5
# An implicit step of one iteration costs as much as so many explicit ones.
LEAST_COST = 2.4
# Each explicit step lowers the remembered cost by this factor, so that another is tried in time.
FORGETTING = 0.9


class Steps:
    """Takes the steps of one evolution, and remembers what the last one showed.

    Attributes:
        limits: What the last step showed about the length of the next.
    """

    def __init__(self, solver: LinearSolver) -> None:
        self._solver = solver
        self.limits = StepLimits(explicit=np.inf, implicit_cost=LEAST_COST, space_error=np.zeros(0))

    def take(
        self, system: System, predicted: State, former: Evaluation | None, holds_all: bool = False
    ) -> Run:
        """Solve the equations of a step.

        Args:
            system: The equations.
            predicted: The first iterate of an implicit step.
            former: The policies of the step before, if there was one.
            holds_all: Whether every member keeps the policies of the earlier solution.
        """
        comm, length = system.comm, abs(1 / system.parameters[BDF_SHIFT])
        may_be_explicit = system.is_linear_in_u and length <= 1.5 * self.limits.explicit
        implicit = partial(Howard, lambda _: system, predicted, self._solver)
        if not (may_be_explicit or holds_all or any(member.axes for member in system.members)):
            return self._measured(system, implicit(former=former).run(), length)

        u = system.past if may_be_explicit else predicted.u
        earlier = system.evaluate(u, former, is_explicit=True)
        courant = np.where(np.isnan(earlier.update), np.inf, earlier.courant_numbers)
        held = frozenset(
            member
            for member, chosen in zip(system.members, earlier.chosen, strict=True)
            if holds_all or (member.axes and total(comm, chosen.is_saddle))
        )
        if may_be_explicit and largest(comm, courant) <= 1:
            state = State(u + earlier.update, constants=np.zeros(0))
            run = Run(state, earlier, (Step(0, 0.0, 0, "explicit step"),))
        else:
            run = implicit(former=earlier, held=held).run()
        run = self._measured(system, run, length)
        if not run.failure:
            longest = max(_longest_held_step(system, earlier, held), self.limits.explicit)
            self.limits = self.limits._replace(longest=longest)
        return run

    def _measured(self, system: System, run: Run, length: float) -> Run:
        """Renew the limits from a step that has succeeded, and return it."""
        if run.failure:
            return run
        evaluation, space_error = run.evaluation, _space_error(system, run.evaluation)
        courant = max(largest(system.comm, evaluation.courant_numbers), 1e-30)
        explicit = length / courant if system.is_linear_in_u else 0.0
        if evaluation.is_explicit:
            cost = max(FORGETTING * self.limits.implicit_cost, LEAST_COST)
            self.limits = StepLimits(explicit, cost, space_error)
        else:
            self.limits = StepLimits(
                explicit, LEAST_COST * len(run.steps) / 2, IMPLICIT_SHARE * space_error
            )
        return run


def implicit_limits(system: System, evaluation: Evaluation) -> StepLimits:
    """What a step shows about the next, in a run that takes no explicit steps."""
    return StepLimits(0.0, LEAST_COST, IMPLICIT_SHARE * _space_error(system, evaluation))


def _space_error(system: System, evaluation: Evaluation) -> np.ndarray:
    """At each node, the error that the differences in space cause in one step."""
    errors = []
    for member, (rows, *_) in zip(system.members, evaluation.chosen, strict=True):
        # Central differences are more accurate, so they show the error of the monotone ones.
        step = evaluation.differences.central(member.order) - rows.policy
        estimate = rows.value + np.einsum("kn,kn->n", rows.slope, step)
        errors.append(np.abs((rows.residual - estimate) / rows.by_u))
    return np.nan_to_num(evaluation.of_active(errors), posinf=0)


def _longest_held_step(system: System, earlier: Evaluation, held: frozenset[Member]) -> float:
    """The longest step in which the members that keep their policies make no oscillations.

    Their secants stand in for their tangents, so the difference between the two drifts is taken
    explicitly. It must not carry U further than one node.
    """
    graph, d = system.discretisation.graph, system.discretisation.dimension
    values, rate = {**system.values, variables(d).u: system.past}, 0.0
    for number, member in enumerate(system.members):
        if member in held and member.axes:
            rows = earlier.chosen[number].rows
            drift = (secant_at(member, values, rows.policy).slope - rows.slope)[:d]
            rates = (np.abs(drift) / graph.spacing[graph.own].T).sum(axis=0) / np.abs(rows.by_u)
            rate = max(rate, largest(system.comm, np.nan_to_num(rates[earlier.source == number])))
    return 1 / abs(rate * system.parameters[BDF_SHIFT]) if rate > 0 else np.inf
