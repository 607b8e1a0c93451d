"""Richardson extrapolation from three solutions, as in Aitken's method.

Let U₁, U₂ and U₃ be ever better approximations of u. If each change from one to the next is r
times the change before it, the changes still to come form a geometric series, and

    u ≈ U₃ + r / (1 − r) (U₃ − U₂).

The contraction factor r is measured from the three solutions. Near a singularity it is close to 1,
and U₂ − U₁ is then only a small part of the error of U₁.

``Solution.estimate_error`` and the screen take the three solutions from finer meshes. The
hp-adaptive strategy takes them from higher degrees, and confirms the result on finer cells.
"""

from dataclasses import dataclass

import numpy as np

from fnlsolve.backend.parallel import Comm, norm

# The largest contraction factor that is used. A singularity like |x|^1.1 has about this one.
SLOWEST_RATE = 0.85
# Where the error must not be put too low, the rest of the series is multiplied by this.
SAFETY = 1.5


@dataclass(frozen=True)
class Extrapolation:
    """The geometric series that three solutions U₁, U₂ and U₃ begin.

    It is made from three distances, in any norm that comes from an inner product.

    Attributes:
        first_change: ‖U₂ − U₁‖.
        second_change: ‖U₃ − U₂‖.
        total_change: ‖U₃ − U₁‖.
    """

    first_change: float
    second_change: float
    total_change: float

    @classmethod
    def of_arrays(
        cls, comm: Comm, first: np.ndarray, second: np.ndarray, total: np.ndarray
    ) -> "Extrapolation":
        """The series in the Euclidean norm, from values of U₂ − U₁, U₃ − U₂ and U₃ − U₁."""
        return cls(norm(comm, first), norm(comm, second), norm(comm, total))

    @property
    def rate(self) -> float:
        """The contraction factor r: each change is about r times the one before it.

        Only the part of the second change that points along the first counts. The rest is noise.
        """
        first, second, total = self.first_change, self.second_change, self.total_change
        projection = (total**2 - first**2 - second**2) / (2 * first**2) if first else 0.0
        return float(np.clip(projection, 0, SLOWEST_RATE))

    @property
    def remainder(self) -> float:
        """The sum of all the changes after U₃, as a multiple of U₃ − U₂."""
        return self.rate / (1 - self.rate)

    @property
    def is_growing(self) -> bool:
        """Whether the second change is larger than the first, so that r means little."""
        return self.second_change > self.first_change

    def limit(self, second: np.ndarray, third: np.ndarray) -> np.ndarray:
        """The extrapolated values of u, from those of U₂ and U₃ at the same points."""
        return third + self.remainder * (third - second)

    @property
    def safe_error_of_second(self) -> float:
        """A cautious estimate of the error of U₂, as a multiple of the size of U₃ − U₂."""
        return 1 + SAFETY * self.remainder

    @property
    def safe_error_of_third(self) -> float:
        """A cautious estimate of the error of U₃, as a multiple of the size of U₃ − U₂.

        It is at least 1: however small r is, U₃ is not trusted to be better than U₂.
        """
        return max(1, SAFETY * self.remainder)


def slowest(*extrapolations: Extrapolation) -> Extrapolation:
    """The extrapolation that converges most slowly, and so gives the largest error."""
    return max(extrapolations, key=lambda extrapolation: extrapolation.remainder)
