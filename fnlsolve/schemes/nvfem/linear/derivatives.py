"""Derivatives of a solution by its parameters, by the tangent and the adjoint linear equations.

If R(U, θ) = 0 and J = ∂R/∂U, the tangent solves J δU = −(∂R/∂θ) δθ. For a functional j(U) the
adjoint solves Jᵀ y = ∂j/∂U, and then dj/dθ = −yᵀ ∂R/∂θ.
"""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import largest, total
from fnlsolve.backend.petsc import apply_transposed
from fnlsolve.mesh.data.nodal import nodal_means, transposed_nodal_means
from fnlsolve.mesh.spaces import resampled
from fnlsolve.schemes.nvfem.linear.sensitivity import Sensitivity, Sources
from fnlsolve.schemes.nvfem.state import MixedState


class MixedJacobian:
    """The mixed system, linearised at a solution. It is a ``fnlsolve.schemes.interface.Jacobian``.

    Args:
        sensitivity: Solves with the Jacobian and with its transpose.
    """

    def __init__(self, sensitivity: Sensitivity) -> None:
        self._sensitivity, self._linear = sensitivity, sensitivity.linear

    def tangent(self, changes: Mapping[sp.Symbol, "float | fd.Function"]) -> MixedState:
        """The first-order change of U, H and the unknown constants when parameters change.

        Args:
            changes: For each parameter that changes, its change: a number or a field.

        Raises:
            ProblemError: The linearised equations are singular.
        """
        linear, system, spaces = self._linear, self._linear.system, self._linear.spaces
        rows, dirichlet = np.zeros((2, spaces.owned))
        conditions = np.zeros(len(system.equation.unknowns))
        for symbol, change in changes.items():
            slopes = linear.slopes(symbol)
            if isinstance(change, fd.Function):
                inside = resampled(change, spaces.quadrature.space)
                nodal = nodal_means(change, spaces.scalar)
                rows -= slopes.rows(system, linear.weights, inside, nodal)
                dirichlet += slopes.dirichlet.times(nodal)
            else:
                rows -= change * slopes.rows(system, linear.weights)
                dirichlet += slopes.dirichlet.times(np.full(spaces.owned, change))
                conditions -= change * _slopes_of_conditions(self._sensitivity, symbol)
        return self._sensitivity.forward(Sources(rows, dirichlet, conditions))

    def adjoint(
        self,
        by_u: np.ndarray,
        by_hessian: np.ndarray | None = None,
        by_constants: Sequence[float] = (),
    ) -> "MixedAdjoint":
        """Solve the transposed equations for a functional of the solution.

        Args:
            by_u: The functional's derivative by the value of U at each node.
            by_hessian: Its derivative by the d × d values of H at each node, if it depends on H.
            by_constants: Its derivative by each of the user's unknown constants.

        Raises:
            ProblemError: The linearised equations are singular.
        """
        linear, spaces = self._linear, self._linear.spaces
        if by_hessian is not None:
            # H is a linear function of U.
            by_u = by_u + linear.hessian.transposed(spaces.by_stored_entries(by_hessian))
        # The compatibility constant, if there is one, comes after the user's unknowns.
        by_all_constants = np.zeros(len(linear.system.equation.unknowns))
        by_all_constants[: len(by_constants)] = by_constants
        return MixedAdjoint(self._sensitivity, self._sensitivity.backward(by_u, by_all_constants))


class MixedAdjoint:
    """The adjoint solution of a functional. It is a ``fnlsolve.schemes.interface.Adjoint``.

    Args:
        sensitivity: Holds the Jacobian and the solution.
        multipliers: The functional's derivatives by the right sides of the linearised equations.
    """

    def __init__(self, sensitivity: Sensitivity, multipliers: Sources) -> None:
        self._sensitivity, self._multipliers = sensitivity, multipliers

    def gradient(
        self, symbol: sp.Symbol, space: "fd.FunctionSpace | None"
    ) -> "float | fd.Cofunction":
        """The derivative of the functional by a parameter. It needs no further solve.

        Args:
            symbol: The parameter.
            space: The parameter's function space if it is a field, and None if it is a number.

        Returns:
            A number, or a Cofunction on that space.
        """
        linear, by = self._sensitivity.linear, self._multipliers
        spaces, slopes = linear.spaces, linear.slopes(symbol)
        weighted, rule = linear.weights * by.rows, spaces.quadrature
        # The parameter is read at the quadrature points and at the nodes. Each gives one part.
        inside = -slopes.interior * resampled(spaces.function_of(weighted), rule.space)
        nodal = slopes.dirichlet.transposed(by.dirichlet) - slopes.contact * by.rows
        if slopes.boundary is not None:
            nodal -= apply_transposed(slopes.boundary, weighted)
        if space is None:
            through_conditions = by.conditions @ _slopes_of_conditions(self._sensitivity, symbol)
            return rule.integrate(inside) + total(spaces.comm, nodal) - float(through_conditions)
        density = fd.Function(rule.space)
        density.dat.data_wo[:] = inside
        result = fd.assemble(density * fd.TestFunction(space) * rule.dx)
        if largest(spaces.comm, np.abs(nodal)) > 0:
            result += transposed_nodal_means(nodal, spaces.scalar, space)
        return result

    def weighted_residual(self, change: np.ndarray) -> np.ndarray:
        """For a change in U, the linearised residual at each node times the adjoint there.

        The entries sum to the change in the functional, and show where that change arises.
        """
        by = self._multipliers
        return by.rows * self._sensitivity.linear.reduced(change) + by.dirichlet * change


def _slopes_of_conditions(sensitivity: Sensitivity, symbol: sp.Symbol) -> np.ndarray:
    """The derivative by a parameter of each unknown constant's condition."""
    system = sensitivity.linear.system
    if system.constraints is None:
        return np.zeros(0)
    return system.conditions_at(sensitivity.state, [symbol]).by_symbols.ravel()
