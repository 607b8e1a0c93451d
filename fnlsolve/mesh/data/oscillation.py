"""Data oscillation: the part of a datum's integral over each cell that the cell's own rule misses.

A jump beside a vertex, or a narrow spike, can lie between all the points of every degree's rule.
The formula shows where to look: at the switches of its jumps, and at the places that it names, as
x − c names c. Cells are bisected for as long as a piece may hide something, and the integrals over
the pieces are added up.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import FIAT
import numpy as np
import sympy as sp

from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.special import switches_in
from fnlsolve.symbolic.variables import variables

# The bisection of one datum ends before it has taken this many values on one rank.
MOST_VALUES = 400_000
# A piece is halved at most so often along each axis, and for measured data at most so often.
DEEPEST, DEEPEST_MEASURED = 34, 10
# A corner is read this share of the way to the centre, so that a jump along a facet cuts no cell.
INSET = 1e-10


class Rule(NamedTuple):
    """A quadrature rule on a simplex: barycentric coordinates, and weights that sum to 1."""

    points: np.ndarray
    weights: np.ndarray


@cache
def gauss_rule(dimension: int, degree: int) -> Rule:
    """The rule that is exact for polynomials of this degree."""
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(dimension), degree)
    return _rule(rule.get_points(), rule.get_weights())


@cache
def nodal_rule(dimension: int, degree: int) -> Rule:
    """The rule that integrates the Lagrange interpolant of this degree."""
    element = FIAT.Lagrange(FIAT.ufc_simplex(dimension), degree, variant="spectral")
    gauss = gauss_rule(dimension, degree)
    nodes = [point for node in element.dual_basis() for point in node.get_point_dict()]
    basis = element.tabulate(0, gauss.points[:, 1:])[(0,) * dimension]
    return _rule(np.array(nodes), basis @ gauss.weights)


def _rule(points: np.ndarray, weights: np.ndarray) -> Rule:
    return Rule(np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum())


class Integrals(NamedTuple):
    """The integrals of a datum over some simplices.

    Attributes:
        sizes: The size of each simplex.
        whole: The integral.
        missed: The part of it that a rule misses.
        seen: The size, times the range of the values at the points of that rule.
    """

    sizes: np.ndarray
    whole: np.ndarray
    missed: np.ndarray
    seen: np.ndarray


class Datum:
    """A formula in x, which may have measured data.

    Args:
        expr: The formula.
        data_at: Gives the values of its symbols at any points.
        dimension: That of x.
    """

    def __init__(
        self, expr: sp.Expr, data_at: Callable[[np.ndarray], Values], dimension: int
    ) -> None:
        self._expr, self._data_at, x = expr, data_at, variables(dimension).x
        at_origin = data_at(np.zeros((1, dimension)))
        self._switches = switches_in(expr, set(x))
        self._named = named_coordinates(expr, at_origin, dimension)
        others = (at_origin[symbol] for symbol in expr.free_symbols - set(x))
        self._is_measured = any(np.ndim(value) or callable(value) for value in others)

    @np.errstate(all="ignore")
    def integrals(self, simplices: np.ndarray, rule: Rule, inset: float = INSET) -> Integrals:
        """Integrate over simplices, given by (simplex, corner, axis), and compare with a rule.

        With a negative ``inset`` a jump along a facet counts as cutting the simplex.
        """
        count, corners, _ = simplices.shape
        gauss = gauss_rule(corners - 1, 2 * _degree_of(rule) + 2)
        sizes, seen = _sizes(simplices), self._at(rule.points @ simplices)
        hides = self._may_hide(simplices, seen, inset)
        means = seen @ rule.weights
        # Nodes on the facets can be in step with data that oscillate, and Gauss points hardly can.
        is_nodal = np.abs(rule.points).min() < INSET
        refined = np.where(
            hides, 0, self._at(gauss.points @ simplices) @ gauss.weights if is_nodal else means
        )
        pieces, owners, share, spent = simplices[hides], np.flatnonzero(hides), 1.0, 0
        depth = (DEEPEST_MEASURED if self._is_measured else DEEPEST) * (corners - 1)
        while len(pieces):
            pieces, owners, share, depth = _halves(pieces), np.tile(owners, 2), share / 2, depth - 1
            values = self._at(gauss.points @ pieces)
            hides, spent = self._may_hide(pieces, values, inset), spent + values.size
            in_pieces = values @ gauss.weights
            if not depth or spent + 2 * values[hides].size > MOST_VALUES:
                # The corners of a piece that is still cut see both sides of its jump.
                is_cut = self._is_cut(pieces, INSET)
                in_pieces[is_cut] = self._at(_inset(pieces[is_cut], INSET)).mean(axis=1)
                if not depth and not self._is_measured:
                    # A value that still stands out is a singularity. Its whole cell is left out,
                    # since the solutions show the error there.
                    in_pieces[hides & ~self._is_cut(pieces, inset)] = np.nan
                hides[:] = False
            refined += share * np.bincount(owners[~hides], in_pieces[~hides], count)
            pieces, owners = pieces[hides], owners[hides]
        whole, missed = (np.where(np.isfinite(v), sizes * v, 0) for v in (refined, refined - means))
        return Integrals(
            sizes, whole, missed, np.nan_to_num(sizes * np.ptp(seen, axis=1), posinf=0)
        )

    def _may_hide(self, simplices: np.ndarray, values: np.ndarray, inset: float) -> np.ndarray:
        """Whether each simplex has a jump, or a named place that its values give no hint of."""
        if self._is_measured:
            return np.ones(len(simplices), dtype=bool)
        (there,) = self._at(self._named_places(simplices)[:, None]).T
        low, high = values.min(axis=1), values.max(axis=1)
        margin = high - low + 1e-12 * np.abs(high)
        is_spike = np.isfinite(there) & ((there > high + margin) | (there < low - margin))
        return is_spike | self._is_cut(simplices, inset)

    def _is_cut(self, simplices: np.ndarray, inset: float) -> np.ndarray:
        """Whether some switch differs between the corners of each simplex."""
        is_cut = np.zeros(len(simplices), dtype=bool)
        for switch in self._switches:
            labels = self._at(_inset(simplices, inset), switch)
            is_cut |= labels.min(axis=1) < labels.max(axis=1)
        return is_cut

    def _named_places(self, simplices: np.ndarray) -> np.ndarray:
        """Each centre, moved along each axis to the nearest named coordinate within the simplex."""
        places = simplices.mean(axis=1)
        for place, named, corners in zip(places.T, self._named, simplices.T, strict=True):
            if len(named):
                nearest = named[np.searchsorted((named[1:] + named[:-1]) / 2, place)]
                is_within = (corners.min(axis=0) <= nearest) & (nearest <= corners.max(axis=0))
                place[is_within] = nearest[is_within]
        return places

    def _at(self, points: np.ndarray, expr: sp.Basic | None = None) -> np.ndarray:
        """The datum, or another expression, at points that are given by (simplex, point, axis)."""
        flat = points.reshape(-1, points.shape[2])
        (row,) = evaluate([self._expr if expr is None else expr], self._data_at(flat))
        return np.broadcast_to(row[: len(flat)], len(flat)).reshape(points.shape[:2])


def named_coordinates(expr: sp.Expr, at_origin: Values, dimension: int) -> list[np.ndarray]:
    """For each axis, the coordinates that a formula names, as x − c names c. They ascend."""
    numbers = {symbol for symbol, value in at_origin.items() if not np.ndim(value)}
    named = []
    for axis in variables(dimension).x:
        lines = [
            node
            for node in expr.atoms(sp.Add) | expr.free_symbols
            if node.free_symbols - numbers == {axis}
            and node.is_polynomial(axis)
            and derivative(node, axis) != 0
            and not derivative(node, axis).has(axis)
        ]
        roots = [-line / derivative(line, axis) for line in lines]
        with np.errstate(all="ignore"):
            named.append(np.unique(evaluate(roots, at_origin)) if roots else np.empty(0))
    return named


def _degree_of(rule: Rule) -> int:
    """About the degree of the polynomials that are fixed by values at the rule's points."""
    count, corners = rule.points.shape
    return next(k for k in itertools.count(1) if math.comb(k + corners, corners - 1) > count)


def _sizes(simplices: np.ndarray) -> np.ndarray:
    edges = simplices[:, 1:] - simplices[:, :1]
    grams = np.linalg.det(edges @ edges.transpose(0, 2, 1))
    return np.sqrt(np.abs(grams)) / math.factorial(edges.shape[1])


def _inset(simplices: np.ndarray, share: float) -> np.ndarray:
    """The corners, moved this share of the way to the centre, and by more than rounding does."""
    way = simplices.mean(axis=1, keepdims=True) - simplices
    lengths = np.abs(way).max(axis=2, keepdims=True)
    rounding = 16 * np.spacing(np.abs(simplices).max(axis=2, keepdims=True))
    return simplices + way * np.copysign(np.clip(rounding / lengths, abs(share), 0.5), share)


def _halves(simplices: np.ndarray) -> np.ndarray:
    """Bisect the longest edge of each simplex. All the first halves come first."""
    ends = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))
    lengths = np.linalg.norm(simplices[:, ends[:, 0]] - simplices[:, ends[:, 1]], axis=2)
    rows, (one, other) = np.arange(len(simplices)), ends[lengths.argmax(axis=1)].T
    halves = np.array([simplices, simplices])
    halves[0, rows, one] = halves[1, rows, other] = (
        simplices[rows, one] + simplices[rows, other]
    ) / 2
    return np.concatenate(halves)
