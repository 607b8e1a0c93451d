"""Warn when a verified solution is not, or not quite, that of the problem which the user meant."""

import numpy as np

from fnlsolve.backend.parallel import extent, largest, worst_place
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.problem import state_of
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.measures.orientation import majority
from fnlsolve.symbolic.arrays.numeric import column_max_abs, evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import pack, state_symbols, variables

# A compatibility shift above this share of the terms of F is more than a discretisation error.
INCOMPATIBLE = 0.02
# An overshoot above this share of the range of U is worth a warning.
OVERSHOOT = 0.02
# Within a cell of a shock, U changes by this share of its range, and the drift with it by this
# share of its greatest size.
STEEP = 0.05
# In a cell at a shock, the artificial viscosity is at least this times h |∂F/∂p|.
UPWINDED = 0.06


def other_branch(inspection: Inspection) -> str | None:
    """A warning that the problem's exact solution is on the other branch than U, or None."""
    problem, written, rule = inspection.problem, inspection.written, inspection.rule
    if written.structure is None or problem.exact is None:
        return None
    truth = state_of(problem.exact, problem.dimension)
    trace = written.side * substitute(written.structure.matrix.trace(), truth)
    # One point a cell is enough to tell the two sides apart.
    first = slice(None, None, rule.points_per_cell)
    values = data_values([trace], problem.parameters, rule.space, rule.points[first], first)
    if majority(inspection.comm, evaluate_together(inspection.comm, [trace], values)) >= 0:
        return None
    return (
        "The exact solution is on the other branch than the solution that was found. Give the "
        f"Problem branch={'concave' if written.side > 0 else 'convex'!r}."
    )


def is_rounding_noise(inspection: Inspection) -> bool:
    """Whether U varies only because data that cancel leave rounding errors, as 1 and f = 1 do."""
    comm, written, spaces = inspection.comm, inspection.written, inspection.spaces
    variation = extent(comm, inspection.candidate.u.dat.data_ro)
    rounding = 1e-13 * inspection.rule.mean(np.nan_to_num(inspection.terms.size))
    diffusion = largest(comm, np.abs(inspection.slopes)) / spaces.diameter**2
    if not variation or not variation * diffusion < rounding or inspection.candidate.shift is None:
        return False
    drift = largest(comm, np.abs(inspection.evaluate(written.by_p))) / spaces.diameter
    return variation * drift < rounding


def incompatibility(inspection: Inspection) -> str | None:
    """A warning that a large constant had to be added to the right side, or None."""
    shift = inspection.candidate.shift
    if shift is None:
        return None
    hessian = inspection.evaluate(pack(variables(inspection.dimension).M)).T
    terms = np.abs(np.nan_to_num(inspection.slopes * hessian)).sum(axis=1)
    if abs(shift) <= INCOMPATIBLE * inspection.rule.mean(terms):
        return None
    return (
        f"The right side is not compatible with the boundary conditions, so {shift:.3g} was added "
        "to it; see Solution.compatibility_shift."
    )


def overshoot(inspection: Inspection) -> str | None:
    """A warning that U breaks the maximum principle, or None.

    If constants are supersolutions, the greatest boundary value bounds the solution from above. If
    they are subsolutions, the least bounds it from below.
    """
    comm, d, residual = inspection.comm, inspection.dimension, inspection.written.residual
    kinds = {type(condition) for _, condition in inspection.conditions}
    if inspection.candidate.is_monotone:
        return None
    if kinds != {Dirichlet} or residual.has(variables(d).u) or inspection.written.obstacles:
        return None
    u = inspection.candidate.u.dat.data_ro
    given = u[np.concatenate([part.nodes for part, _ in inspection.conditions])]
    allowed = OVERSHOOT * extent(comm, u) + 1e-8 * largest(comm, np.abs(u))
    for side in (1, -1):
        excess = side * u - largest(comm, side * given)
        if largest(comm, excess) > allowed and _constants_bound(inspection, side):
            where = worst_place(comm, excess, inspection.spaces.nodes)
            return (
                f"U is {largest(comm, excess):.2g} {'above' if side > 0 else 'below'} all its "
                f"boundary values at {where}, which the maximum principle forbids, so its error "
                "is at least that. The scheme is not monotone: keep the default smoothing, and "
                "refine the mesh or use adapt."
            )
    return None


def _constants_bound(inspection: Inspection, side: int) -> bool:
    """Whether constants are supersolutions (side 1) or subsolutions (side −1)."""
    written = inspection.written
    if written.structure is None:
        operator = inspection.orientation * written.residual
    else:
        operator = written.structure.elliptic_form(written.side, 1)
    flat = inspection.values | dict.fromkeys(state_symbols(inspection.dimension), 0.0)
    (on_constants,) = evaluate_together(inspection.comm, [operator], flat)
    return largest(inspection.comm, side * on_constants) <= 0


def shock(inspection: Inspection) -> str | None:
    """A warning that U has a shock which the mesh does not resolve, or None.

    A shock is a steep front that the drift's dependence on u sharpens, and that only artificial
    viscosity holds.
    """
    comm, spaces, by_cell = inspection.comm, inspection.spaces, inspection.rule.by_cell
    u, by_p = variables(inspection.dimension).u, inspection.written.by_p
    upwinding, nodal = inspection.candidate.upwinding, inspection.candidate.u.dat.data_ro
    if inspection.candidate.is_monotone:
        upwinding = np.ones(len(spaces.node_spacing))
    if upwinding is None or not any(slope.has(u) for slope in by_p):
        return None
    drift, drift_by_u = np.split(inspection.evaluate([*by_p, *(derivative(b, u) for b in by_p)]), 2)
    compression = by_cell((drift_by_u * inspection.gradient).sum(axis=0)).mean(axis=1)
    is_sharpening = inspection.orientation * compression > 0

    # The changes of U and of the drift across each cell that has enough viscosity.
    u_change = np.ptp(spaces.in_cells(nodal), axis=1) * (upwinding > UPWINDED)
    drift_change = by_cell(column_max_abs(drift_by_u)).mean(axis=1) * u_change * is_sharpening
    excess = u_change - STEEP * extent(comm, nodal) - 1e3 * inspection.noise
    excess *= drift_change > STEEP * largest(comm, np.nan_to_num(np.abs(drift), posinf=0))
    if where := worst_place(comm, excess, inspection.geometry.centres[: len(excess)]):
        return (
            f"U has a shock near {where} that the mesh does not resolve. The scheme is not "
            "conservative, so it may be in the wrong place. Resolve it with more diffusion or a "
            "finer mesh, or in 1D solve the Hamilton–Jacobi equation for the integral of u."
        )
    return None
