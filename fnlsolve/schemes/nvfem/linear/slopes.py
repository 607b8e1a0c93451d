"""How the weighted rows of a LinearSystem change with a parameter or an unknown constant."""

from dataclasses import dataclass

import numpy as np
import sympy as sp
from firedrake.petsc import PETSc

from fnlsolve.backend.petsc import apply
from fnlsolve.mesh.boundary import DirichletSlopes
from fnlsolve.mesh.data.values import at_quadrature_points
from fnlsolve.schemes.nvfem.linear.contact import Contact
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives of the equations by a symbol's value at each place where it is read.

    Attributes:
        interior: The derivative of G, at the quadrature points.
        boundary: The derivative of the boundary terms by the symbol's nodal values, or None.
        contact: The derivative of the rows that an obstacle holds, at the nodes.
        dirichlet: The derivative of the Dirichlet values.
    """

    interior: np.ndarray
    boundary: PETSc.Mat | None
    contact: np.ndarray
    dirichlet: DirichletSlopes

    def rows(
        self, system: MixedSystem, weights: np.ndarray, inside: Numbers = 1.0, nodal: Numbers = 1.0
    ) -> np.ndarray:
        """The change in the weighted rows when the symbol changes.

        Args:
            system: The equations.
            weights: The weights of the rows.
            inside: The symbol's change at the quadrature points.
            nodal: The symbol's change at the nodes.
        """
        rows = system.forms.moments(self.interior * inside)
        if self.boundary is not None:
            rows += apply(self.boundary, nodal + np.zeros(len(rows)))
        return weights * rows + self.contact * nodal


def slopes_by(
    symbol: sp.Symbol, system: MixedSystem, evaluation: Evaluation, contact: Contact | None
) -> Slopes:
    """Differentiate the equations by a parameter or an unknown constant, at an evaluated state."""
    state, unknowns = evaluation.state, list(system.equation.unknowns)
    if symbol in unknowns:
        interior = evaluation.table.by_constants[:, unknowns.index(symbol)]
    else:
        interior = _through_data(symbol, system, evaluation)
    return Slopes(
        interior,
        system.forms.boundary_slope(symbol, evaluation),
        _of_contact(symbol, system, state, contact),
        system.boundary.dirichlet_slopes(symbol, system.data.jumps, system.parameters_at(state)),
    )


def _through_data(symbol: sp.Symbol, system: MixedSystem, evaluation: Evaluation) -> np.ndarray:
    """The derivative of G by a parameter, by the chain rule through the data that contain it."""
    equation, spaces = system.equation, system.spaces
    data = {s: e for s, e in equation.data.items() if e.has(symbol) and equation.operator.has(s)}
    if not data:
        return np.zeros(len(spaces.quadrature.weights))
    outer = system.forms.operator.evaluate(
        [system.forms.operator.of(derivative(equation.operator, datum)) for datum in data],
        evaluation.filtered_state,
        system.data,
    )
    slopes = [derivative(expr, symbol) for expr in data.values()]
    inner = at_quadrature_points(slopes, system.data.parameters, spaces)
    # A datum may be undefined where its branch is not taken.
    return np.where((outer == 0) | (inner == 0), 0, outer * inner).sum(axis=0)


def _of_contact(
    symbol: sp.Symbol, system: MixedSystem, state: MixedState, contact: Contact | None
) -> np.ndarray:
    """The derivative by the symbol of the rows that an obstacle holds. It is 0 elsewhere."""
    result, u = np.zeros(len(state.u)), variables(system.spaces.dimension).u
    values = {**system.data.nodal, **system.constants_of(state), u: state.u}
    for number, (_, member, by_u) in enumerate(system.equation.obstacles):
        if contact is not None and member.has(symbol):
            (slope,) = evaluate_together(system.comm, [derivative(member, symbol) / by_u], values)
            result = np.where(contact.chosen == number, contact.stiffness * slope, result)
    return result
