"""What a problem's data do in time, read from the expressions before any step is taken.

An error estimate cannot see a switch or a brief pulse that falls between two steps. So the switches
are located by bisection, and the smooth data are sampled far more finely than the steps would.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from fnlsolve.limits import MOST_TIMES, require_at_most
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.special import STEPPED, switch_of
from fnlsolve.symbolic.variables import TIME

# Data in t alone are sampled at this many evenly spaced times.
SAMPLES = 2**16
# Data in both t and x are sampled at this many evenly spaced times.
SAMPLES_WITH_X = 2**11
# Samples cluster around the zeros of each sum, such as the t − c in a pulse, if it has at most this
# many zeros.
MOST_ZEROS = 200


class _Signal(NamedTuple):
    """The samples of one factor of the data.

    Attributes:
        times: The times, in ascending order.
        values: (time, point), in units of their range. NaN stands for any that is not finite.
    """

    times: np.ndarray
    values: np.ndarray


class Timetable:
    """The times at which the data switch, and samples of the data in between.

    Args:
        exprs: The parts of the problem that depend on t.
        span: The first and the last time.
        constants: The values of the parameters that are numbers.
        fields: The values of x and of the other parameters, at some points of the domain.

    Attributes:
        switches: The times at which the data jump, in ascending order.
        margin: Within this distance of a switch, rounding decides on which side a time lies.
        instants: For each condition such as ``Eq(t, date)``, which holds only at instants, one to
            replace it that holds on intervals just long enough for a step.
    """

    def __init__(
        self, exprs: Sequence[sp.Expr], span: tuple[float, float], constants: Values, fields: Values
    ) -> None:
        self._constants, self._ends = constants, (min(span), max(span))
        self.margin = 4 * float(np.spacing(max(map(abs, span))))
        self._even_times, self._extra_times = np.linspace(*self._ends, SAMPLES + 1), np.empty(0)
        self.instants = dict[sp.Basic, sp.Basic]()

        # Inner parts come first, so that the samples which they add serve the parts around them.
        switches = [np.empty(0)]
        for node in _leaves_first(exprs):
            if self._is_in_time_alone(node):
                switches.append(self._switches_of(node))
        self.switches = _distinct(switches, self.margin)

        known = {TIME, *constants, *fields}
        factors = dict.fromkeys(
            factor for expr in exprs for factor in _factors(substitute(expr, self.instants), known)
        )
        self._signals = [self._signal(factor, fields) for factor in factors if factor != TIME]

    @staticmethod
    def merged(timetables: "Sequence[Timetable]") -> "Timetable":
        """The switches and the samples of several problems over one span."""
        whole = copy.copy(timetables[0])
        whole.switches = _distinct([each.switches for each in timetables], whole.margin)
        whole._signals = [signal for each in timetables for signal in each._signals]
        return whole

    def chord_deviation(self, start: float, end: float) -> float:
        """How far the data leave a straight line between these times, as a share of their range."""
        ends = min(start, end) + self.margin, max(start, end) - self.margin
        worst = 0.0
        for times, values in self._signals:
            inside = slice(*np.searchsorted(times, ends))
            t, v = times[inside, None], values[inside]
            if len(t) > 2:
                chord = v[0] + (t - t[0]) / (t[-1] - t[0]) * (v[-1] - v[0])
                worst = max(worst, float(np.nan_to_num(np.abs(v - chord)).max()))
        return worst

    def peaks(self) -> list[float]:
        """The times at which the factors of the data are greatest in size, in ascending order."""
        peaks = set[float]()
        for times, values in self._signals:
            sizes = np.nan_to_num(np.abs(values)).max(axis=1)
            peaks.add(float(times[sizes.argmax()]))
        return sorted(peaks)

    def _is_in_time_alone(self, node: sp.Basic) -> bool:
        return node.free_symbols - self._constants.keys() == {TIME}

    def _switches_of(self, node: sp.Basic) -> np.ndarray:
        """The times at which this node itself jumps. Samples are added near its jumps or zeros."""
        if isinstance(node, sp.Eq | sp.Ne):
            node = self.instants.setdefault(node, self._widened(node))
        if (switch := switch_of(node)) is not None:
            changes = self._changes(switch)
            self._sample_both_sides(changes)
            return changes
        if isinstance(node, sp.Add):
            self._cluster_around(self._changes(sp.Gt(node, 0, evaluate=False)))
        return np.empty(0)

    def _widened(self, relation: sp.Eq | sp.Ne) -> sp.Basic:
        """``Eq(a, b)`` as |a − b| ≤ ε, or ``Ne(a, b)`` as its opposite. Samples are added there.

        The ε follows the slope of a − b, so that a double root lasts about as long as a simple one.
        """
        gap = relation.lhs - relation.rhs
        slope = derivative(gap, TIME)
        width = max(1e-10 * np.ptp(self._ends), 32 * self.margin)
        sizes = sp.Add(*(sp.Abs(term, evaluate=False) for term in sp.Add.make_args(gap)))
        epsilon = width * sp.Abs(slope, evaluate=False) + 2 * np.spacing(1.0) * sizes
        # The gap changes its sign at a simple root, and its slope does at a double one.
        for each in gap, slope:
            zeros = self._changes(sp.Gt(each, 0, evaluate=False)) if each.has(TIME) else np.empty(0)
            self._sample_both_sides(zeros)
            self._cluster_around(zeros)
        compare = sp.Le if isinstance(relation, sp.Eq) else sp.Gt
        return compare(sp.Abs(gap, evaluate=False), epsilon, evaluate=False)

    def _changes(self, label: sp.Basic) -> np.ndarray:
        """The times at which a function with whole values changes, by bisection between samples."""
        times = np.union1d(self._even_times, self._extra_times)
        values = np.nan_to_num(self._at(label, times))
        differs = np.flatnonzero(np.diff(values))
        count = int(np.abs(np.diff(values)).sum()) if isinstance(label, STEPPED) else len(differs)
        require_at_most("times at which the data switch", count, MOST_TIMES, "Average the data.")
        # Each bracket runs from ``low`` to the next sample.
        low, next_sample = times[differs], times[differs + 1]
        at_low, at_next_sample = values[differs], values[differs + 1]
        changes = [np.empty(0)]
        while len(low):
            high = next_sample
            while np.any(high - low > self.margin / 4):
                middle = (low + high) / 2
                is_same = np.nan_to_num(self._at(label, middle)) == at_low
                low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
            changes.append(high)
            # There may be more changes before the next sample.
            at_high = np.nan_to_num(self._at(label, high))
            has_more = at_high != at_next_sample
            low, at_low = high[has_more], at_high[has_more]
            next_sample, at_next_sample = next_sample[has_more], at_next_sample[has_more]
        return np.concatenate(changes)

    def _sample_both_sides(self, times: np.ndarray) -> None:
        self._add_samples(times[:, None] + [-self.margin, 0, self.margin])

    def _cluster_around(self, times: np.ndarray) -> None:
        """Add samples at these times and, if they are few, graded geometrically towards them."""
        if len(times) <= MOST_ZEROS:
            offsets = np.ptp(self._ends) * 2.0 ** -np.arange(4, 50, 0.25)
            times = times[:, None] + [0, *offsets, *-offsets]
        self._add_samples(times)

    def _add_samples(self, times: np.ndarray) -> None:
        self._extra_times = np.union1d(self._extra_times, np.clip(times, *self._ends))

    def _at(self, expr: sp.Basic, times: np.ndarray) -> np.ndarray:
        return evaluate([expr], {**self._constants, TIME: times})[0]

    def _signal(self, expr: sp.Expr, fields: Values) -> _Signal:
        self._cluster_around(np.array(self._ends))
        if self._is_in_time_alone(expr):
            times = np.union1d(self._even_times, self._extra_times)
            values = self._at(expr, times)[:, None]
        else:
            extra = self._extra_times[:: 1 + len(self._extra_times) // SAMPLES_WITH_X]
            times = np.union1d(self._even_times[:: SAMPLES // SAMPLES_WITH_X], extra)
            points = max(np.size(value) for value in fields.values())
            tiled = {k: np.tile(v, len(times)) if np.ndim(v) else v for k, v in fields.items()}
            given = {**self._constants, **tiled, TIME: np.repeat(times, points)}
            values = evaluate([expr], given).reshape(len(times), points)
        finite = values[np.isfinite(values)]
        size = np.ptp(finite) + 1e-9 * np.abs(finite).max() if len(finite) else 0.0
        return _Signal(times, np.where(np.isfinite(values), values, np.nan) / (size or 1.0))


def _distinct(switches: Sequence[np.ndarray], margin: float) -> np.ndarray:
    """All the times in ascending order. Those that differ only by rounding become one."""
    times = np.sort(np.concatenate(switches))
    return times[np.diff(times, prepend=-np.inf) > 4 * margin]


def _leaves_first(exprs: Sequence[sp.Expr]) -> list[sp.Basic]:
    """Each subexpression that depends on t, once, and after its own arguments."""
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
    is_data = isinstance(node, sp.Expr) and node.free_symbols <= known
    if is_data and not (node.is_Add or node.is_Mul):
        yield node
    else:
        for arg in node.args:
            yield from _factors(arg, known)
