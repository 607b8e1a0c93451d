"""Check that boundary data are given where the equation needs them, and only there.

After Fichera, a side needs data where the equation diffuses across it or its drift flows in. A Free
side that needs data is a fault. Dirichlet data that are not needed earn a warning if they change U.
"""

import numpy as np

from fnlsolve.backend.parallel import extent, largest, total, worst_place
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.boundary import Condition, Dirichlet, Free
from fnlsolve.mesh.sides import VANISHING, Sample, by_place
from fnlsolve.symbolic.arrays.numeric import column_max_abs
from fnlsolve.symbolic.variables import variables

# U and ∇U are uncertain by what they change across a cell, and by this share of their sizes.
UNCERTAIN = 0.02
# Unneeded Dirichlet data matter if the layer that they make is above this share of u's range.
LAYER = 0.12
# If diffusion reaches the side against the drift, it carries unneeded data far inside. They then
# matter if their effect is above this share of u's range.
FAR_REACHING = 0.02
# The two directions in which a drift can cross the boundary.
INWARD, OUTWARD = 1, -1


def diffusing_at_free(inspection: Inspection) -> str | None:
    """The fault, whatever U is, that a Free side needs data, or None.

    That is so if diffusion crosses the side, or if a drift that does not depend on U flows in.
    """
    if not _has(inspection, Free):
        return None
    if where := _place(inspection, inspection.inspector.facets_with(Free) & ~inspection.degenerate):
        return (
            f"Free() needs the diffusion across the side to vanish, and at {where} it does not. "
            "Give dirichlet= or Neumann there"
        )
    return inflow_at_free(inspection) if inspection.written.has_given_drift else None


def inflow_at_free(inspection: Inspection) -> str | None:
    """The fault that the drift at the candidate flows in through a Free side, or None."""
    if not _has(inspection, Free):
        return None
    failing = flows(inspection, INWARD, inspection.inspector.facets_with(Free))
    if inspection.may_be_held:
        # Where an obstacle holds U, a drift that depends on U says nothing.
        held = inspection.rule.by_cell(inspection.is_held).max(axis=1)
        failing &= ~held[inspection.geometry.boundary.cells] | inspection.written.has_given_drift
    if where := _place(inspection, failing):
        return (
            f"Free() needs a drift that brings nothing in, and at {where} it flows in. "
            "Give dirichlet= or Neumann there"
        )
    return None


def flows(inspection: Inspection, direction: int, among: np.ndarray | None = None) -> np.ndarray:
    """For each boundary facet, whether the drift surely crosses it in one direction.

    It must do so at every corner of the facet, and at all states within the uncertainty of U.

    Args:
        inspection: The candidate.
        direction: ``INWARD`` or ``OUTWARD``.
        among: A mask of the facets to consider. By default, all.
    """
    states = _uncertain_states(inspection)
    drift = by_place(inspection.inspector.sides.drift(inspection.problem.parameters, states))
    if among is None:
        among = np.ones(len(inspection.geometry.boundary.cells), dtype=bool)
    if largest(inspection.comm, np.abs(drift.corners * among)) <= 0:
        return np.zeros_like(among)
    return among & (direction * inspection.orientation * drift.corners > 0).all(axis=(0, 1))


def _uncertain_states(inspection: Inspection) -> Sample:
    """Five states at each facet: U's own, then ∂U/∂n up and down, then U up and down."""
    _, p, u, _ = variables(inspection.dimension)
    states = _inside(inspection)
    slope_error = _uncertainty(inspection, inspection.gradient)
    value_error = _uncertainty(inspection, inspection.u[None])
    slope_error += 1e3 * inspection.noise / inspection.inspector.sides.heights
    # Each state's change of ∂U/∂n and of U, in units of their errors.
    slope_steps, value_steps = np.transpose([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    for symbol, n in zip(p, inspection.geometry.boundary.normals.T, strict=True):
        states[symbol] = states[symbol] + np.outer(slope_steps, slope_error * n)
    states[u] = states[u] + np.outer(value_steps, value_error)
    return states


def _uncertainty(inspection: Inspection, components: np.ndarray) -> np.ndarray:
    """At each boundary facet, the error to allow in a field that has a row for each component."""
    in_cells = inspection.rule.by_cell(components.T)[inspection.geometry.boundary.cells]
    change = np.ptp(in_cells, axis=1).max(axis=1, initial=0)
    return change + UNCERTAIN * largest(inspection.comm, column_max_abs(components))


@np.errstate(all="ignore")
def unbounded_at_free(inspection: Inspection) -> str | None:
    """A warning that u grows without bound towards a Free side, or None.

    If the diffusion falls as the square of the distance, and the drift as the distance, paths stay
    near the side for ever. Without a term in u they gather its source all that time, unless the
    equation holds along the side itself.
    """
    written, sides = inspection.written, inspection.inspector.sides
    if not _has(inspection, Free) or inspection.may_be_held or written.by_past != 0:
        return None
    parameters, state = inspection.problem.parameters, _inside(inspection)
    u = variables(inspection.dimension).u
    flat = {symbol: value * (symbol == u) for symbol, value in state.items()}
    diffusion, drift, reaction, residual, source = (
        by_place(np.abs(values.reshape(values.shape[-2:])))
        for values in (
            sides.diffusion(parameters, state),
            sides.drift(parameters, state),
            sides.evaluate([written.by_u], parameters, state),
            sides.evaluate([written.residual], parameters, state),
            sides.evaluate([written.residual], parameters, flat),
        )
    )
    is_endless = (diffusion.corners <= VANISHING**2 * diffusion.centre) & (drift.corners == 0)
    is_endless &= reaction.corners <= VANISHING * reaction.centre
    is_unmet = (source.corners > source.centre / 10) & (residual.corners > source.corners / 2)
    free = inspection.inspector.facets_with(Free)
    endless = free & is_endless.all(axis=0)
    failing = endless & is_unmet.all(axis=0)
    if 2 * total(inspection.comm, failing) <= total(inspection.comm, endless):
        return None
    return (
        f"At the Free side at {_place(inspection, failing)} the terms in u vanish and the source "
        "does not, so u is unbounded there. The problem may have none but such solutions."
    )


@np.errstate(all="ignore")
def unneeded_data(inspection: Inspection) -> str | None:
    """A warning that Dirichlet data which the equation does not need change U, or None.

    Where the equation disagrees with imposed values, U has a layer. Only a monotone scheme for a
    first-order equation does not impose them.
    """
    is_relaxed = inspection.candidate.is_monotone and inspection.written.is_first_order
    if is_relaxed or not _has(inspection, Dirichlet):
        return None
    suspects = inspection.inspector.facets_with(Dirichlet) & inspection.degenerate
    if largest(inspection.comm, suspects) <= 0:
        return None
    sides, facets = inspection.inspector.sides, inspection.geometry.boundary
    parameters, state = inspection.problem.parameters, _inside(inspection)
    (inflow,) = inspection.orientation * sides.drift(parameters, state)
    (diffusion,) = np.abs(by_place(sides.diffusion(parameters, state)).centre)
    inflow_at_corners, inflow_at_centre = by_place(inflow)
    outflow = -inflow_at_corners.max(axis=0)

    h = sides.heights * inspection.spaces.degree
    layer = _layer_height(inspection, h, np.abs(inflow_at_centre), diffusion)
    # By Feller's test, the effect of the data grows as the distance from the side to this power.
    power = np.where(outflow > 0, np.fmax(1 - outflow * h / (2 * diffusion), 0), 0)
    domain_width = np.abs(facets.normals) @ np.ptp(inspection.spaces.box, axis=1)
    effect = layer * (domain_width / h) ** power
    size = extent(inspection.comm, inspection.candidate.u.dat.data_ro) + 1e4 * inspection.noise
    matters = effect > np.where(power > 0, FAR_REACHING, LAYER) * size

    # A drift that follows ∇U is turned by the data themselves, and may run along the side.
    is_unneeded = outflow >= 0 if inspection.written.has_given_drift else flows(inspection, OUTWARD)
    if where := _place(inspection, suspects & is_unneeded & matters):
        return (
            f"The equation needs no boundary values at {where}, and those given disagree with it "
            "and change U on this mesh. Unless they are meant, use fnlsolve.Free() there."
        )
    return None


def _layer_height(
    inspection: Inspection, h: np.ndarray, speed: np.ndarray, diffusion: np.ndarray
) -> np.ndarray:
    """Estimate the change of U across a layer in each boundary facet's cell, of thickness h.

    The residual and the curvature in the cell each give an estimate, and the smaller one counts.
    """
    written, cells = inspection.written, inspection.geometry.boundary.cells
    is_free = ~inspection.is_held
    (by_u,) = inspection.evaluate([written.by_u + written.by_past])
    residual, reaction, curvature = (
        inspection.rule.by_cell(np.abs(values))[cells].mean(axis=1)
        for values in (
            is_free * inspection.terms.residual,
            by_u,
            column_max_abs(inspection.hessian),
        )
    )
    from_residual = residual * h / (speed + 2 * diffusion / h + reaction * h)
    return np.fmin(from_residual, h**2 * curvature / 3)


def _inside(inspection: Inspection) -> Sample:
    """The candidate's mean state in the cell of each boundary facet."""
    return inspection.inspector.sides.means(inspection.state)


def _has(inspection: Inspection, kind: type[Condition]) -> bool:
    return any(isinstance(condition, kind) for _, condition in inspection.conditions)


def _place(inspection: Inspection, facets: np.ndarray) -> str | None:
    return worst_place(inspection.comm, facets, inspection.geometry.boundary.centres)
