"""What a discretisation offers, and all that the rest of the package may know of one.

A ``Scheme`` turns a problem on a mesh into algebraic equations and finds their roots. The code
above it sees a vector of unknowns (``State``), the Functions that the vector stands for
(``Candidate``), and solves with the equations' Jacobian (``Jacobian``). It does not see how second
derivatives are formed, how the equations are stabilised, or how linear systems are solved.

Every array holds this rank's entries, and every method must be called on all ranks.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import sympy as sp
from scipy.sparse import csr_array

from fnlsolve.backend.assembly import frozen
from fnlsolve.backend.petsc import PetscOptions
from fnlsolve.equations.problem import Problem
from fnlsolve.mesh.data.jumps import Jumps
from fnlsolve.mesh.data.values import Guess
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.records import Step

# ``Scheme.correct`` finds U to within this share of its size, or better.
CORRECTION_TOLERANCE = 1e-6

# A ``Block`` adds this share to the diagonal of each row that an obstacle holds. Obstacles that
# read each other in a circle would otherwise make the coupled Jacobian singular.
OBSTACLE_DISCOUNT = 1e-9

# Whatever a scheme held fixed while it solved, such as an artificial viscosity. Other code only
# hands it back to the same scheme.
Context: TypeAlias = object
# It is called with the nodal values of every iterate.
Observer: TypeAlias = Callable[[np.ndarray], None]


@dataclass(frozen=True, eq=False, kw_only=True)
class SchemeOptions:
    """The options of ``fnlsolve.solve`` that choose and configure a scheme."""

    degree: int = 2
    method: str = "fnfem"
    reformulate: bool = True
    penalty: float = 0
    solver_parameters: PetscOptions | None = None
    preset: str = "fieldsplit"
    smoothing: float | str = "auto"


@dataclass(frozen=True, eq=False)
class State:
    """The unknowns of the discrete equations. A scheme may add arrays in a subclass.

    Each added array must be linear in U, and unchanged when a constant is added to U.

    Attributes:
        u: The values of U at the nodes.
        constants: The values of the unknown constants, or None while they have their starts. They
            are in the order of ``Equation.unknowns``, with any compatibility constant last.
    """

    u: np.ndarray
    constants: np.ndarray | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        frozen(self.u)


AnyState = TypeVar("AnyState", bound=State)


def combined(weights: Sequence[float], states: Sequence[AnyState]) -> AnyState:
    """The linear combination of states of one scheme. An array that one of them lacks is None."""
    sums: dict[str, np.ndarray | None] = {}
    for name in (entry.name for entry in fields(states[0])):
        arrays = [getattr(state, name) for state in states]
        is_complete = all(array is not None for array in arrays)
        sums[name] = np.tensordot(weights, arrays, 1) if is_complete else None
    return replace(states[0], **sums)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Start:
    """What is known of a solution before it is solved for. ``Start()`` says that nothing is.

    Attributes:
        guess: The user's ``initial_guess``. It takes precedence over ``state``.
        guess_hessian: The Hessian of the guess, if that was a Solution.
        state: The solution of a nearby problem on the same mesh.
        context: What the scheme held fixed for the nearby problem.
        tolerance: From a nearby solution, the relative residual need fall only to this.
        monotone: Solves the problem by the monotone scheme, for a start when others have failed.
            It gives None if that finds no solution.
    """

    guess: Guess | None = None
    guess_hessian: fd.Function | None = None
    state: State | None = None
    context: Context = None
    tolerance: float = 0.0
    monotone: Callable[[], State | None] = lambda: None


class StepLimits(NamedTuple):
    """What a time step of a monotone scheme shows about the length of the next.

    Attributes:
        explicit: The longest step that could be explicit.
        implicit_cost: About how many explicit steps cost as much as an implicit one.
        space_error: At each node, an error in this step that is small beside the one in space.
        longest: The longest step that is sure to make no oscillations.
    """

    explicit: float
    implicit_cost: float
    space_error: np.ndarray
    longest: float = np.inf


class Chain(NamedTuple):
    """The Markov chain that a monotone scheme's optimal policies define, on the nodes of all ranks.

    Its states are the nodes. For several unknowns they are one copy of the nodes for each, in turn.

    Attributes:
        rates: The rate from each state to each other.
        scales: For each state, the factor that turns the derivatives of its update into rates.
        leaks: The rate at which each state is absorbed.
        is_stopped: Whether Dirichlet data or an obstacle hold each state.
        drifts: By (state, axis), the optimal drift.
        nodes: By (node, axis), the positions.
        spacing: By (node, axis), the distance to the next node.
        at_once: The rate that stands for what takes no time, such as a stop or a switch.
        has_negative_rates: Whether some rates were negative, and were left out. The chain then
            describes no process, and only its drifts have a meaning.
    """

    rates: csr_array
    scales: np.ndarray
    leaks: np.ndarray
    is_stopped: np.ndarray
    drifts: np.ndarray
    nodes: np.ndarray
    spacing: np.ndarray
    at_once: float
    has_negative_rates: bool = False


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """A root of a scheme's equations, or an iterate. It holds no matrices, so it is cheap to keep.

    Attributes:
        problem: The problem, with its unknown constants set to the values in the state.
        state: The unknowns.
        jumps: The jumps in the Dirichlet data that the scheme spread over a few cells.
        context: What the scheme held fixed in the equations that the state solves.
        next_context: What it would hold fixed, at first, to solve a nearby problem.
        contact: A Function with one value a cell: 1 where an argument of a Min or Max that has no M
            is active, and 0 elsewhere. It is None if F has no such argument.
        limits: After a time step of a monotone scheme, what it shows about the next.
        chain: For a root of a monotone scheme, makes its Markov chain.
    """

    problem: Problem
    state: State
    jumps: Jumps
    context: Context = None
    next_context: Context = None
    contact: fd.Function | None = None
    limits: StepLimits | None = None
    chain: Callable[[], Chain] | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """A discrete solution as the checks see it, with all that the scheme changed in the equation.

    Attributes:
        problem: The problem that it claims to solve.
        u: The Function U.
        hessian: The d × d Function that F acts on in place of D²u.
        jumps: The jumps in the Dirichlet data that were spread over a few cells.
        factor: The compatibility factor on the right side, if there is one.
        shift: The compatibility shift of the right side, if there is one.
        penalty: The weight of the penalty on jumps of the gradient.
        smoothing: The largest length, in cells, over which second derivatives were smoothed.
        viscosity: The largest artificial viscosity.
        upwinding: Each cell's artificial viscosity as a multiple of h |∂F/∂p|, or None. The
            balance check allows for it. The error indicators and the warning of a shock use it too.
        smearing: For each cell, how far a kink there is smeared, from 0 to 1, or None. Where it is
            positive, a time step may have a larger error.
        shifts: If F was evaluated at the Hessian plus sI, the s at each quadrature point. F − f is
            then judged by its tangent there, since F may be undefined or steep at the Hessian.
        is_rough: Whether a kink, a jump or a layer called for stabilisation. The checks may then
            pass a root that is far from the viscosity solution.
        is_monotone: Whether it solves monotone equations. It is then near the viscosity solution
            even where F − f is not small, as at kinks, so fewer checks apply.
        unattained: The most by which U leaves Dirichlet data that hold in the viscosity sense.
        is_leaving: Whether a monotone scheme left out a drift that no side had data for.
        bias: Estimates, at each node, an error that a finer mesh may not lessen, or is None. It
            takes the time since an evolution began, which a steady problem ignores.
    """

    problem: Problem
    u: fd.Function
    hessian: fd.Function
    jumps: Jumps
    factor: float | None = None
    shift: float | None = None
    penalty: float = 0.0
    smoothing: float = 0.0
    viscosity: float = 0.0
    upwinding: np.ndarray | None = None
    smearing: np.ndarray | None = None
    shifts: np.ndarray | None = None
    is_rough: bool = False
    is_monotone: bool = False
    unattained: float = 0.0
    is_leaving: bool = False
    bias: Callable[[float], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Attempt:
    """How one strategy ended.

    Attributes:
        solution: The root, or the last iterate.
        steps: One entry an iterate.
        failure: Why no root was found, as a clause for a message. It is None if a root was found.
        objection: Why the root is no solution, if the scheme knows what the checks cannot see.
        is_final: Whether a limit that the user set was reached, so that nothing more is tried.
    """

    solution: DiscreteSolution
    steps: tuple[Step, ...]
    failure: str | None = None
    objection: str | None = None
    is_final: bool = False


@dataclass(frozen=True, eq=False)
class Strategy:
    """One way to look for a root.

    Attributes:
        name: Its name in the log, and in ``Solution.recoveries``.
        solve: Runs it.
        start: Its first iterate, at which the solver can check that the problem is well posed.
            The first strategy must give one, since some of those checks run only at a start. A
            later strategy may give None.
        seeks_principal: Whether its root must be the principal eigenfunction.
    """

    name: str
    solve: Callable[[], Attempt]
    start: DiscreteSolution | None = None
    seeks_principal: bool = False


class Adjoint(Protocol):
    """The adjoint solution of one functional J of a discrete solution."""

    def gradient(
        self, symbol: sp.Symbol, space: "fd.FunctionSpace | None"
    ) -> "float | fd.Cofunction":
        """The derivative of J by a parameter: a number, or a field in the given space."""

    def weighted_residual(self, change: np.ndarray) -> np.ndarray:
        """For a change in U, each node's residual times the adjoint. They sum to J's change."""


class Jacobian(Protocol):
    """The discrete equations, linearised at a solution."""

    def tangent(self, changes: Mapping[sp.Symbol, "float | fd.Function"]) -> State:
        """The first-order change of the state when these parameters change by these amounts.

        Raises:
            ProblemError: The linearised equations are singular.
        """

    def adjoint(
        self,
        by_u: np.ndarray,
        by_hessian: np.ndarray | None = None,
        by_constants: Sequence[float] = (),
    ) -> Adjoint:
        """Solve the transposed equations for a functional J.

        Args:
            by_u: The derivative of J by the value of U at each node.
            by_hessian: The derivative of J by the d × d values of ``Scheme.hessian`` at each node.
            by_constants: The derivative of J by each of the problem's unknown constants.

        Raises:
            ProblemError: The linearised equations are singular.
        """


class Block(Protocol):
    """One of several coupled equations, evaluated and linearised at one U.

    Its rows are scaled to grow with U at their own node. A matrix has this rank's rows, and the
    columns of all ranks.

    Attributes:
        residual: The value of each row. Those of Dirichlet nodes are included.
        has_switched: Whether a node has made or lost contact, or changed its member of a Max or
            Min, since the block before.
        has_exact_matrix: Whether ``matrix`` is exactly the matrix of ``times``.
        damping: The share of the next correction that it is safe to take.
    """

    residual: np.ndarray
    has_switched: bool
    has_exact_matrix: bool
    damping: float

    def times(self, change: np.ndarray, rtol: float = 0.0) -> np.ndarray:
        """The derivative of the rows by U times a change, to the relative error ``rtol``."""

    def matrix(self) -> csr_array:
        """That derivative, or a sparse approximation of it from which to build a preconditioner."""

    def by_field(self, symbol: sp.Symbol) -> csr_array:
        """The derivative of the rows by the nodal values of a parameter in the space of U."""

    def attempt(self, is_whole: bool) -> Attempt:
        """This U as a root. If it ``is_whole``, it has a contact set and its own next context."""

    def is_settled(self) -> bool:
        """Whether this U calls for about the context with which it was evaluated."""


class Scheme(Protocol):
    """A discretisation of one equation on one mesh.

    It is constructed as ``cls(problem, boundary, options, observer)``, from the problem, its
    ``Boundary``, the ``SchemeOptions`` and an ``Observer`` or None. The problems that its methods
    take differ from that one only in their parameters. U lies in ``boundary.spaces.scalar``, the
    continuous Lagrange space of ``options.degree``. ``boundary.fixed`` marks the Dirichlet nodes.
    """

    @property
    def is_monotone(self) -> bool:
        """Whether the equations obey a maximum principle. Time steps are then of order 1 too."""

    @property
    def is_linear(self) -> bool:
        """Whether the discrete equations are linear."""

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether the equations are maxima and minima of linear ones, so that any start will do."""

    @property
    def node_volumes(self) -> np.ndarray:
        """A positive weight for each node, about proportional to the volume around it."""

    def strategies(self, problem: Problem, start: Start) -> Iterator[Strategy]:
        """The ways to solve the problem, in the order in which to try them.

        The solver runs each before it asks for the next, and stops at a root that passes the
        checks.

        Raises:
            ProblemError: The data show that there is no solution.
        """

    def sample(self, solution: DiscreteSolution) -> Candidate:
        """The solution as Functions, for the checks."""

    def hessian(self, state: State) -> fd.Function:
        """The approximation of D²u that the user gets: a d × d Function. It is linear in U.

        It must equal ``Candidate.hessian`` when ``Candidate.smoothing`` is 0.
        """

    def linearise(self, solution: DiscreteSolution, is_isolated: bool = False) -> Jacobian:
        """The Jacobian at a solution.

        If it ``is_isolated``, using it changes nothing in later solves, not even their rounding.
        """

    def block(
        self,
        problem: Problem,
        u: np.ndarray,
        context: Context,
        former: Block | None,
        keeps_jacobian: bool,
    ) -> Block:
        """The equations at some nodal values, for a solver of several equations at once.

        Args:
            problem: The equation, with the present values of the fields that couple it.
            u: The values of U at the nodes.
            context: What to hold fixed, from a nearby solution.
            former: This scheme's block at the iterate before, if there was one.
            keeps_jacobian: Whether the derivative by U of that block may serve for this one.
        """

    def accept(self, problem: Problem, u: np.ndarray, with_context: bool) -> DiscreteSolution:
        """Take nodal values as they are, as the initial data of an evolution must be taken.

        Unless the result is wanted ``with_context``, it serves only to be sampled.
        """

    def correct(
        self, problem: Problem, start: Start, renew: bool, trust_rate: bool
    ) -> DiscreteSolution | None:
        """The root next to a very good start, found cheaply. None if that fails.

        Time steps use it between their verified solves.

        Args:
            problem: The equation of the step.
            start: A state, with the context of the step before.
            renew: Whether the problem has changed too much for an earlier Jacobian to serve.
            trust_rate: Whether the iteration may stop after one correction, if the rate at which
                corrections shrank in earlier calls shows that the error left is small enough.
        """

    def approach(self, problem: Problem, start: State | None, stage: str) -> State | None:
        """A rough root, as one stage of a continuation. None if a few steps do not find one.

        Args:
            problem: The equation of this stage.
            start: The root of the stage before, or None for the scheme's own start.
            stage: The name under which the steps are logged.
        """

    def transfer(self, problem: Problem, state: State, coarse: Spaces) -> State:
        """A start on this mesh, from a state of the same scheme on another."""

    def release(self) -> None:
        """Free the matrices and solvers. They are made again if they are needed.

        It may be called after any strategy, before ``sample``.
        """

    def remedies(self) -> list[str]:
        """What a user can try when every strategy has failed, the likeliest first."""
