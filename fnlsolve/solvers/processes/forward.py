"""Carry masses forwards by a generator: Kolmogorov's forward equation."""

import numpy as np

from fnlsolve.backend.petsc import through_vectors
from fnlsolve.solvers.processes.chains import Generator

# The steps are doubled in number until that moves less than this share of the mass.
TOLERANCE = 2e-3
MOST_STEPS = 4096


def carried(
    masses: np.ndarray, generator: Generator, duration: float, dimension: int
) -> np.ndarray:
    """The masses after some time.

    Backward Euler steps keep them non-negative, and keep their sum. The results of n and of 2n
    steps are extrapolated to order 2. What that makes negative, in the tails, is cut off.
    """

    def by_euler(count: int) -> np.ndarray:
        ksp, result = generator.solver(count / duration, dimension), masses
        for _ in range(count):
            result = through_vectors(ksp.getOperators()[0], ksp.solve, count / duration * result)
        ksp.destroy()
        return result

    count, coarse, fine = 2, by_euler(1), by_euler(2)
    while np.abs(fine - coarse).sum() > TOLERANCE * fine.sum() and count < MOST_STEPS:
        count *= 2
        coarse, fine = fine, by_euler(count)
    extrapolated = 2 * fine - coarse
    result = np.maximum(extrapolated, 0)
    return result * (max(extrapolated.sum(), 0) / (result.sum() or 1.0))
