"""Means against the piecewise linear hat functions. H is accurate only in such means."""

from functools import cached_property

import firedrake as fd
import numpy as np

from fnlsolve.backend.assembly import Assembly, Input
from fnlsolve.meshes.spaces import Quadrature, boundary_nodes, node_positions
from fnlsolve.parallel import total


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

    def share(self, chosen: np.ndarray) -> float:
        """The share of the domain that the chosen vertices stand for."""
        return total(self._comm, self.volumes[chosen]) / total(self._comm, self.volumes)
