"""The mixed system of Lakkis and Pryer, for U and its finite element Hessian H.

The two equations are

    (G(H, ∇U, U, x), Ψ) + boundary and penalty terms = 0,
                                       M_h H − C_h U = 0.

The second defines H, and M_h is the mass matrix. The first one's residual, with an entry for each
node, is called "the rows" throughout.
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
from fnlsolve.schemes.constraints import SINGULAR, Constraints, Linearised
from fnlsolve.schemes.interface import combined
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.hessian import FiniteElementHessian, split
from fnlsolve.schemes.nvfem.state import Data, Evaluation, Lag, MixedState
from fnlsolve.schemes.nvfem.table import Table
from fnlsolve.symbolic.aliases import Numbers, Parameters
from fnlsolve.symbolic.variables import packed_identity

# Without Dirichlet data, preconditioners add this multiple of u / diameter² to be invertible.
SHIFT = 0.01
# With the user's unknown constants, preconditioners add this multiple of u / diameter², so that
# multigrid works at an eigenvalue or a fold.
LARGE_SHIFT = 4.0
# A condition of the unknown constants is met if its value is below this share of its terms.
MET = 1e-13
# The projection onto those conditions takes at most this many steps.
MOST_PROJECTIONS = 100
# The projection ends when a step gains less than this share of the distance that is left.
LEAST_GAIN = 1e-3
# The projection also ends when its steps have been damped to less than this share.
SHORTEST_STEP = 1e-12


class HessianFilter(Protocol):
    """A linear map of H, which G acts on in place of H itself."""

    def __call__(self, hessian: np.ndarray) -> np.ndarray:
        """Apply the map."""

    def transposed(self, hessian: np.ndarray) -> np.ndarray:
        """Apply the transpose of the map."""

    def towards_isotropy(self, table: Table) -> Table:
        """A table whose F′ imitates the map, for a preconditioner that cannot apply it."""


@dataclass(frozen=True, eq=False)
class MixedSystem:
    """The discrete equations of one solve.

    Attributes:
        forms: The forms of the first equation.
        hessian: The matrices of the second equation.
        data: The data on the mesh.
        constraints: The conditions of the unknown constants, if there are any.
        directions: For each unknown constant, about how the state changes with it. Iterates are
            moved along these directions to meet the conditions.
        may_be_singular: Whether the Jacobian in U alone may be singular, as at a fold.
        offset: The right side of the first equation. Only pseudo-time sets one.
        filter: The Hessian's filter, if there is one.
        softness: Obstacles yield like a penalty within this distance. At 0 they are exact.
        lag: If set, the iterate at which the weights of the boundary and penalty terms are frozen.
    """

    forms: Forms
    hessian: FiniteElementHessian
    data: Data
    constraints: Constraints | None = None
    directions: tuple[MixedState, ...] = ()
    may_be_singular: bool = False
    offset: Numbers = 0.0
    filter: HessianFilter | None = None
    softness: float = 0.0
    lag: Lag | None = None

    @property
    def spaces(self) -> Spaces:
        """The finite element spaces."""
        return self.forms.spaces

    @property
    def comm(self) -> Comm:
        """The mesh's communicator."""
        return self.spaces.comm

    @property
    def equation(self) -> Equation:
        """The symbolic equation G = 0."""
        return self.forms.operator.equation

    @property
    def boundary(self) -> Boundary:
        """The boundary conditions on the mesh."""
        return self.forms.boundary

    @property
    def shift(self) -> float:
        """The multiple of the mass matrix that a preconditioner adds to be invertible."""
        if self.may_be_singular:
            return LARGE_SHIFT / self.spaces.diameter**2
        return 0.0 if self.boundary.has_dirichlet else SHIFT / self.spaces.diameter**2

    def bordered(self) -> "MixedSystem":
        """The system as it is preconditioned when the unknown constants are solved for too."""
        return replace(
            self, may_be_singular=self.equation.has_own_unknowns and self.boundary.has_dirichlet
        )

    @property
    def is_linear(self) -> bool:
        """Whether the equation and its boundary conditions are all linear."""
        return self.equation.is_linear and self.boundary.is_linear

    @property
    def is_concave(self) -> bool:
        """Whether G is a concave function of M alone, so that Newton's method suits any start."""
        equation = self.equation
        return equation.reformulated and not equation.has_lower_order and self.boundary.is_linear

    @property
    def is_map(self) -> bool:
        """Whether this is a Monge–Ampère or σ₂ equation that fixes u only up to a constant."""
        return self.equation.floating and self.equation.structure is not None

    def state_of(self, vector: np.ndarray, near: MixedState | None = None) -> MixedState:
        """The state for a vector on the mixed space, made to satisfy the constraints.

        The state gets its Dirichlet values, which an inexact solve may have moved, and meets the
        conditions of the unknown constants. Those constants set out from their values in ``near``.
        """
        u, hessian = split(self.spaces, vector)
        state = self._with_dirichlet(
            MixedState(u, hessian.copy(), constants=near.constants if near else None)
        )
        if near is not None and near.constants is not None and self.constraints and self.directions:
            # The linearised conditions come first, or the projection might find another root.
            at = self.conditions_at(near)
            inverse = self.constraints.inverse_along(at, self.directions).matrix
            step = -inverse @ summed(self.comm, at.by_u @ (state.u - near.u))
            if step.any():
                state = self._with_dirichlet(combined([1, *step], [state, *self.directions]))
        return self.projected(state, self.directions)

    def projected(self, state: MixedState, directions: Sequence[MixedState]) -> MixedState:
        """Move the state along the directions until the unknown constants' conditions hold.

        This is a damped Newton method. If it stalls, the result is the best state that it reached.
        """
        if self.constraints is None or not directions:
            return state
        state = replace(state, constants=np.array(list(self.constants_of(state).values())))
        at, length = self.conditions_at(state), 1.0
        for _ in range(MOST_PROJECTIONS):
            is_met = np.all(np.abs(at.values) <= MET * at.sizes)
            if is_met or length < SHORTEST_STEP:
                break
            inverse = self.constraints.inverse_along(at, directions).matrix
            step = -inverse @ at.values
            trial = self._with_dirichlet(combined([1, *(length * step)], [state, *directions]))
            at_trial = self.conditions_at(trial)
            # Deuflhard's monotonicity test needs no common unit for the conditions.
            contraction = np.abs(inverse @ at_trial.values).max() / (np.abs(step).max() or 1)
            has_stalled = not step.any() or 1 - LEAST_GAIN < contraction <= 1
            if has_stalled:
                break
            if contraction < 1:
                state, at, length = trial, at_trial, 1.0
            else:
                length /= 4
        return state

    def fixes_unknowns(
        self, state: MixedState, directions: Sequence[MixedState], margin: float = SINGULAR
    ) -> bool:
        """Whether the conditions change along the directions by more than this share of terms."""
        if self.constraints is None:
            return True
        at = self.conditions_at(state)
        return self.constraints.inverse_along(at, directions).margin > margin

    def conditions_at(
        self, state: MixedState, symbols: Sequence[sp.Symbol] | None = None
    ) -> Linearised:
        """The conditions of the unknown constants, linearised as in ``Constraints.at``."""
        assert self.constraints is not None
        return self.constraints.at(state, self.parameters_at(state), symbols)

    def constants_of(self, state: MixedState) -> dict[sp.Symbol, float]:
        """The value of each unknown constant in the state, or its start if the state has none."""
        return self.data.values_of(self.equation.unknowns, state)

    def parameters_at(self, state: MixedState) -> Parameters:
        """The parameters, together with the state's values of the unknown constants."""
        return {**self.data.parameters, **self.constants_of(state)}

    def data_at(self, state: MixedState) -> Data:
        """The data for the state's unknown constants, which boundary data and obstacles may use."""
        data, boundary = self.data, self.boundary
        if state.constants is None or not self.equation.has_own_unknowns:
            return data
        parameters, spread = self.parameters_at(state), len(data.jumps.places) > 0
        new, _ = boundary.dirichlet_values(parameters, spread)
        old, _ = boundary.dirichlet_values(data.parameters, spread)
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
        """The Hessian that G acts on: this one, filtered if there is a filter."""
        return hessian if self.filter is None else self.filter(hessian)

    def for_preconditioner(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation from which to build a preconditioner.

        No sparse matrix can hold the filter, so a more isotropic F′ stands in for it.
        """
        if self.filter is None:
            return evaluation
        return replace(evaluation, table=self.filter.towards_isotropy(evaluation.table))

    def evaluate(self, state: MixedState, lag: Lag | None = None) -> Evaluation:
        """Evaluate G and its derivatives at a state.

        The boundary and penalty terms are weighted by the system's lag if it has one, else by the
        given lag, and else by the state itself.
        """
        hessian = self.smoothed(state.hessian)
        table = self.forms.operator.tabulate(replace(state, hessian=hessian), self.data)
        lag = self.lag or lag or self.forms.lag(state.u, table)
        return Evaluation(state, self.data_at(state), table, lag, hessian)

    def evaluate_poisson(self, state: MixedState, source: Numbers) -> Evaluation:
        """Evaluate Δu − source in place of G, leaving its term in H out of the value.

        Every condition on the gradient counts in full.
        """
        table = self.forms.operator.tabulate_poisson(source)
        data = replace(self.data, sides=self.data.sides.in_full())
        return Evaluation(state, data, table, self.forms.lag(state.u, table), state.hessian)

    def orientation(self, evaluation: Evaluation) -> float:
        """The sign of the operator: 1 if G grows with M, and −1 if it falls."""
        equation, state = self.equation, evaluation.state
        sign = majority(self.comm, evaluation.coefficients @ packed_identity(equation.dimension))
        if not sign and not equation.is_first_order:
            # Only first-order members are active, but a large Hessian brings in the others.
            up, down = self.forms.operator.at_isotropic(
                [equation.elliptic_operator], state, self.data, (1e30, -1e30)
            )
            sign = majority(self.comm, up - down)
        return sign or without_diffusion(
            equation.full_residual, self.data.parameters, self.spaces, state.u
        )

    def with_own_lag(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation with its own state as the lag, unless the system fixes the lag."""
        lag = self.lag or self.forms.lag(evaluation.state.u, evaluation.table)
        return evaluation if lag is None else replace(evaluation, lag=lag)

    def rows(self, evaluation: Evaluation) -> np.ndarray:
        """The residual of the first equation at each node. It is 0 at the Dirichlet nodes."""
        return self.completed(self.forms.residual.vector(evaluation), evaluation)

    def completed(self, assembled: np.ndarray, evaluation: Evaluation) -> np.ndarray:
        """Turn the assembled residual form into ``rows``, with the added terms and the offset."""
        if (added := self.forms.added.matrix(evaluation.data)) is not None:
            assembled = assembled + apply(added, evaluation.state.u)
        return np.where(self.boundary.fixed, 0, assembled - self.offset)
