"""The values that the discrete equations take and give. Arrays hold this rank's entries."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import frozen
from fnlsolve.mesh.data.jumps import Jumps
from fnlsolve.schemes.interface import State
from fnlsolve.schemes.nvfem.table import Table
from fnlsolve.symbolic.aliases import Numbers, Parameters, Values


@dataclass(frozen=True, eq=False)
class MixedState(State):
    """The unknowns of the mixed system: beside U, the stored entries of H at each node."""

    hessian: np.ndarray

    def __post_init__(self) -> None:
        super().__post_init__()
        frozen(self.hessian)

    def equals(self, other: "MixedState") -> bool:
        """Whether the two states have the same values on this rank."""
        pairs = (self.u, other.u), (self.hessian, other.hessian)
        is_same = np.array_equal(self.constants, other.constants)  # type: ignore[arg-type]
        return is_same and all(np.array_equal(*pair) for pair in pairs)

    @property
    def vector(self) -> np.ndarray:
        """The values of U and then those of H, as a vector on the mixed space."""
        return np.concatenate([self.u, self.hessian.ravel()])


class SideWeights(NamedTuple):
    """How the conditions on the gradient are imposed. Each field has an entry a boundary facet.

    A condition's weight is ``share`` · (n · F′n) + ``added``.

    Attributes:
        share: How far the condition counts, from 0 to 1.
        added: The part of the weight that comes from the drift.
        slope: The value of ∂u/∂n that is imposed on a Free side. It is 0 on other sides.
    """

    share: np.ndarray
    added: np.ndarray
    slope: np.ndarray

    def in_full(self) -> "SideWeights":
        """The same slopes, with the weight n · F′n on every facet."""
        return SideWeights(np.ones_like(self.share), np.zeros_like(self.added), self.slope)

    def at_least(self, other: "SideWeights") -> "SideWeights":
        """Entry by entry, whichever of the two is larger in size."""
        pairs = zip(self, other, strict=True)
        return SideWeights(*(np.where(np.abs(new) > np.abs(old), new, old) for new, old in pairs))


@dataclass(frozen=True, eq=False)
class Data:
    """The problem's data on the mesh, for the parameters of one solve.

    Attributes:
        parameters: The values of the parameters.
        interior: Each data symbol of the Equation at the quadrature points, and the Lookups.
        dirichlet: The Dirichlet values at the nodes, and 0 at the free nodes.
        conditions: Each parameter of the conditions on the gradient: a number, or nodal values.
        nodal: x and the parameters of the obstacles, at the nodes.
        jumps: The jumps in the Dirichlet data that are spread over a few cells.
        sides: The weights of the conditions on the gradient.
        viscosity: The artificial viscosity νᵢ, by cell and axis. G gains Σ νᵢ Mᵢᵢ.
        damping: The coefficients of the damping in ``AddedTerms``, by cell and axis.
        inertia: The coefficient of the pseudo-time term in ``AddedTerms``.
    """

    parameters: Parameters
    interior: Values
    dirichlet: np.ndarray
    conditions: Values
    nodal: Mapping[sp.Basic, Numbers]
    jumps: Jumps
    sides: SideWeights
    viscosity: np.ndarray | None = None
    damping: np.ndarray | None = None
    inertia: float = 0.0

    def values_of(self, unknowns: Iterable[sp.Symbol], state: MixedState) -> dict[sp.Symbol, float]:
        """The values of the unknown constants in the state, or their starts if it has none."""
        if state.constants is None:
            return {symbol: self.parameters.get(symbol, 0.0) for symbol in unknowns}
        return dict(zip(unknowns, map(float, state.constants), strict=True))


@dataclass(frozen=True, eq=False)
class Lag:
    """The earlier iterate at which the weights of the boundary and penalty terms are frozen.

    Attributes:
        u: Its values at the nodes.
        coefficients: The stored entries of its F′, averaged over each cell.
    """

    u: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The operator evaluated at one state, with all that the forms need to be assembled there.

    Attributes:
        state: The state.
        data: The data, for the state's values of the unknown constants.
        table: G and its derivatives at the quadrature points.
        lag: The iterate that weights the boundary and penalty terms, if there are any.
        hessian: The Hessian that G acts on: the state's own, filtered if there is a filter.
    """

    state: MixedState
    data: Data
    table: Table
    lag: Lag | None
    hessian: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """G at the quadrature points."""
        return self.table.value

    @property
    def coefficients(self) -> np.ndarray:
        """The stored entries of F′ at the quadrature points."""
        return self.table.second_order

    @property
    def filtered_state(self) -> MixedState:
        """The state, with the Hessian that G acts on in place of its own."""
        return replace(self.state, hessian=self.hessian)
