"""The options of a solve, and the checks of its arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from fnlsolve.backend.petsc import flattened, only_prints
from fnlsolve.equations.coupling import is_coupled
from fnlsolve.equations.problem import Problem, require_bound
from fnlsolve.errors import (
    ProblemError,
    require_choice,
    require_count,
    require_known_options,
    require_size,
)
from fnlsolve.mesh.data.values import Guess
from fnlsolve.mesh.spaces import require_mesh
from fnlsolve.schemes.interface import SchemeOptions
from fnlsolve.schemes.registry import AUTO, MONOTONE, PAPERS_METHODS, SCHEMES
from fnlsolve.solvers.results.solution import Solution

InitialGuess: TypeAlias = Guess | Solution | None
# The value of any keyword argument of solve.
Option: TypeAlias = Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(SchemeOptions):
    """All the options of ``fnlsolve.solve``, which explains them.

    Raises:
        ProblemError: One of them has a value that it cannot take.
    """

    method: str = AUTO
    initial_guess: InitialGuess = None

    def __post_init__(self) -> None:
        require_count("degree", self.degree)
        require_choice("method", self.method, [AUTO, *SCHEMES])
        if not isinstance(self.reformulate, bool | np.bool_):
            raise ProblemError(f"reformulate must be True or False, not {self.reformulate!r}.")
        require_size("penalty", self.penalty)
        if isinstance(self.smoothing, str | bool) and self.smoothing != "auto":
            raise ProblemError(f"smoothing must be 'auto' or a number, not {self.smoothing!r}.")
        if self.smoothing != "auto":
            require_size("smoothing", self.smoothing)

    @property
    def is_automatic(self) -> bool:
        """Whether the solver chooses the scheme. An option of the paper's scheme chooses that."""
        is_plain = self.reformulate and not self.penalty and self.smoothing == "auto"
        only_watches = all(map(only_prints, flattened(self.solver_parameters)))
        return self.method == AUTO and bool(is_plain) and only_watches

    def by(self, method: str) -> "Settings":
        """The same settings, but with this method."""
        # With "auto", PETSc's options are meant for the paper's scheme.
        is_foreign = self.method == AUTO and method == MONOTONE
        options = None if is_foreign else self.solver_parameters
        return replace(self, method=method, solver_parameters=options)

    def first_choice(self) -> "Settings":
        """The same settings, but with FNFEM in place of "auto", which tries that first."""
        return self.by(PAPERS_METHODS[0]) if self.method == AUTO else self

    @classmethod
    def of(cls, options: Mapping[str, Option]) -> "Settings":
        """The settings from the user's keyword arguments.

        Raises:
            ProblemError: A keyword is unknown, or has a value that it cannot take.
        """
        require_known_options(options, list(cls.__dataclass_fields__))
        return cls(**options)


def require_problem(problem: object, mesh: fd.MeshGeometry) -> None:
    """Check that the user gave one local Problem, and a supported mesh of the same dimension.

    Raises:
        ProblemError: One of them is something else.
    """
    if is_coupled(problem):
        raise ProblemError(
            "accuracy=, adapt, convergence, compare and forms do not support a System, or a "
            "Problem with value_at or an Integral in it. Use solve, Solver or evolve, and then "
            "estimate_error()."
        )
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"The first argument must be a fnlsolve.Problem, not a {type(problem).__name__}."
        )
    require_bound(problem)
    require_mesh(mesh, problem.dimension)
