"""Ask for accuracies from 1e-2 to 1e-9, and compare each with the true error.

    scripts/run python scripts/accuracy.py catalogue|evolutions|random|unseen [--first 0]

The true error is the largest on a lattice in each cell, or at 300 points, as a share of the range.
The exit status is 1 if it is above the request in more than 5% of the runs that do not warn, or
ever above twice the request.
"""

import argparse
import importlib
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import Any

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # PETSc takes our flags for its own.

import firedrake
import numpy as np
from hunting import smooth, unseen
from hunting.draws import Draw

import fnlsolve as fnl
from fnlsolve.cli.catalogue import catalogue
from fnlsolve.mesh.spaces import on_lattice
from fnlsolve.symbolic.arrays.numeric import evaluate

# A name, the solve that takes the accuracy and max_dofs, the accuracy, and a measure of the error.
Case = tuple[str, Callable[..., fnl.Solution], float, Callable[[fnl.Solution], float]]


def from_catalogue(first: int, count: int, in_time: bool = False) -> Iterator[Case]:
    modules = [importlib.import_module(f"problems.{name}") for name in catalogue()]
    modules = [m for m in modules if isinstance(m.problem, fnl.Problem)]
    known = [m for m in modules if m.problem.exact is not None and hasattr(m, "span") == in_time]
    for seed in range(first, first + count):
        module = known[seed % len(known)]
        mesh = module.mesh({1: 8, 2: 4, 3: 2}[module.problem.dimension])
        solve = partial(evolved, module) if in_time else partial(fnl.adapt, module.problem)
        accuracy = 10 ** np.random.default_rng(seed).uniform(-9, -3)
        yield f"{seed} {module.__name__}", partial(solve, mesh), accuracy, true_error


def evolved(module: ModuleType, mesh: firedrake.MeshGeometry, **request: Any) -> fnl.Solution:
    initial = getattr(module, "initial", None)
    return fnl.evolve(module.problem, mesh, module.span, initial, **request).final


def at_random(first: int, count: int) -> Iterator[Case]:
    for seed in range(first, first + count):
        family, d = smooth.FAMILIES[seed % len(smooth.FAMILIES)]
        draw = Draw(seed, d)
        F, exact = family(draw)
        problem = fnl.Problem(F, exact=exact, branch=draw.branch, parameters=draw.parameters)
        mesh = draw.perturbed_mesh(int(draw.random.integers(2, 5)) if d == 2 else 2)
        solve = partial(fnl.adapt, problem, mesh)
        yield f"{seed} {family.__name__} {d}D", solve, 10 ** draw.random.uniform(-9, -3), true_error


def with_unseen_data(first: int, count: int) -> Iterator[Case]:
    for seed in range(first, first + count):
        family, d = unseen.FAMILIES[seed % len(unseen.FAMILIES)]
        draw = Draw(seed, d)
        case = family(draw)
        accuracy = 10 ** draw.random.uniform(-6 if d == 1 else -3.5, -2)
        yield f"{seed} {family.__name__} {d}D", case.solve, accuracy, partial(error_against, case)


def error_against(case: unseen.Case, solution: fnl.Solution) -> float:
    values = solution.u.dat.data_ro
    scale = np.abs(case.truth).max() if case.is_at_points else np.ptp(values)
    return float(np.abs(solution.at(case.points) - case.truth).max() / scale)


SUITES: dict[str, Callable[[int, int], Iterator[Case]]] = {
    "catalogue": from_catalogue,
    "evolutions": partial(from_catalogue, in_time=True),
    "random": at_random,
    "unseen": with_unseen_data,
}


def true_error(solution: fnl.Solution) -> float:
    problem, mesh = solution.problem, solution.mesh
    assert problem is not None
    _, table = on_lattice(
        mesh, [mesh.coordinates, solution.u], solution.u.ufl_element().degree() + 1
    )
    *position, found = table.reshape(-1, problem.dimension + 1).T
    values = dict(zip(fnl.variables(problem.dimension).x, position, strict=True))
    errors = evaluate([problem.exact], {**values, **problem.parameters})[0] - found
    if (solution.compatibility_factor, solution.compatibility_shift) != (None, None):
        errors -= np.nanmean(errors)
    return float(np.nanmax(np.abs(errors)) / np.ptp(found))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--max-dofs", type=int, default=20_000, help="it bounds the time")
    arguments = parser.parse_args()
    ratios: list[float] = []
    for name, solve, accuracy, error_of in SUITES[arguments.suite](
        arguments.first, arguments.count
    ):
        began = time.perf_counter()
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", fnl.AccuracyWarning)
            try:
                solution = solve(accuracy=accuracy, max_dofs=arguments.max_dofs)
            except (fnl.ConvergenceError, fnl.ProblemError) as error:
                print(f"{name}: {error}", flush=True)
                continue
        seconds, error_share = time.perf_counter() - began, error_of(solution)
        said = [str(each.message) for each in raised if each.category is fnl.AccuracyWarning]
        ratios += [] if said else [error_share / accuracy]
        degree = solution.u.ufl_element().degree()
        print(
            f"{name}: asked {accuracy:.0e}, ratio {error_share / accuracy:.2g}; degree {degree}, "
            f"{solution.dofs} unknowns, {seconds:.1f} s.",
            *said,
            flush=True,
        )
    within = np.mean(np.less_equal(ratios, 1))
    print(f"{len(ratios)} did not warn: {within:.1%} within, the worst {max(ratios):.2g} times")
    return int(within < 0.95 or max(ratios) > 2)


if __name__ == "__main__":
    sys.exit(main())
