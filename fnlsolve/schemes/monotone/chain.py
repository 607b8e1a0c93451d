"""The Markov chain of a solution: its weights are the rates from one node to the others."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from fnlsolve.backend.parallel import gathered, gathered_rows, largest
from fnlsolve.equations.time_steps import BDF_SHIFT, PAST
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.interface import Chain
from fnlsolve.schemes.monotone.evaluation import Evaluation
from fnlsolve.schemes.monotone.members import Member
from fnlsolve.schemes.monotone.policy import Rows
from fnlsolve.schemes.monotone.system import System
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables

# What takes no time gets this multiple of the greatest other rate, or of 1 / Δt.
AT_ONCE = 1e6


@np.errstate(all="ignore")
def chain_of(system: System, u: np.ndarray, evaluation: Evaluation) -> Chain:
    """The chain of the policies that were chosen at a root.

    Raises:
        ProblemError: The equation is not solved as it is written, so its rates have no unit.
    """
    discretisation, comm = system.discretisation, system.comm
    spaces, d = discretisation.spaces, discretisation.dimension
    if discretisation.equation.reformulated:
        raise ProblemError("A Monge–Ampère or σ₂ equation describes no controlled process.")
    chosen, is_stopped = [each.rows for each in evaluation.chosen], evaluation.source < 0
    diagonals = evaluation.of_active(evaluation.diagonals)
    totals = np.abs(diagonals) + evaluation.of_active([np.abs(rows.by_u) for rows in chosen])
    pairs = zip(system.members, chosen, strict=True)
    clocks = evaluation.of_active([_clock(system, member, rows, u) for member, rows in pairs], 1.0)
    shift = abs(system.parameters.get(BDF_SHIFT, 0.0))
    at_once = AT_ONCE * (max(largest(comm, (totals / clocks)[clocks > 0]), shift) or 1.0)
    scales = np.where(clocks > 0, totals / clocks, at_once)

    # Each row of the matrix is that of the weights, divided by its total.
    matrix = replace(evaluation, is_explicit=False).matrix()
    shares = scipy.sparse.csr_array(-matrix)
    shares.data[shares.indices == np.repeat(discretisation.graph.own, np.diff(shares.indptr))] = 0
    shares.eliminate_zeros()
    # A condition such as Robin's adds to the diagonal, and passes nothing on.
    lost = (diagonals - evaluation.inertia) / totals - shares.sum(axis=1)
    leaks = np.where(is_stopped, at_once, scales * np.where(lost > 1e-12, lost, 0))
    slopes = [np.vstack([rows.slope, np.zeros((d, len(u)))]) for rows in chosen]
    drifts = np.transpose([evaluation.of_active([each[k] for each in slopes]) for k in range(d)])
    nodes = spaces.nodes.copy()
    for place, _ in discretisation.boundary.places:
        nodes[place.nodes] += 0 if place.offset is None else place.offset
    return Chain(
        gathered_rows(comm, scipy.sparse.diags_array(scales).tocsr() @ shares),
        scales=gathered(comm, scales),
        leaks=gathered(comm, leaks),
        is_stopped=gathered(comm, is_stopped),
        drifts=gathered(comm, drifts),
        nodes=gathered(comm, nodes),
        spacing=discretisation.graph.spacing,
        at_once=at_once,
    )


def _clock(system: System, member: Member, rows: Rows, u: np.ndarray) -> np.ndarray | float:
    """How fast time passes while a member is active: the factor of u_t, or 1 if it is steady.

    It is 0 for a member that takes no time, such as the bound on the gradient in singular control.
    A steady one has no diffusion, and lacks the discount or the unknown constant that another has.
    """
    discretisation = system.discretisation
    symbol = variables(discretisation.dimension).u
    if not discretisation.equation.is_time_step:
        timed = [m for m in system.members if m.expr.has(symbol, *discretisation.equation.unknowns)]
        return float(member.order == 2 or member in timed or not timed)
    values = {**system.values, symbol: u, **dict(zip(member.arguments, rows.policy, strict=True))}
    past = [datum for datum, part in discretisation.data.items() if part == PAST]
    by_past = sum(evaluate([derivative(member.expr, datum)], values)[0] for datum in past)
    return np.abs(by_past / system.parameters[BDF_SHIFT])
