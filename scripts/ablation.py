"""Switch off each start, recovery and renewal rule in turn, and list what only it rescues.

    scripts/run python scripts/ablation.py [--first 0] [--count 300] [--only NAME] [FILE...]

The cases are the catalogue and so many random problems, or else those of the files. A file defines
CASES, a dict from a name to a function without arguments that solves a problem.

A mechanism rescues a case if without it the case raises an error, or takes three times the Newton
steps. One that rescues nothing, on any set of cases, should be deleted.
"""

import argparse
import math
import os
import runpy
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # PETSc takes our flags for its own.

import firedrake
import numpy as np
import random_problems
from hunting import unsolvable
from hunting.draws import Draw

import fnlsolve as fnl
from fnlsolve.cli.catalogue import ProblemFile, catalogue
from fnlsolve.mesh import boundary
from fnlsolve.mesh.data.jumps import spread_jumps
from fnlsolve.optimal_transport import potential
from fnlsolve.schemes.nvfem import globalisation
from fnlsolve.schemes.nvfem.globalisation import Globalisation
from fnlsolve.schemes.nvfem.newton.endings import Ending, Reason
from fnlsolve.schemes.nvfem.newton.stopping import Limits, StoppingRule
from fnlsolve.schemes.nvfem.stabilisation import iteration
from fnlsolve.schemes.nvfem.stabilisation.iteration import StabilisedRun
from fnlsolve.schemes.nvfem.stabilisation.stabiliser import Stabilisation, Stabiliser
from fnlsolve.schemes.nvfem.stabilisation.viscosity import Viscosity
from fnlsolve.schemes.nvfem.starts import start
from fnlsolve.schemes.nvfem.starts.start import Starts
from fnlsolve.solvers import choice, nonlinear

Case = Callable[[], object]


class Mechanism(NamedTuple):
    """An attribute that does the work, and a function that leaves it undone.

    ``has_effect`` tells from the attribute's result whether there was any work to do.
    """

    owner: object
    attribute: str
    instead: Callable[..., Any]
    has_effect: Callable[[Any], bool] = lambda result: result is not None


def _stalled(owner: Any, *_: object) -> StabilisedRun:
    """A recovery that takes no step."""
    first = owner._starts().harmonic()
    run = owner._newton().solve(owner._system, first, "none", limits=Limits(0, 0))
    run = replace(run, ending=Ending(Reason.STALLED), used_all_steps=False)
    return StabilisedRun(run, Stabilisation(), Stabilisation())


def _unspread(geometry: Any, spaces: Any, given: object, parameters: Any, values: Any) -> Any:
    return spread_jumps(geometry, spaces, [], parameters, values)


MECHANISMS = {
    "affine start": Mechanism(start, "affine_potential", lambda *_: None),
    "levelled start": Mechanism(start, "levelled", lambda system, state: state),
    "fitted start": Mechanism(Starts, "fitted", lambda self, _: self.plain()),
    "soft obstacles": Mechanism(
        globalisation, "towards_obstacles", lambda _, __, state: (state, ())
    ),
    "blurred densities": Mechanism(potential, "sharpened", lambda _, __, reached, ___: reached),
    "the monotone solution": Mechanism(nonlinear, "_state_of", lambda _: None),
    "pseudo-time": Mechanism(Globalisation, "in_pseudo_time", _stalled),
    "the search for a smooth root": Mechanism(choice, "_smooth_root", lambda *_: None),
    "spread jumps": Mechanism(boundary, "spread_jumps", _unspread, lambda r: len(r[1].places) > 0),
    "the trial step": Mechanism(iteration, "_is_in_doubt", lambda *_: False, bool),
    "a viscosity that only grows": Mechanism(Viscosity, "at_least", lambda self, _: self),
    "the held lag": Mechanism(Stabiliser, "_lag", lambda *_: None),
}


def newton_steps(case: Case, without: str | None = None) -> tuple[float, set[str]]:
    """Count a case's Newton steps, with the mechanism of this name switched off.

    Returns:
        The steps, which are infinite if the case raises, and the mechanisms that had an effect.
    """
    used, steps, judge = set[str](), 0, StoppingRule.judge

    def counted(*arguments: Any) -> Any:
        nonlocal steps
        steps += 1
        return judge(*arguments)

    def noted(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            result = original(*arguments)
            if MECHANISMS[name].has_effect(result):
                used.add(name)
            return result

        return call

    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stack.enter_context(patch.object(StoppingRule, "judge", counted))
        for name, (owner, attribute, instead, _) in MECHANISMS.items():
            new = instead if name == without else noted(name, getattr(owner, attribute))
            stack.enter_context(patch.object(owner, attribute, new))
        try:
            case()
        except (fnl.ConvergenceError, fnl.ProblemError):
            return math.inf, used
    return steps, used


def _from_catalogue(file: ProblemFile) -> object:
    if file.span is None:
        return fnl.solve(file.problem, file.mesh())
    return fnl.evolve(file.problem, file.mesh(), file.span, file.initial)


def _between_images() -> object:
    pixels = np.ones((64, 64))
    pixels[10:30, 10:54] = pixels[40:54, 28:36] = 60
    return fnl.transport(firedrake.UnitSquareMesh(32, 32), pixels, pixels.T[::-1])


def _onto_a_far_disk() -> object:
    M, p, _, _ = fnl.variables(2)
    problem = fnl.Problem(M.det(), 1, boundary=fnl.Transport((p[0] - 30) ** 2 + p[1] ** 2 - 1))
    return fnl.solve(problem, firedrake.UnitSquareMesh(12, 12))


def _drawn(run: Callable[[Draw], random_problems.Outcome], seed: int, d: int) -> None:
    """Solve one random problem, and raise if the result is far from its solution."""
    if run(Draw(seed, d)).error > random_problems.LARGE_ERROR:
        raise fnl.ConvergenceError("This is not the solution.")


def built_in_cases(seeds: range) -> Iterator[tuple[str, Case]]:
    """The catalogue, two transport problems, and a solvable random problem for each seed."""
    for name, path in catalogue().items():
        yield name, partial(_from_catalogue, ProblemFile(path))
    yield from [("two images", _between_images), ("a far disk", _onto_a_far_disk)]
    for seed in seeds:
        run, d = random_problems.KINDS[seed % len(random_problems.KINDS)]
        if run.args[0] not in unsolvable.FAMILIES:
            yield f"{run.args[0].__name__} {seed}", partial(_drawn, run, seed, d)


def main() -> None:
    """Run the cases, and print what each mechanism rescues."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("files", nargs="*", metavar="FILE")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300, help="of random problems")
    parser.add_argument("--only", choices=MECHANISMS, action="append", metavar="NAME")
    arguments = parser.parse_args()
    given = [case for file in arguments.files for case in runpy.run_path(file)["CASES"].items()]
    seeds = range(arguments.first, arguments.first + arguments.count)
    rescued = {name: list[str]() for name in arguments.only or MECHANISMS}
    for name, case in given or built_in_cases(seeds):
        steps, used = newton_steps(case)
        # A mechanism that a case never reaches cannot have rescued it.
        for mechanism in sorted(used & rescued.keys()) if steps < math.inf else ():
            without, _ = newton_steps(case, mechanism)
            print(f"{name}: {steps} steps, and {without} without {mechanism}", flush=True)
            if without > 3 * steps:
                rescued[mechanism].append(name)
    for mechanism, names in rescued.items():
        print(f"{mechanism} rescues {', '.join(names) or 'nothing'}")


if __name__ == "__main__":
    main()
