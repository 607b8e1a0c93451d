"""The options of a solve, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from fnlsolve.backend.petsc import PetscOptions
from fnlsolve.data.values import Guess
from fnlsolve.errors import (
    ProblemError,
    require_choice,
    require_count,
    require_known_options,
    require_size,
)
from fnlsolve.language.problem import Problem
from fnlsolve.meshes.spaces import require_mesh
from fnlsolve.newton.runs import METHODS
from fnlsolve.results.solution import Solution

InitialGuess: TypeAlias = Guess | Solution | None
# The value of any keyword argument of solve.
Option: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Settings:
    """``solve`` explains them."""

    degree: int = 2
    method: str = "fnfem"
    reformulate: bool = True
    penalty: float = 0
    initial_guess: InitialGuess = None
    solver_parameters: PetscOptions | None = None
    preset: str = "fieldsplit"
    smoothing: float | str = "auto"

    def __post_init__(self) -> None:
        require_count("degree", self.degree)
        require_choice("method", self.method, METHODS)
        if not isinstance(self.reformulate, bool | np.bool_):
            raise ProblemError(f"reformulate must be True or False, not {self.reformulate!r}.")
        require_size("penalty", self.penalty)
        if isinstance(self.smoothing, str | bool) and self.smoothing != "auto":
            raise ProblemError(f"smoothing must be 'auto' or a number, not {self.smoothing!r}.")
        if self.smoothing != "auto":
            require_size("smoothing", self.smoothing)

    @classmethod
    def of(cls, options: Mapping[str, Option]) -> "Settings":
        require_known_options(options, list(cls.__dataclass_fields__))
        return cls(**options)


def require_problem(problem: Problem, mesh: fd.MeshGeometry) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"The first argument must be a fnlsolve.Problem, not a {type(problem).__name__}."
        )
    require_mesh(mesh, problem.dimension)
