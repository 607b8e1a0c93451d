"""One solve or one evolution, as the search for an accuracy sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import firedrake as fd

from fnlsolve.schemes.interface import Jacobian
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.settings import Settings

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Run(Generic[Result]):
    result: Result
    # The last solution, and the Jacobian that carries errors to it.
    found: VerifiedSolution
    jacobian: Callable[[], Jacobian]
    # U at each time at which the accuracy counts.
    kept: list[fd.Function]
    # U through the whole run, each with the share of the span that it stands for.
    samples: list[tuple[float, fd.Function]]


# From a mesh, the settings, a run to start from, and the error in U that time steps may cause.
Runner = Callable[[fd.MeshGeometry, Settings, Run[Result] | None, float | None], Run[Result]]
