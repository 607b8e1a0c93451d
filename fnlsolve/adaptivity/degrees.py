"""The three degrees with which the hp strategy solves on each mesh."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from fnlsolve.mesh.spaces import HIGHEST_DEGREE

# The degrees that are tried, by dimension. Each costs a compilation.
DEGREES = {1: (2, 4, 6, 8), 2: (2, 4, 6, 8), 3: (2, 3, 4, 6)}


@dataclass(frozen=True)
class Degrees:
    """Three rising polynomial degrees. Their solutions on one mesh show the error and its rate.

    Attributes:
        low: The lowest degree.
        middle: The degree between the other two.
        high: The highest degree.
        keeps_lowest: Whether the user gets the solution of the lowest degree, not of the highest.
    """

    low: int
    middle: int
    high: int
    keeps_lowest: bool = False

    @classmethod
    def first(cls, dimension: int) -> "Degrees":
        """The degrees to begin with, if the user gave none."""
        low, middle, high, _ = DEGREES[dimension]
        return cls(low, middle, high)

    @classmethod
    def around(cls, degree: int) -> "Degrees":
        """Three consecutive degrees, of which this one is kept for the user."""
        if degree < 4:
            return cls(degree, degree + 1, degree + 2, keeps_lowest=True)
        return cls(degree - 2, degree - 1, degree)

    @classmethod
    def doubling(cls, degree: int | None, dimension: int) -> "Degrees":
        """Degrees for a monotone scheme, whose error falls only with the spacing of the nodes.

        Each halves that spacing, if that can be done round the degree that the user gave.
        """
        if degree is None or degree % 4 == 0:
            return cls((degree or 4) // 4, (degree or 4) // 2, degree or 4)
        if 4 * degree <= HIGHEST_DEGREE[dimension]:
            return cls(degree, 2 * degree, 4 * degree, keeps_lowest=True)
        return cls.around(degree)

    @property
    def rising(self) -> tuple[int, int, int]:
        """The three degrees, from the lowest to the highest."""
        return self.low, self.middle, self.high

    @property
    def kept(self) -> int:
        """The degree of the solution that the user gets."""
        return self.low if self.keeps_lowest else self.high

    @property
    def compared(self) -> tuple[int, int]:
        """The two degrees whose difference steers the refinement."""
        return self.kept, self.middle

    def higher(self, dimension: int) -> "Degrees | None":
        """The degrees to which these can be raised, or None. Only the first three can be."""
        if self != Degrees.first(dimension):
            return None
        _, low, middle, high = DEGREES[dimension]
        return Degrees(low, middle, high)

    def singular_exponent(self, ratio: float) -> float:
        """The α of a singularity r^α at a vertex, from how fast the solutions converge there.

        The error falls as degree^(−2α), as Babuška and Suri show. For low degrees we find that
        degree + 1 fits better.

        Args:
            ratio: The change from the middle degree to the high one, over the change before it.
        """
        exponents = np.linspace(2, 0.3, 18)
        errors = (1.0 + np.array(self.rising)[:, None]) ** (-2 * exponents)
        first_changes, second_changes = np.diff(errors, axis=0)
        return float(np.interp(ratio, second_changes / first_changes, exponents))


def count_dofs(mesh: fd.MeshGeometry, degree: int) -> int:
    """The number of unknowns that U has on this mesh at this degree."""
    return int(fd.FunctionSpace(mesh, "CG", degree).dim())
