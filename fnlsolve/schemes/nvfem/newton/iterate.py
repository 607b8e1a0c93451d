"""An iterate of either Newton method, with its linearisation and its residual."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

# A step that leaves the set where F is defined is halved up to this often.
HALVINGS = 12
# A method's ``linearise``. It takes the system, an evaluation, and optionally its rows.
Linearise = Callable[[MixedSystem, Evaluation, np.ndarray | None], LinearSystem]


@dataclass(frozen=True, eq=False)
class Iterate:
    """An evaluated state, the linear system for the step from it, and its scaled residual."""

    evaluation: Evaluation
    linear: LinearSystem
    residual: np.ndarray

    @property
    def state(self) -> MixedState:
        """The values of the unknowns."""
        return self.evaluation.state


def examine(
    system: MixedSystem,
    evaluation: Evaluation,
    linearise: Linearise,
    rows: np.ndarray | None = None,
    renew_lag: bool = False,
) -> Iterate:
    """Linearise the system at an evaluated state, and find its scaled residual.

    Args:
        system: The equations.
        evaluation: The evaluated state.
        linearise: The method's linearisation.
        rows: The evaluation's rows if they are known, which saves assembling them again.
        renew_lag: Whether the state first becomes the lag of its own boundary and penalty terms.
    """
    if renew_lag and evaluation.lag is not None:
        evaluation, rows = system.with_own_lag(evaluation), None
    rows = system.rows(evaluation) if rows is None else rows
    linear = linearise(system, evaluation, rows)
    return Iterate(evaluation, linear, linear.residual(rows, evaluation.state))
