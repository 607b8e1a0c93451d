"""Whether the equation, as it was written, is defined at the candidate and balances there."""

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import largest, total, worst_place
from fnlsolve.checks.inspection import TOUCHING, Inspection, Terms
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.structure.written import SIZES
from fnlsolve.errors import brief
from fnlsolve.mesh.data.values import described
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate, greatest, restrict
from fnlsolve.symbolic.nodes import Tabulated
from fnlsolve.symbolic.printing import as_written
from fnlsolve.symbolic.variables import packed_identity, variables

# Where U is smooth, the mean of F − f around a vertex may be this share of the size of its terms.
IMBALANCE = 0.002
# The solver's form of F has other means where F − f oscillates or H is rough. The mean may be off
# by this multiple of what cancels in it, and of the square of the relative roughness.
PER_ROUGHNESS = 3.0
# No roughness excuses more than this share, unless a penalty term makes up the difference.
GREATEST_IMBALANCE = 0.5
# The equation may be out of balance on this share of the domain, as around singular points.
UNBALANCED_SHARE = 0.05
# Rounding errors make H differ from the second derivatives of U by more than this share of H.
ERRATIC = 0.1
# An evolution may pass through values whose squares underflow. Below this they count as zero.
UNDERFLOW = 1e-130


def not_finite(inspection: Inspection) -> str | None:
    undefined = ~np.isfinite(sum(inspection.state.values()))
    if where := worst_place(inspection.comm, undefined, inspection.rule.points):
        return f"U or its Hessian is not finite at {where}"
    bad = ~np.isfinite(inspection.terms.residual)
    if not (where := worst_place(inspection.comm, bad, inspection.rule.points)):
        return None
    here = None
    if bad.any():
        points = inspection.rule.points[bad]
        last = np.flatnonzero(bad)[np.lexsort(points.T[::-1])[-1:]]
        part = _culprit(inspection.written.residual, restrict(inspection.values, last))
        here = (
            tuple(inspection.rule.points[last[0]]),
            described(as_written(part, inspection.dimension)),
        )
    part = max(filter(None, inspection.comm.allgather(here)))[1]
    return f"F is not real and finite at {where}, in its part {part}"


def _culprit(expr: sp.Expr, values: Values) -> sp.Expr:
    """The smallest part of expr that is not finite at this one point."""
    for part in () if isinstance(expr, Tabulated | sp.Piecewise) else expr.args:
        if isinstance(part, sp.Expr) and not np.isfinite(evaluate([part], values)).all():
            return _culprit(part, values)
    return expr


def crossed_obstacle(inspection: Inspection) -> str | None:
    """An outer obstacle wins over an inner one, and Dirichlet data win over all."""
    free = np.ones(inspection.spaces.owned, dtype=bool)
    for part, condition in inspection.conditions:
        free[part.nodes] &= not isinstance(condition, Dirichlet)
    tolerance = TOUCHING * inspection.noise
    for obstacle, gap in reversed(
        list(zip(inspection.written.obstacles, inspection.gaps, strict=True))
    ):
        if where := worst_place(
            inspection.comm, free & ~(gap >= -tolerance), inspection.spaces.nodes
        ):
            return f"U is on the wrong side of the obstacle {brief(obstacle.member)} at {where}"
        free &= gap > tolerance
    return None


def unbalanced(inspection: Inspection) -> str | None:
    """The discrete equation holds only in means, so it is judged in means against hat functions."""
    hats, terms = inspection.hats, _without_noise(inspection)
    defined = np.isfinite(terms.residual) & np.isfinite(terms.size)
    residual, size = np.where(defined, terms.residual, 0), hats(np.where(defined, terms.size, 0))
    mean = hats(residual)
    # Where an obstacle holds U, the operator need only be on the side that lets the obstacle win.
    for sense, held in inspection.held.items() if inspection.written.obstacles else ():
        mean = np.where((hats(1.0 * held) > 0) & (sense * mean < 0), 0, mean)
    mean = np.abs(mean)
    imbalance = np.where(mean <= UNDERFLOW * (inspection.written.by_past != 0), 0, mean / size)
    if total(inspection.comm, ~defined):
        imbalance[hats(1.0 * ~defined) > 0] = np.nan
    # On the boundary the equation is not tested alone.
    failing = hats.inner & ~(imbalance <= IMBALANCE)
    if hats.share(failing) <= UNBALANCED_SHARE:
        return None
    cancelled = np.nan_to_num((hats(np.abs(residual)) - mean) / size)
    roughness = np.maximum(inspection.roughness - inspection.noise / inspection.cell_size**2, 0)
    roughness = np.nan_to_num(hats(roughness) / hats(np.asarray(inspection.values[SIZES[0]])))
    excused = np.minimum(PER_ROUGHNESS * (cancelled + roughness**2), GREATEST_IMBALANCE)
    excused += PER_ROUGHNESS * inspection.candidate.penalty * roughness
    if inspection.candidate.upwinding is not None:
        excused += PER_ROUGHNESS * np.nan_to_num(hats(_upwinding(inspection)) / size)
    failing &= ~(imbalance <= IMBALANCE + excused)
    if hats.share(failing) <= UNBALANCED_SHARE:
        return None
    excess = np.where(failing, np.nan_to_num(imbalance, nan=1), 0)
    return (
        f"the equation does not balance: F − f is {largest(inspection.comm, excess):.1%} of the "
        f"size of its terms near {worst_place(inspection.comm, excess, hats.vertices)}"
    )


def _upwinding(inspection: Inspection) -> np.ndarray:
    """The most that a viscosity may add: what the candidate's own drift needs, and no more."""
    rule, d = inspection.rule, inspection.dimension
    h = np.repeat(inspection.spaces.node_spacing, rule.points_per_cell, axis=0).T
    speeds = np.nan_to_num(np.linalg.norm(inspection.evaluate(inspection.written.by_p) / h, axis=0))
    # As in the viscosity, a kink counts with its faster side.
    speeds = inspection.geometry.spread(
        inspection.candidate.upwinding * rule.by_cell(speeds).mean(axis=1), d
    )
    curvatures = (
        np.abs(inspection.hessian[np.flatnonzero(packed_identity(d))]) + inspection.roughness
    )
    return np.repeat(speeds, rule.points_per_cell) * (h**2 * curvatures).sum(axis=0)


def _without_noise(inspection: Inspection) -> Terms:
    """Where H is nothing but rounding errors, it counts as zero: its size must excuse nothing."""
    rule, h, noise = inspection.rule, inspection.cell_size, inspection.noise
    sizes = greatest(inspection.hessian)
    is_small = sizes <= noise / h**2
    if not total(inspection.comm, is_small):
        return inspection.terms
    is_erratic = rule.by_cell(inspection.roughness - ERRATIC * sizes).mean(axis=1) >= 0
    is_noise = is_small & np.repeat(is_erratic, rule.points_per_cell)
    M, p, _, _ = variables(inspection.dimension)
    values = dict(inspection.values)
    values |= {s: np.where(is_noise, 0, values[s]) for s in [*M, SIZES[0]]}
    values |= {s: np.where(is_noise & (np.abs(values[s]) <= noise / h), 0, values[s]) for s in p}
    return inspection.terms_at(values)
