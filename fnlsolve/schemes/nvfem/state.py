"""The values that the discrete equations take and give. Arrays hold this rank's entries."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import frozen
from fnlsolve.mesh.data.jumps import Jumps
from fnlsolve.schemes.interface import State
from fnlsolve.symbolic.aliases import Numbers, Parameters, Values


@dataclass(frozen=True, eq=False)
class MixedState(State):
    """The unknowns of the mixed system: beside U, the stored entries of H at each node."""

    hessian: np.ndarray

    def __post_init__(self) -> None:
        super().__post_init__()
        frozen(self.hessian)

    def equals(self, other: "MixedState") -> bool:
        """On this rank."""
        pairs = (self.u, other.u), (self.hessian, other.hessian)
        is_same = np.array_equal(self.constants, other.constants)  # type: ignore[arg-type]
        return is_same and all(np.array_equal(*pair) for pair in pairs)

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([self.u, self.hessian.ravel()])


@dataclass(frozen=True, eq=False)
class Data:
    """What one solve's parameters make of the problem's data."""

    parameters: Parameters
    # Each data symbol of the Equation at the quadrature points, and the Lookups.
    interior: Values
    # The Dirichlet values at the nodes, and 0 at the free ones.
    dirichlet: np.ndarray
    # Each parameter of the conditions on the gradient: a number, or values at the nodes.
    conditions: Values
    # x and the parameters of the obstacles, at the nodes.
    nodal: Mapping[sp.Basic, Numbers]
    jumps: Jumps
    # For each boundary facet: the share of n · F′n in its condition's weight, what is added to it,
    # and on a Free side the ∂u/∂n that is so imposed.
    sides: np.ndarray
    # (cell, axis): G gains Σ νᵢ Mᵢᵢ.
    viscosity: np.ndarray | None = None
    # The coefficients of the AddedTerms.
    damping: np.ndarray | None = None
    inertia: float = 0.0

    def values_of(self, unknowns: Iterable[sp.Symbol], state: MixedState) -> dict[sp.Symbol, float]:
        """Those that the state has, and otherwise their starts."""
        if state.constants is None:
            return {symbol: self.parameters.get(symbol, 0.0) for symbol in unknowns}
        return dict(zip(unknowns, map(float, state.constants), strict=True))


@dataclass(frozen=True, eq=False)
class Lag:
    """The iterate that weights the boundary and penalty terms: its U, and its F′ by cell."""

    u: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The operator at one state.

    ``table`` has a row a quadrature point: G, the stored entries of F′, then ∂G/∂p and ∂G/∂u if
    the equation has them, then the derivative of G by each unknown constant.
    """

    state: MixedState
    data: Data
    table: np.ndarray
    lag: Lag | None
    # The Hessian that G acts on: the state's own, or that one smoothed.
    hessian: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.table[:, 0]

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The stored entries of F′."""
        return self.table[:, 1 : 1 + self.state.hessian.shape[1]]
