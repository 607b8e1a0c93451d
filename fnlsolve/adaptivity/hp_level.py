"""One level of the hp strategy: three runs of rising degree on one mesh, and the error they show.

The error comes from the same extrapolation as in ``Solution.estimate_error``. Here the three
solutions differ in their degree, which costs far less than finer meshes.
"""

from dataclasses import dataclass
from typing import Generic

import firedrake as fd
import numpy as np

from fnlsolve.adaptivity.degrees import Degrees
from fnlsolve.adaptivity.differences import Difference
from fnlsolve.adaptivity.runs import Result, Run
from fnlsolve.solvers.extrapolation import Extrapolation, slowest

# The contraction of an error of first order when the degree doubles. The nodes are not even.
FIRST_ORDER = 0.55
# The rate is plain if the second change between degrees is below this share of the first.
PLAIN = 0.25
# The error of the highest degree is then at most that share of the second change, times this.
RATE_SAFETY = 3.0
# But it is taken to be at least this share of that change.
LEAST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class ThreeRuns(Generic[Result]):
    """Three degrees, and the run of each on one mesh."""

    degrees: Degrees
    by_degree: dict[int, Run[Result]]


@dataclass(frozen=True, eq=False)
class HpLevel(Generic[Result]):
    """Three runs on one mesh, with their estimated error.

    Attributes:
        runs: The runs.
        error: The estimated relative error of the run that the user would get.
        difference: The difference of that run and the middle one. It steers the refinement.
        ratio: The second change between degrees over the first, in the worst cell.
        data_error: The part of the error that was put down to the data.
        is_spatial: Whether the error would matter even with short time steps.
        is_confirmed: Whether the error has been measured on finer cells too.
        has_hidden_error: Whether most of the error showed only on finer cells.
    """

    runs: ThreeRuns[Result]
    error: float
    difference: Difference
    ratio: float
    data_error: float = 0.0
    is_spatial: bool = True
    is_confirmed: bool = False
    has_hidden_error: bool = False

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of all three runs."""
        return self.difference.spaces.mesh

    @property
    def degrees(self) -> Degrees:
        """The degrees of the three runs."""
        return self.runs.degrees

    @property
    def run(self) -> Run[Result]:
        """The run that the user would get."""
        return self.runs.by_degree[self.degrees.kept]

    @property
    def reduction(self) -> float:
        """The share of the error that two more degrees leave. It is small where u is smooth."""
        return self.ratio ** (2 / (self.degrees.middle - self.degrees.low))


def extrapolate_in_degree(runs: ThreeRuns[Result], points: np.ndarray | None) -> HpLevel[Result]:
    """Estimate the error at the points, or else everywhere, from the two changes between runs."""
    low, middle, high = (runs.by_degree[degree] for degree in runs.degrees.rising)
    upper = Difference(middle, high, points)
    ratio, extrapolation, overall_ratio = upper.convergence_after(low)
    if high.verified.inspection.candidate.is_monotone:
        # Its error falls no faster than the spacing, whatever a kink makes the changes look like.
        extrapolation = slowest(extrapolation, Extrapolation(1, FIRST_ORDER, 1 + FIRST_ORDER))
    if not runs.degrees.keeps_lowest:
        share = extrapolation.safe_error_of_third
        # Degrees that are one apart gain unevenly, as odd and even ones do on a symmetric mesh.
        if high.is_steady and runs.degrees.middle == runs.degrees.high - 2 == runs.degrees.low + 2:
            rate = max(ratio, overall_ratio)
            share = max(RATE_SAFETY * rate, LEAST_SHARE) if rate < PLAIN else share
        return HpLevel(runs, share * upper.size, upper, ratio)
    lower = Difference(low, middle, points)
    error_of_middle = extrapolation.safe_error_of_second * upper.size
    return HpLevel(runs, lower.size + error_of_middle, lower, ratio)
