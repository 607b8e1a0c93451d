"""``Solution``: the result of a solve, with its measures, pictures and files."""

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import firedrake as fd
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape

from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import not_taped, off_tape, untaped_property
from fnlsolve.equations.parameters import is_field
from fnlsolve.equations.places import Point
from fnlsolve.equations.problem import Problem, require_symbols, statement_of
from fnlsolve.errors import ProblemError, require_choice
from fnlsolve.io import checkpoint, export
from fnlsolve.io.writing import PathLike
from fnlsolve.mesh.measures import norms
from fnlsolve.mesh.measures.gradient_recovery import recovered_gradient
from fnlsolve.mesh.points import as_points, values_at
from fnlsolve.records import Convexity, Errors, Estimate, Record
from fnlsolve.solvers.processes.process import Process
from fnlsolve.solvers.results.sampling import controls_at
from fnlsolve.symbolic.aliases import Expression, Parameters
from fnlsolve.symbolic.rewriting import scalar_expression
from fnlsolve.symbolic.variables import variables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fnlsolve.io.pictures.canvas import Target

Value = TypeVar("Value")
# The Functions that can be read at points, in the order of their ranks as tensors.
FIELDS = "u", "gradient", "hessian"


class Solution:
    """A converged solution, as ``solve``, ``adapt`` and ``load`` return it.

    Attributes:
        u: The Firedrake Function U.
        hessian: The scheme's approximation H of D²u, a d × d Function.
        problem: The Problem, with the parameter values of this solve. None if it was loaded. If
            it was coupled, the other unknowns and the other points are among its parameters.
        method: The method that found it.
        reason: Why ``method="auto"`` chose that one, or None if it had no cause to try another.
        history: One entry a Newton iterate, with ``iteration``, ``residual``,
            ``krylov_iterations`` and ``stage``.
        recoveries: The remedies tried after Newton stalled; the last one worked.
        penalty: The penalty in the equations that U solves.
        smoothing: The largest smoothing length, in cells, in those equations.
        viscosity: The largest artificial viscosity in them, or 0. After ``evolve``, both are the
            largest so far.
        seconds: The wall time, with set-up and compilation.
        unknowns: The values of the Problem's unknown constants, by symbol or by name.
        time: After ``evolve``, the time that it belongs to. Otherwise None.
        levels: After ``adapt``, one entry a mesh, with ``dofs``, ``estimate`` and ``errors``.

    Under MPI every rank must call each method and property.

    >>> solution = fnl.solve(problem, mesh)
    >>> solution.convexity.convex, solution.errors().l2 < 1e-3
    (True, True)
    """

    def __init__(
        self,
        u: fd.Function,
        hessian: fd.Function,
        record: Record,
        problem: Problem | None,
        errors: Errors | None = None,
        *,
        contact: fd.Function | None = None,
        estimator: Callable[[np.ndarray | None], Estimate] | None = None,
        differentiate: Callable[[sp.Symbol | str], np.ndarray] | None = None,
        process: Process | None = None,
        impulses: Mapping[sp.Symbol, fd.Function] | None = None,
    ) -> None:
        self.u, self.hessian, self.problem, self._record = u, hessian, problem, record
        self.method, self.history, self.levels = record.method, record.history, record.levels
        self.reason = record.reason
        self.recoveries, self.penalty = record.recoveries, record.penalty
        self.seconds, self.smoothing, self._contact = record.seconds, record.smoothing, contact
        self.compatibility_factor = record.compatibility_factor
        self.compatibility_shift = record.compatibility_shift
        self.time, self.viscosity = record.time, record.viscosity
        symbols = {str(s): s for s in statement_of(problem).unknowns} if problem else {}
        self.unknowns: Mapping[sp.Symbol | str, float] = ByName(
            {symbols.get(name, sp.Symbol(name)): value for name, value in record.unknowns.items()}
        )
        self._errors, self._estimator, self._differentiate = errors, estimator, differentiate
        self._process, self._impulses = process, ByName(impulses or {})
        self._estimate: Estimate | None = None
        self._gradients: dict[bool, fd.Function] = {}

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh that U lives on."""
        return self.u.function_space().mesh()

    @property
    def dofs(self) -> int:
        """The number of unknowns in U."""
        return int(self.u.function_space().dim())

    @property
    def newton_iterations(self) -> int:
        """The Newton steps on this mesh, those of recoveries included."""
        return sum(step.iteration > 0 for step in self.history)

    @property
    def krylov_iterations(self) -> int:
        """The Krylov iterations of all those steps."""
        return sum(step.krylov_iterations for step in self.history)

    @untaped_property
    def ellipticity(self) -> float:
        """The least eigenvalue of the means of F′(H), or of −F′(H) if F decreases with M.

        The means are against the piecewise linear hat functions.
        """
        assert self.problem is not None  # A loaded solution has the saved value.
        return norms.ellipticity(self.problem, self.u, self.hessian)

    @untaped_property
    def convexity(self) -> Convexity:
        """The finite element convexity test.

        It has ``convex``, ``concave``, ``least_eigenvalue``, ``least_h11`` and
        ``least_determinant``, of the means of H against the piecewise linear hat functions.
        """
        return norms.convexity(self.hessian)

    @untaped_property
    def controls(self) -> Mapping[sp.Symbol | str, fd.Function]:
        """The optimal controls of ``sup`` and ``inf``, one value a cell, by symbol or by name."""
        assert self.problem is not None
        return ByName(norms.best_controls(self.problem, self.u, self.hessian) | self._impulses)

    @property
    @not_taped
    def contact(self) -> fd.Function:
        """One value a cell: 1 where a member of a Min or Max that has no M is active, else 0."""
        if self._contact is None:
            return fd.Function(fd.FunctionSpace(self.mesh, "DG", 0), name="contact")
        return self._contact

    @property
    def gradient(self) -> fd.Function:
        """The gradient map: the L² projection of ∇U onto continuous vector fields."""
        # One that was made while the tape was not recording would be a constant on it.
        is_taped = annotate_tape()
        if is_taped not in self._gradients:
            self._gradients[is_taped] = recovered_gradient(self.u)
        return self._gradients[is_taped]

    @untaped_property
    def compatibility_factor(self) -> float | None:
        """The c with which U solves a Monge–Ampère or σ₂ equation with the right side c f.

        It is None for other equations, and unless u is fixed only up to a constant.
        """
        return self._record.compatibility_factor

    @untaped_property
    def compatibility_shift(self) -> float | None:
        """The c with which U solves any other equation as F = f + c, in that same case."""
        return self._record.compatibility_shift

    @not_taped
    def errors(self, exact: Expression | None = None) -> Errors:
        """Return ``l2``, ``h1``, ``hessian`` and ``max``, against the exact solution.

        They are ‖u − U‖, ‖∇u − ∇U‖ and ‖D²u − H‖ in L², and the largest |u − U| at a node.
        Where u is fixed only up to a constant, its mean is removed first.

        Args:
            exact: The exact solution, as an expression in x. The default is the Problem's.

        Raises:
            ProblemError: There is no exact solution, or it depends on a parameter that is data.
        """
        if exact is None and self._errors is not None:
            return self._errors
        errors = norms.exact_errors(self.u, self.hessian, *exact_solution(self, exact))
        if exact is None:
            self._errors = errors
        return errors

    @not_taped
    @with_progress
    def estimate_error(self, at: ArrayLike | None = None) -> Estimate:
        """Return ``l2``, ``h1`` and ``max`` of u − U, estimated without an exact solution.

        This solves again on two finer meshes and extrapolates, so the first call takes ten to
        thirty times as long as the solve.

        Args:
            at: One point, or several. The result then also has ``at``, the error at each.

        Raises:
            ProblemError: A point is outside the mesh, or a loaded solution has no saved estimate.
            ConvergenceError: No solution was found on a finer mesh.
        """
        if self._estimate is not None and at is None:
            return self._estimate
        if self._estimator is None:
            raise ProblemError(
                "A loaded solution has no Problem to estimate its error with. Call "
                "estimate_error() before save(), or solve again with it as initial_guess."
            )
        points = None if at is None else as_points(at, self.mesh.geometric_dimension)[0]
        if points is not None:
            values_at(self.u, points, "The solution")  # A point outside fails before the work.
        self._estimate = self._estimator(None)
        return self._estimator(points)

    @not_taped
    @with_progress
    def derivative(self, symbol: sp.Symbol | str) -> fd.Function:
        """Return ∂U/∂θ for a parameter θ that is a number, by its symbol or its name.

        It takes one linear solve. After ``evolve`` the run is repeated, with one more linear solve
        in each step.

        Raises:
            ProblemError: θ is no such parameter, the problem is not differentiable by it, the mesh
                has moved, or the solution was loaded from a file.

        >>> a = sp.Symbol("a")
        >>> tilted = fnl.Problem(M.det(), 1, x.dot(x) / 2 + a * x[0], parameters={a: 0})
        >>> round(float(fnl.solve(tilted, mesh).derivative(a).dat.data_ro.max()), 6)
        1.0
        """
        if self._differentiate is None:
            raise ProblemError("A loaded solution has no Problem to differentiate. Solve again.")
        result = fd.Function(self.u.function_space(), name=f"du/d{symbol}")
        with np.errstate(all="ignore"):
            result.dat.data_wo[:] = self._differentiate(symbol)
        return result

    @not_taped
    def at(self, points: ArrayLike, of: sp.Symbol | str = "u") -> float | np.ndarray:
        """Return U, or another result, at one point or at n points.

        A point slightly outside the mesh, as on a curved boundary, is extrapolated. A loaded
        solution has one value of a control for each cell, and so has an impulse.

        Args:
            points: One point, or a sequence of them.
            of: ``"u"``, ``"gradient"``, ``"hessian"``, or a control's symbol or name.

        Returns:
            For one point a float, a vector or a matrix. For n points, an array of n of those.

        Raises:
            ProblemError: A point has the wrong dimension or is far outside the mesh, or ``of`` is
                none of those.

        >>> solution.at([[0.5, 0.5], [0.25, 0]], of="hessian").shape
        (2, 2, 2)
        """
        array, single = as_points(points, self.mesh.geometric_dimension)
        return at_one_point(self._values_at(array, of)) if single else self._values_at(array, of)

    def _values_at(self, points: np.ndarray, of: sp.Symbol | str) -> np.ndarray:
        if isinstance(of, str) and of in FIELDS:
            shape = [points.shape[1]] * FIELDS.index(of)
            return np.array(values_at(getattr(self, of), points, "The solution")).reshape(
                -1, *shape
            )
        require_choice("of", str(of), [*FIELDS, *map(str, self.controls)])
        if str(of) not in map(str, self.controls):
            return self._values_at(points, str(of))
        if self.problem is None or str(of) in map(str, self._impulses):
            return np.array(values_at(self.controls[of], points, "The solution"))
        state = (self._values_at(points, field) for field in FIELDS)
        return ByName(controls_at(self.problem, self.mesh, points, *state))[of]

    @not_taped
    @with_progress
    def distribution(self) -> fd.Function:
        """Return the stationary density of the optimally controlled process.

        The process has the generator ∂F/∂M : D² + ∂F/∂p · ∇, with any jumps, impulses and switches.
        A discount does not end it. The density is piecewise linear and never negative, and its
        integral is 1. For one unknown of a System, that is the share of the time spent in it.

        Raises:
            ProblemError: All mass is absorbed, the density is not unique, or the solution is loaded
                or is part of an evolution.

        >>> reverting = fnl.Problem(M.trace() - p[0] - u, x[0], boundary=fnl.Neumann(0))
        >>> density = fnl.solve(reverting, mesh).distribution()
        >>> round(float(firedrake.assemble(density * firedrake.dx)), 9)
        1.0
        """
        process = process_of(self)
        return process.densities()[process.number]

    @not_taped
    @with_progress
    def path(self, start: ArrayLike | Point) -> np.ndarray:
        """Return the points along the optimal drift from a start, in the shape (n, d).

        The path ends at Dirichlet data or an obstacle, or where the drift comes to rest.

        Raises:
            ProblemError: The start is not one point in the mesh, or the solution is loaded or is
                part of an evolution.

        >>> travel = fnl.Problem(p.dot(p), 1, {fnl.Point(0, 0): 0}, boundary=fnl.Free())
        >>> fnl.solve(travel, mesh).path([1, 0.5])[-1].round(9) + 0
        array([0., 0.])
        """
        given = start.coordinates if isinstance(start, Point) else start
        points, _ = as_points(given, self.mesh.geometric_dimension)
        if len(points) != 1:
            raise ProblemError(f"A path has one start, not {len(points)}.")
        return process_of(self).path(points[0])

    @off_tape
    def plot(
        self,
        path: PathLike | None = None,
        *,
        ax: "Target" = None,
        paths: Sequence[ArrayLike] = (),
    ) -> "Figure | None":
        """Draw U to a PNG, PDF or SVG file, or on a Matplotlib axis; see ``fnlsolve.plots``.

        Args:
            path: The file to write, or None to write none.
            ax: An axis on which to draw contours. By default a new figure shows an overview.
            paths: Results of ``Solution.path``, to draw over the contours.

        Returns:
            The figure on rank 0, and None on the other ranks.
        """
        from fnlsolve.io.pictures import solutions  # Matplotlib takes long to import.

        picture = solutions.overview if ax is None else solutions.contours
        return picture(self.u, path, ax, self._contact, paths=paths)

    @off_tape
    def save(self, path: PathLike) -> None:
        """Write a file that ``fnlsolve.load`` reads. A failed save leaves an earlier file whole."""
        checkpoint.write(as_saved(self), path)

    @off_tape
    def write_vtk(self, path: PathLike) -> None:
        """Write U, its gradient and Hessian, any contact and controls to a ParaView .pvd file."""
        export.write_vtk([(None, fields_of(self))], path, self.mesh.comm)

    @off_tape
    def write_csv(self, path: PathLike, points: ArrayLike) -> None:
        """Write the points, and U and its gradient there, as CSV."""
        export.write_csv(self.u, self.gradient, path, points)

    def __repr__(self) -> str:
        # Nothing collective here: one rank alone may print.
        lines = [
            f"Solution by {self.method}, degree {self.u.ufl_element().degree()}, "
            f"{self.dofs:,} unknowns",
            f"{self.newton_iterations} Newton steps, {self.krylov_iterations} Krylov iterations, "
            f"residual {self.history[-1].residual:.1e}, {self.seconds:.2f} s",
        ]
        if self.time is not None:
            lines[0] += f", at t = {self.time:.6g}"
        if self.levels:
            lines.append(
                f"{len(self.levels)} adaptive levels, estimate {self.levels[-1].estimate:.2e}"
            )
        if self.reason:
            lines.append(self.reason)
        if self.recoveries:
            lines.append(f"recovered with {self.recoveries[-1]}")
        if self.smoothing:
            lines.append(f"Hessian smoothed over at most {self.smoothing:.2g} cells")
        if self.viscosity:
            lines.append(f"artificial viscosity at most {self.viscosity:.2g}")
        if self._record.is_damped:
            lines.append("jumps of the gradient damped where drift dominates")
        if self._record.has_spread_jumps:
            lines.append("jumps in the boundary data spread over a few cells")
        if gap := self._record.unattained:
            lines.append(f"Dirichlet data not attained, by up to {gap:.2g}")
        lines += [f"{symbol} = {value:.8g}" for symbol, value in self.unknowns.items()]
        if (factor := self._record.compatibility_factor) is not None:
            lines.append(f"mean zero; right side scaled by {factor:.6g}")
        if (shift := self._record.compatibility_shift) is not None:
            lines.append(f"mean zero; right side shifted by {shift:.6g}")
        if self._errors is not None:
            lines.append(f"errors: {self._errors}")
        if self._estimate is not None:
            lines.append(f"estimated errors: {self._estimate}")
        return "\n  ".join(lines)

    def _repr_html_(self) -> str:
        title, *lines = map(html.escape, repr(self).split("\n  "))
        return f"<b>{title}</b><ul>{''.join(f'<li>{line}</li>' for line in lines)}</ul>"


class ByName(dict[sp.Symbol | str, Value]):
    """A dictionary by symbols, in which a symbol's name serves as a key too."""

    def __missing__(self, key: sp.Symbol | str) -> Value:
        return {str(symbol): value for symbol, value in self.items()}[str(key)]


def as_saved(solution: Solution) -> checkpoint.Saved:
    """All that a file holds of a solution."""
    measured = solution.ellipticity, known_errors(solution), solution._estimate
    functions = solution.u, solution.hessian, solution.controls, solution._contact
    return checkpoint.Saved(*functions, solution._record, *measured)


def from_saved(saved: checkpoint.Saved) -> Solution:
    """The solution that a file held."""
    solution = Solution(
        saved.u, saved.hessian, saved.record, None, saved.errors, contact=saved.contact
    )
    solution.ellipticity, solution.controls = saved.ellipticity, ByName(saved.controls)
    solution._estimate = saved.estimate
    return solution


def process_of(solution: Solution) -> Process:
    """The process that a solution stands for. ProblemError unless it has one."""
    if solution.problem is None:
        raise ProblemError(
            "A loaded solution has no Problem, and so no distribution or path. Solve again with it "
            "as initial_guess."
        )
    if solution._process is None:
        raise ProblemError(
            "A path and a stationary distribution are supported for steady problems only. In time, "
            "use Evolution.distribution(initial)."
        )
    return solution._process


def at_one_point(values: np.ndarray) -> float | np.ndarray:
    """The only row of an array, as a float if it is a number."""
    return float(values[0]) if values.ndim == 1 else values[0]


def remarks_on(solution: Solution, expected: str) -> str | None:
    """In a few words, how its equations differ from the ``expected`` method's plain ones."""
    record = solution._record
    applies = {
        f"by {record.method}": record.method != expected,
        "smoothed": record.smoothing,
        "viscosity": record.viscosity,
        "damped": record.is_damped,
        "jumps spread": record.has_spread_jumps,
    }
    return ", ".join(remark for remark, holds in applies.items() if holds) or None


def give_reason(solution: Solution, reason: str | None) -> None:
    """Set ``Solution.reason``. In an evolution it is known only when the whole run has ended."""
    solution.reason, solution._record = reason, replace(solution._record, reason=reason)


def contact_of(solution: Solution) -> fd.Function | None:
    """``Solution.contact``, or None if F has no member that could be in contact."""
    return solution._contact


def fields_of(solution: Solution) -> list[fd.Function]:
    """The Functions that go into a VTK file: U, its derivatives, any contact and any controls."""
    contact = [] if solution._contact is None else [solution._contact]
    return [solution.u, solution.gradient, solution.hessian, *contact, *solution.controls.values()]


def known_errors(solution: Solution) -> Errors | None:
    """The errors if they were saved or there is an exact solution, and otherwise None."""
    has_exact = solution.problem is not None and solution.problem.exact is not None
    return solution.errors() if has_exact else solution._errors


def exact_solution(
    solution: Solution, exact: Expression | None = None
) -> tuple[sp.Expr, Parameters]:
    """The exact solution to measure against, and the values of the parameters in it.

    Where u is fixed only up to a constant, its mean is removed, as that of U is.

    Args:
        solution: The computed solution.
        exact: An expression in x. The default is the Problem's exact solution.

    Raises:
        ProblemError: There is none, or it has an unknown symbol or a parameter that is data.
    """
    parameters = solution.problem.parameters if solution.problem else {}
    if exact is None:
        exact = solution.problem.exact if solution.problem else None
    if exact is None:
        raise ProblemError(
            "There is no exact solution to measure against. Give exact= to the Problem or to "
            "errors(), or use fnlsolve.convergence, which measures against the finest level."
        )
    exact = scalar_expression("exact", exact)
    require_symbols("exact", exact, [*variables(solution.mesh.geometric_dimension).x, *parameters])
    for symbol, value in parameters.items():
        if sp.S(exact).has(symbol) and is_field(value):
            raise ProblemError(
                f"The exact solution has {symbol}, whose derivatives are not known because it is "
                "given as data. Use a formula in x, or firedrake.errornorm against a Function."
            )
    if (solution.compatibility_factor, solution.compatibility_shift) != (None, None):
        exact -= norms.mean_of(exact, parameters, solution.u)
    return exact, parameters
