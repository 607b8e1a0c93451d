"""What a problem's data do in time, read from the expressions before any step is taken."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import sympy as sp

from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.special import switch_of
from fnlsolve.symbolic.variables import TIME

# Data in t alone are sampled at so many even times, and data in x too at the second number.
SAMPLES, SAMPLES_WITH_X = 2**16, 2**11
# Samples crowd around the zeros of each sum, as of the t − c in a flash, if it has no more.
MOST_ZEROS = 200


class Timetable:
    """``numbers`` are the parameters that do not vary. ``places`` has x and the others at points.

    ``switches`` are the times at which the data jump, in ascending order. Within ``margin`` of one,
    rounding decides on which side a time lies.
    """

    def __init__(
        self, exprs: Sequence[sp.Expr], span: tuple[float, float], numbers: Values, places: Values
    ) -> None:
        self._numbers, self._ends = numbers, (min(span), max(span))
        self.margin = 4 * float(np.spacing(max(map(abs, span))))
        self._even, self._extra = np.linspace(*self._ends, SAMPLES + 1), np.empty(0)
        # An equation in t holds at instants. Each becomes an interval that a step can span.
        self.instants = dict[sp.Basic, sp.Basic]()
        found = [np.empty(0)]
        for node in _leaves_first(exprs):
            if node.free_symbols - numbers.keys() == {TIME}:
                found.append(self._switches_of(node))
        times = np.sort(np.concatenate(found))
        self.switches = times[np.diff(times, prepend=-np.inf) > 4 * self.margin]
        known = {TIME, *numbers, *places}
        factors = dict.fromkeys(
            f for expr in exprs for f in _factors(substitute(expr, self.instants), known)
        )
        self._signals = [self._signal(factor, places) for factor in factors if factor != TIME]

    def hidden(self, start: float, end: float) -> float:
        """How far the data leave the chord between these times, as a share of their range."""
        worst = 0.0
        for times, values in self._signals:
            ends = min(start, end) + self.margin, max(start, end) - self.margin
            inside = slice(*np.searchsorted(times, ends))
            t, v = times[inside, None], values[inside]
            if len(t) > 2:
                chord = v[0] + (t - t[0]) / (t[-1] - t[0]) * (v[-1] - v[0])
                worst = max(worst, float(np.nan_to_num(np.abs(v - chord)).max()))
        return worst

    def peaks(self) -> list[float]:
        """The times at which the data are greatest."""
        sizes = [(times, np.nan_to_num(np.abs(v)).max(axis=1)) for times, v in self._signals]
        return sorted({float(times[size.argmax()]) for times, size in sizes})

    def _switches_of(self, node: sp.Basic) -> np.ndarray:
        if isinstance(node, sp.Eq | sp.Ne):
            gap = node.lhs - node.rhs
            self._crowd_around(self._changes(sp.Gt(gap, 0, evaluate=False)))
            width = max(1e-10 * np.ptp(self._ends), 32 * self.margin)
            slope = np.nanmedian(np.abs(np.diff(self._at(gap, self._even)) / np.ptp(self._ends)))
            compare = sp.Le if isinstance(node, sp.Eq) else sp.Gt
            near = sp.Abs(gap, evaluate=False), sp.Float(width * slope * SAMPLES)
            node = self.instants.setdefault(node, compare(*near, evaluate=False))
        if (switch := switch_of(node)) is not None:
            return self._changes(switch)
        if isinstance(node, sp.Add):
            self._crowd_around(self._changes(sp.Gt(node, 0, evaluate=False), keep=False))
        return np.empty(0)

    def _changes(self, label: sp.Basic, keep: bool = True) -> np.ndarray:
        """Where a function that takes only whole values changes, by bisection between samples."""
        times = np.union1d(self._even, self._extra)
        values, found = np.nan_to_num(self._at(label, times)), [np.empty(0)]
        first = np.flatnonzero(np.diff(values))
        low, limit, before, last = times[first], times[first + 1], values[first], values[first + 1]
        while len(low):
            high = limit
            while np.any(high - low > self.margin / 4):
                middle = (low + high) / 2
                is_same = np.nan_to_num(self._at(label, middle)) == before
                low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
            found.append(high)
            # There may be more changes before the next sample.
            before = np.nan_to_num(self._at(label, high))
            low, limit, before, last = (a[before != last] for a in (high, limit, before, last))
        changes = np.concatenate(found)
        if keep:
            self._add(changes[:, None] + [-self.margin, 0, self.margin])
        return changes

    def _crowd_around(self, zeros: np.ndarray) -> None:
        offsets = np.ptp(self._ends) * 2.0 ** -np.arange(4, 50, 0.25)
        self._add(zeros[:, None] + [0, *offsets, *-offsets] if len(zeros) <= MOST_ZEROS else zeros)

    def _add(self, times: np.ndarray) -> None:
        self._extra = np.union1d(self._extra, np.clip(times, *self._ends))

    def _at(self, expr: sp.Basic, times: np.ndarray) -> np.ndarray:
        return evaluate([expr], {**self._numbers, TIME: times})[0]

    def _signal(self, expr: sp.Expr, places: Values) -> tuple[np.ndarray, np.ndarray]:
        """Times, and a row of values for each, in units of their range."""
        self._crowd_around(np.array(self._ends))
        if expr.free_symbols - self._numbers.keys() == {TIME}:
            times = np.union1d(self._even, self._extra)
            values = self._at(expr, times)[:, None]
        else:
            extra = self._extra[:: 1 + len(self._extra) // SAMPLES_WITH_X]
            times = np.union1d(self._even[:: SAMPLES // SAMPLES_WITH_X], extra)
            count = max(np.size(value) for value in places.values())
            tiled = {k: np.tile(v, len(times)) if np.ndim(v) else v for k, v in places.items()}
            given = {**self._numbers, **tiled, TIME: np.repeat(times, count)}
            values = evaluate([expr], given).reshape(len(times), count)
        finite = values[np.isfinite(values)]
        size = np.ptp(finite) + 1e-9 * np.abs(finite).max() if len(finite) else 0.0
        return times, np.where(np.isfinite(values), values, np.nan) / (size or 1.0)


def _leaves_first(exprs: Sequence[sp.Expr]) -> list[sp.Basic]:
    nodes = list[sp.Basic]()

    @cache
    def visit(node: sp.Basic) -> None:
        if TIME in node.free_symbols:
            for arg in node.args:
                visit(arg)
            nodes.append(node)

    for expr in exprs:
        visit(expr)
    return nodes


def _factors(node: sp.Basic, known: set[sp.Basic]) -> Iterator[sp.Expr]:
    """The data that vary in time, taken apart so that a large term cannot hide a small one."""
    if TIME not in node.free_symbols or isinstance(node, Slot):
        return
    if (
        isinstance(node, sp.Expr)
        and node.free_symbols <= known
        and not (node.is_Add or node.is_Mul)
    ):
        yield node
    else:
        for arg in node.args:
            yield from _factors(arg, known)
