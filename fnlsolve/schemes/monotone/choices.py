"""Choose at each node between members, obstacles and exits, by the updates that they ask for."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fnlsolve.schemes.monotone.evaluation import ENDLESS, Evaluation
from fnlsolve.schemes.monotone.members import Member, Tree
from fnlsolve.schemes.monotone.policy import LEAVING, NEITHER, Restraint, Rows
from fnlsolve.symbolic.aliases import Numbers

# Updates that differ by less than this share of the largest |U| are a tie.
TIE = 1e-14


class Option(NamedTuple):
    """One candidate for each node's row.

    Attributes:
        update: Its scaled residual, or NaN where there is no such candidate.
        stays: Whether it stays inside the domain. One that does not is a last resort.
        source: The number of its member, or OBSTACLE, CONTACT or DIRICHLET.
    """

    update: np.ndarray
    stays: np.ndarray
    source: np.ndarray


def option_of(rows: Rows, number: int, total: Numbers) -> Option:
    """A member's rows as an Option. ``total`` is the sum of their weights."""
    scale = np.abs(rows.by_u) + np.abs(total)
    update = np.clip(rows.residual / (scale + 1e-300), -ENDLESS, ENDLESS)
    return Option(update, rows.unmet <= LEAVING, np.full(len(update), number, np.int8))


class Chooser:
    """Makes the choices between options in one evaluation, and keeps the former one in a tie."""

    def __init__(self, former: Evaluation | None, restraint: Restraint, size: float) -> None:
        self._former, self._restraint, self._tie = former, restraint, TIE * size
        self.decisions: list[np.ndarray] = []

    def of_tree(self, tree: Tree, options: Mapping[Member, Option]) -> Option:
        """The option that wins in a tree whose members have these options."""
        if isinstance(tree, Member):
            return options[tree]
        return self.between(tree.sense, [self.of_tree(part, options) for part in tree.parts])

    def between(self, sense: Numbers, options: list[Option]) -> Option:
        """At each node, the option that a player of this sense prefers."""
        taken, may_change = np.zeros(len(options[0].update), np.int8), np.array(True)
        if self._former is not None:
            taken = self._former.decisions[len(self.decisions)].copy()
            player = NEITHER if self._restraint.player is None else self._restraint.player
            may_change = np.not_equal(sense, player) & (not self._restraint.choices)
        best = Option(*(array.copy() for array in options[0]))
        for number, option in enumerate(options[1:], start=1):
            for mine, theirs in zip(best, option, strict=True):
                np.copyto(mine, theirs, where=taken == number)
        for number, option in enumerate(options):
            is_better = may_change & (sense * (option.update - best.update) > self._tie)
            wins = np.where(option.stays == best.stays, is_better, option.stays)
            wins = (wins | np.isnan(best.update)) & ~np.isnan(option.update)
            for mine, theirs in zip(best, option, strict=True):
                np.copyto(mine, theirs, where=wins)
            taken[wins] = number
        self.decisions.append(taken)
        return best
