"""Check that the monotone scheme converges on the catalogue's problems that have an exact solution.

    scripts/run python scripts/monotone_orders.py [NAME...]

Each is solved on a coarse mesh and three refinements of it. The exit status is 1 unless every L²
error falls each time, or is at the level of the solver's tolerance. It takes about ten minutes.
"""

import itertools
import os
import sys
import warnings

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # PETSc takes our arguments for its own.

import firedrake
import numpy as np

import fnlsolve as fnl
from fnlsolve.cli.catalogue import ProblemFile, catalogue

# By dimension, the cells along a side of the coarsest mesh.
COARSEST = {1: 32, 2: 8, 3: 2}
# An error below this is no more than the iteration leaves.
TOLERANCE = 1e-7


def error_of(file: ProblemFile, n: int) -> float:
    """The L² error on the problem's own mesh with n cells along a side."""
    assert isinstance(file.problem, fnl.Problem)
    if file.span is None:
        return fnl.solve(file.problem, file.mesh(n), method="monotone").errors().l2
    run = fnl.evolve(file.problem, file.mesh(n), file.span, file.initial, method="monotone")
    return run.final.errors().l2


def main() -> int:
    """Print the errors and the mean order of each problem, and return the exit status."""
    warnings.simplefilter("ignore", fnl.AccuracyWarning)
    show, failed = firedrake.PETSc.Sys.Print, []
    for name in sys.argv[1:] or catalogue():
        file = ProblemFile(catalogue()[name])
        if isinstance(file.problem, fnl.System) or file.problem.exact is None:
            continue
        try:
            errors = [error_of(file, COARSEST[file.problem.dimension] * 2**k) for k in range(4)]
        except fnl.ProblemError as refusal:
            show(f"{name}: refused: {refusal}")
            continue
        order = np.log2(errors[0] / errors[-1]) / 3
        show(f"{name}: {', '.join(f'{e:.1e}' for e in errors)}; order {order:.1f}", flush=True)
        if any(fine > max(coarse, TOLERANCE) for coarse, fine in itertools.pairwise(errors)):
            failed.append(name)
    show(f"The error does not fall for: {', '.join(failed) or 'none'}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
