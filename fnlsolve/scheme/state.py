"""The values that the discrete equations take and give. Arrays hold this rank's entries."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import frozen
from fnlsolve.data.jumps import Jumps
from fnlsolve.expressions.aliases import Numbers, Parameters, Values


@dataclass(frozen=True, eq=False)
class State:
    """U and the stored entries of H at the nodes, and the unknown constants if they are set."""

    u: np.ndarray
    hessian: np.ndarray
    constants: np.ndarray | None = None

    def __post_init__(self) -> None:
        frozen(self.u)
        frozen(self.hessian)

    def equals(self, other: "State") -> bool:
        """On this rank."""
        pairs = (self.u, other.u), (self.hessian, other.hessian)
        is_same = np.array_equal(self.constants, other.constants)  # type: ignore[arg-type]
        return is_same and all(np.array_equal(*pair) for pair in pairs)

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([self.u, self.hessian.ravel()])


def combined(weights: Sequence[float], states: Sequence[State]) -> State:
    """A linear combination. H is linear in U, so it stays the Hessian of U."""

    def sum_of(parts: list[np.ndarray]) -> np.ndarray:
        return np.tensordot(weights, parts, 1)

    constants = [state.constants for state in states if state.constants is not None]
    return State(
        sum_of([state.u for state in states]),
        sum_of([state.hessian for state in states]),
        sum_of(constants) if len(constants) == len(states) else None,
    )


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

    def values_of(self, unknowns: Iterable[sp.Symbol], state: State) -> dict[sp.Symbol, float]:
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

    state: State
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
