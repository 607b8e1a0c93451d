"""The time steps of a System, or of an equation that reads u at other points.

The state has the nodal values of each unknown in turn, so the formulas and the step controller see
one vector. Each step solves all the equations at once.
"""

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np

from fnlsolve.equations.coupling import Equations, data_of
from fnlsolve.equations.problem import Problem
from fnlsolve.mesh.data.initial import initial_values
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.interface import Context, State
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers.coupled.fields import Fields
from fnlsolve.solvers.coupled.solver import CoupledSolver, naming, scalar_settings
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.symbolic.variables import TIME
from fnlsolve.timestepping.intervals import Interval
from fnlsolve.timestepping.scalar_stepper import ScalarStepper
from fnlsolve.timestepping.stepper import Stepper, after
from fnlsolve.timestepping.timetable import Timetable


class CoupledStepper(Stepper):
    """The ``Stepper`` of coupled equations. Its solutions have one part for each unknown.

    Args:
        equations: The equations, each with its own u_t.
        mesh: The mesh.
        settings: The options of each step's solve.
        span: The first and the last time of the run.
        initials: Each unknown at the first time.

    Attributes:
        members: The stepper of each equation by itself. It states the steps, but takes none.

    Raises:
        ProblemError: The data are wrong, or an equation is ill posed in this direction of time.
    """

    def __init__(
        self,
        equations: Equations,
        mesh: fd.MeshGeometry,
        settings: Settings,
        span: tuple[float, float],
        initials: Sequence[Coefficient],
    ) -> None:
        scalar, spaces = scalar_settings(settings), Spaces(mesh, int(settings.degree))
        self._fields = fields = Fields(equations, spaces, scalar.method == MONOTONE)
        us = [
            initial_values(initial, {**problem.parameters, TIME: span[0]}, spaces)
            for initial, problem in zip(initials, equations.problems, strict=True)
        ]
        self._update_fields(us, span[0])
        self.members = list[ScalarStepper]()
        for number, (problem, u) in enumerate(zip(fields.problems, us, strict=True)):
            terms = map(data_of, fields.exprs[number].values())
            first, initial = self.members[0].solver if number else None, spaces.function_of(u)
            with naming(fields.symbols, number):
                self.members.append(
                    ScalarStepper(problem, mesh, scalar, span, initial, terms=terms, beside=first)
                )
        solvers = [member.solver for member in self.members]
        super().__init__(solvers, settings, span)
        self._solver = CoupledSolver(fields, solvers, settings)
        self.timetable = Timetable.merged([member.timetable for member in self.members])
        self.first = _joined(
            [
                replace(member.first, impulses=fields.controls(number))
                for number, member in enumerate(self.members)
            ]
        )

    def time_scale(self, latest: VerifiedSolution, interval: Interval) -> float:
        """The shortest ``Stepper.time_scale`` of any equation."""
        self._update_fields(self._split(latest.state.u), interval.data_time(interval.begin))
        pairs = zip(self.members, latest.parts, strict=True)
        return min(member.time_scale(part, interval) for member, part in pairs)

    def typical_rate(self) -> np.ndarray:
        """At each node, the typical u_t of its unknown."""
        rates = [member.typical_rate() for member in self.members]
        return np.repeat(rates, self._fields.spaces.owned)

    def _problems_at(self, time: float, shift: float, past: np.ndarray) -> list[Problem]:
        pairs = zip(self.members, self._split(past), strict=True)
        return [member.problem_at(time, shift, own) for member, own in pairs]

    def _corrected(
        self,
        problems: list[Problem],
        predicted: State,
        latest: VerifiedSolution,
        renew: bool,
        trust_rate: bool,
    ) -> VerifiedSolution | None:
        us = self._split(predicted.u)
        roots = self._solver.correct(problems, us, _contexts(latest), renew, trust_rate)
        if roots is None:
            return None
        pairs, count = zip(latest.parts, roots, strict=True), latest.unverified + 1
        return _joined([replace(part, discrete=root, unverified=count) for part, root in pairs])

    def _verified(
        self,
        problems: list[Problem],
        start: State,
        latest: VerifiedSolution,
        recover: bool,
        tolerance: float,
    ) -> VerifiedSolution:
        us = self._split(start.u)
        parts = self._solver.solve(problems, us, _contexts(latest), recover, tolerance)
        return _joined([after(*pair) for pair in zip(parts, latest.parts, strict=True)])

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, len(self.members))

    def _update_fields(self, us: Sequence[np.ndarray], time: float) -> None:
        problems = self._fields.problems
        self._fields.update(us, [{**problem.parameters, TIME: time} for problem in problems])


def _contexts(latest: VerifiedSolution) -> list[Context]:
    return [part.discrete.next_context for part in latest.parts]


def _joined(parts: Sequence[VerifiedSolution]) -> VerifiedSolution:
    roughest = max(parts, key=lambda part: part.inspection.candidate.is_rough)
    state = State(np.concatenate([part.state.u for part in parts]))
    discrete = replace(roughest.discrete, state=state, limits=None)
    return replace(roughest, discrete=discrete, parts=tuple(parts))
