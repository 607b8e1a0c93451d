"""The stationary distribution of a Markov chain."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from fnlsolve.backend.petsc import through_vectors
from fnlsolve.errors import ProblemError, place, warn
from fnlsolve.schemes.interface import Chain
from fnlsolve.solvers.processes.chains import Generator

# Inverse iteration is shifted by this share of each node's rate, and takes so many steps.
SHIFT, STEPS = 1e-13, 3
# Two starts must lead to laws that differ by less than this much mass.
SAME = 1e-3


def stationary_masses(chain: Chain, nodes: np.ndarray) -> np.ndarray:
    """The mass at each state of the chain. ``nodes`` has the position of each state.

    Raises:
        ProblemError: All mass is absorbed, or the stationary distribution is not unique.
    """
    generator = Generator.of(chain)
    states = _closed_class(generator, chain, nodes)
    masses = np.zeros(len(nodes))
    masses[states] = 1.0 if len(states) == 1 else _null_vector(generator, states, nodes)
    return masses


def _closed_class(generator: Generator, chain: Chain, nodes: np.ndarray) -> np.ndarray:
    """The only set of states that lead to each other, and that the chain never leaves."""
    rates, leaks = generator
    count, classes = connected_components(rates, connection="strong")
    sources, targets = rates.nonzero()
    is_left = np.zeros(count, dtype=bool)
    is_left[classes[sources[classes[sources] != classes[targets]]]] = True
    is_left[classes[leaks > 0]] = True
    closed = np.flatnonzero(~is_left[classes])
    is_entered = np.bincount(targets, minlength=len(leaks)) > 0
    exits = np.flatnonzero((leaks > 0) & (is_entered | ~chain.is_stopped))
    if not len(closed):
        where = place(nodes[exits[0] if len(exits) else 0])
        raise ProblemError(
            "There is no stationary distribution: all mass is absorbed by Dirichlet data, an "
            f"obstacle or a Robin condition, as at {where}. Neumann(0) reflects it."
        )
    first = closed[classes[closed] == classes[closed[0]]]
    # If the drift vanishes between nodes, several neighbours are never left. They count as one.
    is_near = (
        np.abs(nodes[closed] - nodes[first[0]])
        <= 2.01 * chain.spacing[first[0] % len(chain.spacing)]
    ).all(axis=1)
    is_one_unknown = np.ptp(closed // len(chain.spacing)) == 0
    if len(first) < len(closed) and not (is_near.all() and is_one_unknown):
        others = np.setdiff1d(closed, first)
        other = others[np.linalg.norm(nodes[others] - nodes[first[0]], axis=1).argmax()]
        _refuse_as_not_unique(nodes[first[0]], nodes[other])
    if len(exits):
        warn(
            f"From some starts, mass is absorbed at {place(nodes[exits[0]])}. The distribution is "
            "that of the mass which stays."
        )
    return first


def _null_vector(generator: Generator, states: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The masses on a closed class, by inverse iteration from two starts."""
    rates = generator.rates[states][:, states]
    shifts = SHIFT * rates.sum(axis=1)
    ksp = Generator(rates, np.zeros(len(states))).solver(shifts, nodes.shape[1])
    # Wells that the chain all but never leaves keep the shares that a start gives them.
    # So the second start rises along a skew line, and differs in every well.
    heights = nodes[states] @ np.sqrt([2, 3, 5])[: nodes.shape[1]] + states / len(nodes)
    laws = [np.ones(len(states)), 1e-6 + np.argsort(np.argsort(heights)) ** 2.0]
    for law in laws:
        for _ in range(STEPS):
            law[:] = np.maximum(through_vectors(ksp.getOperators()[0], ksp.solve, shifts * law), 0)
            law /= law.sum()
    ksp.destroy()
    gap = laws[0] - laws[1]
    if not np.abs(gap).sum() < SAME:
        _refuse_as_not_unique(nodes[states[gap.argmax()]], nodes[states[gap.argmin()]])
    return laws[0]


def _refuse_as_not_unique(one: np.ndarray, other: np.ndarray) -> None:
    raise ProblemError(
        f"The stationary distribution is not unique: mass near {place(one)} and mass near "
        f"{place(other)} never mix, or so rarely that rounding hides it. Evolution.distribution "
        "follows it from a start that you give."
    )
