"""``solve`` and ``Solver``: solve a steady problem on one mesh, once or repeatedly."""

from typing import Generic, TypeVar, cast, overload

import firedrake as fd
from pyadjoint import annotate_tape, stop_annotating

from fnlsolve.backend.petsc import PetscOptions
from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import off_tape
from fnlsolve.equations.coupling import is_coupled
from fnlsolve.equations.problem import Problem, with_replaced
from fnlsolve.equations.system import System
from fnlsolve.errors import known_options_only
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.choice import ChoosingSolver
from fnlsolve.solvers.coupled.steady import SteadySolver
from fnlsolve.solvers.derivatives import SteadyDerivatives
from fnlsolve.solvers.finishing import issue_warnings, solution_of
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.results.systems import Solutions
from fnlsolve.solvers.settings import InitialGuess, Option, Settings
from fnlsolve.solvers.taped import record_solve
from fnlsolve.solvers.taped_inputs import with_taped_expressions
from fnlsolve.symbolic.aliases import Changes

Result = TypeVar("Result", Solution, Solutions)


@overload
def solve(problem: Problem, mesh: fd.MeshGeometry, **options: Option) -> Solution: ...
@overload
def solve(problem: System, mesh: fd.MeshGeometry, **options: Option) -> Solutions: ...
@known_options_only  # type: ignore[misc]
@with_progress
def solve(
    problem: Problem | System,
    mesh: fd.MeshGeometry,
    *,
    degree: int = 2,
    method: str = "auto",
    reformulate: bool = True,
    penalty: float = 0,
    initial_guess: InitialGuess = None,
    solver_parameters: PetscOptions | None = None,
    preset: str = "fieldsplit",
    smoothing: float | str = "auto",
) -> Solution | Solutions:
    """Find U with (F(H[U], ∇U, U, x), Ψ) = (f, Ψ), where H is the finite element Hessian.

    Args:
        problem: The equation and its boundary conditions, or a ``System`` of them.
        mesh: A Firedrake mesh of the problem's dimension.
        degree: The degree of the Lagrange elements for U and for H.
        method: ``"fnfem"`` discretises and then linearises; ``"newton-nvfem"`` linearises first.
            ``"monotone"`` solves by monotone finite differences on the same nodes instead, which
            suits rough solutions and degenerate equations. ``"auto"`` is FNFEM, but if that fails
            or U is rough it also solves by the monotone scheme, and returns the better. It keeps
            to FNFEM if you set ``reformulate``, ``penalty``, ``smoothing`` or
            ``solver_parameters`` that do more than print.
        reformulate: Solve an F that has poles, branches or fast growth, such as a determinant, in
            a form that is elliptic for every Hessian. False solves F as written.
        penalty: The η of the gradient-jump term η Σ h (tr F′ / d) ∫ [∂U/∂n][∂Ψ/∂n].
        smoothing: ``"auto"`` smooths the Hessian's traceless part, spreads jumps in the boundary
            data and adds viscosity, each only where it is needed. A number is the smoothing length,
            in cells, everywhere. 0 is the method of the paper, with none of these.
        initial_guess: A number, an expression in x, a Function or a Solution, on any mesh. For a
            System, one of those or a mapping of them.
        solver_parameters: PETSc options, merged over the preset.
        preset: ``"fieldsplit"``, or ``"direct"`` for LU on the mixed system.

    Returns:
        A Solution that has passed the checks. If its error is probably large, an
        ``AccuracyWarning`` is issued too. For a System, a mapping from each symbol to its Solution.

    Raises:
        ProblemError: The input is wrong.
        ConvergenceError: No solution on the right branch was found.

    >>> solution = fnl.solve(fnl.Problem(M.det(), exact=x.dot(x)), firedrake.UnitSquareMesh(4, 4))
    >>> round(solution.at([0.5, 0.5]), 8)
    0.5
    """
    settings = Settings(
        degree=degree,
        method=method,
        reformulate=reformulate,
        penalty=penalty,
        initial_guess=initial_guess,
        solver_parameters=solver_parameters,
        preset=preset,
        smoothing=smoothing,
    )
    if annotate_tape() or isinstance(problem, System) or is_coupled(problem):
        return Solver(problem, mesh, **vars(settings)).solve()
    verified = ChoosingSolver(problem, mesh, settings).solve(problem, initial_guess)
    issue_warnings(verified, settings)
    return solution_of(verified, settings)


class Solver(Generic[Result]):
    """A problem set up on a mesh, kept for repeated solves. The arguments are those of ``solve``.

    Each solve reads the parameters afresh, compiles nothing, and starts from the last solution.

    Raises:
        ProblemError: The problem, the mesh or an option is wrong.

    >>> a = sp.Symbol("a")
    >>> disk = firedrake.UnitDiskMesh(3)
    >>> solver = fnl.Solver(fnl.Problem(M.det(), a, dirichlet=0, parameters={a: 1}), disk)
    >>> first, second = solver.solve(), solver.solve({a: 4})
    >>> round(second.at([0.5, 0.5]) / first.at([0.5, 0.5]), 6)
    2.0
    """

    @overload
    def __init__(
        self: "Solver[Solution]", problem: Problem, mesh: fd.MeshGeometry, **options: Option
    ) -> None: ...
    @overload
    def __init__(
        self: "Solver[Solutions]", problem: System, mesh: fd.MeshGeometry, **options: Option
    ) -> None: ...
    @known_options_only  # type: ignore[misc]
    @off_tape
    def __init__(
        self,
        problem: Problem | System,
        mesh: fd.MeshGeometry,
        *,
        degree: int = 2,
        method: str = "auto",
        reformulate: bool = True,
        penalty: float = 0,
        initial_guess: InitialGuess = None,
        solver_parameters: PetscOptions | None = None,
        preset: str = "fieldsplit",
        smoothing: float | str = "auto",
    ) -> None:
        settings = Settings(
            degree=degree,
            method=method,
            reformulate=reformulate,
            penalty=penalty,
            initial_guess=initial_guess,
            solver_parameters=solver_parameters,
            preset=preset,
            smoothing=smoothing,
        )
        self._solves: _ScalarSolves | SteadySolver
        if isinstance(problem, System) or is_coupled(problem):
            self._solves = SteadySolver(problem, mesh, settings)
        else:
            self._solves = _ScalarSolves(problem, mesh, settings)

    @known_options_only
    @with_progress
    def solve(
        self, parameters: Changes | None = None, *, initial_guess: InitialGuess = None
    ) -> Result:
        """Solve the problem, with new values for any of its parameters.

        Args:
            parameters: The new values, by symbol or by name. They are kept for later solves.
            initial_guess: The start, as for ``solve``. The default is the last solution.

        Returns:
            A new Solution, or for a System a mapping of them. Earlier ones are not changed.

        Raises:
            ProblemError: A parameter is unknown, the data are wrong, or the mesh has moved.
            ConvergenceError: No solution on the right branch was found.
        """
        return cast(Result, self._solves.solve(parameters or {}, initial_guess))


class _ScalarSolves:
    """The solves of one local equation, which go on the tape if one is recording."""

    def __init__(self, problem: Problem, mesh: fd.MeshGeometry, settings: Settings) -> None:
        self._problem, self._mesh = problem, mesh
        self._solver = ChoosingSolver(problem, mesh, settings, repeated=True)
        self._previous: State | None = None

    def solve(self, parameters: Changes, initial_guess: InitialGuess) -> Solution:
        settings = self._solver.settings
        if initial_guess is None and self._previous is None:
            initial_guess = settings.initial_guess
        self._problem = self._problem.with_parameters(parameters)
        problem = self._problem
        if annotate_tape():
            problem = with_taped_expressions(problem, self._mesh)
        with stop_annotating():
            try:
                verified = self._solver.solve(problem, initial_guess, self._previous)
            except KeyboardInterrupt:
                self._solver.release()  # PETSc's solvers may be in the middle of a step.
                raise
            nonlinear = self._solver.solver_of(verified)
            derivatives = SteadyDerivatives(verified, settings, nonlinear)
            solution = solution_of(verified, settings, derivatives=derivatives)
            self._previous = verified.state
            self._problem = with_replaced(self._problem, {}, solution.unknowns)
            issue_warnings(verified, settings)
        if annotate_tape():
            record_solve(nonlinear, problem, verified, solution)
        return solution
