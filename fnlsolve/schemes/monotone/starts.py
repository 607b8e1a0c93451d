"""The first iterate of policy iteration, when the user gives none.

- For a member that is always a saddle, it is the limit of vanishing viscosity.
- For travel times, it is the shortest path along the links of the graph.
- For linear members, it is a constant.
- Otherwise any policy will do whose paths all end. The neutral one is tried, which needs no
  differences of U. If it traps some paths, the start is a solution of Poisson's equation.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import sympy as sp
from scipy.sparse.csgraph import dijkstra

from fnlsolve.backend.parallel import gathered, largest, together, total
from fnlsolve.mesh.measures.orientation import majority
from fnlsolve.schemes.interface import State
from fnlsolve.schemes.monotone.continuation import by_vanishing_viscosity
from fnlsolve.schemes.monotone.evaluation import Evaluation
from fnlsolve.schemes.monotone.linear import LinearSolver
from fnlsolve.schemes.monotone.system import System
from fnlsolve.schemes.monotone.traps import trapped_nodes
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.arrays.roots import pointwise_roots
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import pack, variables

# A direction in which no path can go counts as this many times slower than a typical one.
BLOCKED = 1e6
_MULTIPLE = sp.Dummy("multiple", real=True)


class FirstIterate(NamedTuple):
    """Nodal values, and the equations at them if the first policies are not to be chosen."""

    u: np.ndarray
    evaluation: Evaluation | None = None


def first_iterate(system: System) -> FirstIterate:
    """The default start, as in the module's docstring."""
    discretisation, u = system.discretisation, level(system)
    equation = discretisation.equation
    is_nonlinear = any(member.order and not member.is_linear for member in system.members)
    if any(member.is_always_saddle for member in system.members):
        return FirstIterate(by_vanishing_viscosity(system, _smooth(system, u)))
    if is_travel_time(system):
        return FirstIterate(u if equation.is_linear else _shortest_paths(system, u))
    if not is_nonlinear:
        return FirstIterate(u)
    policies = {member: system.neutral_policy(member, u) for member in system.members}
    evaluation = system.evaluate(u, policies=policies)
    first_own = discretisation.graph.own[:1].sum()  # It is 0 on a rank that has no node.
    is_unfit = np.isnan(evaluation.update) | (evaluation.matrix().diagonal(first_own) == 0)
    if not equation.unknowns and not total(system.comm, is_unfit):
        is_unfit = trapped_nodes(system.comm, evaluation.matrix())
    if not total(system.comm, is_unfit):
        return FirstIterate(u, evaluation)
    return FirstIterate(_smooth(system, u))


def _smooth(system: System, u: np.ndarray) -> np.ndarray:
    """The solution of Poisson's equation, with a constant source, that best fits the equation."""
    harmonic, bump = poisson(system, u)
    return harmonic + _best_multiple(system, harmonic, bump) * bump


def is_travel_time(system: System) -> bool:
    """Whether the equation is of first order, with no term in u, and with data to travel to."""
    equation, boundary = system.discretisation.equation, system.discretisation.boundary
    has_goal = boundary.has_dirichlet or bool(equation.obstacles)
    return equation.is_first_order and not equation.has_reaction and has_goal


def level(system: System) -> np.ndarray:
    """The Dirichlet data, and elsewhere their mean, or another constant if F is undefined there."""
    comm, fixed = system.comm, system.discretisation.boundary.fixed
    given = gathered(comm, system.dirichlet[fixed])
    mean = given.mean() if len(given) else 0.0
    symbol = variables(system.discretisation.dimension).u
    parts = [
        part for part in system.operator.atoms(sp.Pow, sp.log) if part.free_symbols == {symbol}
    ]
    constants = np.array([mean, 1.0, -1.0, 0.5])
    # A root of u is defined at 0, but its slope is not.
    beside = [
        evaluate_together(comm, parts, {symbol: constants + gap}) for gap in (-1e-99, 0, 1e-99)
    ]
    is_defined = np.isfinite(beside).all(axis=(0, 1))
    return np.where(fixed, system.dirichlet, constants[is_defined.argmax()])


def poisson(system: System, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two functions: u with its free nodes made harmonic, and a positive bump of height 1."""
    discretisation, d = system.discretisation, system.discretisation.dimension
    graph, is_free = discretisation.graph, ~discretisation.boundary.fixed
    stencils = system.conditions.ghosts({**system.values, variables(d).u: u}, None).stencils
    # In these units a long, thin domain is as round as any.
    laplacian = np.append(np.zeros(d), pack(np.diag(graph.widths**2)))
    targets, weights, _ = stencils.weights(np.arange(len(u)), np.outer(laplacian, is_free))
    weights *= targets < graph.size
    # The small discount makes the matrix regular without Dirichlet data.
    diagonal = weights.sum(axis=0) + 1e-3
    entries = np.vstack([np.ones(len(u)), -weights / diagonal])
    columns = np.vstack([graph.own, np.minimum(targets, graph.size - 1)])
    places = np.tile(np.arange(len(u)), len(entries)), columns.ravel()
    rows = scipy.sparse.csr_array((entries.ravel(), places), shape=(len(u), graph.size))
    solver = LinearSolver(system.comm, d, "fieldsplit", None)
    harmonic, _ = solver.solve(rows, 1e-3 * u / diagonal)
    bump, _ = solver.solve(rows, is_free / diagonal)
    return harmonic, bump / (largest(system.comm, bump) or 1.0)


def _best_multiple(system: System, u: np.ndarray, bump: np.ndarray) -> float:
    """The median over the nodes of the t for which u + t bump satisfies the equation there."""
    comm, discretisation = system.comm, system.discretisation
    M, p, symbol, _ = variables(discretisation.dimension)
    values, replaced = dict(system.values), {}
    of_u, of_bump = ([*discretisation.fit.without_noise(gathered(comm, f)), f] for f in (u, bump))
    for entry, start, direction in zip([*p, *pack(M), symbol], of_u, of_bump, strict=True):
        along = sp.Dummy(real=True)
        replaced[entry] = entry + _MULTIPLE * along
        values |= {entry: start, along: direction}
    expr, side = substitute(system.operator, replaced), -discretisation.equation.side
    roots = gathered(comm, together(comm, lambda: pointwise_roots(expr, _MULTIPLE, values, side)))
    return float(np.median(roots[np.isfinite(roots)])) if np.isfinite(roots).any() else 0.0


def _shortest_paths(system: System, u: np.ndarray) -> np.ndarray:
    """By Dijkstra's method, the least cost of a path along the links to data or to an obstacle.

    Along each axis the cost of a unit of length is the slope at which G vanishes.
    """
    comm, graph, d = system.comm, system.discretisation.graph, system.discretisation.dimension
    p = variables(d).p
    (at_rest,) = evaluate_together(comm, [system.operator], system.values | dict.fromkeys(p, 0.0))
    # Where waiting has a negative cost the player maximises, and all signs are reversed.
    sign = majority(comm, at_rest + 0 * u) or 1.0

    def slowness(axis: int, way: int) -> np.ndarray:
        along = dict.fromkeys(p, sp.S.Zero) | {p[axis]: -int(sign) * way * _MULTIPLE}
        expr = substitute(system.operator, along)
        used = {s: v for s, v in system.values.items() if expr.has(s)}
        roots = together(comm, lambda: pointwise_roots(expr, _MULTIPLE, used, 1))
        # Constant data give one root, which is repeated at every node.
        return gathered(comm, np.where(roots >= 0, roots, np.inf)[: max(len(u), 1)] + 0 * u)

    slownesses = np.array([[slowness(axis, way) for way in (1, -1)] for axis in range(d)])
    usable = slownesses[np.isfinite(slownesses) & (slownesses > 0)]
    slownesses[np.isinf(slownesses)] = BLOCKED * (usable.mean() if len(usable) else 1.0)
    source, squares = graph.source, np.zeros(len(graph.target))
    for steps, (forward, backward) in zip(graph.offset.T, slownesses, strict=True):
        squares += (steps * np.where(steps > 0, forward[source], backward[source])) ** 2

    ends = np.where(system.discretisation.boundary.fixed, sign * system.dirichlet, np.inf)
    for sense, values in system.obstacle_levels(u):
        ends = np.where(sense * sign < 0, np.fmin(ends, sign * values), ends)
    ends = gathered(comm, ends)
    goals = np.flatnonzero(np.isfinite(ends))
    if not len(goals):
        return u
    # The search runs backwards, from one more node that all the goals lead to.
    least, size = ends[goals].min(), graph.size
    costs = np.append(np.sqrt(squares), ends[goals] - least) + 1e-300
    places = (
        np.append(graph.target, np.full(len(goals), size, np.int32)),
        np.append(source, goals.astype(np.int32)),
    )
    lengths = dijkstra(scipy.sparse.csr_array((costs, places), (size + 1, size + 1)), indices=size)
    lengths[np.isinf(lengths)] = lengths[np.isfinite(lengths)].max()
    return np.where(system.conditions.is_open, sign * (least + lengths[graph.own]), u)


def with_unknowns(system: System, constants: np.ndarray) -> tuple[State, bool]:
    """A start for U with the user's unknown constants, and whether it is an eigenproblem.

    It is harmonic, plus the multiple of a bump that comes nearest to meeting their conditions.
    """
    discretisation, comm = system.discretisation, system.comm
    equation, constraints = discretisation.equation, discretisation.constraints
    assert constraints is not None
    if is_travel_time(system):
        return State(first_iterate(system).u, constants=constants), False
    harmonic, bump = poisson(system, level(system))
    at_zero = system.evaluate(np.zeros(len(bump))).update
    is_eigenproblem = not total(comm, np.nan_to_num(at_zero) != 0) and not largest(
        comm, np.abs(harmonic)
    )
    multiple = float(-equation.side if equation.structure else 1)
    for _ in range(100):
        at = constraints.at(
            State(harmonic + multiple * bump, constants=constants), system.parameters
        )
        slopes = np.array([total(comm, row * bump) for row in at.by_u])
        change = -float(slopes @ at.values) / (float(slopes @ slopes) or np.inf)
        if not abs(change) > 1e-6 * abs(multiple):
            break
        multiple += change
    return State(harmonic + multiple * bump, constants=constants), is_eigenproblem
