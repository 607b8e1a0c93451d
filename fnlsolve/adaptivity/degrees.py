"""The three degrees that are solved with on each mesh."""

from dataclasses import dataclass

import numpy as np

# The degrees that are tried, by dimension. Each costs a compilation.
DEGREES = {1: (2, 4, 6, 8), 2: (2, 4, 6, 8), 3: (2, 3, 4, 6)}


@dataclass(frozen=True)
class Ladder:
    degrees: tuple[int, ...]
    # Whether the solution of the lowest degree is returned, and not that of the highest.
    keeps_lowest: bool = False

    @classmethod
    def first(cls, dimension: int) -> "Ladder":
        return cls(DEGREES[dimension][:3])

    @classmethod
    def around(cls, degree: int) -> "Ladder":
        """For a degree that the user gave."""
        if degree < 4:
            return cls(tuple(range(degree, degree + 3)), keeps_lowest=True)
        return cls(tuple(range(degree - 2, degree + 1)))

    @property
    def kept(self) -> int:
        return self.degrees[0 if self.keeps_lowest else -1]

    def exponent(self, rate: float) -> float:
        """The α of a singularity r^α at a vertex, from the second step over the first.

        There the error falls as degree^(−2α), as Babuška and Suri show. For low degrees we find
        that degree + 1 fits better.
        """
        exponents = np.linspace(2, 0.3, 18)
        first, second = np.diff((1.0 + np.array(self.degrees)[:, None]) ** (-2 * exponents), axis=0)
        return float(np.interp(rate, second / first, exponents))

    def higher(self, dimension: int) -> "Ladder | None":
        return Ladder(DEGREES[dimension][1:]) if self == Ladder.first(dimension) else None
