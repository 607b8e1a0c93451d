"""Find a root of the discrete equations that passes verification."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial

import firedrake as fd
import numpy as np

from fnlsolve.backend.petsc import return_free_memory
from fnlsolve.data.fields import data_values, snapshot
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.interrupts import interruptible
from fnlsolve.language.problem import Problem, statement_of, with_replaced
from fnlsolve.language.time_steps import require_steady
from fnlsolve.linear.contact import contact_cells
from fnlsolve.linear.options import Options
from fnlsolve.linear.schur import SchurInverse
from fnlsolve.linear.sensitivity import Sensitivity
from fnlsolve.meshes.geometry import Geometry
from fnlsolve.meshes.lookup import WholeFunction
from fnlsolve.meshes.soundness import require_sound
from fnlsolve.meshes.spaces import Spaces, vector_space
from fnlsolve.newton.kept import KeptJacobian
from fnlsolve.newton.runs import Newton
from fnlsolve.newton.stopping import Observer
from fnlsolve.parallel import everywhere, largest
from fnlsolve.progress import report
from fnlsolve.records import Record, Step
from fnlsolve.results.solution import Solution
from fnlsolve.scheme.boundary import BoundaryConditions
from fnlsolve.scheme.constraints import Constraints
from fnlsolve.scheme.forms import Forms
from fnlsolve.scheme.hessian import FiniteElementHessian, as_tensor_function
from fnlsolve.scheme.pointwise import PointwiseOperator
from fnlsolve.scheme.state import Data, State
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.solving.attempts import Attempt, Attempts
from fnlsolve.solving.settings import InitialGuess, Settings, require_problem
from fnlsolve.solving.trials import Trial, failure_of
from fnlsolve.stabilisation.treatment import Stabiliser, Treatment
from fnlsolve.starts.pseudo_time import STAGE
from fnlsolve.starts.solvable import has_negative_data
from fnlsolve.starts.start import Starts
from fnlsolve.structure.equation import COMPATIBILITY, equation_for
from fnlsolve.verification.inspection import Candidate, Inspection, Inspector


@dataclass(frozen=True, eq=False)
class Found:
    """A verified solution, and the state from which a later solve can start."""

    inspection: Inspection
    record: Record
    state: State
    # The one that this solution calls for, with which a later solve can begin.
    treatment: Treatment
    # The one in the equations that it solves.
    used: Treatment
    # H[U] itself. The inspected one may be smoothed.
    hessian: fd.Function
    contact: fd.Function | None
    # If positive, only the state is new, and the rest is a solution's from so many steps before.
    unverified: int = 0


class Search:
    """A problem's equations, compiled for one mesh. Its solves may differ in the parameters.

    Unless they are ``repeated``, Newton's matrices and vectors make room for verification.
    """

    @interruptible()
    def __init__(
        self,
        problem: Problem,
        mesh: fd.MeshGeometry,
        settings: Settings,
        observer: Observer | None = None,
        repeated: bool = False,
    ) -> None:
        began = time.perf_counter()
        require_problem(problem, mesh)
        require_steady(problem)
        self.settings, self._repeated = settings, repeated
        self.spaces = spaces = Spaces(mesh, int(settings.degree))
        self._coordinates = mesh.coordinates.dat.data_ro.copy()
        geometry = Geometry(mesh)
        require_sound(geometry)
        self._boundary = boundary = BoundaryConditions(problem, spaces, geometry)
        self._options = Options(settings.preset, settings.solver_parameters)
        self._equation = equation_for(problem, bool(settings.reformulate), boundary.floating)
        if settings.smoothing == 0 and self._equation.is_first_order:
            raise ProblemError(
                "A first-order equation needs viscosity to choose its solution, and smoothing=0 "
                "has none. Use the default smoothing."
            )
        if (
            settings.degree == 1
            and settings.smoothing == 0
            and not self._equation.depends_only_on_trace()
        ):
            warn(
                AccuracyWarning(
                    "Degree 1 with smoothing=0 does not converge on general meshes unless F "
                    "depends on M only through its trace. "
                    "Use degree=2 or more, or the default smoothing."
                )
            )
        self._hessian = FiniteElementHessian(spaces)
        self._operator = PointwiseOperator(self._equation, spaces)
        self._forms = Forms(self._operator, boundary, float(settings.penalty))
        unknowns = self._equation.unknowns
        self._constraints = (
            Constraints(unknowns, self._hessian, self._operator.sampler) if unknowns else None
        )
        self._new_newton = partial(Newton, self._forms, settings.method, self._options, observer)
        self._kept: Newton | None = self._new_newton()
        self.jacobian = KeptJacobian(boundary)
        self._stabiliser = Stabiliser(spaces, settings.smoothing)
        self.inspector = Inspector(boundary)
        self._set_up_seconds = time.perf_counter() - began

    @interruptible()
    def solve(
        self,
        problem: Problem,
        guess: InitialGuess = None,
        previous: State | None = None,
        treatment: Treatment | None = None,
        recover: bool = True,
        tolerance: float = 0.0,
    ) -> Found:
        """Try the given start, then the default one, then each remedy, until one is verified.

        ``previous`` and ``treatment`` come from a problem much like this one. From that start,
        Newton's method need reach only the ``tolerance``, if it is looser than its own.
        """
        # The first solve is charged with the set-up.
        began, self._set_up_seconds = time.perf_counter() - self._set_up_seconds, 0.0
        problem = frozen_problem(_with_starts_of(guess, problem))
        system = self._system(problem)
        trials, inspect = list[Trial](), partial(self._inspect, problem, system)
        attempts = Attempts(
            problem,
            system,
            lambda: self._newton,
            self._stabiliser,
            inspect,
            self.inspector.pieces[0],
        )
        with np.errstate(all="ignore"):
            for attempt in attempts.all(guess, previous, treatment, tolerance, trials):
                if trials:
                    report(
                        system.comm, f"Stalled: {trials[-1].fault}. Recovering with {attempt.name}."
                    )
                trials.append(self._judged(attempt, problem))
                if not self._goes_on(trials[-1], recover):
                    break
        if trials[-1].fault is not None:
            raise failure_of(trials, system, inspect, self.settings)
        return self._found(trials, time.perf_counter() - began)

    @interruptible()
    def sensitivity(
        self,
        problem: Problem,
        state: State,
        treatment: Treatment,
        schur: SchurInverse | None = None,
    ) -> Sensitivity:
        """The Jacobian at a solution of the equations with this treatment."""
        with np.errstate(all="ignore"):
            linear = self._newton.jacobian_at(treatment.applied(self._system(problem)), state)
            return Sensitivity(linear, state, schur or self._newton.schur)

    @interruptible()
    def refined(self, problem: Problem, coarse: Spaces, state: State) -> State:
        """A start here, from a state on another mesh. Every rank gathers that mesh."""
        both = fd.Function(vector_space(coarse.scalar, 1 + coarse.entries))
        both.dat.data_wo[:] = np.column_stack([state.u, state.hessian])
        values, _ = WholeFunction(both, "The coarser solution").read(self.spaces.nodes)
        here = State(values[:, 0].copy(), values[:, 1:].copy(), state.constants)
        return Starts(self._system(frozen_problem(problem)), self._newton).from_coarser(here)

    @interruptible()
    def approach(self, problem: Problem, start: State | None, stage: str) -> State | None:
        """A rough root as the start of a later solve, or None. It is not verified."""
        system = self._system(frozen_problem(problem))
        starts = Starts(system, self._newton)
        first = starts.plain() if start is None else starts.from_state(start)
        with np.errstate(all="ignore"):
            run = self._stabiliser.solve(self._newton, system, first, stage, limits=STAGE).run
        return None if run.failure else run.state

    @interruptible()
    def corrected(
        self, problem: Problem, start: State, treatment: Treatment, is_hasty: bool
    ) -> State | None:
        """The root next to a good start, by the kept Jacobian, or None. It is not verified."""
        with np.errstate(all="ignore"):
            system = treatment.applied(self._system(problem))
            if has_negative_data(system, start):
                return None
            return self.jacobian.root(system, start, self._newton.linearise, is_hasty)

    def inspection_of(self, problem: Problem, u: np.ndarray) -> Inspection:
        return self._inspect(problem, self._system(problem), State(u, self._hessian.of(u)))

    def unsolved(self, problem: Problem, u: np.ndarray) -> Found:
        """These nodal values, taken as they are: the initial data of an evolution."""
        problem = frozen_problem(problem)
        system, state = self._system(problem), State(u, self._hessian.of(u))
        inspection = self._inspect(problem, system, state)
        touching = (
            np.any([gap <= inspection.noise for gap in inspection.gaps], axis=0)
            if inspection.gaps
            else None
        )
        record = Record(
            self.settings.method, (Step(0, 0.0, 0, "initial data"),), (), 0.0, 0.0, None, None
        )
        with np.errstate(all="ignore"):
            contact = contact_cells(system, system.evaluate(state), touching)
            treatment = self._stabiliser.at_start(system, state)
        return Found(
            inspection, record, state, treatment, treatment, inspection.candidate.hessian, contact
        )

    def new_inverse(self) -> SchurInverse:
        return SchurInverse(self._boundary, {})

    def reset(self) -> None:
        """Drop PETSc's solvers, which an interruption may have left in the middle of a step."""
        self._kept = None

    @property
    def is_linear(self) -> bool:
        return self._equation.is_linear and self._boundary.is_linear

    @property
    def is_piecewise_linear(self) -> bool:
        return self._equation.is_piecewise_linear and self._boundary.is_linear

    @property
    def fixed(self) -> np.ndarray:
        """The nodes with Dirichlet values."""
        return self._boundary.fixed

    @property
    def volumes(self) -> np.ndarray:
        """About the volume that each node stands for."""
        return self._hessian.mass_diagonal

    @property
    def _newton(self) -> Newton:
        self._kept = self._kept or self._new_newton()
        return self._kept

    def _goes_on(self, trial: Trial, recover: bool) -> bool:
        at_users_limit = trial.run.ran_out_of_steps and "snes_max_it" in self._options.given
        return trial.fault is not None and recover and not at_users_limit

    def _judged(self, attempt: Attempt, problem: Problem) -> Trial:
        name, result = attempt.name, attempt.way(attempt.name)
        run = result.run
        if run.failure is not None:
            return Trial(name, *result, run.failure)
        if self._equation.has_own_unknowns and not run.fixes_unknowns:
            return Trial(name, *result, "the conditions do not change with the unknowns")
        if not self._repeated:
            self._kept = None
            return_free_memory(self.spaces.owned)
        state = replace(run.state, hessian=run.evaluation.hessian)
        inspection = self._inspect(problem, run.system, state, result.treatment)
        fault = attempt.check(inspection)
        return Trial(name, *result, fault, None if fault else inspection)

    def _system(self, problem: Problem) -> MixedSystem:
        mesh, parameters = self.spaces.mesh, problem.parameters
        if not everywhere(
            mesh.comm, np.array_equal(self._coordinates, mesh.coordinates.dat.data_ro)
        ):
            raise ProblemError("The mesh has moved since this Solver was made. Make a new Solver.")
        # smoothing=0 asks for the paper's method, which takes the data as they are.
        dirichlet, jumps = self._boundary.dirichlet_values(parameters, self.settings.smoothing != 0)
        conditions = self._boundary.parameter_values(parameters)
        members = [member for _, member, _ in self._equation.obstacles]
        nodal = data_values(members, parameters, self.spaces.scalar, self.spaces.nodes)
        interior = self._operator.data_for(parameters)
        data = Data(
            parameters, interior, dirichlet, conditions, nodal, jumps, self._boundary.as_given
        )
        return MixedSystem(self._forms, self._hessian, data, self._constraints)

    def _inspect(
        self,
        problem: Problem,
        system: MixedSystem,
        state: State,
        treatment: Treatment | None = None,
    ) -> Inspection:
        constants, scaled = system.constants_of(state), self._equation.structure is not None
        compatibility = constants.pop(COMPATIBILITY, None)
        factor = math.exp(min(compatibility, 700)) if compatibility is not None and scaled else None
        viscosity = treatment.viscosity if treatment else None
        candidate = Candidate(
            with_replaced(problem, {}, constants),
            self.spaces.function_of(state.u),
            as_tensor_function(self.spaces, state.hessian),
            factor=factor,
            shift=None if scaled else compatibility,
            penalty=system.forms.penalty,
            upwinding=viscosity.upwinding if viscosity else None,
            jumps=system.data.jumps,
        )
        return self.inspector.inspect(candidate)

    def _found(self, trials: list[Trial], seconds: float) -> Found:
        run, inspection = trials[-1].run, trials[-1].inspection
        assert inspection is not None
        candidate, spaces, treatment = inspection.candidate, self.spaces, trials[-1].treatment
        viscosity = treatment.viscosity
        if len(trials) > 1:
            report(spaces.comm, f"Recovered with {trials[-1].name}.")
        record = Record(
            method=self.settings.method,
            history=tuple(step for trial in trials for step in trial.run.steps),
            recoveries=tuple(trial.name for trial in trials[1:]),
            penalty=candidate.penalty,
            seconds=seconds,
            compatibility_factor=candidate.factor,
            compatibility_shift=candidate.shift,
            smoothing=largest(spaces.comm, treatment.filter.strengths) if treatment.filter else 0.0,
            viscosity=largest(spaces.comm, viscosity.by_axis) if viscosity else 0.0,
            is_damped=viscosity is not None,
            has_spread_jumps=len(candidate.jumps.places) > 0,
            unknowns={
                str(s): candidate.problem.parameters[s]
                for s in statement_of(candidate.problem).unknowns
            },
        )
        hessian = candidate.hessian
        if run.system.filter is not None:
            hessian = as_tensor_function(spaces, run.state.hessian)
        contact = contact_cells(run.system, run.evaluation, run.touching)
        used = replace(treatment, lag=run.evaluation.lag)
        return Found(inspection, record, run.state, trials[-1].wanted, used, hessian, contact)


def _with_starts_of(guess: InitialGuess, problem: Problem) -> Problem:
    """A Solution as the guess starts the unknowns too."""
    known = {str(s): v for s, v in guess.unknowns.items()} if isinstance(guess, Solution) else {}
    own = statement_of(problem).unknowns
    return problem.with_parameters({s: known[str(s)] for s in own if str(s) in known})


def frozen_problem(problem: Problem) -> Problem:
    """A Solution measures itself later, when a Constant or a Function may have changed."""
    return problem.with_parameters({s: snapshot(s, v) for s, v in problem.parameters.items()})
