"""The multiple of tr M that makes a first-order term stable on each cell."""

import numpy as np
import sympy as sp

from fnlsolve.arrays.numeric import evaluate_together
from fnlsolve.expressions.variables import pack, packed_identity, variables
from fnlsolve.measuring.measures import as_matrices
from fnlsolve.parallel import total
from fnlsolve.scheme.state import Evaluation
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.structure.equation import VISCOSITY

# Viscosity brings the Péclet number between neighbouring nodes down to this. Oscillations then die
# out within a cell, and a kink is rounded off half as much as by full upwinding.
PECLET = 2.0


def upwind_viscosity(
    system: MixedSystem, evaluation: Evaluation, thickness: float = 0.0, slack: float = 1.0
) -> np.ndarray:
    """What G lacks for layers that the mesh resolves, or that are thicker by so much.

    G's own viscosity counts ``slack`` times.
    """
    rule, d = system.spaces.quadrature, system.spaces.dimension
    if not system.equation.has_drift:
        return np.zeros(len(_layer_width(system)))
    drift = evaluation.table[:, 1 + system.spaces.entries :][:, :d]
    speeds = np.linalg.norm(drift, axis=1)
    directions = drift / np.maximum(speeds, 1e-300)[:, None]
    along = np.einsum("ni,nij,nj->n", directions, as_matrices(evaluation.coefficients), directions)
    own = np.abs(along - evaluation.data.interior[VISCOSITY])
    lacking = _layer_width(system) * rule.by_cell(speeds).mean(axis=1) - slack * rule.by_cell(
        own
    ).mean(axis=1)
    return np.maximum(np.nan_to_num(lacking + thickness * rule.mean(speeds)), 0)


def member_viscosities(system: MixedSystem, evaluation: Evaluation) -> dict[sp.Symbol, np.ndarray]:
    """The same for each member of a Min or Max that has a gradient and no M."""
    rule, result = system.spaces.quadrature, {}
    for symbol, drift in system.equation.member_drifts.items():
        speeds = np.linalg.norm(
            system.forms.operator.evaluate(drift, evaluation.state, system.data), axis=0
        )
        # The member may become active where its slope now vanishes.
        speeds = np.maximum(np.nan_to_num(speeds), rule.mean(np.nan_to_num(speeds)))
        result[symbol] = _layer_width(system) * rule.by_cell(speeds).mean(axis=1)
    return result


def orientation(system: MixedSystem, evaluation: Evaluation) -> float:
    """1 if G grows with M, and −1 if it falls. Viscosity must have that sign."""
    d, operator = system.spaces.dimension, system.equation.elliptic_operator
    traces = total(system.comm, np.sign(evaluation.coefficients @ packed_identity(d)))
    if not traces:
        # Only first-order members are active, but a large Hessian brings in the others.
        values = system.forms.operator.inputs([operator], evaluation.state, system.data)
        entries = list(zip(pack(variables(d).M), packed_identity(d), strict=True))
        up, down = (
            evaluate_together(system.comm, [operator], values | {m: t * one for m, one in entries})
            for t in (1e30, -1e30)
        )
        traces = total(system.comm, np.nan_to_num(np.sign(up - down)))
    return -1.0 if traces < 0 else 1.0


def _layer_width(system: MixedSystem) -> np.ndarray:
    return system.spaces.cell_size.dat.data_ro / (2 * PECLET * system.spaces.degree)
