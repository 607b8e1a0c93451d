"""The monotone scheme, behind the interface that all schemes share."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import gathered, largest, total, worst_place
from fnlsolve.backend.phases import Phase, during
from fnlsolve.equations.boundary import Transport
from fnlsolve.equations.places import Point
from fnlsolve.equations.problem import Problem, statement_of, with_replaced
from fnlsolve.equations.structure.equation import COMPATIBILITY, Equation, equation_for
from fnlsolve.equations.unknowns import DefaultStart
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.data.jumps import Jumps
from fnlsolve.mesh.data.values import on_nodes
from fnlsolve.mesh.lookup import WholeFunction
from fnlsolve.mesh.measures.orientation import majority
from fnlsolve.mesh.spaces import Spaces, resampled
from fnlsolve.schemes.interface import (
    Attempt,
    Block,
    Candidate,
    Context,
    DiscreteSolution,
    Observer,
    SchemeOptions,
    Start,
    State,
    StepLimits,
    Strategy,
)
from fnlsolve.schemes.monotone import starts
from fnlsolve.schemes.monotone.bias import bias_of
from fnlsolve.schemes.monotone.block import MonotoneBlock
from fnlsolve.schemes.monotone.chain import chain_of
from fnlsolve.schemes.monotone.discretisation import Discretisation
from fnlsolve.schemes.monotone.evaluation import DIRICHLET, OBSTACLE, Evaluation
from fnlsolve.schemes.monotone.iteration import Howard, Run
from fnlsolve.schemes.monotone.linear import LinearSolver
from fnlsolve.schemes.monotone.linearised import Linearisation
from fnlsolve.schemes.monotone.policy import Restraint
from fnlsolve.schemes.monotone.steps import Steps, implicit_limits
from fnlsolve.schemes.monotone.system import System
from fnlsolve.symbolic.variables import packed_identity

# F may be undefined at the estimated derivatives of U on this share of the nodes, as at kinks.
STALE_SHARE = 0.05
# With more nodes than this across the mesh, a free boundary is first found with half the degree.
FEW_ACROSS = 100


class Monotone:
    """One equation's monotone differences on one mesh.

    ``fnlsolve.schemes.interface.Scheme`` documents the methods. A solution's context is its last
    ``Evaluation``, whose policies start the next solve.

    Raises:
        ProblemError: The scheme cannot take the problem, or the options are the other scheme's.
    """

    def __init__(
        self,
        problem: Problem,
        boundary: Boundary,
        options: SchemeOptions,
        observer: Observer | None = None,
    ) -> None:
        self._boundary, self._spaces, self._observer = boundary, boundary.spaces, observer
        self._equation = equation_for(problem, True, boundary.floating)
        _require_suitable(options, self._equation, boundary)
        comm, d = self._spaces.comm, self._spaces.dimension
        self._new_solver = partial(LinearSolver, comm, d, options.preset, options.solver_parameters)
        self._solver, self._has_options = self._new_solver(), bool(options.solver_parameters)
        self._discretisation = Discretisation(self._equation, boundary)
        self._no_jumps = Jumps(np.empty((0, d)), np.empty(0))
        self._steps = Steps(self._solver)
        self._side, self._is_checked = self._equation.side, False

    @property
    def is_monotone(self) -> bool:
        """True."""
        return True

    @property
    def is_linear(self) -> bool:
        """Whether the equation and its conditions are linear."""
        return self._equation.is_linear and self._boundary.is_linear

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether they are linear once each choice is made."""
        return self._equation.is_piecewise_linear and self._boundary.is_linear

    @property
    def node_volumes(self) -> np.ndarray:
        """The volume around each node."""
        return self._discretisation.nodal.volumes

    def strategies(self, problem: Problem, start: Start) -> Iterator[Strategy]:
        """Policy iteration from what is known and from the default start, the better first."""
        system, known = self.system(problem), start.state
        if start.guess is not None:
            u = on_nodes("initial_guess", start.guess, problem.parameters, self._spaces)
            known = State(u)
        from_known = []
        if known is not None:
            self._follow_branch(known.u)
            system, state = self.system(problem), self._completed(problem, known)
            system.require_sound_data(state.u)
            solve = partial(self._attempt, problem, state, former=_evaluation(start.context))
            from_known = [Strategy("policy iteration", solve, self._to_check(problem, state))]
        # Travel times have one solution, and the shortest paths are nearer to it than any guess.
        equation = self._equation
        is_nonconvex = any(member.is_nonconvex for member in system.members)
        is_second = starts.is_travel_time(system) and not (is_nonconvex or equation.is_linear)
        yield from [] if is_second else from_known

        if self._discretisation.equation.is_time_step:
            held = partial(
                self._attempt,
                problem,
                self._completed(problem, known or State(system.past)),
                holds_all=True,
            )
            yield Strategy("the earlier solution's policies", held)
            return
        state = self._completed(problem, State(starts.level(system)))
        system.require_sound_data(state.u)
        name = "policy iteration" if known is None or is_second else "the default start"
        yield Strategy(name, partial(self._from_default, problem), self._to_check(problem, state))
        yield from [replace(each, name="the given start") for each in from_known if is_second]

    def sample(self, solution: DiscreteSolution) -> Candidate:
        """U and its fitted Hessian as Functions."""
        state, evaluation, comm = solution.state, _evaluation(solution.context), self._spaces.comm
        factor, shift = self._equation.compatibility(state.constants)
        candidate = Candidate(
            solution.problem,
            self._spaces.function_of(state.u),
            self.hessian(state),
            solution.jumps,
            factor=factor,
            shift=shift,
            is_monotone=True,
        )
        if evaluation is None:
            return candidate
        is_unattained = self._boundary.fixed & (evaluation.source != DIRICHLET)
        gaps = np.abs(state.u - self._dirichlet(solution))[is_unattained]
        gap, noise = largest(comm, gaps), 1e-6 * evaluation.differences.size
        return replace(
            candidate,
            unattained=gap if gap > noise else 0.0,
            is_leaving=bool(total(comm, ~evaluation.stays)),
            bias=lambda duration: bias_of(
                self.system(solution.problem, state), state, evaluation, duration
            ),
        )

    def hessian(self, state: State) -> fd.Function:
        """The Hessian of the least-squares quadratic around each node."""
        fitted = self._discretisation.fit(gathered(self._spaces.comm, state.u))
        return self._spaces.hessian_function(fitted[self._spaces.dimension :].T)

    def linearise(self, solution: DiscreteSolution, is_isolated: bool = False) -> Linearisation:
        """The Jacobian, with the solution's choices between members held fixed."""
        state, former = (
            self._completed(solution.problem, solution.state),
            _evaluation(solution.context),
        )
        self._follow_branch(state.u)
        system = self.system(solution.problem, state)
        # The step of an evolution may be linearised with another length than it had.
        is_explicit = bool(former and former.is_explicit) and is_isolated
        restraint = Restraint(inertia=1e-3 * former.inertia if former else 0.0)
        evaluation = system.evaluate(state.u, former, restraint, is_explicit)
        return Linearisation(system, state, evaluation, self._new_solver(), is_exact=True)

    def block(
        self,
        problem: Problem,
        u: np.ndarray,
        context: Context,
        former: Block | None,
        keeps_jacobian: bool,
    ) -> MonotoneBlock:
        """The rows of the best policies at U."""
        state, system = self._completed(problem, State(u)), self.system(problem)

        def as_attempt(run: Run, with_contact: bool) -> Attempt:
            limits = (
                implicit_limits(system, run.evaluation) if self._equation.is_time_step else None
            )
            return self._as_attempt(problem, system, run, with_contact, limits)

        before = former if isinstance(former, MonotoneBlock) else None
        return MonotoneBlock(system, state, before, _evaluation(context), self._solver, as_attempt)

    def accept(self, problem: Problem, u: np.ndarray, with_context: bool) -> DiscreteSolution:
        """The nodal values as a solution."""
        state = self._completed(problem, State(u))
        solution = self._as_solution(problem, state)
        if not with_context:
            return solution
        self._follow_branch(u)
        system = self.system(problem)
        return replace(solution, contact=self._contact(system, system.evaluate(u)))

    def correct(
        self, problem: Problem, start: Start, renew: bool, trust_rate: bool
    ) -> DiscreteSolution | None:
        """Solve the time step fully, which is as cheap as a correction would be."""
        assert start.state is not None
        state = self._completed(problem, start.state)
        attempt = self._attempt(
            problem, state, former=_evaluation(start.context), with_contact=False
        )
        return None if attempt.failure or attempt.objection else attempt.solution

    def approach(self, problem: Problem, start: State | None, stage: str) -> State | None:
        """The root from a start, or from the default one."""
        attempt = next(self.strategies(problem, Start(state=start))).solve()
        return None if attempt.failure else attempt.solution.state

    def transfer(self, problem: Problem, state: State, coarse: Spaces) -> State:
        """The coarser U at this mesh's nodes."""
        whole = WholeFunction(coarse.function_of(state.u), "The coarser solution")
        return State(whole.read(self._spaces.nodes)[0].ravel(), constants=state.constants)

    def release(self) -> None:
        """Free the kept factorisation."""
        self._solver.release()

    def remedies(self) -> list[str]:
        """What a user can try when policy iteration has failed."""
        own = ["the default solver_parameters"] if self._has_options else []
        has_points = any(isinstance(each.place, Point) for each, _ in self._boundary.places)
        return [
            *own,
            "a better initial_guess",
            "another mesh",
            *["method='fnfem'"] * (not has_points),
        ]

    def _to_check(self, problem: Problem, state: State) -> DiscreteSolution | None:
        """The iterate at which to check well-posedness. In time, only the first step has one."""
        if self._is_checked:
            return None
        self._is_checked = self._discretisation.equation.is_time_step
        return self._as_solution(problem, state)

    def _follow_branch(self, u: np.ndarray) -> None:
        """If the problem names no branch, take that of U: concave if ΔU is mostly negative."""
        equation, d = self._equation, self._spaces.dimension
        if equation.branch is None and equation.structure is None and not equation.is_quasilinear:
            fitted = self._discretisation.fit.without_noise(gathered(self._spaces.comm, u))
            self._side = int(majority(self._spaces.comm, packed_identity(d) @ fitted[d:])) or 1

    def _from_default(self, problem: Problem) -> Attempt:
        system = self.system(problem)
        if (coarse := self._with_half_the_degree(problem, system)) is not None:
            return self._attempt(problem, self._completed(problem, coarse))
        if not self._equation.has_own_unknowns:
            with during(Phase.START):
                u, evaluation = starts.first_iterate(system)
            state = self._completed(problem, State(u))
            return self._attempt(problem, state, former=evaluation, is_evaluated=bool(evaluation))
        state, is_eigenproblem = starts.with_unknowns(system, self._constants(problem))
        own = (problem.parameters[symbol] for symbol in statement_of(problem).unknowns)
        is_default = all(isinstance(value, DefaultStart) for value in own)
        attempt = self._attempt(problem, state, seeks_principal=is_default or not is_eigenproblem)
        u, comm = attempt.solution.state.u, self._spaces.comm
        above, below = largest(comm, u), largest(comm, -u)
        if is_eigenproblem and is_default and min(above, below) > 1e-6 * max(above, below):
            return replace(
                attempt, objection="U changes sign, so it is not the principal eigenfunction"
            )
        return attempt

    def _with_half_the_degree(self, problem: Problem, system: System) -> State | None:
        """On a fine mesh, a start for a free boundary, which moves by one node in an iteration.

        The members must be linear, since the kinks of that start would suggest poor policies.
        """
        spaces, equation = self._spaces, self._equation
        is_fine = spaces.degree > 1 and spaces.dofs ** (1 / spaces.dimension) > FEW_ACROSS
        has_free_boundary = equation.obstacles and not equation.is_first_order
        is_linear = all(member.is_linear for member in system.members) and not equation.unknowns
        if not (is_fine and has_free_boundary and is_linear):
            return None
        coarse = Spaces(spaces.mesh, spaces.degree // 2)
        try:
            boundary = Boundary(problem, coarse, self._boundary.geometry)
            state = Monotone(problem, boundary, SchemeOptions()).approach(problem, None, "")
        except ProblemError:
            return None  # So few nodes may miss the data.
        return state and State(resampled(coarse.function_of(state.u), spaces.scalar))

    def _attempt(
        self,
        problem: Problem,
        state: State,
        former: Evaluation | None = None,
        with_contact: bool = True,
        *,
        is_evaluated: bool = False,
        seeks_principal: bool = False,
        holds_all: bool = False,
    ) -> Attempt:
        """Solve from a state. The contact set is found only if it is wanted ``with_contact``.

        The other arguments are those of ``Howard`` and of ``Steps.take``.
        """
        system = self.system(problem, state)
        if self._discretisation.equation.is_time_step:
            run = self._steps.take(system, state, former, holds_all)
        else:
            system_at = (
                partial(self.system, problem) if self._equation.unknowns else lambda _: system
            )
            run = Howard(
                system_at,
                state,
                self._solver,
                former=former,
                is_evaluated=is_evaluated,
                seeks_principal=seeks_principal,
                observer=self._observer,
            ).run()
        if run.unreached:
            raise ProblemError(
                f"No path leads from {run.unreached} to any Dirichlet data, so u has no finite "
                "value there. If a speed is zero, make it small or cut the place out of the mesh. "
                "Otherwise check the sign of the right side, or give more data or a term in u."
            )
        limits = self._steps.limits if self._equation.is_time_step else None
        return self._as_attempt(problem, system, run, with_contact, limits)

    def _as_attempt(
        self,
        problem: Problem,
        system: System,
        run: Run,
        with_contact: bool,
        limits: StepLimits | None,
    ) -> Attempt:
        """The end of a run, with an objection if F is not valid at it on many nodes."""
        solution, comm = self._as_solution(problem, run.state), self._spaces.comm
        solution = replace(solution, context=run.evaluation, next_context=run.evaluation)
        if run.failure:
            return Attempt(solution, run.steps, run.failure, is_final=run.is_cut_off)
        chain = partial(chain_of, system, run.state.u, run.evaluation)
        solution = replace(solution, limits=limits, chain=chain)
        if with_contact:
            solution = replace(solution, contact=self._contact(system, run.evaluation))
        is_stale = run.evaluation.of_active([c.is_stale for c in run.evaluation.chosen]) > 0
        objection = None
        if total(comm, is_stale) > STALE_SHARE * self._spaces.dofs:
            where = worst_place(comm, is_stale, self._spaces.nodes)
            objection = f"F is not finite, or not degenerate elliptic, at this U near {where}"
        return Attempt(solution, run.steps, objection=objection)

    def _contact(self, system: System, evaluation: Evaluation) -> fd.Function | None:
        """1 on each cell on most of whose nodes a member without M is active."""
        highest = max(member.order for member in system.members)
        lower = [n for n, member in enumerate(system.members) if member.order < highest == 2]
        if not self._equation.obstacles and self._equation.first_order_activity == 0:
            return None
        spaces, is_active = self._spaces, np.isin(evaluation.source, [OBSTACLE, *lower])
        active, free = (spaces.in_cells(a).sum(axis=1) for a in (is_active, ~self._boundary.fixed))
        contact = fd.Function(spaces.cells, name="contact")
        contact.dat.data_wo[:] = 2 * active >= np.maximum(free, 1)
        return contact

    def system(self, problem: Problem, state: State | None = None) -> System:
        """The equations of a problem, with the unknown constants of a state or their starts."""
        constants = self._constants(problem, state)
        unknowns = dict(zip(self._equation.unknowns, map(float, constants), strict=True))
        return System(self._discretisation, {**problem.parameters, **unknowns}, self._side)

    def _constants(self, problem: Problem, state: State | None = None) -> np.ndarray:
        if state is not None and state.constants is not None:
            return state.constants
        starts = {COMPATIBILITY: 0.0, **problem.parameters}
        return np.array([float(starts[symbol]) for symbol in self._equation.unknowns])

    def _completed(self, problem: Problem, state: State) -> State:
        return State(state.u, constants=self._constants(problem, state))

    def _as_solution(self, problem: Problem, state: State) -> DiscreteSolution:
        found: dict[sp.Symbol, float] = {
            symbol: float(value)
            for symbol, value in zip(
                self._equation.unknowns, self._constants(problem, state), strict=True
            )
            if symbol != COMPATIBILITY
        }
        return DiscreteSolution(with_replaced(problem, {}, found), state, self._no_jumps)

    def _dirichlet(self, solution: DiscreteSolution) -> np.ndarray:
        return self._boundary.dirichlet_values(solution.problem.parameters, spread=False)[0]


def _evaluation(context: object) -> Evaluation | None:
    """The context if it is one of this scheme's, and otherwise None."""
    return context if isinstance(context, Evaluation) else None


def _require_suitable(options: SchemeOptions, equation: Equation, boundary: Boundary) -> None:
    """Refuse what has no monotone meaning, and the options that belong to the paper's scheme."""
    if any(isinstance(condition, Transport) for _, condition in boundary.on_gradient):
        raise ProblemError(
            "The monotone scheme takes no Transport condition: ∇u must then map the domain onto "
            "the target with an exact balance of mass, and this scheme is not conservative. Use "
            "method='fnfem'."
        )
    if equation.masses and equation.structure is not None and equation.dimension > 1:
        raise ProblemError(
            "The monotone scheme finds viscosity solutions, and Monge–Ampère with point masses has "
            "none: its solution is Alexandrov's. Use method='fnfem'."
        )
    foreign = {
        "penalty": options.penalty != 0,
        "smoothing": options.smoothing != "auto",
        "reformulate=False": not options.reformulate and equation.structure is not None,
    }
    for name in (name for name, is_given in foreign.items() if is_given):
        raise ProblemError(f"{name} is an option of the finite element methods, not of 'monotone'.")
