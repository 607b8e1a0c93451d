"""Solve fully nonlinear elliptic PDEs, F(D²u, ∇u, u, x) = f, stated in SymPy.

The names in ``__all__`` are the public interface. Everything else is private.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Each name is imported on first use, so that the symbolic ones never wait for Firedrake.
_WITHOUT_FIREDRAKE = {
    "ProblemError": "errors",
    "AccuracyWarning": "errors",
    "variables": "expressions.variables",
    "time_variables": "expressions.variables",
    "jacobian": "expressions.calculus",
    "eigenvalues": "expressions.spectral",
    "pucci_plus": "expressions.spectral",
    "pucci_minus": "expressions.spectral",
    "sup": "language.controls",
    "inf": "language.controls",
    "value_at": "language.unknowns",
    "integral": "language.unknowns",
    "Grid": "grids.grid",
    "Free": "language.boundary",
    "Neumann": "language.boundary",
    "Oblique": "language.boundary",
    "Transport": "language.boundary",
    "Problem": "language.problem",
}
_HOMES = {
    **_WITHOUT_FIREDRAKE,
    "to_ufl": "translation",
    "ConvergenceError": "results.failure",
    "Solution": "results.solution",
    "Solver": "solving.solver",
    "solve": "solving.solver",
    "adapt": "studies.adaptivity",
    "convergence": "studies.convergence",
    "compare": "studies.comparison",
    "evolve": "evolving.evolve",
    "transport": "mapping.optimal",
    "move_mesh": "mapping.movement",
    "read_mesh": "files.meshes",
    "load": "results.solution",
    "plots": "plots",
}
__all__ = [
    "AccuracyWarning", "ConvergenceError", "Free", "Grid", "Neumann", "Oblique", "Problem",
    "ProblemError", "Solution", "Solver", "Transport", "adapt", "compare", "convergence",
    "eigenvalues", "evolve", "inf", "integral", "jacobian", "load", "move_mesh", "plots",
    "pucci_minus", "pucci_plus", "read_mesh", "solve", "sup", "time_variables", "to_ufl",
    "transport", "value_at", "variables",
]  # fmt: skip

if TYPE_CHECKING:
    from fnlsolve import plots
    from fnlsolve.errors import AccuracyWarning, ProblemError
    from fnlsolve.evolving.evolve import evolve
    from fnlsolve.expressions.calculus import jacobian
    from fnlsolve.expressions.spectral import eigenvalues, pucci_minus, pucci_plus
    from fnlsolve.expressions.variables import time_variables, variables
    from fnlsolve.files.meshes import read_mesh
    from fnlsolve.grids.grid import Grid
    from fnlsolve.language.boundary import Free, Neumann, Oblique, Transport
    from fnlsolve.language.controls import inf, sup
    from fnlsolve.language.problem import Problem
    from fnlsolve.language.unknowns import integral, value_at
    from fnlsolve.mapping.movement import move_mesh
    from fnlsolve.mapping.optimal import transport
    from fnlsolve.results.failure import ConvergenceError
    from fnlsolve.results.solution import Solution, load
    from fnlsolve.solving.solver import Solver, solve
    from fnlsolve.studies.adaptivity import adapt
    from fnlsolve.studies.comparison import compare
    from fnlsolve.studies.convergence import convergence
    from fnlsolve.translation import to_ufl
else:

    def __getattr__(name: str) -> object:
        from fnlsolve.errors import require_firedrake, suggestion

        if name not in _HOMES:
            raise AttributeError(f"fnlsolve has no {name!r}.{suggestion(name, _HOMES)}")
        if name not in _WITHOUT_FIREDRAKE:
            require_firedrake()
        module = importlib.import_module(f"fnlsolve.{_HOMES[name]}")
        globals()[name] = module if name == "plots" else getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
