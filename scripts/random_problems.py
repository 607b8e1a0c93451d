"""Solve seeded random problems with default settings, and judge each answer.

    scripts/run python scripts/random_problems.py [SUITE] [--first 0] [--count 1000]

The suites are steady, which is the default, evolutions, maps, degenerate and hard.

| Verdict | Meaning |
| right | The error is below a twentieth of the solution's range, with no warning |
| warned | It is larger than a fortieth, and an AccuracyWarning was true of it |
| false alarm | It is below a twentieth, and there was a warning that was needless or untrue |
| refused | The problem has no solution, and the solve raised an error |
| error | It has one, and the solve raised an error |
| wrong | The error is above a twentieth, or there is no solution, and no warning was true of that |

A warning that states the error's size is true if it is right within a factor of three. Of a problem
with no solution, or of an infinite error, only a warning that there may be no solution, or that the
data cannot be attained, is true. A smooth problem is wrong, whatever was said, if its H¹ error is
far above the interpolant's.

The exit status is 1 if any answer is wrong, more than 2% of the accurate solves warn, or more than
5% raise an error.
"""

import argparse
import math
import os
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from fnlsolve.backend.parallel import gathered

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # PETSc takes our flags for its own.

import firedrake
import numpy as np
import sympy as sp
from hunting import awkward, degenerate, evolutions, hard, maps, relations, smooth, unsolvable
from hunting.draws import Draw

import fnlsolve as fnl

# Errors are shares of the solution's range. Above this one a solve must not be silent.
LARGE_ERROR = 0.05
# Below this one a warning is a false alarm.
SMALL_ERROR = 0.025
# On a smooth problem the H¹ error stays within this multiple of the interpolant's.
ERROR_OVER_INTERPOLANT = 5
# Its L² error stays within this multiple of that which Newton's method gives from the solution.
ERROR_OVER_BEST_ROOT = 10
# The size that a warning states must be within this factor of the true error, either way.
STATED_WITHIN = 3
# A run fails if more than these shares of its accurate solves warn, or of all its solves raise.
MOST_FALSE_ALARMS, MOST_ERRORS = 0.02, 0.05


class Outcome(NamedTuple):
    """How far a returned solution is from the truth.

    Attributes:
        error: The error as a share of the solution's range. It is infinite if the problem has no
            solution, or if ``h1_ratio`` is too large.
        note: A remark for the line that describes the run.
        h1_ratio: The H¹ error over the interpolant's. It is 0 unless the problem is smooth.
    """

    error: float
    note: str = ""
    h1_ratio: float = 0.0


def _share(difference: np.ndarray, values: np.ndarray) -> float:
    """The largest difference on any rank, as a share of the range of the values."""
    comm = firedrake.COMM_WORLD
    gaps, values = (gathered(comm, part) for part in (difference, values))
    return float(np.nanmax(np.abs(gaps)) / (np.nanmax(values) - np.nanmin(values)))


def _interpolant(
    exact: sp.Expr, draw: Draw, mesh: firedrake.MeshGeometry, degree: int
) -> firedrake.Function:
    nodes = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "CG", degree))
    values = firedrake.Function(firedrake.FunctionSpace(mesh, "CG", degree))
    points = nodes.interpolate(mesh.coordinates).dat.data_ro.T
    values.dat.data[:] = sp.lambdify(list(draw.x), exact.subs(draw.parameters))(*points)
    return values


def _against(exact: sp.Expr, draw: Draw, solution: fnl.Solution) -> Outcome:
    """Measure the error at the nodes and also between them, where a layer can hide."""
    truth = _interpolant(exact, draw, solution.mesh, 4)
    computed = firedrake.Function(truth.function_space()).interpolate(solution.u)
    recovery = f", recovered with {solution.recoveries[-1]}" if solution.recoveries else ""
    error = _share(computed.dat.data_ro - truth.dat.data_ro, truth.dat.data_ro)
    return Outcome(error, f"{solution.newton_iterations} steps{recovery}")


def _smooth(family: Callable[[Draw], smooth.Equation], draw: Draw) -> Outcome:
    F, exact = family(draw)
    F *= draw.size(3) * draw.random.choice([-1, 1])
    problem = fnl.Problem(F, exact=exact, branch=draw.branch, parameters=draw.parameters)
    solution = fnl.solve(problem, draw.perturbed_mesh(), method=draw.method())
    fine, coarse = (_interpolant(exact, draw, solution.mesh, degree) for degree in (4, 2))
    ratio = solution.errors().h1 / firedrake.norm(firedrake.grad(fine - coarse))
    if ratio > ERROR_OVER_INTERPOLANT:
        return Outcome(np.inf, f"H¹ error {ratio:.1f} × the interpolant's", ratio)
    return _against(exact, draw, solution)._replace(h1_ratio=ratio)


def _from_any_start(family: Callable[[Draw], smooth.Equation], draw: Draw) -> Outcome:
    """A smooth problem, whose error must be that of the root next to its exact solution."""
    F, exact = family(draw)
    problem, mesh = fnl.Problem(F, exact=exact, parameters=draw.parameters), draw.any_mesh()
    solution = fnl.solve(problem, mesh)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fnl.AccuracyWarning)
        best = fnl.solve(problem, mesh, initial_guess=exact, method="fnfem")
    if (ratio := solution.errors().l2 / best.errors().l2) > ERROR_OVER_BEST_ROOT:
        return Outcome(np.inf, f"L² error {ratio:.1f} × that from the exact solution")
    return _against(exact, draw, solution)


def _awkward(family: Callable[[Draw], awkward.Case], draw: Draw) -> Outcome:
    problem, mesh, exact, guess = family(draw)
    return _against(
        exact, draw, fnl.solve(problem, mesh, method=draw.method(), initial_guess=guess)
    )


def _related(family: Callable[[Draw], relations.Pair], draw: Draw) -> Outcome:
    pair, mesh, method = family(draw), draw.perturbed_mesh(), draw.method()
    first, second = (statement.solve(draw, mesh, method) for statement in pair)
    return Outcome(_share(first - second, first))


def _unsolvable(family: Callable[[Draw], unsolvable.Case], draw: Draw) -> Outcome:
    fnl.solve(*family(draw), method=draw.method())
    return Outcome(np.inf, "there is no solution")


def _measured(family: Callable[[Draw], float], draw: Draw) -> Outcome:
    return Outcome(family(draw))


# The steady suite: for each family, what solves and measures one draw, and the dimension.
KINDS: list[tuple[partial[Outcome], int]] = [
    *((partial(_smooth, family), d) for family, d in smooth.FAMILIES),
    *((partial(_awkward, family), 2) for family in awkward.FAMILIES),
    *((partial(_related, family), 2) for family in relations.FAMILIES),
    *((partial(_unsolvable, family), 2) for family in unsolvable.FAMILIES),
]
SUITES = {
    "steady": KINDS,
    "evolutions": [(partial(_measured, family), d) for family, d in evolutions.FAMILIES],
    "maps": [(partial(_measured, family), d) for family, d in maps.FAMILIES],
    "degenerate": [(partial(_measured, family), d) for family, d in degenerate.FAMILIES],
    "hard": [
        *((partial(_from_any_start, hard.of_eigenvalues), d) for d in (2, 2, 3)),
        *((partial(_measured, family), 2) for family in hard.FAMILIES),
    ],
}
UNSOLVABLE = [*unsolvable.FAMILIES, *evolutions.UNSOLVABLE, *degenerate.UNSOLVABLE]


def stated_error(warning: str) -> float | None:
    """Return the size that a warning gives the error, as a share, or None if it gives none."""
    percentage = re.search(r"(\d+(?:\.\d+)?)%", warning)
    return float(percentage[1]) / 100 if percentage else None


def is_excused(error: float, messages: Sequence[str]) -> bool:
    """Return whether these warnings tell the user the truth about this error."""
    if not math.isfinite(error):
        return any(
            "may have none" in message or "cannot be attained" in message for message in messages
        )
    sizes = [size for size in map(stated_error, messages) if size is not None]
    if sizes:
        return any(size / STATED_WITHIN <= error <= size * STATED_WITHIN for size in sizes)
    return bool(messages)


def judge(outcome: Outcome, messages: Sequence[str]) -> str:
    """Return the verdict on a solve that returned, given the texts of its AccuracyWarnings."""
    if not outcome.h1_ratio <= ERROR_OVER_INTERPOLANT:
        return "wrong"
    if outcome.error <= SMALL_ERROR:
        return "false alarm" if messages else "right"
    if is_excused(outcome.error, messages):
        return "warned"
    if outcome.error <= LARGE_ERROR:
        return "false alarm" if messages else "right"
    return "wrong"


def trial(seed: int, suite: str = "steady") -> tuple[str, str]:
    """Solve one seed's problem. Return the verdict, and a line that describes the run."""
    run, d = SUITES[suite][seed % len(SUITES[suite])]
    name = f"{seed:4} {run.args[0].__name__} {d}D"
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", fnl.AccuracyWarning)
        try:
            outcome = run(Draw(seed, d))
        except (fnl.ConvergenceError, fnl.ProblemError) as failure:
            return "refused" if run.args[0] in UNSOLVABLE else "error", f"{name}: {failure}"
    line = f"{name}: error {outcome.error:.1e} of the range; {outcome.note}"
    messages = [
        str(entry.message) for entry in raised if issubclass(entry.category, fnl.AccuracyWarning)
    ]
    return judge(outcome, messages), "; ".join([line, *messages])


def main() -> int:
    """Judge a range of seeds, print each verdict, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("suite", nargs="?", choices=SUITES, default="steady")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000)
    arguments = parser.parse_args()
    verdicts: Counter[str] = Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        verdict, line = trial(seed, arguments.suite)
        verdicts[verdict] += 1
        firedrake.PETSc.Sys.Print(f"{verdict:11} {line}", flush=True)
    firedrake.PETSc.Sys.Print(dict(verdicts))
    accurate = verdicts["right"] + verdicts["false alarm"]
    too_many_alarms = verdicts["false alarm"] > MOST_FALSE_ALARMS * accurate
    too_many_errors = verdicts["error"] > MOST_ERRORS * arguments.count
    return int(verdicts["wrong"] > 0 or too_many_alarms or too_many_errors)


if __name__ == "__main__":
    sys.exit(main())
