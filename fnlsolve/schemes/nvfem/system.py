"""The mixed system for (U, H).

(G(H, ∇U, U, x), Ψ) + boundary and penalty terms = 0
                                       M H − C U = 0
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import Comm, summed
from fnlsolve.backend.petsc import apply
from fnlsolve.equations.structure.equation import Equation
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.measures.orientation import majority, without_diffusion
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.interface import combined
from fnlsolve.schemes.nvfem.constraints import SINGULAR, Constraints, Linearised
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.hessian import FiniteElementHessian, split
from fnlsolve.schemes.nvfem.state import Data, Evaluation, Lag, MixedState
from fnlsolve.symbolic.aliases import Numbers, Parameters
from fnlsolve.symbolic.variables import packed_identity

# Without Dirichlet data, preconditioners add this multiple of u / diameter² to be invertible.
SHIFT = 0.01
# With the user's unknowns they add this one, so that multigrid works at an eigenvalue or a fold.
LARGE_SHIFT = 4.0
# The conditions of the unknowns are met to this share of their terms, in at most so many steps.
MET, MOST_PROJECTIONS = 1e-13, 100


class HessianFilter(Protocol):
    """A linear map of H, which G acts on in place of H itself."""

    def __call__(self, hessian: np.ndarray) -> np.ndarray: ...

    def transposed(self, hessian: np.ndarray) -> np.ndarray: ...

    def towards_isotropy(self, table: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class MixedSystem:
    """The equations of one solve. Pseudo-time sets the first one's rows equal to an offset."""

    forms: Forms
    hessian: FiniteElementHessian
    data: Data
    constraints: Constraints | None = None
    # For each unknown, about how the state changes with it. Iterates meet the conditions this way.
    directions: tuple[MixedState, ...] = ()
    may_be_singular: bool = False
    offset: Numbers = 0.0
    filter: HessianFilter | None = None
    # Obstacles yield like a penalty within this distance of contact. At 0 they are exact.
    softness: float = 0.0
    # If set, it weights the boundary and penalty terms of every iterate.
    lag: Lag | None = None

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
    def boundary(self) -> Boundary:
        return self.forms.boundary

    @property
    def shift(self) -> float:
        share = LARGE_SHIFT if self.may_be_singular else SHIFT * (not self.boundary.has_dirichlet)
        return share / self.spaces.diameter**2

    def bordered(self) -> "MixedSystem":
        """For solves in which the unknown constants move too."""
        return replace(
            self, may_be_singular=self.equation.has_own_unknowns and self.boundary.has_dirichlet
        )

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

    def state_of(self, vector: np.ndarray, near: MixedState | None = None) -> MixedState:
        """With its Dirichlet values, which an inexact solve may have moved, and its conditions met.

        The unknown constants set out from those of the state nearby.
        """
        u, hessian = split(self.spaces, vector)
        state = self._with_dirichlet(
            MixedState(u, hessian.copy(), constants=near.constants if near else None)
        )
        if near is not None and near.constants is not None and self.constraints and self.directions:
            # The linearised conditions come first, or the projection might find another root.
            at = self.conditions_at(near)
            inverse, _ = self.constraints.inverse_along(at, self.directions)
            step = -inverse @ summed(self.comm, at.by_u @ (state.u - near.u))
            if step.any():
                state = self._with_dirichlet(combined([1, *step], [state, *self.directions]))
        return self.projected(state, self.directions)

    def projected(self, state: MixedState, directions: Sequence[MixedState]) -> MixedState:
        """Moved along the directions until the conditions hold, or as nearly as they will."""
        if self.constraints is None or not directions:
            return state
        state = replace(state, constants=np.array(list(self.constants_of(state).values())))
        at, length = self.conditions_at(state), 1.0
        for _ in range(MOST_PROJECTIONS):
            if np.all(np.abs(at.values) <= MET * at.sizes) or length < 1e-12:
                break
            inverse, _ = self.constraints.inverse_along(at, directions)
            step = -inverse @ at.values
            trial = self._with_dirichlet(combined([1, *(length * step)], [state, *directions]))
            there = self.conditions_at(trial)
            # Deuflhard's test needs no common unit for the conditions.
            left = np.abs(inverse @ there.values).max() / (np.abs(step).max() or 1)
            if 1 - 1e-3 < left <= 1:
                break
            if left < 1 and step.any():
                state, at, length = trial, there, 1.0
            else:
                length *= 0.25 * step.any()
        return state

    def fixes_unknowns(
        self, state: MixedState, directions: Sequence[MixedState], margin: float = SINGULAR
    ) -> bool:
        if self.constraints is None:
            return True
        at = self.conditions_at(state)
        return self.constraints.inverse_along(at, directions)[1] > margin

    def conditions_at(
        self, state: MixedState, symbols: Sequence[sp.Symbol] | None = None
    ) -> Linearised:
        """Those of the unknown constants."""
        assert self.constraints is not None
        return self.constraints.at(state, self.parameters_at(state), symbols)

    def constants_of(self, state: MixedState) -> dict[sp.Symbol, float]:
        return self.data.values_of(self.equation.unknowns, state)

    def parameters_at(self, state: MixedState) -> Parameters:
        return {**self.data.parameters, **self.constants_of(state)}

    def data_at(self, state: MixedState) -> Data:
        """Boundary data and obstacles may depend on the unknown constants."""
        data, boundary = self.data, self.boundary
        if state.constants is None or not self.equation.has_own_unknowns:
            return data
        parameters, spread = self.parameters_at(state), len(data.jumps.places) > 0
        new, old = (boundary.dirichlet_values(p, spread)[0] for p in (parameters, data.parameters))
        return replace(
            data,
            dirichlet=data.dirichlet + (new - old),
            conditions=self.forms.conditions.parameter_values(parameters),
            nodal={**data.nodal, **self.constants_of(state)},
        )

    def _with_dirichlet(self, state: MixedState) -> MixedState:
        u = np.where(self.boundary.fixed, self.data_at(state).dirichlet, state.u)
        return replace(state, u=u)

    def smoothed(self, hessian: np.ndarray) -> np.ndarray:
        return hessian if self.filter is None else self.filter(hessian)

    def for_preconditioner(self, evaluation: Evaluation) -> Evaluation:
        """No sparse matrix can hold the filter, so a more isotropic F′ stands in for it."""
        if self.filter is None:
            return evaluation
        return replace(evaluation, table=self.filter.towards_isotropy(evaluation.table))

    def evaluate(self, state: MixedState, lag: Lag | None = None) -> Evaluation:
        """Without a lag, the state weights its own boundary and penalty terms."""
        hessian = self.smoothed(state.hessian)
        table = self.forms.operator.tabulate(replace(state, hessian=hessian), self.data)
        lag = self.lag or lag or self.forms.lag(state.u, table)
        return Evaluation(state, self.data_at(state), table, lag, hessian)

    def evaluate_poisson(self, state: MixedState, source: Numbers) -> Evaluation:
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
        lag = self.lag or self.forms.lag(evaluation.state.u, evaluation.table)
        return evaluation if lag is None else replace(evaluation, lag=lag)

    def rows(self, evaluation: Evaluation) -> np.ndarray:
        """The residual of the first equation."""
        return self.completed(self.forms.residual.vector(evaluation), evaluation)

    def completed(self, assembled: np.ndarray, evaluation: Evaluation) -> np.ndarray:
        """The same, from the assembled residual form."""
        if (added := self.forms.added.matrix(evaluation.data)) is not None:
            assembled = assembled + apply(added, evaluation.state.u)
        return np.where(self.boundary.fixed, 0, assembled - self.offset)
