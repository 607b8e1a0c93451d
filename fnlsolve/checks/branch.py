"""Check that F is elliptic at the candidate, and that this is on the branch that was asked for.

The discrete equations may have other roots, such as a concave one of the Monge–Ampère equation.
"""

import numpy as np

from fnlsolve.backend.parallel import largest, smallest, worst_place
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.masses import PointMass
from fnlsolve.equations.problem import Problem
from fnlsolve.equations.structure.written import written_form
from fnlsolve.mesh.data.values import at_quadrature_points
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.symbolic.arrays.numeric import column_max_abs
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.variables import pack, packed_identity, state_symbols, variables

# Near a singularity of a true solution, errors in the discrete Hessian make it, or F′, indefinite
# by up to this share.
CLEARLY_INDEFINITE = 0.1
# If F′ is indefinite on more than this share of the domain, no singularity explains that.
WIDESPREAD = 0.1
# A quantity that is wrong by less than this share of its size may be a rounded zero.
ROUNDING = 1e-10
# In a time step, an F′ below this share of its mean size counts as zero.
DYING_OUT = 0.03
# The remedy for an equation that is parabolic only in the other direction of time.
REVERSE = "Check the sign of u_t, or reverse the span"


def wrong_branch(inspection: Inspection) -> str | None:
    """The fault that F is not elliptic at the candidate, or U not on its branch, or None."""
    if inspection.written.structure is not None:
        return _outside_cone(inspection)
    return _not_elliptic(inspection) or not_convex(inspection)


def against_time(inspection: Inspection) -> str | None:
    """The fault that a time step runs against the direction in which F is parabolic, or None.

    In a parabolic equation, F changes the same way with the earlier solution as with the Hessian.
    """
    if inspection.written.by_past == 0:
        return None
    (by_past,) = inspection.evaluate([inspection.written.by_past])
    traces = _slopes_that_matter(inspection) @ packed_identity(inspection.dimension)
    is_wrong = by_past * traces < 0
    if largest(inspection.comm, is_wrong) <= 0:
        return None
    # A vertex counts only if the sign is wrong nearly all around it.
    wrong_share = inspection.hats(is_wrong.astype(float))
    if where := worst_place(inspection.comm, wrong_share - 0.99, inspection.hats.vertices):
        return f"it is not parabolic in this direction of time at {where}. {REVERSE}"
    return None


def _slopes_that_matter(inspection: Inspection) -> np.ndarray:
    """F′, but 0 where it is not finite, and in a time step where the diffusion dies out.

    There errors in U decide its sign, and u_t alone governs the step.
    """
    slopes = np.nan_to_num(inspection.slopes, posinf=0, neginf=0)
    if inspection.written.by_past == 0:
        return slopes
    sizes = column_max_abs(slopes.T)
    return slopes * (sizes > DYING_OUT * inspection.rule.mean(sizes))[:, None]


def _not_elliptic(inspection: Inspection) -> str | None:
    hats, slopes = inspection.hats, _slopes_that_matter(inspection)
    # Only the direction of F′ matters, as F may be multiplied by any positive function.
    sizes = np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
    low, _ = eigenvalue_range(hats(inspection.orientation * slopes / sizes))
    widespread = hats.share(inspection.tested & (low < -1e-6)) > WIDESPREAD
    excess = inspection.tested * -low - (0 if widespread else CLEARLY_INDEFINITE)
    if where := worst_place(inspection.comm, excess, hats.vertices):
        return f"F is not elliptic at this root: F′ is indefinite or changes sign at {where}"
    return None


def not_convex(inspection: Inspection) -> str | None:
    """The fault that U is not convex, or not concave, if the problem names a branch, or None."""
    branch, rule = inspection.problem.branch, inspection.rule
    if branch is None:
        return None
    entries = inspection.evaluate(pack(variables(inspection.dimension).M)).T
    low, high = eigenvalue_range(rule.by_cell(inspection.written.side * entries).mean(axis=1))
    margin = CLEARLY_INDEFINITE * largest(inspection.comm, np.maximum(high, -low))
    if where := worst_place(inspection.comm, -low - margin, rule.by_cell(rule.points).mean(axis=1)):
        return f"this root is not {branch} at {where}"
    return None


def _outside_cone(inspection: Inspection) -> str | None:
    """The fault that the root of σ_k(M + A) = f lies outside its branch's cone, or None.

    Where σ_k(M + A) is not negative, F is elliptic if the trace has the branch's sign.
    """
    structure, hats = inspection.written.structure, inspection.hats
    assert structure is not None
    (traces,) = inspection.evaluate([inspection.written.side * structure.matrix.trace()])
    if smallest(inspection.comm, traces) >= 0:
        return None
    sizes = column_max_abs(inspection.evaluate(pack(structure.matrix)))
    margins = CLEARLY_INDEFINITE * (sizes + inspection.rule.mean(sizes))
    excess = hats(-traces - margins) * inspection.tested
    if where := worst_place(inspection.comm, excess, hats.vertices):
        return f"this root is not {inspection.problem.branch or 'convex'} at {where}"
    return None


def may_have_negative_rhs(problem: Problem, spaces: Spaces) -> bool:
    """Whether a right side of Monge–Ampère or σ₂ that is given as data needs ``negative_rhs``.

    This reads the data alone, so it is cheap enough to ask before every solve.
    """
    written = written_form(problem)
    if written.structure is None:
        return False
    source = written.structure.admissible_rhs(written.side)
    if source.has(*state_symbols(spaces.dimension)):
        return False
    (rhs,) = at_quadrature_points([source], problem.parameters, spaces)
    return largest(spaces.comm, -rhs) > 0 or bool(outermost([written.residual], PointMass))


def negative_rhs(inspection: Inspection) -> str | None:
    """The fault that a Monge–Ampère or σ₂ equation's right side has the wrong sign, or None."""
    structure, rule = inspection.written.structure, inspection.rule
    if structure is None:
        return None
    source = structure.admissible_rhs(inspection.written.side)
    (rhs,) = inspection.evaluate([source])
    # However light, a point mass outweighs any density at its place.
    for mass in outermost([source], PointMass):
        bump, added = inspection.evaluate([mass, source - substitute(source, {mass: 0})])
        if where := worst_place(inspection.comm, bump * (added < 0), rule.points):
            return structure.wrong_sign(inspection.problem.branch, where)
    rhs = np.nan_to_num(rhs, posinf=0, neginf=0)  # Whether F is finite is another check.
    if largest(inspection.comm, -rhs) <= 0:
        return None
    # A manufactured f = 0 rounds to either side, by an amount that goes with the Hessian.
    size = rule.mean(np.abs(inspection.evaluate(pack(structure.matrix))).max(axis=0))
    where = worst_place(inspection.comm, -rhs - ROUNDING * size**structure.order, rule.points)
    return structure.wrong_sign(inspection.problem.branch, where) if where else None
