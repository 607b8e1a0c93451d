"""Whether a Free side needs no data, and whether data that a side does not need do harm."""

import numpy as np

from fnlsolve.backend.parallel import extent, largest, worst_place
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.boundary import Condition, Dirichlet, Free
from fnlsolve.mesh.sides import Sample
from fnlsolve.symbolic.arrays.numeric import greatest
from fnlsolve.symbolic.variables import variables

# U and ∇U are uncertain by what they change across a cell, and by this share of their sizes.
UNCERTAIN = 0.02
# Unneeded Dirichlet data matter if the layer that they make is above this share of u's range.
LAYER = 0.12
# Or above this share, if diffusion reaches the side against the drift and carries them far inside.
FAR_REACHING = 0.02


def diffusing_at_free(inspection: Inspection) -> str | None:
    """The reasons for which Free is refused at any U."""
    if not _has(inspection, Free):
        return None
    if where := _place(inspection, inspection.inspector.facets_with(Free) & ~inspection.degenerate):
        return (
            f"Free() needs the diffusion across the side to vanish, and at {where} it does not. "
            "Give dirichlet= or Neumann there"
        )
    return inflow_at_free(inspection) if inspection.written.has_given_drift else None


def inflow_at_free(inspection: Inspection) -> str | None:
    if not _has(inspection, Free):
        return None
    failing = flows(inspection, 1, inspection.inspector.facets_with(Free))
    if inspection.written.obstacles:
        held = inspection.rule.by_cell(inspection.is_held).max(axis=1)
        failing &= ~held[inspection.geometry.boundary.cells] | inspection.written.has_given_drift
    if where := _place(inspection, failing):
        return (
            f"Free() needs a drift that brings nothing in, and at {where} it flows in. "
            "Give dirichlet= or Neumann there"
        )
    return None


def flows(inspection: Inspection, way: int, among: np.ndarray | None = None) -> np.ndarray:
    """Those facets where it flows in (1) or out (−1), at every corner and all states near U's."""
    (_, p, u, _), facets = variables(inspection.dimension), inspection.geometry.boundary
    states, doubts = _inside(inspection), {}
    for symbol, sizes in ((p[0], inspection.gradient), (u, inspection.state[u][None])):
        change = np.ptp(inspection.rule.by_cell(sizes.T)[facets.cells], axis=1).max(
            axis=1, initial=0
        )
        doubts[symbol] = change + UNCERTAIN * largest(inspection.comm, greatest(sizes))
    slope = doubts[p[0]] + 1e3 * inspection.noise / inspection.inspector.sides.heights
    for symbol, n in zip(p, facets.normals.T, strict=True):
        states[symbol] = states[symbol] + np.outer([0, 1, -1, 0, 0], slope * n)
    states[u] = states[u] + np.outer([0, 0, 0, 1, -1], doubts[u])
    drift = inspection.inspector.sides.drift(inspection.problem.parameters, states)
    among = np.ones(len(facets.cells), dtype=bool) if among is None else among
    if largest(inspection.comm, np.abs(drift[:, :-1] * among)) <= 0:
        return np.zeros_like(among)
    return among & (way * inspection.orientation * drift[:, :-1] > 0).all(axis=(0, 1))


@np.errstate(all="ignore")
def unneeded_data(inspection: Inspection) -> str | None:
    """Dirichlet values are always taken. Where the equation disagrees, U has a layer."""
    if not _has(inspection, Dirichlet):
        return None
    suspects = inspection.inspector.facets_with(Dirichlet) & inspection.degenerate
    if largest(inspection.comm, suspects) <= 0:
        return None
    sides, parameters, states = (
        inspection.inspector.sides,
        inspection.problem.parameters,
        _inside(inspection),
    )
    facets, written = inspection.geometry.boundary, inspection.written
    drift = inspection.orientation * sides.drift(parameters, states)[0]
    outflow, diffusion = -drift[:-1].max(axis=0), np.abs(sides.diffusion(parameters, states)[0, -1])
    is_free = ~inspection.is_held
    (reaction,) = inspection.evaluate([written.by_u + written.by_past])
    residual, reaction, curvature = (
        inspection.rule.by_cell(np.abs(values))[facets.cells].mean(axis=1)
        for values in (is_free * inspection.terms.residual, reaction, greatest(inspection.hessian))
    )
    h = sides.heights * inspection.spaces.degree
    layer = residual * h / (np.abs(drift[-1]) + 2 * diffusion / h + reaction * h)
    layer = np.fmin(layer, h**2 * curvature / 3)
    # By Feller's test, their effect then grows as the distance to this power.
    power = np.where(outflow > 0, np.fmax(1 - outflow * h / (2 * diffusion), 0), 0)
    layer *= (np.abs(facets.normals) @ np.ptp(inspection.spaces.box, axis=1) / h) ** power
    size = extent(inspection.comm, inspection.candidate.u.dat.data_ro) + 1e4 * inspection.noise
    matters = layer > np.where(power > 0, FAR_REACHING, LAYER) * size
    # A drift that follows ∇U is turned by the data themselves, and may run along the side.
    is_unneeded = (outflow >= 0) if inspection.written.has_given_drift else flows(inspection, -1)
    if where := _place(inspection, suspects & is_unneeded & matters):
        return (
            f"The equation needs no boundary values at {where}, and those given disagree with it "
            "and change U on this mesh. Unless they are meant, use fnlsolve.Free() there."
        )
    return None


def _inside(inspection: Inspection) -> Sample:
    return inspection.inspector.sides.means(inspection.state)


def _has(inspection: Inspection, kind: type[Condition]) -> bool:
    return any(isinstance(condition, kind) for _, condition in inspection.conditions)


def _place(inspection: Inspection, facets: np.ndarray) -> str | None:
    return worst_place(inspection.comm, facets, inspection.geometry.boundary.centres)
