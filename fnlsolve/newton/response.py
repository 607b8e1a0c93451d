"""How a solution responds to a small change in its equation."""

from dataclasses import replace

import numpy as np

from fnlsolve.discretisation.petsc import apply
from fnlsolve.discretisation.smoothing import Filter, Smoother
from fnlsolve.discretisation.state import State
from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.linear.schur import SchurInverse
from fnlsolve.newton.runs import Newton
from fnlsolve.newton.stabilisation import STRENGTHS
from fnlsolve.parallel import largest, smallest, total


class Response:
    """v ↦ L⁻¹ (L′ − L) v, roughly, for two systems that differ only in their terms in u.

    L and L′ are their linearisations at one state. L has a preconditioner of its own, so that
    Newton's is left as it is.
    """

    def __init__(
        self, newton: Newton, system: MixedSystem, other: MixedSystem, state: State
    ) -> None:
        with np.errstate(all="ignore"):
            changed = newton.linearise(other, other.evaluate(state)).lower_order
            evaluation = system.evaluate(state)
            self._linear = newton.linearise(system, evaluation, system.rows(evaluation))
        assert changed is not None
        changed.axpy(-1.0, self._linear.lower_order)
        self._change, self._inverse = changed, SchurInverse(system.boundary, {})

    def __call__(self, v: np.ndarray) -> np.ndarray:
        linear = self._linear
        with np.errstate(all="ignore"):
            return self._inverse.apply(
                linear, linear.emphasised(linear.weights * apply(self._change, v))
            )


def response_to_smoothing(
    newton: Newton, smoother: Smoother, system: MixedSystem, state: State, cells: np.ndarray
) -> float:
    """Roughly how far U would move, as a share of its range, if these cells were smoothed too."""
    equation, comm = system.equation, system.comm
    if equation.is_semilinear or equation.depends_only_on_trace():
        return 0.0
    strengths = np.maximum(
        STRENGTHS[equation.dimension] * cells, system.filter.strengths if system.filter else 0
    )
    smoothed = replace(system, filter=Filter(smoother, strengths))
    with np.errstate(all="ignore"):
        evaluation = smoothed.evaluate(state)
        rows = smoothed.rows(evaluation)
        linear = newton.linearise(smoothed, evaluation, rows)
        if linear.column is not None:
            # The compatibility unknown takes up the mean.
            rows = rows - linear.column / linear.weights * total(
                comm, linear.weights * rows
            ) / total(comm, linear.column)
        change = newton.schur.apply(linear, linear.emphasised(linear.weights * rows))
    moved, extent = (largest(comm, v) - smallest(comm, v) for v in (change, state.u))
    return moved / extent if extent else 0.0
