"""Conditions on the gradient in the viscosity sense, on sides that nothing diffuses across.

There a condition counts only as far as the drift carries it in. The measure is Godunov's: with the
slope inside and the condition's slope as the two states of a Riemann problem, it is the share of
the change in F between them that moves into the domain.
"""

import numpy as np

from fnlsolve.backend.assembly import frozen
from fnlsolve.expressions.calculus import derivative
from fnlsolve.expressions.variables import variables
from fnlsolve.language.boundary import NORMAL, Free, as_equation
from fnlsolve.parallel import largest
from fnlsolve.scheme.state import Evaluation
from fnlsolve.scheme.system import MixedSystem

# Between the two slopes, the drift is read at this many.
SLOPES = 9


def side_weights(system: MixedSystem, evaluation: Evaluation, is_cold: bool) -> np.ndarray | None:
    """The ``sides`` of Data, or None if they are as given. From a cold start, all count in full."""
    boundary, parameters, d = system.boundary, system.data.parameters, system.spaces.dimension
    sides, facets, (_, p, _, _) = boundary.sides, boundary.geometry.boundary, variables(d)
    parts = [
        (condition, part.facets(boundary.geometry) & sides.degenerate(parameters))
        for part, condition in boundary.on_gradient
        if not isinstance(condition, Free)
    ]
    parts = [(condition, mask) for condition, mask in parts if largest(system.comm, mask) > 0]
    if not parts:
        return None
    rule, sign = system.spaces.quadrature, system.orientation(evaluation)
    sampled = system.forms.operator.sampler(evaluation.state.u, evaluation.hessian)
    # The mean over the cell: on the side itself the slope is the condition's, once that is imposed.
    inside = {
        s: rule.by_cell(np.asarray(v))[facets.cells].mean(1)[None] for s, v in sampled.items()
    }
    normal = dict(zip(NORMAL, facets.normals.T[:, None], strict=False))
    diffuses = sides.diffusion(parameters, inside)[0, -1] != 0
    weights, way = boundary.as_given.copy(), (np.arange(SLOPES)[:, None] + 0.5) / SLOPES
    for condition, mask in parts:
        B = as_equation(condition, d)
        exprs = [B, *(derivative(B, entry) for entry in p)]
        value, *by_p = sides.evaluate(exprs, parameters, inside | normal)[:, 0, :-1].mean(axis=1)
        change = np.nan_to_num(-value / (by_p * facets.normals.T).sum(axis=0), posinf=0, neginf=0)
        between = {
            s: inside[s] + way * change * n for s, n in zip(p, facets.normals.T, strict=True)
        }
        speeds = sign * sides.drift(parameters, inside | between)[:, :-1].mean(axis=1)
        carried, whole = np.cumsum(speeds, axis=0).max(axis=0), np.abs(speeds).sum(axis=0)
        # Along a side that the drift does not cross, only diffusion close by can carry anything.
        shares = np.where(whole > 0, np.maximum(carried, 0) / whole, diffuses)
        shares = np.maximum(shares, is_cold)
        added = sign * shares * sides.heights * np.abs(speeds).max(axis=0)
        weights[mask] = np.column_stack([shares, added])[mask]
    return frozen(weights)
