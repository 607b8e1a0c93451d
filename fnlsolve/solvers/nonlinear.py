"""The nonlinear solver: run a scheme's strategies until one finds a root that passes the checks."""

import copy
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.interrupts import interruptible
from fnlsolve.backend.parallel import everywhere, largest
from fnlsolve.backend.phases import Phase, begin
from fnlsolve.backend.progress import report
from fnlsolve.checks.branch import may_have_negative_rhs, negative_rhs
from fnlsolve.checks.inspection import Inspection, Inspector
from fnlsolve.checks.resonance import Resonance
from fnlsolve.checks.unknowns import not_principal
from fnlsolve.checks.verdict import first_fault, ill_posed
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.structure.written import written_form
from fnlsolve.equations.time_steps import require_steady
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.data.fields import snapshot
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.soundness import require_sound
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.records import INITIAL_DATA, Record, Step
from fnlsolve.schemes.interface import (
    Attempt,
    Context,
    DiscreteSolution,
    Jacobian,
    Observer,
    Start,
    State,
    Strategy,
)
from fnlsolve.schemes.registry import MONOTONE, SCHEMES
from fnlsolve.solvers.diagnosis import Rejection, failure_of
from fnlsolve.solvers.opinion import Opinion
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.settings import InitialGuess, Settings, require_problem


@dataclass(frozen=True, eq=False)
class VerifiedSolution:
    """A discrete solution that has passed the checks, with what they measured.

    Attributes:
        discrete: The scheme's solution, from which a later solve can start.
        inspection: The values that the checks read off it.
        record: How it was found.
        hessian: The Hessian that the user gets. The inspected one may be smoothed.
        unverified: In an evolution, how many steps have followed without the checks. If that is
            positive only ``discrete`` is the latest step's, and the rest is the verified step's.
        opinion: The monotone solutions that it was compared with, if it was.
        failure: If it stands in for a solve that failed, the error of that one.
        impulses: The best value of each impulse's controls, at the nodes.
        resonance: For steady coupled equations, the signs of resonance that they show together.
        parts: In an evolution of coupled equations, the solution of each. The state then has
            their nodal values in turn, and the rest is the roughest part's.
    """

    discrete: DiscreteSolution
    inspection: Inspection
    record: Record
    hessian: fd.Function
    unverified: int = 0
    opinion: Opinion | None = None
    failure: ConvergenceError | None = None
    impulses: Mapping[sp.Symbol, np.ndarray] = field(default_factory=dict)
    resonance: Resonance = field(default_factory=Resonance)
    parts: tuple["VerifiedSolution", ...] = ()

    @property
    def each(self) -> tuple["VerifiedSolution", ...]:
        """The solution of each unknown: the parts, or else itself."""
        return self.parts or (self,)

    @property
    def state(self) -> State:
        """The unknowns."""
        return self.discrete.state

    def because(self, reason: str | None) -> "VerifiedSolution":
        """The same solution, with the reason why its method was chosen."""
        return replace(self, record=replace(self.record, reason=reason))


class NonlinearSolver:
    """One equation, discretised on one mesh. Its solves may differ in the parameters.

    Args:
        problem: The equation, with any values of its parameters.
        mesh: The mesh. It must not move afterwards.
        settings: The options, which also choose the scheme.
        observer: It is called with every iterate.
        repeated: Whether more solves will follow. If not, the scheme's matrices are freed to make
            room for the checks.
        is_sound: Whether an earlier solver has checked this mesh.
        beside: The solver of another equation on the same mesh, with the same degree. The two then
            share their spaces.

    Raises:
        ProblemError: The problem, the mesh or the options are wrong, or do not suit each other.
    """

    @interruptible()
    def __init__(
        self,
        problem: Problem,
        mesh: fd.MeshGeometry,
        settings: Settings,
        observer: Observer | None = None,
        repeated: bool = False,
        is_sound: bool = False,
        beside: "NonlinearSolver | None" = None,
    ) -> None:
        began = time.perf_counter()
        require_problem(problem, mesh)
        require_steady(problem)
        settings = settings.first_choice()
        self.settings, self._problem, self._repeated = settings, problem, repeated
        self.spaces: Spaces = beside.spaces if beside else Spaces(mesh, int(settings.degree))
        geometry: Geometry = beside.boundary.geometry if beside else Geometry(mesh)
        self._coordinates = mesh.coordinates.dat.data_ro.copy()
        if not (is_sound or beside):
            require_sound(geometry)
        self.boundary: Boundary = Boundary(problem, self.spaces, geometry)
        self.scheme = SCHEMES[settings.method](problem, self.boundary, settings, observer)
        self.inspector = Inspector(self.boundary)
        self._set_up_seconds = time.perf_counter() - began

    @cached_property
    def monotone(self) -> "NonlinearSolver":
        """The monotone scheme's solver for the same equation, with its default options.

        Raises:
            ProblemError: That scheme does not take the problem.
        """
        other = copy.copy(self)
        other.settings = Settings(degree=self.settings.degree, method=MONOTONE)
        other.scheme = SCHEMES[MONOTONE](self._problem, self.boundary, other.settings, None)
        return other

    def solve_monotone(
        self, problem: Problem, guess: InitialGuess, nearby: State | None
    ) -> VerifiedSolution | None:
        """The solution by the monotone scheme, or None if that does not find one."""
        try:
            return self.monotone.solve(problem, guess, nearby)
        except (ConvergenceError, ProblemError):
            return None

    def release(self) -> None:
        """Free the matrices and PETSc's solvers. They are made again if they are needed."""
        self.scheme.release()
        vars(self).pop("monotone", None)

    @interruptible()
    @np.errstate(all="ignore")
    def solve(
        self,
        problem: Problem,
        guess: InitialGuess = None,
        nearby: State | None = None,
        context: Context = None,
        recover: bool = True,
        tolerance: float = 0.0,
        is_well_posed: bool = False,
        monotone: Callable[[], VerifiedSolution | None] | None = None,
    ) -> VerifiedSolution:
        """Run the scheme's strategies in turn, until the root of one passes the checks.

        Args:
            problem: The equation, with the values of its parameters for this solve.
            guess: The user's ``initial_guess``.
            nearby: Without a guess, the start: the state of a similar problem on this mesh.
            context: The scheme's context for that problem.
            recover: Whether to go on if the first strategy fails.
            tolerance: From a nearby solution, the relative residual need fall only to this.
            is_well_posed: Whether an earlier solve has shown that, so that it needs no check.
            monotone: Stands in for ``solve_monotone``, which gives the start of last resort.

        Raises:
            ProblemError: The data are wrong, or the problem is not well posed.
            ConvergenceError: No strategy found a solution.
        """
        # The first solve is charged with the set-up.
        began, self._set_up_seconds = time.perf_counter() - self._set_up_seconds, 0.0
        self._require_unmoved()
        problem = frozen_problem(_with_unknowns_of(guess, problem))
        u, hessian = (guess.u, guess.hessian) if isinstance(guess, Solution) else (guess, None)
        monotone = monotone or cache(partial(self.solve_monotone, problem, guess, nearby))
        start = Start(u, hessian, nearby, context, tolerance, partial(_state_of, monotone))
        rejections = list[Rejection]()

        begin(Phase.START)
        for strategy in self.scheme.strategies(problem, start):
            begin(Phase.CHECKS)
            if rejections:
                message = f"Stalled: {rejections[-1].fault}. Recovering with {strategy.name}."
                report(self.spaces.comm, message)
            elif strategy.start is not None and not is_well_posed:
                self._refuse_unsolvable(strategy.start)
            begin(Phase.EQUATIONS)
            attempt = strategy.solve()
            begin(Phase.CHECKS)
            verdict = self._verify(attempt, strategy)
            if isinstance(verdict, Inspection):
                return self._result(strategy, attempt, verdict, rejections, began)
            rejections.append(Rejection(strategy.name, attempt, verdict))
            if attempt.is_final or not recover:
                break
            if strategy.start is not None:
                self._refuse_ill_posed(strategy.start)
            begin(Phase.START)
        raise failure_of(rejections, self.inspect, self.scheme.remedies())

    def quick_start(self, problem: Problem) -> DiscreteSolution:
        """The default start with its context, or 0 if that fits the data and F is linear in M.

        Raises:
            ProblemError: The data are wrong, or the problem is not well posed.
        """
        problem = frozen_problem(problem)
        u, _ = self.boundary.dirichlet_values(problem.parameters, spread=False)
        if written_form(problem).is_fully_nonlinear or largest(self.spaces.comm, np.abs(u)):
            default = next(self.scheme.strategies(problem, Start())).start
            assert default is not None
            u = default.state.u
        start = self.scheme.accept(problem, u, with_context=True)
        self._refuse_unsolvable(start)
        return start

    def verify(self, attempt: Attempt) -> VerifiedSolution:
        """Check a root that the solver of coupled equations has found.

        Raises:
            ConvergenceError: It is no solution.
        """
        began, solution = time.perf_counter(), attempt.solution
        attempt = replace(
            attempt, solution=replace(solution, problem=frozen_problem(solution.problem))
        )
        strategy = Strategy("the coupled solve", lambda: attempt)
        verdict = self._verify(attempt, strategy)
        if isinstance(verdict, Inspection):
            return self._result(strategy, attempt, verdict, [], began)
        rejection = Rejection(strategy.name, attempt, verdict)
        raise failure_of([rejection], self.inspect, self.scheme.remedies())

    @interruptible()
    @np.errstate(all="ignore")
    def linearise(self, solution: DiscreteSolution, is_isolated: bool = False) -> Jacobian:
        """The Jacobian at a solution; see ``Scheme.linearise``."""
        self._require_unmoved()
        return self.scheme.linearise(solution, is_isolated)

    @interruptible()
    @np.errstate(all="ignore")
    def correct(
        self, problem: Problem, start: Start, renew: bool, trust_rate: bool
    ) -> DiscreteSolution | None:
        """An unverified root next to a very good start, or None; see ``Scheme.correct``."""
        return self.scheme.correct(problem, start, renew, trust_rate)

    @interruptible()
    @np.errstate(all="ignore")
    def approach(self, problem: Problem, start: State | None, stage: str) -> State | None:
        """An unverified, rough root for a continuation, or None; see ``Scheme.approach``."""
        return self.scheme.approach(frozen_problem(problem), start, stage)

    @interruptible()
    def transfer(self, problem: Problem, state: State, coarse: Spaces) -> State:
        """A start here, from a state on another mesh. Every rank gathers that mesh."""
        return self.scheme.transfer(frozen_problem(problem), state, coarse)

    @np.errstate(all="ignore")
    def accept(self, problem: Problem, u: np.ndarray) -> VerifiedSolution:
        """Nodal values taken as they are, with no check: the initial data of an evolution."""
        solution = self.scheme.accept(frozen_problem(problem), u, with_context=True)
        inspection, history = self.inspect(solution), (Step(0, 0.0, 0, INITIAL_DATA),)
        record = Record(self.settings.method, history, (), 0.0, 0.0, None, None)
        return VerifiedSolution(solution, inspection, record, inspection.candidate.hessian)

    def inspect(self, solution: DiscreteSolution) -> Inspection:
        """The values that the checks read off a solution or an iterate."""
        return self.inspector.inspect(self.scheme.sample(solution))

    def inspect_values(self, problem: Problem, u: np.ndarray) -> Inspection:
        """The values that the checks would read off the function with these nodal values."""
        return self.inspect(self.scheme.accept(frozen_problem(problem), u, with_context=False))

    def _verify(self, attempt: Attempt, strategy: Strategy) -> Inspection | str:
        """The inspection of the attempt's root if it is a solution, and otherwise why it is not."""
        if fault := attempt.failure or attempt.objection:
            return fault
        if not self._repeated:
            self.scheme.release()
        inspection = self.inspect(attempt.solution)
        fault = first_fault(inspection)
        if fault is None and strategy.seeks_principal:
            fault = not_principal(inspection)
        return fault or inspection

    def _refuse_unsolvable(self, start: DiscreteSolution) -> None:
        """Before any step, run those checks that the data give a reason to run."""
        boundary, (pieces, _) = self.boundary, self.inspector.pieces
        if may_have_negative_rhs(start.problem, self.spaces) and (
            fault := negative_rhs(self.inspect(start))
        ):
            raise ProblemError(fault)
        if boundary.on_gradient or pieces > 1 or not boundary.has_dirichlet:
            self._refuse_ill_posed(start)

    def _refuse_ill_posed(self, start: DiscreteSolution) -> None:
        if fault := ill_posed(self.inspect(start)):
            raise ProblemError(f"The problem is not well posed: {fault}.")

    def _require_unmoved(self) -> None:
        mesh = self.spaces.mesh
        is_unmoved = np.array_equal(self._coordinates, mesh.coordinates.dat.data_ro)
        if not everywhere(mesh.comm, is_unmoved):
            raise ProblemError("The mesh has moved since this Solver was made. Make a new Solver.")

    def _result(
        self,
        strategy: Strategy,
        attempt: Attempt,
        inspection: Inspection,
        rejections: list[Rejection],
        began: float,
    ) -> VerifiedSolution:
        candidate, solution = inspection.candidate, attempt.solution
        if rejections:
            report(self.spaces.comm, f"Recovered with {strategy.name}.")
        names = [*(rejection.strategy for rejection in rejections), strategy.name]
        attempts = [*(rejection.attempt for rejection in rejections), attempt]
        unknowns = statement_of(candidate.problem).unknowns
        record = Record(
            method=self.settings.method,
            history=tuple(step for each in attempts for step in each.steps),
            recoveries=tuple(names[1:]),
            penalty=candidate.penalty,
            seconds=time.perf_counter() - began,
            compatibility_factor=candidate.factor,
            compatibility_shift=candidate.shift,
            smoothing=candidate.smoothing,
            viscosity=candidate.viscosity,
            is_damped=candidate.upwinding is not None,
            has_spread_jumps=len(candidate.jumps.places) > 0,
            unknowns={str(symbol): candidate.problem.parameters[symbol] for symbol in unknowns},
            unattained=candidate.unattained,
        )
        hessian = self.scheme.hessian(solution.state) if candidate.smoothing else candidate.hessian
        return VerifiedSolution(solution, inspection, record, hessian)


def _state_of(solve: Callable[[], VerifiedSolution | None]) -> State | None:
    verified = solve()
    return None if verified is None else verified.state


def frozen_problem(problem: Problem) -> Problem:
    """The problem with copies of its Constants and Functions, which the user may change later."""
    return problem.with_parameters({s: snapshot(s, v) for s, v in problem.parameters.items()})


def _with_unknowns_of(guess: InitialGuess, problem: Problem) -> Problem:
    """The problem with its unknown constants starting from those of a guess that is a Solution."""
    known = {str(s): v for s, v in guess.unknowns.items()} if isinstance(guess, Solution) else {}
    own = statement_of(problem).unknowns
    return problem.with_parameters({s: known[str(s)] for s in own if str(s) in known})
