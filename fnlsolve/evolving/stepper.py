"""One implicit step, by the elliptic solver."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np

from fnlsolve.arrays.numeric import restrict
from fnlsolve.arrays.roots import pointwise_roots
from fnlsolve.data.values import Guess, on_nodes
from fnlsolve.errors import ProblemError
from fnlsolve.evolving.formulas import Moment, backward_difference, extrapolated
from fnlsolve.expressions.variables import TIME, TIME_DERIVATIVE
from fnlsolve.language.problem import Problem
from fnlsolve.language.time_steps import PACE, PAST, implicit_step
from fnlsolve.parallel import gathered, together
from fnlsolve.progress import silenced
from fnlsolve.scheme.state import State
from fnlsolve.solving.search import Found, Search
from fnlsolve.solving.settings import Settings
from fnlsolve.structure.written import written_form
from fnlsolve.verification.branch import against_time

# The first step's start needs only a typical u_t, so this many points a rank are enough.
RATE_SAMPLES = 500


class Stepper:
    """``first`` holds the initial data."""

    def __init__(
        self,
        problem: Problem,
        mesh: fd.MeshGeometry,
        settings: Settings,
        span: tuple[float, float],
        initial: Guess,
    ) -> None:
        self._problem, self._length = implicit_step(problem), span[1] - span[0]
        self._search = search = Search(self._problem, mesh, settings, repeated=True)
        self.comm = mesh.comm
        u = on_nodes("initial", initial, {**problem.parameters, TIME: span[0]}, search.spaces)
        pace = 1 / self._length
        values = search.inspection_of(self._at(span[0], pace, u), u).values
        few = restrict(
            values, slice(None, None, max(len(search.spaces.quadrature.weights) // RATE_SAMPLES, 1))
        )
        with np.errstate(all="ignore"):
            rates = together(
                mesh.comm,
                lambda: pointwise_roots(written_form(problem).residual, TIME_DERIVATIVE, few, 1),
            )
        rates = gathered(mesh.comm, rates[np.isfinite(rates)])
        self._first_rate = float(np.median(rates)) if len(rates) else 0.0
        first = search.unsolved(self._at(span[0], pace, u - self._first_rate / pace), u)
        with np.errstate(all="ignore"):
            if fault := against_time(first.inspection):
                raise ProblemError(f"The problem is ill posed: {fault}.")
        self.first = _dated(first, span[0])

    def step(self, past: Sequence[Moment], time: float, latest: Found, recover: bool) -> Found:
        """``past`` ends with the moment at which ``latest`` was found."""
        if len(past) == 1:
            state = past[0].state
            guess = State(state.u + (time - past[0].time) * self._first_rate, state.hessian)
        else:
            # Rough initial data would spoil a polynomial through them.
            guess = extrapolated(past[-2:] if len(past) < 4 else past[-3:], time)
        problem = self._at(time, *backward_difference(past, time))
        with silenced():
            found = self._search.solve(problem, None, guess, latest.treatment, recover)
        return _dated(replace(found, record=found.record.after(latest.record)), time)

    def accumulation(self, found: Found) -> Callable[[np.ndarray], np.ndarray]:
        """From an error in u_t that lasts, to about the error in u that it builds up.

        That is one backward Euler step of the linearised equation, as long as the whole span.
        """
        parameters, u = found.inspection.problem.parameters, found.state.u
        rate = parameters[PACE] * (u - parameters[PAST].dat.data_ro)
        slow, faster = (
            self._at(parameters[TIME], pace, u - rate / pace)
            for pace in (1 / self._length, 2 / self._length)
        )
        response = self._search.response(slow, faster, found)
        return lambda error: self._length * response(error)

    def _at(self, time: float, pace: float, past: np.ndarray) -> Problem:
        changes = {TIME: time, PACE: pace, PAST: self._search.spaces.function_of(past)}
        return self._problem.with_parameters(changes)


def _dated(found: Found, time: float) -> Found:
    return replace(found, record=replace(found.record, time=time))
