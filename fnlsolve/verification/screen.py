"""A cheap look for cells where U may be inaccurate. It errs on the side of suspicion."""

import numpy as np

from fnlsolve.parallel import largest, smallest
from fnlsolve.verification.branch import orientation
from fnlsolve.verification.inspection import Inspection

# Where F′ vanishes, this share of its mean size stands in for it.
LEAST_STIFFNESS = 0.01


def suspicion(inspection: Inspection) -> np.ndarray:
    """For each cell, h² times the error in H, as a share of the range of U.

    That error shows in two ways: H differs from the second derivatives of U within the cell, and
    F − f is not zero at each point. The first finds layers and corners, the second rough data.
    """
    rule, comm, terms = inspection.rule, inspection.comm, inspection.terms
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.abs(terms.slopes).max(axis=1), posinf=0)
        # Missing data at a singular point spoil U far away, where F′ has its usual size.
        stiffness = np.minimum(slopes + rule.mean(slopes) * LEAST_STIFFNESS, rule.mean(slopes))
        is_free = ~(inspection.held[1] | inspection.held[-1])
        errors = inspection.roughness + is_free * np.nan_to_num(np.abs(terms.residual) / stiffness)
        by_cell = rule.by_cell(errors).mean(axis=1) * inspection.spaces.cell_size.dat.data_ro**2
        u = inspection.candidate.u.dat.data_ro
        extent = largest(comm, u) - smallest(comm, u) + 1e3 * inspection.noise
        return np.nan_to_num(by_cell * _amplification(inspection, rule.mean(slopes)) / extent)


def _amplification(inspection: Inspection, stiffness: float) -> float:
    """A term in u of the wrong sign can be near resonance, where small errors grow large."""
    if inspection.written.by_u == 0:
        return 1.0
    (by_u,) = orientation(inspection) * inspection.evaluate([inspection.written.by_u])
    wave_number_squared = inspection.rule.mean(np.maximum(np.nan_to_num(by_u), 0)) / stiffness
    return 1 + wave_number_squared * inspection.spaces.diameter**2
