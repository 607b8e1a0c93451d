"""A second opinion on a solution: the monotone one, with a measure of its own error.

The monotone scheme is solved on all the nodes, and again with another degree. The change between
the two is about the error of the first. So if a solution by the paper's scheme is several such
changes away, it is the one that is wrong. This is the idea of Froese and Oberman's filtered
schemes, applied to whole solutions.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import extent, total
from fnlsolve.mesh.spaces import resampled
from fnlsolve.schemes.interface import Candidate

# The monotone solution's error is at most about this multiple of its bias plus its change with the
# degree. Either may be low: on a finer mesh the bias can grow, and cancel the change.
REFUTING = 3.0
# Solutions that differ by less than this share of their range agree to a time step's tolerance.
SAME = 1e-4


def other_degree(degree: int) -> int:
    """The degree with which a monotone solution is compared: half its own, or 2 in place of 0."""
    return degree // 2 or 2


class Opinion(NamedTuple):
    """A monotone solution, with what shows its error.

    Attributes:
        u: The solution.
        other: That of the ``other_degree`` on the same mesh, or None if none was found.
        bias: The ``Candidate.bias`` of one of them, which is an error that the two may share.
    """

    u: fd.Function
    other: fd.Function | None = None
    bias: fd.Function | None = None

    @classmethod
    def of(cls, u: fd.Function, other: Candidate, duration: float = 0.0) -> "Opinion":
        """The opinion from two solutions. In an evolution, ``duration`` has passed."""
        return cls(u, other.u).with_bias_of(other, duration)

    def with_bias_of(self, monotone: Candidate, duration: float = 0.0) -> "Opinion":
        """The same opinion, with the bias of one of its two solutions."""
        bias = fd.Function(monotone.u.function_space())
        bias.dat.data_wo[:] = monotone.bias(duration) if monotone.bias else 0
        return self._replace(bias=bias)

    def changes(self) -> np.ndarray:
        """At each node of the solution, how far the other is from it."""
        ours = self.u.dat.data_ro
        if self.other is None:
            return np.full(len(ours), np.inf)
        return np.abs(resampled(self.other, self.u.function_space()) - ours)

    def distances(self, u: fd.Function) -> np.ndarray:
        """At each node, how far a solution in the same space is from the monotone scheme's limit.

        The limit is extrapolated with the order 1. What the bias may explain does not count.
        """
        ours = self.u.dat.data_ro
        if self.other is None:
            return np.abs(u.dat.data_ro - ours)
        other = resampled(self.other, self.u.function_space())
        is_finer = self.other.ufl_element().degree() > self.u.ufl_element().degree()
        limit = 2 * other - ours if is_finer else 2 * ours - other
        return np.abs(u.dat.data_ro - limit) - self.biases()

    def biases(self) -> np.ndarray:
        """At each node of the solution, the size of the bias."""
        if self.bias is None:
            return np.zeros(len(self.u.dat.data_ro))
        return np.abs(resampled(self.bias, self.u.function_space()))

    def refutation(self, u: fd.Function, allowed: float = 0.0) -> str | None:
        """Why a solution on the same mesh must be wrong, or None if it may be right.

        The distances are means over the nodes that all the solutions have. So a few nodes beside a
        jump do not decide.

        Args:
            u: That solution.
            allowed: A share of the range, by which it may differ in any case.
        """
        if self.other is None or self.bias is None:
            return None
        lowest = min(u, self.u, self.other, key=lambda each: each.ufl_element().degree())
        theirs, ours, other, bias = (
            resampled(each, lowest.function_space()) for each in (u, self.u, self.other, self.bias)
        )
        gap, change, shared = (
            total(u.comm, np.abs(values)) / total(u.comm, len(values))
            for values in (theirs - ours, other - ours, bias)
        )
        if gap <= max(REFUTING * (change + shared), max(SAME, allowed) * extent(u.comm, ours)):
            return None
        return f"it was off by {gap:.2g} on average, and this one errs by about {change:.2g}"
