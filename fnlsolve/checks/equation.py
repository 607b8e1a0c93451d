"""Check that the equation, as it was written, is defined at the candidate and holds there."""

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import extent, largest, total, worst_place
from fnlsolve.checks.inspection import SIZE_OF_M, TOUCHING, Inspection, Terms
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.errors import brief
from fnlsolve.mesh.data.values import described
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import column_max_abs, evaluate, restrict
from fnlsolve.symbolic.nodes import Tabulated
from fnlsolve.symbolic.printing import as_written
from fnlsolve.symbolic.variables import packed_identity, variables

# Where U is smooth, the mean of F − f around a vertex may be this share of the size of its terms.
IMBALANCE = 0.002
# A scheme's form of F has other means where F − f oscillates or the discrete Hessian is rough. The
# mean may be off by this multiple of what cancels in it, and of the squared relative roughness.
PER_ROUGHNESS = 3.0
# No roughness excuses a greater imbalance than this, unless a penalty term makes up the difference.
GREATEST_IMBALANCE = 0.5
# The equation may be out of balance on this share of the domain, as around singular points.
UNBALANCED_SHARE = 0.05
# A discrete Hessian of mere rounding errors differs from the second derivatives of U by more than
# this share of its size.
ERRATIC = 0.1
# An evolution may pass through values whose squares underflow. Below this they count as zero.
UNDERFLOW = 1e-130
# A residual does not count if it would move U by less than this share of its range.
HARMLESS = 1e-10


def not_finite(inspection: Inspection) -> str | None:
    """The fault that the candidate, or F at the candidate, is not real and finite, or None."""
    comm, points = inspection.comm, inspection.rule.points
    if where := worst_place(comm, ~np.isfinite(sum(inspection.state.values())), points):
        return f"U or its Hessian is not finite at {where}"
    undefined = ~np.isfinite(inspection.terms.residual)
    if where := worst_place(comm, undefined, points):
        part = _undefined_part(inspection, undefined)
        return f"F is not real and finite at {where}, in its part {part}"
    return None


def _undefined_part(inspection: Inspection, undefined: np.ndarray) -> str:
    """Name the part of F that is not finite at the place that ``worst_place`` reports.

    That place is the last of all ranks' undefined points, in lexicographic order.
    """
    mine = None
    if undefined.any():
        points = inspection.rule.points
        last = np.flatnonzero(undefined)[np.lexsort(points[undefined].T[::-1])[-1]]
        part = _culprit(inspection.written.residual, restrict(inspection.values, np.array([last])))
        mine = tuple(points[last]), described(as_written(part, inspection.dimension))
    _, description = max(filter(None, inspection.comm.allgather(mine)))
    return description


def _culprit(expr: sp.Expr, values: Values) -> sp.Expr:
    """The smallest part of expr that is not finite at this one point."""
    if isinstance(expr, Tabulated | sp.Piecewise):
        return expr
    for part in expr.args:
        if isinstance(part, sp.Expr) and not np.isfinite(evaluate([part], values)).all():
            return _culprit(part, values)
    return expr


def crossed_obstacle(inspection: Inspection) -> str | None:
    """The fault that U is on the wrong side of an obstacle at a node, or None.

    An outer obstacle wins over an inner one, and Dirichlet data win over all.
    """
    is_free = np.ones(inspection.spaces.owned, dtype=bool)
    for part, condition in inspection.conditions:
        is_free[part.nodes] &= not isinstance(condition, Dirichlet)
    tolerance = TOUCHING * inspection.noise
    from_inside_out = list(zip(inspection.written.obstacles, inspection.gaps, strict=True))
    for obstacle, gap in reversed(from_inside_out):
        crosses = is_free & ~(gap >= -tolerance)
        if where := worst_place(inspection.comm, crosses, inspection.spaces.nodes):
            return f"U is on the wrong side of the obstacle {brief(obstacle.member)} at {where}"
        is_free &= gap > tolerance
    return None


def unbalanced(inspection: Inspection) -> str | None:
    """The fault that F − f is too large on too much of the domain, or None.

    A discrete equation need not hold at each point, so it is judged in means against the hat
    functions. The imbalance at a vertex is the mean of F − f over that of the size of its terms.
    """
    hats, terms = inspection.hats, _without_noise(inspection)
    defined = np.isfinite(terms.residual) & np.isfinite(terms.size)
    residual = np.where(defined, terms.residual, 0)
    size = hats(np.where(defined, terms.size, 0))
    mean = np.abs(_off_obstacles(inspection, hats(residual)))
    # In the tail of a Gaussian, say, all the terms are too small to have any effect on U.
    harmless = HARMLESS * extent(inspection.comm, inspection.candidate.u.dat.data_ro)
    diffusion = hats(np.nan_to_num(column_max_abs(terms.slopes.T), posinf=0))
    negligible = harmless * diffusion / inspection.spaces.diameter**2
    negligible += UNDERFLOW if inspection.written.by_past != 0 else 0.0
    imbalance = np.where(mean <= negligible, 0, mean / size)
    if total(inspection.comm, ~defined):
        imbalance[hats((~defined).astype(float)) > 0] = np.nan

    # On the boundary the equation is not tested alone. A NaN fails.
    failing = hats.inner & ~(imbalance <= IMBALANCE)
    if hats.share(failing) <= UNBALANCED_SHARE:
        return None
    cancelled = np.nan_to_num((hats(np.abs(residual)) - mean) / size)
    failing &= ~(imbalance <= IMBALANCE + _allowance(inspection, cancelled, size))
    if hats.share(failing) <= UNBALANCED_SHARE:
        return None
    excess = np.where(failing, np.nan_to_num(imbalance, nan=1), 0)
    return (
        f"the equation does not balance: F − f is {largest(inspection.comm, excess):.1%} of the "
        f"size of its terms near {worst_place(inspection.comm, excess, hats.vertices)}"
    )


def _off_obstacles(inspection: Inspection, mean: np.ndarray) -> np.ndarray:
    """The mean residual at each vertex, but 0 where an obstacle accounts for it.

    Where an obstacle holds U, the operator need only be on the side that lets the obstacle win.
    """
    if not inspection.may_be_held:
        return mean
    for sense, is_held in inspection.held.items():
        is_touching = inspection.hats(is_held.astype(float)) > 0
        mean = np.where(is_touching & (sense * mean < 0), 0, mean)
    return mean


def _allowance(inspection: Inspection, cancelled: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The imbalance at each vertex that roughness, a penalty and artificial viscosity explain.

    Args:
        inspection: The candidate.
        cancelled: How much of F − f cancels in its mean, relative to ``size``.
        size: The mean size of the terms of F − f.
    """
    hats, candidate = inspection.hats, inspection.candidate
    roughness = np.maximum(inspection.roughness - inspection.noise / inspection.cell_size**2, 0)
    relative = np.nan_to_num(hats(roughness) / hats(np.asarray(inspection.values[SIZE_OF_M])))
    allowance = np.minimum(PER_ROUGHNESS * (cancelled + relative**2), GREATEST_IMBALANCE)
    allowance += PER_ROUGHNESS * candidate.penalty * relative
    if candidate.upwinding is not None:
        allowance += PER_ROUGHNESS * np.nan_to_num(hats(_viscous_term(inspection)) / size)
    return allowance


def _viscous_term(inspection: Inspection) -> np.ndarray:
    """The most that artificial viscosity may add to F: what the candidate's own drift needs."""
    rule, d = inspection.rule, inspection.dimension
    h = np.repeat(inspection.spaces.node_spacing, rule.points_per_cell, axis=0).T
    speeds = np.nan_to_num(np.linalg.norm(inspection.evaluate(inspection.written.by_p) / h, axis=0))
    by_cell = inspection.candidate.upwinding * rule.by_cell(speeds).mean(axis=1)
    # As in the viscosity, a kink counts with its faster side.
    by_cell = inspection.geometry.spread(by_cell, d)
    diagonal = np.flatnonzero(packed_identity(d))
    curvatures = np.abs(inspection.hessian[diagonal]) + inspection.roughness
    return np.repeat(by_cell, rule.points_per_cell) * (h**2 * curvatures).sum(axis=0)


def _without_noise(inspection: Inspection) -> Terms:
    """The terms, with the discrete Hessian taken as 0 where it is nothing but rounding errors.

    Its size there must excuse no residual.
    """
    rule, h, noise = inspection.rule, inspection.cell_size, inspection.noise
    sizes = column_max_abs(inspection.hessian)
    is_small = sizes <= noise / h**2
    if not total(inspection.comm, is_small):
        return inspection.terms
    is_erratic = rule.by_cell(inspection.roughness - ERRATIC * sizes).mean(axis=1) >= 0
    is_noise = is_small & np.repeat(is_erratic, rule.points_per_cell)
    M, p, _, _ = variables(inspection.dimension)
    values = dict(inspection.values)
    values |= {s: np.where(is_noise, 0, values[s]) for s in [*M, SIZE_OF_M]}
    values |= {s: np.where(is_noise & (np.abs(values[s]) <= noise / h), 0, values[s]) for s in p}
    return inspection.terms_at(values)
