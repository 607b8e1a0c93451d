"""Check that something fixes the additive constant in u on every connected piece of the mesh."""

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import extent, largest, summed, worst_place
from fnlsolve.checks.conditions import BoundaryValues
from fnlsolve.checks.inspection import SIZE_OF_U, Inspection
from fnlsolve.equations.boundary import as_equation
from fnlsolve.equations.problem import statement_of
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables


def free_constant(inspection: Inspection, is_start: bool = False) -> str | None:
    """The fault that any constant could be added to U on some piece of the mesh, or None.

    Dirichlet data fix the constant, and so does an F or a boundary condition that changes with u.
    On a connected mesh, so does the condition of an unknown constant if it involves u, and so does
    the normalisation that goes with a compatibility factor or shift. If U ``is_start``, a member
    of a Max or Min counts even where it is not active.
    """
    written = inspection.written
    if (written.by_u.is_number and written.by_u != 0) or (
        inspection.candidate.is_monotone and written.by_past != 0
    ):
        return None
    comm, candidate = inspection.comm, inspection.candidate
    count, piece_of_cell = inspection.inspector.pieces
    u, conditions = variables(inspection.dimension).u, statement_of(inspection.problem).unknowns
    is_normalised = candidate.factor is not None or candidate.shift is not None
    if count == 1 and (is_normalised or any(condition.has(u) for condition in conditions.values())):
        return None

    def pieces_with(cells: np.ndarray) -> np.ndarray:
        return summed(comm, np.bincount(piece_of_cell[cells], minlength=count)) > 0

    fixed = pieces_with(inspection.inspector.at_dirichlet)
    if not fixed.all():
        fixed |= pieces_with(_cells_depending_on_u(inspection, is_start))
    centres = inspection.geometry.centres[: len(piece_of_cell)]
    if not (where := worst_place(comm, ~fixed[piece_of_cell], centres)):
        return None
    piece = f"the piece of the mesh around {where}" if count > 1 else "the mesh"
    return (
        f"nothing fixes the constant in u on {piece}: it has no Dirichlet data, and neither F nor "
        "a boundary condition changes with u there"
    )


def _cells_depending_on_u(inspection: Inspection, is_start: bool) -> np.ndarray:
    """The numbers of the cells where F or a condition changes if a constant is added to U."""
    comm, d, u = inspection.comm, inspection.dimension, variables(inspection.dimension).u
    size = largest(comm, inspection.values[SIZE_OF_U]) or 1.0
    # A member with u may be far from active at a start. At a root it must be close, or else a
    # singular Newton step has carried U to where rounding hides every fault.
    for_members = (
        1e9 * size if is_start else extent(comm, inspection.candidate.u.dat.data_ro) or size
    )
    boundary, rule = BoundaryValues(inspection), inspection.rule
    cells = np.repeat(np.arange(len(rule.weights) // rule.points_per_cell), rule.points_per_cell)
    # Each equation, with the values of its symbols at some points and the cells of those points.
    equations = [(inspection.written.residual, inspection.values, cells)]
    for part, condition in inspection.inspector.boundary.on_gradient:
        if condition.expression.has(u):
            B, rows = as_equation(condition, d), boundary.rows_of(part)
            equations.append((B, boundary.values([B], rows), boundary.cells[rows]))
    dependent = [cells] if inspection.written.obstacles else []
    for expr, values, cell_of_point in equations:
        constant = for_members if expr.has(sp.Max, sp.Min) else size
        # The two changes differ in size, so that an even function of u shows too.
        (down,) = evaluate_together(comm, [expr], values | {u: values[u] - constant})
        (up,) = evaluate_together(comm, [expr], values | {u: values[u] + 0.7 * constant})
        # A change that is far smaller than the other terms is lost in rounding. A slope is not.
        (slope,) = evaluate_together(comm, [derivative(expr, u)], values)
        dependent.append(cell_of_point[(down != up) | (np.abs(slope) > 0)])
    return np.concatenate(dependent)
