"""Obstacles, imposed node by node.

Row i becomes min(rᵢ, sᵢ gᵢ) or the same with max. Here rᵢ is the equation's row, weighted so that
it grows with Uᵢ, gᵢ is how far Uᵢ is above the obstacle, and sᵢ is the stiffness of that row.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import largest
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.variables import variables

# A change of contact that moves U by less than this share of its size is ignored.
FLICKER = 1e-10


@dataclass(frozen=True, eq=False)
class Contact:
    """Which nodes the obstacles hold. Each row becomes kept · r + stiffness · gap.

    Attributes:
        kept: The share of the equation's own row r. It is 1 away from contact.
        stiffness: The stiffness with which an obstacle holds the node. It is 0 away from contact.
        gap: How far U is above that obstacle.
        chosen: The index of that obstacle in the equation's list, or −1 away from contact.
    """

    kept: np.ndarray
    stiffness: np.ndarray
    gap: np.ndarray
    chosen: np.ndarray

    def rows(self, weighted: np.ndarray) -> np.ndarray:
        """The weighted rows of the equation, with the obstacles' rows where they hold."""
        return self.kept * weighted + self.stiffness * self.gap


def contact_at(system: MixedSystem, state: MixedState, weighted: np.ndarray) -> Contact:
    """Choose, at each node, between the weighted row and the obstacles."""
    hessian, d, u = system.hessian, system.spaces.dimension, state.u
    values = {**system.data.nodal, **system.constants_of(state), variables(d).u: u}
    chosen, gap = weighted, np.zeros(len(u))
    winners = np.full(len(u), -1)
    for number, (sense, member, slope) in enumerate(system.equation.obstacles):
        value, by_u = evaluate_together(system.comm, [member, slope], values)
        row = hessian.stiffness_diagonal * value / by_u
        wins = (sense * np.sign(by_u) * (row - chosen) > 0) & ~system.boundary.fixed
        chosen, gap = np.where(wins, row, chosen), np.where(wins, value / by_u, gap)
        winners[wins] = number
    # The ratio of the equation's stiffness to that of a penalty which acts within the softness.
    give = system.softness**2 * hessian.stiffness_diagonal / hessian.mass_diagonal
    kept = np.where(winners >= 0, give / (1 + give), 1)
    return Contact(kept, (1 - kept) * hessian.stiffness_diagonal, gap, winners)


def has_moved(
    system: MixedSystem, old: Contact, new: Contact, residual: np.ndarray, u: np.ndarray
) -> bool:
    """Whether nodes have made or lost contact, to some effect on U.

    Where U rests on the obstacle without pressing on it, contact flickers to no effect.
    """
    moves = np.abs(residual) * (new.kept != old.kept) / system.hessian.stiffness_diagonal
    return largest(system.comm, moves) > FLICKER * largest(system.comm, np.abs(u))


def contact_cells(
    system: MixedSystem, evaluation: Evaluation, touching: np.ndarray | None
) -> fd.Function | None:
    """The Function that is 1 on each cell on most of which a member without M is active.

    The result is None if F has no such member. ``touching`` marks the nodes that obstacles hold.
    """
    spaces, equation = system.spaces, system.equation
    if touching is None and equation.first_order_activity == 0:
        return None
    active = np.zeros(len(spaces.cell_size.dat.data_ro), dtype=bool)
    if touching is not None:
        votes = spaces.with_halo(np.column_stack([touching, ~system.boundary.fixed]))
        held, free = votes[spaces.scalar.cell_node_map().values].sum(axis=1).T
        active |= 2 * held >= np.maximum(free, 1)
    if equation.first_order_activity != 0:
        state = evaluation.filtered_state
        activity = [equation.first_order_activity]
        (slope,) = system.forms.operator.evaluate(activity, state, system.data)
        active |= spaces.quadrature.by_cell(slope != 0).mean(axis=1) >= 0.5
    contact = fd.Function(spaces.cells, name="contact")
    contact.dat.data_wo[:] = active
    return contact
