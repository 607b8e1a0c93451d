"""What a solve returns."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.discretisation import measures
from fnlsolve.discretisation.fields import values_at
from fnlsolve.discretisation.measures import Convexity, Errors
from fnlsolve.discretisation.spaces import vector_space
from fnlsolve.errors import ProblemError
from fnlsolve.solvers.history import Step
from fnlsolve.symbolic.problem import Problem, require_symbols
from fnlsolve.symbolic.rewriting import scalar_expression
from fnlsolve.symbolic.variables import variables
from fnlsolve.writing import PathLike


@dataclass(frozen=True)
class Level:
    """One mesh of a study or of an adaptive solve. What is not known is None."""

    dofs: int
    cells: int
    newton_iterations: int
    krylov_iterations: int
    seconds: float
    errors: Errors | None = None
    estimate: float | None = None


@dataclass(frozen=True)
class Record:
    """Everything about a solution but its Functions."""

    method: str
    history: tuple[Step, ...]
    recoveries: tuple[str, ...]
    penalty: float
    seconds: float
    compatibility_factor: float | None
    compatibility_shift: float | None
    levels: tuple[Level, ...] = field(default=())


class Solution:
    """A converged solution, as ``solve``, ``adapt`` and ``load`` return it.

    Attributes:
        u: The Firedrake Function U.
        hessian: The finite element Hessian H[U], a d × d Function.
        problem: With the parameter values of this solve. None for a loaded solution.
        method: The method that found it.
        history: One entry a Newton iterate, with ``iteration``, ``residual``,
            ``krylov_iterations`` and ``stage``.
        recoveries: The remedies tried after Newton stalled; the last one worked.
        penalty: The penalty in the equations that U solves, which a recovery may have raised.
        seconds: The wall time, with set-up and compilation.
        compatibility_factor: Where u is fixed only up to a constant, the c with which U solves
            a Monge–Ampère or σ₂ equation with right side c f. Otherwise None.
        compatibility_shift: The same for any other equation, which becomes F = f + c.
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
    ) -> None:
        self.u, self.hessian, self.problem, self._record = u, hessian, problem, record
        self.method, self.history, self.levels = record.method, record.history, record.levels
        self.recoveries, self.penalty = record.recoveries, record.penalty
        self.seconds = record.seconds
        self.compatibility_factor = record.compatibility_factor
        self.compatibility_shift = record.compatibility_shift
        self._errors = errors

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

    @cached_property
    def ellipticity(self) -> float:
        """The least eigenvalue of the means of F′(H), or of −F′(H) if F decreases with M.

        The means are against the piecewise linear hat functions.
        """
        assert self.problem is not None  # A loaded solution has the saved value.
        return measures.ellipticity(self.problem, self.u, self.hessian)

    @cached_property
    def convexity(self) -> Convexity:
        """The finite element convexity test.

        It has ``convex``, ``concave``, ``least_eigenvalue``, ``least_h11`` and
        ``least_determinant``, of the means of H against the piecewise linear hat functions.
        """
        return measures.convexity(self.hessian)

    @cached_property
    def controls(self) -> Mapping[Any, fd.Function]:
        """The optimal controls of ``sup`` and ``inf``, one value a cell, by symbol or by name."""
        assert self.problem is not None
        return ByName(measures.best_controls(self.problem, self.u, self.hessian))

    @cached_property
    def gradient(self) -> fd.Function:
        """The gradient map: the L² projection of ∇U onto continuous vector fields."""
        space = vector_space(self.u.function_space(), self.mesh.geometric_dimension)
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12, "ksp_atol": 0.0}
        return fd.project(fd.grad(self.u), space, solver_parameters=options, name="gradient")

    def errors(self, exact: Any = None) -> Errors:
        """Return ``l2``, ``h1``, ``hessian`` and ``max``, against the exact solution.

        They are ‖u − U‖, ‖∇u − ∇U‖ and ‖D²u − H‖ in L², and the largest |u − U| at a node.
        Where u is fixed only up to a constant, its mean is removed first.
        """
        if exact is None and self._errors is not None:
            return self._errors
        errors = measures.exact_errors(self.u, self.hessian, *self._exact(exact))
        if exact is None:
            self._errors = errors
        return errors

    def _exact(self, exact: Any = None) -> tuple[sp.Expr, Mapping[sp.Symbol, Any]]:
        parameters = self.problem.parameters if self.problem else {}
        if exact is None:
            exact = self.problem.exact if self.problem else None
        if exact is None:
            raise ProblemError(
                "There is no exact solution to measure against. Give exact= to the Problem or to "
                "errors(), or use fnlsolve.convergence, which measures against the finest level."
            )
        exact = scalar_expression("exact", exact)
        require_symbols("exact", exact, [*variables(self.mesh.geometric_dimension).x, *parameters])
        if (self.compatibility_factor, self.compatibility_shift) != (None, None):
            exact -= measures.mean_of(exact, parameters, self.u)
        return exact, parameters

    @property
    def _has_errors(self) -> bool:
        return self._errors is not None or bool(self.problem and self.problem.exact is not None)

    def at(self, points: Any) -> Any:
        """Return U at one point as a float, or at n points as an array.

        A point slightly outside the mesh, as on a curved boundary, is extrapolated.
        """
        array, single = as_points(points, self.mesh.geometric_dimension)
        values = values_at(self.u, array, "The solution")
        return float(values[0]) if single else np.array(values)

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw U to a PNG, PDF or SVG file, or on a Matplotlib axis; see ``fnlsolve.plots``."""
        from fnlsolve import plots

        return plots.overview(self, path) if ax is None else plots.contours(self, path, ax=ax)

    def save(self, path: PathLike) -> None:
        """Write a file that ``fnlsolve.load`` reads. A failed save leaves an earlier file whole."""
        from fnlsolve.files.checkpoint import save

        save(self, path)

    def write_vtk(self, path: PathLike) -> None:
        """Write U, its gradient, its Hessian and any controls to a .pvd file for ParaView."""
        from fnlsolve.files.export import write_vtk

        write_vtk(self, path)

    def write_csv(self, path: PathLike, points: Any) -> None:
        """Write the points, and U and its gradient there, as CSV."""
        from fnlsolve.files.export import write_csv

        write_csv(self, path, points)

    def __repr__(self) -> str:
        # Nothing collective here: one rank alone may print.
        lines = [
            f"Solution by {self.method}, degree {self.u.ufl_element().degree()}, "
            f"{self.dofs:,} unknowns",
            f"{self.newton_iterations} Newton steps, {self.krylov_iterations} Krylov iterations, "
            f"residual {self.history[-1].residual:.1e}, {self.seconds:.2f} s",
        ]
        if self.levels:
            lines.append(
                f"{len(self.levels)} adaptive levels, estimate {self.levels[-1].estimate:.2e}"
            )
        if self.recoveries:
            lines.append(f"recovered with {self.recoveries[-1]}")
        if self.compatibility_factor is not None:
            lines.append(f"mean zero; right side scaled by {self.compatibility_factor:.6g}")
        if self.compatibility_shift is not None:
            lines.append(f"mean zero; right side shifted by {self.compatibility_shift:.6g}")
        if self._errors is not None:
            lines.append(f"errors: {self._errors}")
        return "\n  ".join(lines)

    def _repr_html_(self) -> str:
        title, *lines = map(html.escape, repr(self).split("\n  "))
        return f"<b>{title}</b><ul>{''.join(f'<li>{line}</li>' for line in lines)}</ul>"


class ByName(dict[Any, fd.Function]):
    """Finds a control by its symbol's name as well as by the symbol."""

    def __missing__(self, key: Any) -> fd.Function:
        return {str(symbol): control for symbol, control in self.items()}[str(key)]


def as_points(points: Any, d: int) -> tuple[np.ndarray, bool]:
    """An array with a row a point, and whether just one point was given."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError("Points must be numbers, with the same count for each point.") from None
    single = array.ndim == (0 if d == 1 else 1)
    if d == 1 and array.ndim <= 1:
        array = array.reshape(-1, 1)
    if not 1 <= array.ndim <= 2 or array.shape[-1] != d or not np.isfinite(array).all():
        raise ProblemError(f"Each point needs {d} finite coordinates; got shape {array.shape}.")
    return array.reshape(-1, d), single
