"""Solve fully nonlinear elliptic PDEs, F(D²u, ∇u, u, x) = f, stated in SymPy.

The names in ``__all__`` are the public interface. Everything else is private.
"""

import importlib
import sys
from typing import TYPE_CHECKING

from fnlsolve.moved import FormerNames

__version__ = "0.1.0"
sys.meta_path.insert(0, FormerNames())

# Each name is imported on first use, so that the symbolic ones never wait for Firedrake.
_WITHOUT_FIREDRAKE = {
    "ProblemError": "errors",
    "AccuracyWarning": "errors",
    "variables": "symbolic.variables",
    "time_variables": "symbolic.variables",
    "jacobian": "symbolic.calculus",
    "eigenvalues": "symbolic.spectral",
    "pucci_plus": "symbolic.spectral",
    "pucci_minus": "symbolic.spectral",
    "sup": "equations.controls",
    "inf": "equations.controls",
    "value_at": "equations.unknowns",
    "integral": "equations.unknowns",
    "Grid": "equations.grids.grid",
    "Point": "equations.places",
    "Free": "equations.boundary",
    "Neumann": "equations.boundary",
    "Oblique": "equations.boundary",
    "Transport": "equations.boundary",
    "Problem": "equations.problem",
    "System": "equations.system",
}
_HOMES = {
    **_WITHOUT_FIREDRAKE,
    "to_ufl": "symbolic.translation",
    "ConvergenceError": "solvers.results.failure",
    "Solution": "solvers.results.solution",
    "Solver": "solvers.solver",
    "solve": "solvers.solver",
    "forms": "solvers.forms",
    "adapt": "adaptivity.adapt",
    "convergence": "adaptivity.studies.convergence",
    "compare": "adaptivity.studies.compare",
    "evolve": "timestepping.evolve",
    "transport": "optimal_transport.optimal",
    "move_mesh": "optimal_transport.movement",
    "read_mesh": "io.meshes",
    "load": "solvers.results.loading",
    "plots": "plots",
}
__all__ = [
    "AccuracyWarning", "ConvergenceError", "Free", "Grid", "Neumann", "Oblique", "Point",
    "Problem", "ProblemError", "Solution", "Solver", "System", "Transport", "adapt",
    "compare", "convergence", "eigenvalues", "evolve", "forms", "inf", "integral", "jacobian",
    "load", "move_mesh", "plots", "pucci_minus", "pucci_plus", "read_mesh", "solve", "sup",
    "time_variables", "to_ufl", "transport", "value_at", "variables",
]  # fmt: skip

if TYPE_CHECKING:
    from fnlsolve import plots
    from fnlsolve.adaptivity.adapt import adapt
    from fnlsolve.adaptivity.studies.compare import compare
    from fnlsolve.adaptivity.studies.convergence import convergence
    from fnlsolve.equations.boundary import Free, Neumann, Oblique, Transport
    from fnlsolve.equations.controls import inf, sup
    from fnlsolve.equations.grids.grid import Grid
    from fnlsolve.equations.places import Point
    from fnlsolve.equations.problem import Problem
    from fnlsolve.equations.system import System
    from fnlsolve.equations.unknowns import integral, value_at
    from fnlsolve.errors import AccuracyWarning, ProblemError
    from fnlsolve.io.meshes import read_mesh
    from fnlsolve.optimal_transport.movement import move_mesh
    from fnlsolve.optimal_transport.optimal import transport
    from fnlsolve.solvers.forms import forms
    from fnlsolve.solvers.results.failure import ConvergenceError
    from fnlsolve.solvers.results.loading import load
    from fnlsolve.solvers.results.solution import Solution
    from fnlsolve.solvers.solver import Solver, solve
    from fnlsolve.symbolic.calculus import jacobian
    from fnlsolve.symbolic.spectral import eigenvalues, pucci_minus, pucci_plus
    from fnlsolve.symbolic.translation import to_ufl
    from fnlsolve.symbolic.variables import time_variables, variables
    from fnlsolve.timestepping.evolve import evolve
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
