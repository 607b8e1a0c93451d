"""Solve a Problem on a mesh."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from fnlsolve.discretisation.boundary import BoundaryConditions
from fnlsolve.discretisation.hessian import FiniteElementHessian, as_tensor_function
from fnlsolve.discretisation.pointwise import PointwiseOperator
from fnlsolve.discretisation.spaces import Spaces, require_mesh
from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.errors import (
    ProblemError,
    known_options_only,
    require_choice,
    require_count,
    require_size,
    warn,
)
from fnlsolve.parallel import worst_place
from fnlsolve.solvers.checks import require_solvable
from fnlsolve.solvers.fieldsplit import LinearSolver
from fnlsolve.solvers.history import ConvergenceError, Step, report
from fnlsolve.solvers.options import Options
from fnlsolve.solvers.recovery import METHODS, Attempt, Newton, remedies
from fnlsolve.solvers.solution import Record, Solution
from fnlsolve.solvers.start import Start
from fnlsolve.solvers.stopping import Observer
from fnlsolve.solvers.surprises import warn_of_surprises
from fnlsolve.symbolic.equation import equation_for
from fnlsolve.symbolic.parameters import current_number, is_field
from fnlsolve.symbolic.problem import Problem


@known_options_only
def solve(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    degree: int = 2,
    method: str = "fnfem",
    reformulate: bool = True,
    penalty: float = 0,
    initial_guess: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    preset: str = "fieldsplit",
) -> Solution:
    """Find U with (F(H[U], ∇U, U, x), Ψ) = (f, Ψ), where H is the finite element Hessian.

    Args:
        problem: The equation and its boundary conditions.
        mesh: A Firedrake mesh of the problem's dimension.
        degree: Of the Lagrange elements for U and for H.
        method: ``"fnfem"`` discretises and then linearises; ``"newton-nvfem"`` linearises first.
        reformulate: Solve Monge–Ampère and σ₂ equations in a form that is elliptic for every
            Hessian. False solves F as written.
        penalty: The η of the gradient-jump term η Σ h (tr F′ / d) ∫ [∂U/∂n][∂Ψ/∂n].
        initial_guess: A number, an expression in x, a Function or a Solution, on any mesh.
        solver_parameters: PETSc options, merged over the preset.
        preset: ``"fieldsplit"``, or ``"direct"`` for LU on the mixed system.

    Raises:
        ProblemError: The input is wrong.
        ConvergenceError: No solution on the right branch was found.

    >>> solution = fnl.solve(fnl.Problem(M.det(), exact=x.dot(x)), firedrake.UnitSquareMesh(4, 4))
    >>> round(solution.at([0.5, 0.5]), 8)
    0.5
    """
    return Solver(
        problem,
        mesh,
        degree=degree,
        method=method,
        reformulate=reformulate,
        penalty=penalty,
        initial_guess=initial_guess,
        solver_parameters=solver_parameters,
        preset=preset,
    ).solve()


class Solver:
    """A problem set up on a mesh, kept for repeated solves. The arguments are those of ``solve``.

    Each solve reads the parameters afresh, compiles nothing, and starts from the last solution.

    >>> a = sp.Symbol("a")
    >>> solver = fnl.Solver(fnl.Problem(M.det(), a, dirichlet=0, parameters={a: 1}), mesh)
    >>> first, second = solver.solve(), solver.solve({a: 4})
    >>> round(second.at([0.5, 0.5]) / first.at([0.5, 0.5]), 6)
    2.0
    """

    @known_options_only
    def __init__(
        self,
        problem: Problem,
        mesh: fd.MeshGeometry,
        *,
        degree: int = 2,
        method: str = "fnfem",
        reformulate: bool = True,
        penalty: float = 0,
        initial_guess: Any = None,
        solver_parameters: Mapping[str, Any] | None = None,
        preset: str = "fieldsplit",
    ) -> None:
        began = time.perf_counter()
        require_problem(problem, mesh)
        require_count("degree", degree)
        require_choice("method", method, METHODS)
        if not isinstance(reformulate, bool | np.bool_):
            raise ProblemError(f"reformulate must be True or False, not {reformulate!r}.")
        require_size("penalty", penalty)
        self._problem, self._method, self._penalty = problem, method, float(penalty)
        self._guess = initial_guess
        self._previous: tuple[np.ndarray, float] | None = None
        self._observer: Observer | None = None

        self._spaces = spaces = Spaces(mesh, int(degree))
        self._geometry = mesh.coordinates.dat.data_ro.copy()
        self._boundary = BoundaryConditions(problem, spaces)
        self._options = Options(preset, solver_parameters, self._boundary.floating)
        self._equation = equation_for(problem, bool(reformulate), self._boundary.floating)
        if degree == 1 and not self._equation.depends_only_on_trace():
            warn(
                "Degree 1 does not converge on general meshes unless F depends on M only through "
                "its trace. Use degree=2 or more."
            )
        self._state = fd.Function(spaces.mixed)
        self._hessian = FiniteElementHessian(spaces)
        self._operator = PointwiseOperator(self._equation, spaces, self._state)
        self._newton = self._new_newton(self._penalty)
        self._set_up_seconds = time.perf_counter() - began

    @known_options_only
    def solve(
        self, parameters: Mapping[Any, Any] | None = None, *, initial_guess: Any = None
    ) -> Solution:
        """Solve, after giving new values to parameters, by symbol or by name. They are kept."""
        began = time.perf_counter() - self._set_up_seconds
        self._set_up_seconds = 0.0
        problem = self._load(parameters or {})
        guess = self._guess if initial_guess is None else initial_guess
        guess = guess.u if isinstance(guess, Solution) else guess
        history: list[Step] = []
        recoveries: list[str] = []
        failed: Newton | None = None
        for remedy, newton, attempt in self._attempts(problem, guess):
            if failed is not None:
                report(self._spaces.comm, f"Stalled: {failed.failure}. Recovering with {remedy}.")
                recoveries.append(remedy)
            newton.history, newton.observer = history, self._observer
            if attempt():
                return self._solution(problem, newton, recoveries, time.perf_counter() - began)
            if failed is None:
                cause, last_iterate = (
                    self._diagnosis(newton),
                    self._state.sub(0).copy(deepcopy=True),
                )
            failed = newton
            if newton.ran_out_of_steps and "snes_max_it" in self._options.given:
                break
        tried = f" Recovery failed too: {', '.join(recoveries)}." if recoveries else ""
        raise ConvergenceError(f"{cause}{tried} {self._advice()}", tuple(history), last_iterate)

    def _load(self, changes: Mapping[Any, Any]) -> Problem:
        mesh = self._spaces.mesh
        if any(
            mesh.comm.allgather(not np.array_equal(self._geometry, mesh.coordinates.dat.data_ro))
        ):
            raise ProblemError("The mesh has moved since this Solver was made. Make a new Solver.")
        problem = self._problem.with_parameters(changes)
        frozen = problem.with_parameters(
            {s: _snapshot(s, v) for s, v in problem.parameters.items()}
        )
        self._boundary.load(frozen.parameters)
        self._operator.load(frozen.parameters)
        self._problem = problem
        return frozen

    def _attempts(self, problem: Problem, guess: Any) -> Iterator[Attempt]:
        """Each way to the solution in turn, with the state made ready for it."""
        newton, system = self._newton, self._newton.system
        start = Start(newton.linear, problem.parameters)
        if guess is not None:
            start.from_guess(guess)
        elif self._previous is not None:
            start.from_state(*self._previous)
        if guess is not None or self._previous is not None:
            self._require_solvable()
            yield "", newton, lambda: newton.solve("Newton")
            self._operator.compatibility.assign(0)
            start.default()
            stage = "the default start"
        else:
            start.default()
            self._require_solvable()
            stage = "Newton"
        first = system.get_state(), float(self._operator.compatibility)
        yield stage, newton, lambda: newton.solve(stage)
        for remedy in remedies(newton, self._new_newton):
            start.from_state(*first)
            yield remedy

    def _require_solvable(self) -> None:
        self._operator.refresh()
        require_solvable(self._newton.system)

    def _new_newton(self, penalty: float) -> Newton:
        system = MixedSystem(self._state, self._hessian, self._operator, self._boundary, penalty)
        return Newton(LinearSolver(system, self._options), self._method)

    def _solution(
        self, problem: Problem, newton: Newton, recoveries: list[str], seconds: float
    ) -> Solution:
        system, equation = newton.system, self._equation
        warn_of_surprises(system, problem, self._penalty)
        state, compatibility = system.get_state(), float(self._operator.compatibility)
        values, entries = system.split(state)
        if equation.floating:
            values -= system.mean(values)
        self._guess, self._previous = None, (state, compatibility)
        u = fd.Function(self._spaces.scalar, name="u")
        u.dat.data_wo[:] = values
        scaled = equation.floating and equation.structure is not None
        record = Record(
            method=self._method,
            history=tuple(newton.history),
            recoveries=tuple(recoveries),
            penalty=system.penalty,
            seconds=seconds,
            compatibility_factor=math.exp(compatibility) if scaled else None,
            compatibility_shift=compatibility if equation.floating and not scaled else None,
        )
        if recoveries:
            report(system.comm, f"Recovered with {recoveries[-1]}.")
        return Solution(u, as_tensor_function(self._spaces.scalar, entries), record, problem)

    def _diagnosis(self, newton: Newton) -> str:
        self._operator.refresh()
        defect = np.nan_to_num(np.abs(self._operator.values), nan=np.inf)
        where = worst_place(self._spaces.comm, defect, self._spaces.quadrature.points)
        text = f"Newton's method did not converge to a solution: {newton.failure.rstrip('.')}."
        if newton.history:
            text += f" The relative residual was {newton.history[-1].residual:.1e}"
            text += f", and largest near {where}." if where else "."
        return text

    def _advice(self) -> str:
        remedies = ["a better initial_guess", "a finer mesh", "preset='direct'"]
        if self._equation.structure is not None and not self._equation.reformulated:
            remedies.insert(0, "reformulate=True")
        if self._options.given:
            remedies.insert(0, "the default solver_parameters")
        if self._spaces.degree == 1:
            remedies.insert(0, "degree=2")
        return f"Check that the problem has a solution, or try {', '.join(remedies)}."


def require_problem(problem: Any, mesh: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"The first argument must be a fnlsolve.Problem, not a {type(problem).__name__}."
        )
    require_mesh(mesh, problem.dimension)


def _snapshot(symbol: Any, value: Any) -> Any:
    """A Solution measures itself later, when a Constant or a Function may have changed."""
    if not is_field(value):
        return current_number(symbol, value)
    return value.copy(deepcopy=True) if isinstance(value, fd.Function) else value
