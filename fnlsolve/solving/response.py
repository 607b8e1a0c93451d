"""How a solution responds to a small change in its equation."""

import numpy as np

from fnlsolve.backend.petsc import apply
from fnlsolve.linear.schur import SchurInverse
from fnlsolve.newton.runs import Newton
from fnlsolve.scheme.state import State
from fnlsolve.scheme.system import MixedSystem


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
