"""Whether something fixes the constant in u on every connected piece of the mesh."""

import numpy as np

from fnlsolve.backend.parallel import largest, summed, worst_place
from fnlsolve.checks.conditions import BoundaryValues
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.boundary import as_equation
from fnlsolve.equations.problem import statement_of
from fnlsolve.equations.structure.written import SIZES
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables


def free_constant(inspection: Inspection) -> str | None:
    """A mesh of one piece may leave it free if the condition of an unknown sets the level of U."""
    comm, candidate = inspection.comm, inspection.candidate
    count, piece_of_cell = inspection.inspector.pieces
    u, conditions = variables(inspection.dimension).u, statement_of(inspection.problem).unknowns
    is_set = (candidate.factor, candidate.shift) != (None, None)
    if count == 1 and (is_set or any(condition.has(u) for condition in conditions.values())):
        return None

    def pieces_with(cells: np.ndarray) -> np.ndarray:
        return summed(comm, np.bincount(piece_of_cell[cells], minlength=count)) > 0

    fixed = pieces_with(inspection.inspector.at_dirichlet)
    if not fixed.all():
        fixed |= pieces_with(_feeling_a_constant(inspection))
    centres = inspection.geometry.centres[: len(piece_of_cell)]
    if not (where := worst_place(comm, ~fixed[piece_of_cell], centres)):
        return None
    piece = f"the piece of the mesh around {where}" if count > 1 else "the mesh"
    return (
        f"nothing fixes the constant in u on {piece}: it has no Dirichlet data, and neither F nor "
        "a boundary condition changes with u there"
    )


def _feeling_a_constant(inspection: Inspection) -> np.ndarray:
    """The cells where F or a condition changes if a constant is added to U."""
    comm, d, u = inspection.comm, inspection.dimension, variables(inspection.dimension).u
    constant = largest(comm, inspection.values[SIZES[2]]) or 1.0
    boundary, rule = BoundaryValues(inspection), inspection.rule
    cells = np.repeat(np.arange(len(rule.weights) // rule.points_per_cell), rule.points_per_cell)
    places = [(inspection.written.residual, inspection.values, cells)]
    for part, condition in inspection.conditions:
        if condition.expression.has(u):
            B, rows = as_equation(condition, d), boundary.rows_of(part)
            places.append((B, boundary.values([B], rows), boundary.cells[rows]))
    feeling = [cells] if inspection.written.obstacles else []
    for expr, values, owners in places:
        down, up = (
            evaluate_together(comm, [expr], values | {u: values[u] + change})[0]
            for change in (-constant, 0.7 * constant)
        )
        # A change that is far smaller than the other terms is lost in rounding. A slope is not.
        (slope,) = evaluate_together(comm, [derivative(expr, u)], values)
        feeling.append(owners[(down != up) | (np.abs(slope) > 0)])
    return np.concatenate(feeling)
