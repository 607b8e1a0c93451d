"""Notice when a verified solution is not, or not quite, of the problem that the user meant."""

import numpy as np

from fnlsolve.backend.parallel import extent, largest, total, worst_place
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.problem import state_of
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.symbolic.arrays.numeric import evaluate_together, greatest
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import pack, state_symbols, variables

# A shift above this share of the terms of F is more than a discretisation error.
INCOMPATIBLE = 0.02
# An overshoot above this share of the range of U is more than a ripple.
OVERSHOOT = 0.02
# Within a cell of a shock, U changes by this share of its range, and the drift with it by this
# share of its greatest size.
STEEP = 0.05
# Such a cell's artificial viscosity is at least this times h |b|.
UPWINDED = 0.06


def other_branch(inspection: Inspection) -> str | None:
    problem, written, rule = inspection.problem, inspection.written, inspection.rule
    if written.structure is None or problem.exact is None:
        return None
    truth = state_of(problem.exact, problem.dimension)
    trace = written.side * substitute(written.structure.matrix.trace(), truth)
    # One point a cell is enough to tell the two sides apart.
    first = slice(None, None, rule.points_per_cell)
    values = data_values([trace], problem.parameters, rule.space, rule.points[first], first)
    if (
        total(
            inspection.comm,
            np.nan_to_num(np.sign(evaluate_together(inspection.comm, [trace], values))),
        )
        >= 0
    ):
        return None
    return (
        "The exact solution is on the other branch than the solution that was found. Give the "
        f"Problem branch={'concave' if written.side > 0 else 'convex'!r}."
    )


def incompatibility(inspection: Inspection) -> str | None:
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
    """Where constants are super- or subsolutions, the boundary values bound the solution."""
    comm, d, residual = inspection.comm, inspection.dimension, inspection.written.residual
    kinds = {type(condition) for _, condition in inspection.conditions}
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
    """A steep front that the drift's dependence on u sharpens, and that only viscosity holds."""
    u, upwinding = variables(inspection.dimension).u, inspection.candidate.upwinding
    by_p, spaces = inspection.written.by_p, inspection.spaces
    if upwinding is None or not any(slope.has(u) for slope in by_p):
        return None
    values, by_cell = inspection.candidate.u.dat.data_ro, inspection.rule.by_cell
    drift, by_u = np.split(inspection.evaluate([*by_p, *(derivative(b, u) for b in by_p)]), 2)
    sharpening = inspection.orientation * by_cell((by_u * inspection.gradient).sum(axis=0)).mean(
        axis=1
    )
    steps = np.ptp(spaces.in_cells(values), axis=1) * (upwinding > UPWINDED)
    excess = steps - STEEP * extent(inspection.comm, values) - 1e3 * inspection.noise
    slowing = by_cell(greatest(by_u)).mean(axis=1) * steps * (sharpening > 0)
    excess *= slowing > STEEP * largest(inspection.comm, np.nan_to_num(np.abs(drift), posinf=0))
    if where := worst_place(inspection.comm, excess, inspection.geometry.centres[: len(steps)]):
        return (
            f"U has a shock near {where} that the mesh does not resolve. The scheme is not "
            "conservative, so it may be in the wrong place. Resolve it with more diffusion or a "
            "finer mesh, or in 1D solve the Hamilton–Jacobi equation for the integral of u."
        )
    return None
