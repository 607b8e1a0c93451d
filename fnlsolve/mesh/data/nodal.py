"""Read a Function at the nodes of a continuous space on its own mesh, and the transposed map."""

import firedrake as fd
import numpy as np

from fnlsolve.mesh.spaces import resampled


def is_continuous(space: fd.FunctionSpace) -> bool:
    """Whether the Functions of a space are continuous between cells."""
    return bool(space.ufl_element().sobolev_space <= fd.H1)


def nodal_means(field: fd.Function, space: fd.FunctionSpace) -> np.ndarray:
    """A Function at the nodes of a continuous space. Where it jumps, the mean over the cells."""
    if is_continuous(field.function_space()):
        return resampled(field, space)
    in_cells = fd.Function(_broken(space)).interpolate(field).dat.data_ro
    return _summed(in_cells, space) / _summed(1.0, space)


def transposed_nodal_means(
    nodal: np.ndarray, space: fd.FunctionSpace, source: fd.FunctionSpace
) -> fd.Cofunction:
    """Apply the transpose of ``nodal_means`` for the Functions of the ``source`` space."""
    if is_continuous(source):
        return _pulled_back(nodal, space, source)
    shares = fd.Function(space)
    shares.dat.data_wo[:] = nodal / _summed(1.0, space)
    broken = _broken(space)
    return _pulled_back(fd.Function(broken).interpolate(shares).dat.data_ro, broken, source)


def _broken(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """The space that has each node once for each of its cells."""
    return fd.FunctionSpace(space.mesh(), fd.BrokenElement(space.ufl_element()))


def _summed(in_cells: np.ndarray | float, space: fd.FunctionSpace) -> np.ndarray:
    """At each node, the sum of the values that it has in the broken space."""
    return _pulled_back(in_cells, _broken(space), space).dat.data_ro


def _pulled_back(
    values: np.ndarray | float, space: fd.FunctionSpace, source: fd.FunctionSpace
) -> fd.Cofunction:
    """Apply the transpose of the interpolation from ``source`` into ``space``."""
    dual = fd.Cofunction(space.dual())
    dual.dat.data_wo[:] = values
    return fd.assemble(fd.interpolate(fd.TestFunction(source), dual))
