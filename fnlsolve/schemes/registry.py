"""The schemes, by the values of the option ``method``."""

from collections.abc import Callable

from fnlsolve.equations.problem import Problem
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.schemes.interface import Observer, Scheme, SchemeOptions
from fnlsolve.schemes.monotone.scheme import Monotone
from fnlsolve.schemes.nvfem.scheme import NVFEM

# The two methods of Lakkis and Pryer, which solve the same discrete equations.
PAPERS_METHODS = ("fnfem", "newton-nvfem")
MONOTONE = "monotone"
# The default. It is no scheme, but a choice between the first of those and the monotone one.
AUTO = "auto"
SCHEMES: dict[str, Callable[[Problem, Boundary, SchemeOptions, Observer | None], Scheme]] = {
    "fnfem": NVFEM,
    "newton-nvfem": NVFEM,
    MONOTONE: Monotone,
}
