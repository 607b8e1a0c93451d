"""``Process``: what a steady Solution needs for its distribution and its paths."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.interface import Chain
from fnlsolve.solvers.processes.densities import Densities
from fnlsolve.solvers.processes.paths import path_from
from fnlsolve.solvers.processes.stationary import stationary_masses


class Process:
    """The optimally controlled process of a steady solution.

    Args:
        chain: Makes its Markov chain. It is called at most once.
        spaces: The spaces of U.
        number: In a system, the number of the solution's own unknown.
    """

    def __init__(self, chain: Callable[[], Chain], spaces: Spaces, number: int) -> None:
        self._new_chain, self._spaces, self.number = chain, spaces, number

    def densities(self) -> list[fd.Function]:
        """The stationary density of each unknown. Their integrals sum to 1."""
        chain, densities = self._chain, Densities(self._spaces)
        count = len(chain.leaks) // self._spaces.dofs
        masses = stationary_masses(chain, np.tile(chain.nodes, (count, 1)))
        return [densities.of(each) for each in np.split(masses, count)]

    def path(self, start: np.ndarray) -> np.ndarray:
        """The points along the optimal drift from a start."""
        return path_from(start, self._chain, self.number, self._spaces)

    @cached_property
    def _chain(self) -> Chain:
        return self._new_chain()
