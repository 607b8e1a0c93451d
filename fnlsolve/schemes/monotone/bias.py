"""The error that excess diffusion causes, where no arms point in the direction of a diffusion.

Near the boundary, and in 3D, a finer mesh may not lessen that error, so a comparison of two
solutions does not show it. But the excess E is known. To first order it changes U by J⁻¹ (E : D²U).
"""

import numpy as np

from fnlsolve.backend.parallel import largest
from fnlsolve.equations.time_steps import BDF_SHIFT
from fnlsolve.schemes.interface import State
from fnlsolve.schemes.monotone.evaluation import Evaluation
from fnlsolve.schemes.monotone.linear import LinearSolver, Unsolved
from fnlsolve.schemes.monotone.linearised import Linearisation
from fnlsolve.schemes.monotone.policy import Restraint
from fnlsolve.schemes.monotone.system import System


@np.errstate(all="ignore")
def bias_of(system: System, state: State, evaluation: Evaluation, duration: float) -> np.ndarray:
    """At each node, about how much the excess diffusion has changed a solution.

    Args:
        system: The equations that were solved.
        state: Their root.
        evaluation: The equations there.
        duration: In an evolution, the time since it began. One step of that length stands for it.
    """
    discretisation, comm = system.discretisation, system.comm
    if discretisation.dimension == 1 or discretisation.equation.is_first_order:
        return np.zeros(len(state.u))
    if discretisation.equation.is_time_step:
        system = System(discretisation, {**system.parameters, BDF_SHIFT: 1 / duration}, system.side)
        held = Restraint(choices=True, members=frozenset(system.members))
        evaluation = system.evaluate(state.u, evaluation, held)

    differences, updates = evaluation.differences, np.zeros(len(state.u))
    for number, member in enumerate(system.members):
        nodes, rows = np.flatnonzero(evaluation.source == number), evaluation.chosen[number].rows
        if member.order == 2:
            added = differences.stencils.excess(nodes, rows.slope, differences.fitted)
            updates[nodes] = (
                added / (np.abs(evaluation.diagonals[number]) + np.abs(rows.by_u))[nodes]
            )
    updates = np.nan_to_num(updates, posinf=0, neginf=0)
    if not largest(comm, np.abs(updates)):
        return updates
    solver = LinearSolver(comm, discretisation.dimension, "fieldsplit", None)
    try:
        change, _ = Linearisation(system, state, evaluation, solver).solve(
            updates, np.zeros(len(discretisation.equation.unknowns))
        )
    except Unsolved:
        return np.zeros(len(updates))
    return change.u
