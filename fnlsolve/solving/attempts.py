"""The attempts at one solve, in the order in which they are made."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fnlsolve.errors import ProblemError
from fnlsolve.language.problem import Problem, statement_of
from fnlsolve.language.unknowns import DefaultStart
from fnlsolve.newton.runs import Newton
from fnlsolve.results.solution import Solution
from fnlsolve.scheme.state import State
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.solving.recovery import Way, Ways
from fnlsolve.solving.settings import InitialGuess
from fnlsolve.solving.trials import Trial
from fnlsolve.stabilisation.treatment import Stabiliser, Treatment
from fnlsolve.starts.solvable import has_negative_data, require_solvable
from fnlsolve.starts.start import Starts
from fnlsolve.starts.unknowns import with_unknowns
from fnlsolve.structure.written import written_form
from fnlsolve.verification.branch import negative_rhs
from fnlsolve.verification.inspection import Inspection
from fnlsolve.verification.unknowns import not_principal
from fnlsolve.verification.verdict import first_fault, ill_posed


class Attempt(NamedTuple):
    name: str
    way: Way
    check: Callable[[Inspection], str | None] = first_fault


@dataclass(frozen=True, eq=False)
class Attempts:
    """Newton's method is asked for each time, so that verification can free its matrices."""

    problem: Problem
    system: MixedSystem
    newton: Callable[[], Newton]
    stabiliser: Stabiliser
    inspect: Callable[[State], Inspection]
    pieces: int

    def all(
        self,
        guess: InitialGuess,
        previous: State | None,
        treatment: Treatment | None,
        tolerance: float,
        trials: Sequence[Trial],
    ) -> Iterator[Attempt]:
        """From the given start, then from the default one, then each remedy.

        The caller adds what came of each attempt to ``trials``.
        """
        given = None
        if isinstance(guess, Solution):
            given = self._starts.from_solution(guess.u, guess.hessian)
        elif guess is not None:
            given = self._starts.from_guess(guess)
        elif previous is not None:
            given = self._starts.from_state(self._restarted(previous))
        if given is not None:
            self._require_solvable(given)
            if guess is None or isinstance(guess, Solution | fd.Function):
                yield Attempt(
                    "Newton", lambda s: self._ways.from_warm(given, treatment, s, tolerance)
                )
            else:
                yield Attempt("Newton", lambda stage: self._ways.from_cold(given, stage))
            self._refuse_if_ill_posed(given)
        default, is_principal = self._default()
        check = _as_principal if is_principal else first_fault
        if given is None:
            self._require_solvable(default)
        name = "Newton" if given is None else "the default start"
        yield Attempt(name, lambda stage: self._ways.from_cold(default, stage), check)
        self._refuse_if_ill_posed(default)
        for name, way in self._ways.recoveries(default, given, trials[-1].is_rough).items():
            yield Attempt(name, way, check)

    @property
    def _ways(self) -> Ways:
        return Ways(self.system, self.newton(), self.stabiliser, written_form(self.problem))

    @property
    def _starts(self) -> Starts:
        return Starts(self.system, self.newton())

    def _default(self) -> tuple[State, bool]:
        """And whether it stands for the principal eigenfunction."""
        own, written = statement_of(self.problem).unknowns, written_form(self.problem)
        if not own:
            return self._starts.default(written), False
        is_started = not all(isinstance(self.problem.parameters[s], DefaultStart) for s in own)
        state, is_eigenproblem = with_unknowns(self._starts, written, is_started)
        return state, is_eigenproblem and not is_started

    def _restarted(self, state: State) -> State:
        """The user's unknowns start from the problem's values."""
        if state.constants is None:
            return state
        pairs = zip(self.system.equation.unknowns, state.constants, strict=True)
        return replace(state, constants=np.array([self.problem.parameters.get(*p) for p in pairs]))

    def _require_solvable(self, start: State) -> None:
        system = self.system
        require_solvable(system, start)
        if has_negative_data(system, start) and (fault := negative_rhs(self.inspect(start))):
            raise ProblemError(fault)
        if system.boundary.on_gradient or self.pieces > 1 or not system.boundary.has_dirichlet:
            self._refuse_if_ill_posed(start)

    def _refuse_if_ill_posed(self, state: State) -> None:
        if fault := ill_posed(self.inspect(state)):
            raise ProblemError(f"The problem is not well posed: {fault}.")


def _as_principal(inspection: Inspection) -> str | None:
    return first_fault(inspection) or not_principal(inspection)
