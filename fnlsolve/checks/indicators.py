"""A cheap look for cells where U may be inaccurate."""

import numpy as np

from fnlsolve.backend.parallel import extent, largest
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.masses import PointMass
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.symbolic.arrays.numeric import greatest
from fnlsolve.symbolic.rewriting import outermost

# Where F′ vanishes, this share of its mean size stands in for it.
LEAST_STIFFNESS = 0.01
# An error in H causes one in U, within the cell, of at most about this times h² times its size.
LOCAL = 1 / 15
# Data are singular where F′ is this many times its mean.
PEAK = 3.0
# Quadrature misses part of their mass, which spoils U far away, by this multiple of what shows.
MISSED_MASS = 3.5
# A point mass is spread over several cells, so U errs this many times more there than H shows.
SPREAD_MASS = 40.0
# Without diffusion, viscosity rounds a kink off by about this times h |H| ν / |b|.
ROUNDED = 1.5


# Up to this ratio of the eigenvalues of F′, a false source does less harm than the local error.
HARMLESS_RATIO = 3.0
# Beyond this factor other terms of F limit the harm.
GREATEST_FACTOR = 150.0
# No factor lifts a score below this to where it matters.
NEGLIGIBLE = 1e-5


def error_indicators(inspection: Inspection) -> np.ndarray:
    """For each cell, the error that it may cause in U, as a share of the range of U.

    The error in H shows in two ways: H differs from the second derivatives of U within the cell,
    and F − f is not zero at each point. The first finds layers and corners, the second rough data.
    """
    rule, comm, terms = inspection.rule, inspection.comm, inspection.terms
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(greatest(terms.slopes.T), posinf=0)
        typical, residual = rule.mean(slopes), np.nan_to_num(np.abs(terms.residual), posinf=0)
        if inspection.written.obstacles:
            residual *= ~inspection.is_held
        stiffness = slopes + LEAST_STIFFNESS * typical + _lower_order(inspection)
        errors = (
            LOCAL
            * _amplification(inspection, typical)
            * (inspection.roughness + residual / stiffness)
        )
        if masses := outermost([inspection.written.residual], PointMass):
            errors *= np.where(inspection.evaluate(masses).any(axis=0), SPREAD_MASS, 1)
        if (upwinding := inspection.candidate.upwinding) is not None:
            curvature = greatest(inspection.hessian) * (slopes == 0)
            errors += ROUNDED * np.repeat(upwinding, rule.points_per_cell) * curvature
        is_peak = slopes > PEAK * typical
        if largest(comm, is_peak) > 0:
            # Next to Dirichlet data U is pinned, and a singularity does no harm far away.
            is_free = np.repeat(~inspection.inspector.at_dirichlet, rule.points_per_cell)
            errors += MISSED_MASS * (is_peak & is_free) * residual / typical
        by_cell = rule.by_cell(errors).mean(axis=1) * inspection.spaces.cell_size.dat.data_ro**2
        u = inspection.candidate.u.dat.data_ro
        scores = np.nan_to_num(by_cell / (extent(comm, u) + 1e3 * inspection.noise))
        return scores * _rectification(inspection, scores)


def under_masses(inspection: Inspection) -> np.ndarray:
    """The cells over which a point mass is spread. U is smooth there, however wrong it is."""
    masses = outermost([inspection.written.residual], PointMass)
    return inspection.rule.by_cell(inspection.evaluate(masses).sum(axis=0)).max(axis=1) > 0


def _rectification(inspection: Inspection, scores: np.ndarray) -> np.ndarray:
    """A curved F turns ripples in H into a false source, which may spread far.

    That source goes with the greatest eigenvalue of F′, and only the least may resist it. In
    Monge–Ampère equations the small eigenvalue goes with a large curvature, and no harm is seen.
    """
    factors, written = np.ones(len(scores)), inspection.written
    if written.structure is None and written.is_curved:
        cells = np.flatnonzero(scores > NEGLIGIBLE)
        slopes = inspection.slopes[cells * inspection.rule.points_per_cell]
        sizes = np.abs(eigenvalue_range(np.nan_to_num(slopes, posinf=0, neginf=0)))
        factors[cells] = np.clip(
            np.nan_to_num(sizes.max(axis=0) / sizes.min(axis=0) / HARMLESS_RATIO),
            1,
            GREATEST_FACTOR,
        )
    return factors


def _lower_order(inspection: Inspection) -> np.ndarray | float:
    """Drift, and in a time step the term in u_t, resist a residual even where F′ vanishes."""
    written, h = inspection.written, inspection.cell_size
    if written.by_past == 0 and not any(slope != 0 for slope in written.by_p):
        return 0.0
    inertia, *drift = np.nan_to_num(inspection.evaluate([written.by_past, *written.by_p]), posinf=0)
    return LOCAL * h * (np.abs(inertia) * h + np.linalg.norm(drift, axis=0))


def _amplification(inspection: Inspection, stiffness: float) -> float:
    """A term in u of the wrong sign can be near resonance, where small errors grow large."""
    if inspection.written.by_u == 0:
        return 1.0
    (by_u,) = inspection.orientation * inspection.evaluate([inspection.written.by_u])
    wave_number_squared = inspection.rule.mean(np.maximum(np.nan_to_num(by_u), 0)) / (
        stiffness or np.inf
    )
    return 1 + wave_number_squared * inspection.spaces.diameter**2
