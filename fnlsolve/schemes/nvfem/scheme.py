"""The scheme of Lakkis and Pryer, behind the interface that all schemes share.

This module only connects the parts. The package's docstring says where each of them is.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import largest
from fnlsolve.backend.petsc import return_free_memory
from fnlsolve.equations.places import Point
from fnlsolve.equations.problem import Problem
from fnlsolve.equations.structure.equation import Equation, equation_for
from fnlsolve.errors import AccuracyWarning, ProblemError, Unsupported, warn
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.lookup import WholeFunction
from fnlsolve.mesh.measures.obstacles import touching_nodes
from fnlsolve.mesh.spaces import Spaces, vector_space
from fnlsolve.schemes.constraints import Constraints
from fnlsolve.schemes.interface import (
    Block,
    Candidate,
    Context,
    DiscreteSolution,
    Observer,
    SchemeOptions,
    Start,
    State,
    Strategy,
)
from fnlsolve.schemes.nvfem.block import MixedBlock
from fnlsolve.schemes.nvfem.forms.boundary_terms import BoundaryTerms
from fnlsolve.schemes.nvfem.forms.pointwise import PointwiseOperator
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.forms.shift import SHIFT
from fnlsolve.schemes.nvfem.globalisation import Globalisation, discrete_solution
from fnlsolve.schemes.nvfem.hessian import FiniteElementHessian
from fnlsolve.schemes.nvfem.linear.contact import contact_cells
from fnlsolve.schemes.nvfem.linear.derivatives import MixedJacobian
from fnlsolve.schemes.nvfem.linear.options import Options
from fnlsolve.schemes.nvfem.linear.schur import SchurInverse
from fnlsolve.schemes.nvfem.linear.sensitivity import Sensitivity
from fnlsolve.schemes.nvfem.newton.simplified import SimplifiedNewton
from fnlsolve.schemes.nvfem.newton.solver import Newton
from fnlsolve.schemes.nvfem.stabilisation.iteration import solve_stabilised
from fnlsolve.schemes.nvfem.stabilisation.stabiliser import Stabilisation, Stabiliser
from fnlsolve.schemes.nvfem.starts.pseudo_time import STAGE
from fnlsolve.schemes.nvfem.starts.solvable import has_negative_data
from fnlsolve.schemes.nvfem.starts.start import Starts
from fnlsolve.schemes.nvfem.state import Data, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem


class NVFEM:
    """One equation's mixed system for U and H, compiled for one mesh.

    It is a ``fnlsolve.schemes.interface.Scheme``, which sets out what each method must do. Its
    states are MixedStates, and its contexts are Stabilisations.

    Args:
        problem: The equation. Later problems may differ from it only in their parameters.
        boundary: The problem's boundary conditions on the mesh, with the spaces.
        options: The user's options. Their ``method`` chooses FNFEM or Newton–NVFEM.
        observer: Is called with the nodal values of every iterate.

    Raises:
        ProblemError: The options are wrong, or do not suit the equation.
    """

    def __init__(
        self,
        problem: Problem,
        boundary: Boundary,
        options: SchemeOptions,
        observer: Observer | None = None,
    ) -> None:
        self._options, self._boundary, self._spaces = options, boundary, boundary.spaces
        conditions = BoundaryTerms(problem, boundary)
        self._petsc = Options(options.preset, options.solver_parameters)
        self._equation = equation_for(problem, bool(options.reformulate), boundary.floating)
        _require_suitable(options, self._equation)
        _require_no_points(boundary)
        self._hessian = FiniteElementHessian.on(self._spaces)
        operator = PointwiseOperator(self._equation, self._spaces)
        self._forms = Forms(operator, conditions, float(options.penalty))
        unknowns = self._equation.unknowns
        self._constraints = (
            Constraints(unknowns, self._spaces, self._hessian.node_volumes) if unknowns else None
        )
        self._new_newton = partial(Newton, self._forms, options.method, self._petsc, observer)
        # It is made now so that bad PETSc options are refused before any solve.
        self._kept_newton: Newton | None = self._new_newton()
        self._simplified_newton = SimplifiedNewton(boundary)
        self._stabiliser = Stabiliser(self._spaces, options.smoothing)

    @property
    def is_monotone(self) -> bool:
        """False: the finite element Hessian has weights of both signs."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether the equation and its boundary conditions are all linear."""
        return self._equation.is_linear and self._boundary.is_linear

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether F is made of maxima and minima of linear operators, with linear conditions."""
        return self._equation.is_piecewise_linear and self._boundary.is_linear

    @property
    def node_volumes(self) -> np.ndarray:
        """The diagonal of the mass matrix, which unlike its row sums is always positive."""
        return self._hessian.mass_diagonal

    def strategies(self, problem: Problem, start: Start) -> Iterator[Strategy]:
        """Newton's method from each start, and then the recoveries, as ``globalisation`` lists.

        Raises:
            ProblemError: The data or the first start show that there is no solution.
        """
        globalisation = Globalisation(problem, self.system(problem), self._newton, self._stabiliser)
        return globalisation.strategies(
            start,
            None if start.state is None else self._mixed(start.state),
            _stabilisation(start.context),
        )

    def sample(self, solution: DiscreteSolution) -> Candidate:
        """U and the filtered Hessian that F acts on, with the size of each stabilising term."""
        spaces, state = self._spaces, self._mixed(solution.state)
        used = _stabilisation(solution.context) or Stabilisation()
        wanted = _stabilisation(solution.next_context) or Stabilisation()
        factor, shift = self._equation.compatibility(state.constants)
        entries = used.filter(state.hessian) if used.filter else state.hessian
        return Candidate(
            solution.problem,
            spaces.function_of(state.u),
            spaces.hessian_function(entries),
            solution.jumps,
            factor=factor,
            shift=shift,
            penalty=self._forms.penalty,
            smoothing=largest(spaces.comm, used.filter.strengths) if used.filter else 0.0,
            viscosity=largest(spaces.comm, used.viscosity.by_axis) if used.viscosity else 0.0,
            upwinding=used.viscosity.upwinding if used.viscosity else None,
            is_rough=self._is_rough(solution, used if solution.context else wanted),
            shifts=self._shifts(solution, replace(state, hessian=entries)),
            smearing=wanted.viscosity.smearing if wanted.viscosity else None,
        )

    def hessian(self, state: State) -> fd.Function:
        """The finite element Hessian H[U], unfiltered, as a d × d Function."""
        return self._spaces.hessian_function(self._mixed(state).hessian)

    def linearise(self, solution: DiscreteSolution, is_isolated: bool = False) -> MixedJacobian:
        """The Jacobian of the mixed system at a solution, with its stabilisation held fixed.

        Args:
            solution: The solution.
            is_isolated: Whether to use a preconditioner that Newton's method does not share, so
                that later solves are not affected.
        """
        state, newton = self._mixed(solution.state), self._newton()
        linear = newton.jacobian_at(self._stabilised(solution.problem, solution.context), state)
        schur = self._isolated_schur if is_isolated else newton.schur
        return MixedJacobian(Sensitivity(linear, state, schur))

    def block(
        self,
        problem: Problem,
        u: np.ndarray,
        context: Context,
        former: Block | None,
        keeps_jacobian: bool,
    ) -> MixedBlock:
        """The weighted rows at U and H[U], with the context's stabilisation held fixed."""
        before = former if isinstance(former, MixedBlock) else None
        linearise = None if before and keeps_jacobian else self._newton().linearise
        used, state = _stabilisation(context) or Stabilisation(), self._mixed(State(u))
        return MixedBlock(
            problem, self.system(problem), state, used, self._stabiliser, before, linearise
        )

    def accept(self, problem: Problem, u: np.ndarray, with_context: bool) -> DiscreteSolution:
        """Complete nodal values with their finite element Hessian, without solving anything.

        Args:
            problem: The equation.
            u: The values of U at the nodes.
            with_context: Whether also to find the contact set, and the stabilisation that U calls
                for in a next solve.
        """
        system, state = self.system(problem), self._mixed(State(u))
        solution = discrete_solution(problem, system, state)
        if not with_context:
            return solution
        touching = touching_nodes(problem, self._spaces, u)
        return replace(
            solution,
            contact=contact_cells(system, system.evaluate(state), touching),
            next_context=self._stabiliser.at_start(system, state),
        )

    def correct(
        self, problem: Problem, start: Start, renew: bool, trust_rate: bool
    ) -> DiscreteSolution | None:
        """The root next to a very good start, by the simplified Newton method.

        Args:
            problem: The equation of a time step.
            start: A state, and the stabilisation to hold fixed.
            renew: Whether to discard the kept Jacobian first.
            trust_rate: Whether an earlier rate of convergence may show that one step will do.

        Returns:
            The root. None if the iteration fails, or if the data need the checks of a full solve,
            as a right side of Monge–Ampère that may be negative does.
        """
        assert start.state is not None
        if renew:
            self._simplified_newton.forget()
        system, first = self._stabilised(problem, start.context), self._mixed(start.state)
        if has_negative_data(system, first):
            return None
        root = self._simplified_newton.root(system, first, self._newton().linearise, trust_rate)
        if root is None:
            return None
        return DiscreteSolution(problem, root, system.data.jumps, start.context, start.context)

    def approach(self, problem: Problem, start: State | None, stage: str) -> State | None:
        """A rough root, from a few steps of Newton's method. None if they do not find one.

        Args:
            problem: One stage of a continuation.
            start: The root of the stage before, or None for the affine or the Poisson start.
            stage: The name under which the steps are logged.
        """
        system, newton = self.system(problem), self._newton()
        starts = Starts(system, newton)
        first = starts.plain() if start is None else starts.from_state(self._mixed(start))
        run = solve_stabilised(newton, self._stabiliser, system, first, stage, limits=STAGE).run
        return run.state if run.converged else None

    def transfer(self, problem: Problem, state: State, coarse: Spaces) -> State:
        """A start on this mesh, from a MixedState on the ``coarse`` spaces.

        U and H are interpolated. U then has kinks, so it is made anew from the trace of H.
        """
        assert isinstance(state, MixedState)
        # One lookup of this mesh's nodes serves both U and H.
        both = fd.Function(vector_space(coarse.scalar, 1 + coarse.entries))
        both.dat.data_wo[:] = np.column_stack([state.u, state.hessian])
        values, _ = WholeFunction(both, "The coarser solution").read(self._spaces.nodes)
        u, hessian = np.split(values, [1], axis=1)
        here = MixedState(u.flatten(), hessian.copy(), constants=state.constants)
        return Starts(self.system(problem), self._newton()).from_coarser(here)

    def release(self) -> None:
        """Free Newton's method, with its matrices. It is made again if it is needed."""
        self._kept_newton = None
        return_free_memory(self._spaces.owned)

    def remedies(self) -> list[str]:
        """What to try after a failure: first the defaults that the user has changed."""
        options, equation = self._options, self._equation
        helps = {
            "degree=2": options.degree == 1,
            "smoothing='auto'": options.smoothing != "auto",
            "the default solver_parameters": bool(options.solver_parameters),
            "reformulate=True": equation.structure is not None and not equation.reformulated,
        }
        specific = [remedy for remedy, applies in helps.items() if applies]
        return [*specific, "a better initial_guess", "a finer mesh", "preset='direct'"]

    def system(self, problem: Problem) -> MixedSystem:
        """The mixed system with this problem's data, and with no stabilisation."""
        spaces, parameters, conditions = self._spaces, problem.parameters, self._forms.conditions
        # smoothing=0 asks for the paper's method, which takes the data as they are.
        dirichlet, jumps = self._boundary.dirichlet_values(parameters, self._options.smoothing != 0)
        obstacles = [member for _, member, _ in self._equation.obstacles]
        data = Data(
            parameters=parameters,
            dirichlet=dirichlet,
            jumps=jumps,
            conditions=conditions.parameter_values(parameters),
            nodal=data_values(obstacles, parameters, spaces.scalar, spaces.nodes),
            interior=self._forms.operator.data_for(parameters),
            sides=conditions.as_given,
        )
        return MixedSystem(self._forms, self._hessian, data, self._constraints)

    def _shifts(self, solution: DiscreteSolution, state: MixedState) -> np.ndarray | None:
        """At each quadrature point, the s of the Hessian H + sI at which F was evaluated."""
        if not self._equation.needs_shift or solution.context is None:
            return None
        return self._forms.operator.evaluate([SHIFT], state, self.system(solution.problem).data)[0]

    def _is_rough(self, solution: DiscreteSolution, used: Stabilisation) -> bool:
        """Whether the stabilisation is more than a smooth solution gets too."""
        comm, viscosity = self._spaces.comm, used.viscosity
        is_filtered = used.filter is not None and self._spaces.degree > 1
        is_upwinded = viscosity is not None and viscosity.has_kink(comm)
        has_layer = used.sides is not None and largest(comm, np.abs(used.sides.added)) > 0
        return is_filtered or is_upwinded or has_layer or len(solution.jumps.places) > 0

    def _stabilised(self, problem: Problem, context: Context) -> MixedSystem:
        """The problem's mixed system, with the stabilisation that the context holds."""
        return (_stabilisation(context) or Stabilisation()).applied(self.system(problem))

    def _mixed(self, state: State) -> MixedState:
        """The state itself, or if it has only U, that U with its finite element Hessian."""
        if isinstance(state, MixedState):
            return state
        return MixedState(state.u, self._hessian.of(state.u), constants=state.constants)

    def _newton(self) -> Newton:
        """Newton's method, which is made again if ``release`` has freed it."""
        self._kept_newton = self._kept_newton or self._new_newton()
        return self._kept_newton

    @cached_property
    def _isolated_schur(self) -> SchurInverse:
        """A preconditioner that Newton's method does not share."""
        return SchurInverse(self._boundary, {})


def _stabilisation(context: Context) -> Stabilisation | None:
    """The context if it is one of this scheme's, and otherwise None."""
    return context if isinstance(context, Stabilisation) else None


def _require_no_points(boundary: Boundary) -> None:
    """Refuse Dirichlet data at a point, unless that is a node in 1D."""
    for nodes, _ in boundary.places:
        is_node_in_1d = boundary.spaces.dimension == 1 and nodes.offset is None
        if isinstance(nodes.place, Point) and not is_node_in_1d:
            raise Unsupported(
                f"The paper's scheme takes a value at a point only if that is a node in 1D. For "
                f"{nodes.place} use method='monotone'."
            )


def _require_suitable(options: SchemeOptions, equation: Equation) -> None:
    """Refuse or warn of an equation that needs the stabilisation which the user switched off."""
    if options.smoothing != 0:
        return
    if equation.is_first_order:
        raise ProblemError(
            "A first-order equation needs viscosity to choose its solution, and smoothing=0 "
            "has none. Use the default smoothing."
        )
    if options.degree == 1 and not equation.depends_only_on_trace():
        warn(
            AccuracyWarning(
                "Degree 1 with smoothing=0 does not converge on general meshes unless F "
                "depends on M only through its trace. "
                "Use degree=2 or more, or the default smoothing."
            )
        )
