"""Check that stabilisation does no harm to smooth problems with drift.

    scripts/run python scripts/drift_problems.py [--first 0] [--count 300]

Each seeded problem is solved with default settings and with smoothing=0. Wherever the latter
converges, the default's L² error must be within three times its own, or the exit status is 1.
"""

import argparse
import math
import os
import sys
import warnings

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # PETSc takes our flags for its own.

import firedrake
import numpy as np
from hunting.draws import Draw
from hunting.drift import FAMILIES

import fnlsolve as fnl

GREATEST_RATIO = 3


def errors(seed: int) -> tuple[float, float]:
    """By default and with smoothing=0. An error is infinite if the solve raised one."""
    family, d = FAMILIES[seed % len(FAMILIES)]
    problem, mesh = family(Draw(seed, d))

    def error(smoothing: float | str) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fnl.AccuracyWarning)
            try:
                return fnl.solve(problem, mesh, smoothing=smoothing).errors().l2
            except fnl.ConvergenceError:
                return math.inf

    return error("auto"), error(0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    arguments, ratios, show = parser.parse_args(), [], firedrake.PETSc.Sys.Print
    for seed in range(arguments.first, arguments.first + arguments.count):
        (default, plain), (family, d) = errors(seed), FAMILIES[seed % len(FAMILIES)]
        show(f"{seed:4} {family.__name__} {d}D: {default:.2e} against {plain:.2e}", flush=True)
        ratios += [default / plain] * (plain < math.inf)
    show(f"{len(ratios)} ratios: median {np.median(ratios):.2f}, greatest {max(ratios):.2f}")
    return int(max(ratios) > GREATEST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
