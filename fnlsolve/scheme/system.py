"""The mixed system for (U, H).

(G(H, ∇U, U, x), Ψ) + boundary and penalty terms = 0
                                       M H − C U = 0
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fnlsolve.backend.petsc import apply
from fnlsolve.expressions.aliases import Numbers
from fnlsolve.expressions.variables import packed_identity
from fnlsolve.measuring.orientation import majority, without_diffusion
from fnlsolve.meshes.spaces import Spaces
from fnlsolve.parallel import Comm
from fnlsolve.scheme.boundary import BoundaryConditions
from fnlsolve.scheme.forms import Forms
from fnlsolve.scheme.hessian import FiniteElementHessian
from fnlsolve.scheme.state import Data, Evaluation, Lag, State
from fnlsolve.structure.equation import Equation

# Without Dirichlet data, preconditioners add this multiple of u / diameter² to be invertible.
SHIFT = 0.01


class HessianFilter(Protocol):
    """A linear map of H, which G acts on in place of H itself."""

    def __call__(self, hessian: np.ndarray) -> np.ndarray: ...

    def towards_isotropy(self, table: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Tie:
    """Where u is fixed only up to a constant, the mean of U carries the compatibility unknown."""

    at_zero_mean: float = 0.0
    per_mean: float = 0.0


@dataclass(frozen=True, eq=False)
class MixedSystem:
    """The equations of one solve. Pseudo-time sets the first one's rows equal to an offset."""

    forms: Forms
    hessian: FiniteElementHessian
    data: Data
    tie: Tie = Tie()
    offset: Numbers = 0.0
    filter: HessianFilter | None = None
    # Obstacles yield like a penalty within this distance of contact. At 0 they are exact.
    softness: float = 0.0

    @property
    def spaces(self) -> Spaces:
        return self.forms.spaces

    @property
    def comm(self) -> Comm:
        return self.spaces.comm

    @property
    def equation(self) -> Equation:
        return self.forms.operator.equation

    @property
    def boundary(self) -> BoundaryConditions:
        return self.forms.boundary

    @property
    def shift(self) -> float:
        return 0.0 if self.boundary.has_dirichlet else SHIFT / self.spaces.diameter**2

    @property
    def is_linear(self) -> bool:
        return self.equation.is_linear and self.boundary.is_linear

    @property
    def is_concave(self) -> bool:
        """Whether G is a concave function of M alone, so that Newton's method suits any start."""
        equation = self.equation
        return equation.reformulated and not equation.has_lower_order and self.boundary.is_linear

    @property
    def is_map(self) -> bool:
        """Whether the right side is a ratio of densities, with a compatibility factor."""
        return self.equation.floating and self.equation.structure is not None

    def state_of(self, vector: np.ndarray) -> State:
        """An inexact solve may have moved the Dirichlet values, so they are put back."""
        u, hessian = self.spaces.split(vector)
        u = np.where(self.boundary.fixed, self.data.dirichlet, u)
        change = self.tie.per_mean * self.hessian.mean(u) if self.tie.per_mean else 0.0
        return State(u, hessian.copy(), self.tie.at_zero_mean + change)

    def smoothed(self, hessian: np.ndarray) -> np.ndarray:
        return hessian if self.filter is None else self.filter(hessian)

    def for_preconditioner(self, evaluation: Evaluation) -> Evaluation:
        """No sparse matrix can hold the filter, so a more isotropic F′ stands in for it."""
        if self.filter is None:
            return evaluation
        return replace(evaluation, table=self.filter.towards_isotropy(evaluation.table))

    def evaluate(self, state: State, lag: Lag | None = None) -> Evaluation:
        """Without a lag, the state weights its own boundary and penalty terms."""
        hessian = self.smoothed(state.hessian)
        table = self.forms.operator.tabulate(replace(state, hessian=hessian), self.data)
        return Evaluation(state, self.data, table, lag or self.forms.lag(state.u, table), hessian)

    def evaluate_poisson(self, state: State, source: Numbers) -> Evaluation:
        """The Poisson equation without its term in H. Every side counts in full."""
        table = self.forms.operator.tabulate_poisson(source)
        data = replace(self.data, sides=self.data.sides * [0, 0, 1] + [1, 0, 0])
        return Evaluation(state, data, table, self.forms.lag(state.u, table), state.hessian)

    def orientation(self, evaluation: Evaluation) -> float:
        """1 if G grows with M, and −1 if it falls."""
        equation, state = self.equation, evaluation.state
        sign = majority(self.comm, evaluation.coefficients @ packed_identity(equation.dimension))
        if not sign and not equation.is_first_order:
            # Only first-order members are active, but a large Hessian brings in the others.
            up, down = self.forms.operator.at_isotropic(
                [equation.elliptic_operator], state, self.data, (1e30, -1e30)
            )
            sign = majority(self.comm, up - down)
        return sign or without_diffusion(equation.whole, self.data.parameters, self.spaces, state.u)

    def with_own_lag(self, evaluation: Evaluation) -> Evaluation:
        lag = self.forms.lag(evaluation.state.u, evaluation.table)
        return evaluation if lag is None else replace(evaluation, lag=lag)

    def rows(self, evaluation: Evaluation) -> np.ndarray:
        """The residual of the first equation."""
        return self.completed(self.forms.residual.vector(evaluation), evaluation)

    def completed(self, assembled: np.ndarray, evaluation: Evaluation) -> np.ndarray:
        """The same, from the assembled residual form."""
        if (added := self.forms.added.matrix(evaluation.data)) is not None:
            assembled = assembled + apply(added, evaluation.state.u)
        return np.where(self.boundary.fixed, 0, assembled - self.offset)
