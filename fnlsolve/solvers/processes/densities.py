"""Turn masses at the nodes of all ranks into a density, and a density into such masses."""

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import gathered
from fnlsolve.equations.masses import PointMass, with_point_masses
from fnlsolve.equations.places import Point
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.initial import initial_values
from fnlsolve.mesh.reading import Reader
from fnlsolve.mesh.spaces import Spaces, global_numbers, reference_basis
from fnlsolve.symbolic.aliases import Coefficient, Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.variables import variables

# The interpolant of a density may fall below zero by this share of its greatest value.
UNDERSHOOT = 0.02


class Densities:
    """The piecewise linear densities on one mesh.

    Each node's mass is shared among the corners of its cell, so that it keeps its centre. Such a
    density is nowhere negative, and its integral is the sum of the masses.
    """

    def __init__(self, spaces: Spaces) -> None:
        self._linear = linear = fd.FunctionSpace(spaces.mesh, "CG", 1)
        comm, cells = spaces.comm, spaces.mesh.cell_set.size
        nodes, corners = (
            gathered(comm, global_numbers(V)[:cells]) for V in (spaces.scalar, linear)
        )
        functionals = spaces.scalar.finat_element.fiat_equivalent.dual_basis()
        hats = reference_basis(
            linear, np.array([p for f in functionals for p in f.get_point_dict()])
        )
        places = np.empty(spaces.dofs, dtype=int)
        places[nodes.ravel()] = np.arange(nodes.size)
        cell, local = np.divmod(places, nodes.shape[1])
        self._corners, self._shares = corners[cell], np.maximum(hats.T[local], 0)
        self._volumes = fd.assemble(fd.TestFunction(linear) * fd.dx).dat.data_ro
        self._own = linear.dof_dset.lgmap.indices[: linear.dof_dset.size]

    def of(self, masses: np.ndarray) -> fd.Function:
        """The density of these masses."""
        shared = (self._shares * masses[:, None]).ravel()
        at_corners = np.bincount(self._corners.ravel(), shared, self._linear.dim())
        density = fd.Function(self._linear, name="density")
        density.dat.data_wo[:] = at_corners[self._own] / self._volumes
        return density


def masses_of(
    initial: Coefficient, parameters: Parameters, spaces: Spaces, volumes: np.ndarray
) -> np.ndarray:
    """The mass at each node, of a Point or of a density that may have point masses.

    Args:
        initial: What the user gave.
        parameters: The values of the symbols that it may use.
        spaces: The spaces.
        volumes: The volume around each node of all ranks.

    Raises:
        ProblemError: The density is negative or not finite, or a point lies outside the mesh.
    """
    x = variables(spaces.dimension).x
    if isinstance(initial, Point):
        if len(initial.coordinates) != len(x):
            raise ProblemError(f"The initial {initial} needs {len(x)} coordinates.")
        initial = sp.Mul(
            *(sp.DiracDelta(a - b) for a, b in zip(x, initial.coordinates, strict=True))
        )
    initial = with_point_masses(initial)
    atoms = outermost([initial], PointMass) if isinstance(initial, sp.Basic) else []
    regular = substitute(initial, dict.fromkeys(atoms, 0)) if atoms else initial
    masses = volumes * gathered(spaces.comm, initial_values(regular, parameters, spaces))
    for atom in atoms:
        reader, numbers = Reader(spaces, is_linear=True), dict.fromkeys(x, 0.0)
        numbers |= {s: value for s, value in parameters.items() if isinstance(value, float)}
        weight = substitute(initial, {each: int(each == atom) for each in atoms}) - regular
        size, *position = evaluate([weight, *atom.position], numbers)[:, 0]
        reader.mesh.require_near(np.array([position]), "A point mass lies outside the mesh")
        masses += size * reader.matrix(np.array([position])).toarray()[0]
    if masses.min() < -UNDERSHOOT * masses.max():
        raise ProblemError("The initial density is negative in places.")
    return np.maximum(masses, 0)
