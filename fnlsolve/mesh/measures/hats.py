"""Means against the piecewise linear hat functions.

A discrete Hessian, and so the residual of the equation, may be accurate only in such means.
"""

from functools import cached_property

import firedrake as fd
import numpy as np

from fnlsolve.backend.assembly import Assembly, Input
from fnlsolve.backend.parallel import total
from fnlsolve.mesh.spaces import Quadrature, Spaces, boundary_nodes, node_positions


class HatMeans:
    """Turns values at the points of a quadrature rule into a weighted mean around each vertex.

    Arrays have a value for each of this rank's vertices, unless their description says otherwise.
    """

    def __init__(self, rule: Quadrature) -> None:
        self._comm, self._space = rule.mesh.comm, fd.FunctionSpace(rule.mesh, "CG", 1)
        integrand = Input(rule.space)
        form = integrand.function * fd.TestFunction(self._space) * rule.dx
        self._moments, self._rule = Assembly(form, integrand.hold), rule

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The means, from a value or a row of values at each quadrature point."""
        if values.ndim == 2:
            return np.stack([self(column) for column in values.T], axis=1)
        return self._moments.vector(values) / self.volumes

    @cached_property
    def volumes(self) -> np.ndarray:
        """The integral of each hat function."""
        return self._moments.vector(np.ones(len(self._rule.weights)))

    @cached_property
    def vertices(self) -> np.ndarray:
        """The position of each vertex."""
        return node_positions(self._space)

    @cached_property
    def inner(self) -> np.ndarray:
        """Whether each vertex lies off the boundary."""
        return ~np.isin(np.arange(self._space.dof_dset.size), boundary_nodes(self._space))

    def around_cells(self, terms: np.ndarray, spaces: Spaces) -> np.ndarray:
        """Turn signed terms at the nodes of U into a size for each cell.

        The terms are summed against each hat function, so that oscillations cancel, and the size of
        each sum is shared among the cells around its vertex.
        """
        corners = self._space.cell_node_map().values
        given = fd.Cofunction(spaces.scalar.dual())
        given.dat.data_wo[:] = terms
        sums = fd.Function(self._space)
        sums.dat.data_wo[:] = np.abs(self._restriction(given).dat.data_ro) / self.volumes
        volumes = self._rule.by_cell(self._rule.weights).sum(axis=1)
        return volumes * sums.dat.data_ro_with_halos[corners].mean(axis=1)

    def _restriction(self, given: fd.Cofunction) -> fd.Cofunction:
        return fd.assemble(fd.interpolate(fd.TestFunction(self._space), given))

    def share(self, chosen: np.ndarray) -> float:
        """The share of the domain that the chosen vertices stand for."""
        return total(self._comm, self.volumes[chosen]) / total(self._comm, self.volumes)
