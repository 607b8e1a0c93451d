"""Error indicators: a cheap estimate, from U alone, of the error that each cell causes.

They are heuristic, and are no bounds. They tell where to refine, and whether a solve on a finer
mesh is worth its cost.
"""

import numpy as np

from fnlsolve.backend.parallel import extent, largest
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.masses import PointMass
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.symbolic.arrays.numeric import column_max_abs
from fnlsolve.symbolic.rewriting import outermost

# Where F′ vanishes, this share of its mean size stands in for it.
LEAST_STIFFNESS = 0.01
# An error e in the discrete Hessian causes one in U, within the cell, of up to this times h² |e|.
LOCAL = 1 / 15
# Data are singular where F′ is this many times its mean.
PEAK = 3.0
# Quadrature misses part of the mass of singular data. That spoils U far away, by this multiple of
# what the residual shows.
MISSED_MASS = 3.5
# A point mass is spread over several cells, so U errs this many times more there than the discrete
# Hessian shows.
SPREAD_MASS = 40.0
# Without diffusion, a viscosity ν rounds a kink off by about this times h |D²u| ν / |∂F/∂p|.
ROUNDED = 1.5
# Up to this ratio of the eigenvalues of F′, a spurious source does less harm than the local error.
HARMLESS_RATIO = 7.0
# A spurious source raises an indicator by at most this factor, as other terms of F limit its harm.
GREATEST_FACTOR = 60.0
# An indicator below this is too small to matter, even with a spurious source.
NEGLIGIBLE = 1e-5


@np.errstate(all="ignore")
def error_indicators(inspection: Inspection) -> np.ndarray:
    """For each cell, the error that it may cause in U, as a share of the range of U."""
    errors = inspection.rule.by_cell(_hessian_errors(inspection)).mean(axis=1)
    errors *= inspection.spaces.cell_size.dat.data_ro**2
    u = inspection.candidate.u.dat.data_ro
    indicators = np.nan_to_num(errors / (extent(inspection.comm, u) + 1e3 * inspection.noise))
    return indicators * _spurious_source_factors(inspection, indicators)


def _hessian_errors(inspection: Inspection) -> np.ndarray:
    """At each point, the error in the discrete Hessian, weighted so that h² times it is U's.

    That error shows in two ways. The discrete Hessian differs from the second derivatives of U
    within the cell, which finds layers and corners. And F − f is not zero, which finds rough data.
    """
    rule, terms = inspection.rule, inspection.terms
    diffusion = np.nan_to_num(column_max_abs(terms.slopes.T), posinf=0)
    mean_diffusion = rule.mean(diffusion)
    residual = np.nan_to_num(np.abs(terms.residual), posinf=0)
    if inspection.may_be_held:
        residual *= ~inspection.is_held
    stiffness = diffusion + LEAST_STIFFNESS * mean_diffusion + _lower_order(inspection)
    weight = LOCAL * (1 + squared_phase(inspection))
    errors = weight * (inspection.roughness + residual / stiffness)

    if masses := outermost([inspection.written.residual], PointMass):
        errors *= np.where(inspection.evaluate(masses).any(axis=0), SPREAD_MASS, 1)
    if (upwinding := inspection.candidate.upwinding) is not None:
        curvature = column_max_abs(inspection.hessian) * (diffusion == 0)
        errors += ROUNDED * np.repeat(upwinding, rule.points_per_cell) * curvature
    is_singular = diffusion > PEAK * mean_diffusion
    if largest(inspection.comm, is_singular) > 0:
        # Next to Dirichlet data U is pinned, and a singularity does no harm far away.
        is_free = np.repeat(~inspection.inspector.at_dirichlet, rule.points_per_cell)
        errors += MISSED_MASS * (is_singular & is_free) * residual / mean_diffusion
    return errors


def under_masses(inspection: Inspection) -> np.ndarray:
    """For each cell, whether a point mass is spread over it. U is smooth there, however wrong."""
    masses = outermost([inspection.written.residual], PointMass)
    return inspection.rule.by_cell(inspection.evaluate(masses).sum(axis=0)).max(axis=1) > 0


def _spurious_source_factors(inspection: Inspection, indicators: np.ndarray) -> np.ndarray:
    """For each cell, the factor by which the nonlinearity of F raises its indicator.

    An F that is nonlinear in M turns oscillations of the discrete Hessian into a spurious source,
    which may spread far. That source goes with the greatest eigenvalue of F′, and only the least
    may resist it. In Monge–Ampère equations the small eigenvalue goes with a large curvature, and
    no harm is seen.
    """
    factors, written = np.ones(len(indicators)), inspection.written
    if written.structure is None and written.is_fully_nonlinear:
        cells = np.flatnonzero(indicators > NEGLIGIBLE)
        at_first_points = inspection.slopes[cells * inspection.rule.points_per_cell]
        sizes = np.abs(eigenvalue_range(np.nan_to_num(at_first_points, posinf=0, neginf=0)))
        anisotropy = sizes.max(axis=0) / sizes.min(axis=0)
        factors[cells] = np.clip(np.nan_to_num(anisotropy / HARMLESS_RATIO), 1, GREATEST_FACTOR)
    return factors


def _lower_order(inspection: Inspection) -> np.ndarray | float:
    """The stiffness that the drift and the term in u_t add, even where F′ vanishes."""
    written, h = inspection.written, inspection.cell_size
    if written.by_past == 0 and not any(slope != 0 for slope in written.by_p):
        return 0.0
    inertia, *drift = np.nan_to_num(inspection.evaluate([written.by_past, *written.by_p]), posinf=0)
    return LOCAL * h * (np.abs(inertia) * h + np.linalg.norm(drift, axis=0))


def squared_phase(inspection: Inspection, coupling: np.ndarray | float = 0.0) -> float:
    """(kL)², where a term in u of the wrong sign gives the wave number k, and L is the diameter.

    Such a term lets errors grow by about 1 plus this factor. ``coupling`` is the size of any
    terms in other values, at each point. They count as having the wrong sign.
    """
    if inspection.written.by_u == 0 and not np.ndim(coupling):
        return 0.0
    (by_u,) = inspection.orientation * inspection.evaluate([inspection.written.by_u])
    reaction = inspection.rule.mean(np.maximum(np.nan_to_num(by_u + coupling), 0))
    diffusion = inspection.rule.mean(np.nan_to_num(column_max_abs(inspection.slopes.T), posinf=0))
    return reaction / (diffusion or np.inf) * inspection.spaces.diameter**2
