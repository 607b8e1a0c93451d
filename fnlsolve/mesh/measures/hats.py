"""Means against the piecewise linear hat functions. H is accurate only in such means."""

from functools import cached_property

import firedrake as fd
import numpy as np

from fnlsolve.backend.assembly import Assembly, Input
from fnlsolve.backend.parallel import total
from fnlsolve.mesh.spaces import Quadrature, Spaces, boundary_nodes, node_positions


class HatMeans:
    """Arrays here have a value a vertex."""

    def __init__(self, rule: Quadrature) -> None:
        self._comm, self._space = rule.mesh.comm, fd.FunctionSpace(rule.mesh, "CG", 1)
        integrand = Input(rule.space)
        form = integrand.function * fd.TestFunction(self._space) * rule.dx
        self._moments, self._rule = Assembly(form, integrand.hold), rule

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From a value, or a row of values, at each quadrature point."""
        if values.ndim == 2:
            return np.stack([self(column) for column in values.T], axis=1)
        return self._moments.vector(values) / self.volumes

    @cached_property
    def volumes(self) -> np.ndarray:
        return self._moments.vector(np.ones(len(self._rule.weights)))

    @cached_property
    def vertices(self) -> np.ndarray:
        return node_positions(self._space)

    @cached_property
    def inner(self) -> np.ndarray:
        """Whether the vertex lies off the boundary."""
        return ~np.isin(np.arange(self._space.dof_dset.size), boundary_nodes(self._space))

    def around_cells(self, terms: np.ndarray, spaces: Spaces) -> np.ndarray:
        """Sum terms at U's nodes against each hat, and share each sum's size among its cells."""
        corners, given = self._space.cell_node_map().values, fd.Cofunction(spaces.scalar.dual())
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
