"""``load``: read a saved solution, or those of a System."""

import firedrake as fd
import sympy as sp

from fnlsolve.backend.parallel import Comm
from fnlsolve.backend.tape import off_tape
from fnlsolve.errors import known_options_only
from fnlsolve.io import checkpoint
from fnlsolve.io.writing import PathLike
from fnlsolve.solvers.results.solution import Solution, from_saved
from fnlsolve.solvers.results.systems import Solutions


@known_options_only
@off_tape
def load(path: PathLike, *, comm: Comm = fd.COMM_WORLD) -> Solution | Solutions:
    """Read what ``Solution.save`` wrote, on any number of ranks. No code from the file is run.

    The file holds no Problem, but the result can start a new solve. The file of a System gives
    a mapping, in which each unknown is found by its symbol or its name.

    Args:
        path: The file.
        comm: The MPI communicator over which the mesh is distributed.

    Raises:
        ProblemError: The file is missing, damaged, or not a saved solution.

    >>> fnl.solve(problem, mesh).save("solution.h5")
    >>> loaded = fnl.load("solution.h5")
    >>> fnl.solve(problem, loaded.mesh, initial_guess=loaded).newton_iterations <= 1
    True
    """
    saved = checkpoint.read(path, comm)
    if isinstance(saved, checkpoint.Saved):
        return from_saved(saved)
    return Solutions({sp.Symbol(name): from_saved(each) for name, each in saved.items()})
