"""Maximise an expression over a box of controls, at many points at once.

A grid search finds the best few peaks, and a projected trust-region Newton method climbs each, in
compiled loops. Where that ends on a slope, as on a ridge, the ellipsoid method takes over: it is
slower, but finds the maximum of any concave objective.
SciPy's optimisers take one point at a time, or only one control.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.simplify.fu import TR8

from fnlsolve.arrays.climbing import Climbs
from fnlsolve.arrays.native import run_natively
from fnlsolve.arrays.numeric import restrict
from fnlsolve.arrays.programs import program_of
from fnlsolve.errors import ProblemError
from fnlsolve.expressions.aliases import Numbers, Values
from fnlsolve.expressions.calculus import derivative
from fnlsolve.expressions.interpreter import Interpreter
from fnlsolve.expressions.nodes import Slot
from fnlsolve.expressions.numpy_operations import NUMPY
from fnlsolve.expressions.rewriting import Hoister

# Points along each control, by the number of controls, so that the grid has a few hundred at most.
GRID_POINTS = {1: 32, 2: 12, 3: 7}
# This many of the grid's peaks are climbed, as the highest on the grid need not be the highest.
PEAKS = 8
# At a kink the trust radius only shrinks by a constant factor, which takes about this many steps.
MOST_STEPS = 60
# Expanding an objective with more operations than this could take longer than it saves.
LONGEST_TO_EXPAND = 400
# Slopes are taken this far inside the box, as on its faces they may be infinite.
MARGIN = 1e-13
# A climb has reached a peak if its slope is below this share of the objective's range.
LEVEL = 1e-4
# By the number of controls, this many cuts shrink the ellipsoid to a millionth of the box or less.
CUTS = {1: 45, 2: 200, 3: 420}
# The grid is evaluated for this many points at once, so that it stays in the processor's cache.
BLOCK = 500
# Peaks are kept from one evaluation to the next while no input has changed by more than this share.
NEAR = 0.02

# Keys among an evaluation's values: a function that returns a dict to keep peaks in, and an array
# that numbers the points.
MEMORY, POINT_NUMBERS = sp.Dummy("memory"), sp.Dummy("numbers")


class Peaks(NamedTuple):
    """The inputs at each point when its grid was searched, and the peaks that were found."""

    inputs: np.ndarray
    # The point of each peak, and its position, with a row a control.
    owners: np.ndarray
    positions: np.ndarray
    # The range of each point's objective over the box.
    steepness: np.ndarray


class Maximiser:
    """Works in the unit box; each control is low + (high − low) t."""

    @staticmethod
    @lru_cache(maxsize=32)
    def of(objective: sp.Expr, limits: tuple[sp.Tuple, ...]) -> "Maximiser":
        return Maximiser(objective, limits)

    def __init__(self, objective: sp.Expr, limits: Sequence[sp.Tuple]) -> None:
        self.limits = limits
        self.controls = [limit[0] for limit in limits]
        hoist = Hoister(self.controls)
        self.objective = hoist(objective)
        self.inputs, self._slots = hoist.symbols, self.objective.atoms(Slot)
        self.objective = self._shortest(self.objective)
        parts = [
            term.as_independent(*self.controls, as_Add=False)
            for term in sp.Add.make_args(self.objective)
        ]
        is_separated = all(shape.free_symbols <= set(self.controls) for _, shape in parts)
        self._separated = list(zip(*parts, strict=True)) if is_separated else None
        # On a face of the box a root's slope is infinite or zero, so it is taken just inside.
        powers = (p for p in self.objective.atoms(sp.Pow) if p.free_symbols)
        functions = {type(node) for node in self.objective.atoms(sp.Function)}
        self._is_entire = functions <= {sp.sin, sp.cos, sp.exp} and all(
            p.exp.is_Integer and p.exp > 0 for p in powers
        )
        self.slopes = [derivative(self.objective, control) for control in self.controls]
        self.curvatures = [
            derivative(slope, control)
            for i, slope in enumerate(self.slopes)
            for control in self.controls[i:]
        ]

    def _shortest(self, expr: sp.Expr) -> sp.Expr:
        """A product of rotations, above all, is much shorter in sines of multiple angles."""
        waves = expr.atoms(sp.sin, sp.cos)
        if not waves or expr.atoms(sp.Function) - waves or sp.count_ops(expr) > LONGEST_TO_EXPAND:
            return expr
        if not expr.is_polynomial(*waves):
            return expr
        data = list(self.inputs.values())
        terms = sp.collect(sp.expand(expr), data, evaluate=False)
        expanded = sp.Add(
            *[
                datum * sp.factor_terms(sp.expand(TR8(sp.expand(TR8(t)))))
                for datum, t in terms.items()
            ]
        )
        return min([expr, sp.Add(*[k * v for k, v in terms.items()]), expanded], key=_cost)

    def best_controls(self, run: Interpreter) -> list[np.ndarray]:
        values = {symbol: run(part) for part, symbol in self.inputs.items()}
        values |= {slot: run(slot) for slot in self._slots}
        for control, low, high in self.limits:
            values[control, "low"], values[control, "width"] = run(low), run(high - low)
            if np.any(values[control, "width"] < 0):
                raise ProblemError(f"The interval of {control} is empty: {low} is above {high}.")
        count = max(np.size(value) for value in values.values())
        memory, first = run.once(MEMORY, lambda: dict)(), run.once(POINT_NUMBERS, lambda: 0)
        key = self, int(np.ravel(first)[0])
        peaks = memory[key] = self._peaks_near(values, count, memory.get(key))
        peaks.positions[:], heights = self._climb(restrict(values, peaks.owners), peaks.positions)
        tops, winners = np.full(count, -np.inf), np.zeros(count, dtype=int)
        np.maximum.at(tops, peaks.owners, heights)
        highest = np.flatnonzero(heights == tops[peaks.owners])[::-1]
        winners[peaks.owners[highest]] = highest
        best = peaks.positions[:, winners]
        at_end = np.abs(self._slopes(values, best)).max(axis=0)
        jammed = np.flatnonzero(at_end > LEVEL * peaks.steepness)
        if len(jammed):
            best[:, jammed] = self._cut(
                restrict(values, jammed), best[:, jammed], heights[winners[jammed]]
            )
        return [self._control(values, best, i) for i in range(len(self.controls))]

    def _peaks_near(self, values: Values, count: int, known: Peaks | None) -> Peaks:
        """The known peaks where the objective has hardly changed, and the grid's elsewhere."""
        inputs = np.array([np.broadcast_to(v, count) for v in values.values() if not callable(v)])
        if known is None or self._slots:
            return Peaks(inputs, *self._peaks(values, count))
        # Each input is measured against its own mean too, since it may pass through zero.
        sizes = np.abs(known.inputs) + np.abs(known.inputs).mean(axis=1, keepdims=True)
        is_near = np.all(np.abs(inputs - known.inputs) <= NEAR * sizes, axis=0)
        far, kept = np.flatnonzero(~is_near), is_near[known.owners]
        if not len(far):
            return known
        owners, positions, steepness = self._peaks(restrict(values, far), len(far))
        known.inputs[:, far], known.steepness[far] = inputs[:, far], steepness
        return known._replace(
            owners=np.concatenate([known.owners[kept], far[owners]]),
            positions=np.concatenate([known.positions[:, kept], positions], axis=1),
        )

    def _control(self, values: Values, positions: np.ndarray, index: int) -> np.ndarray:
        control = self.controls[index]
        return values[control, "low"] + values[control, "width"] * positions[index]

    def _evaluate(
        self, exprs: Sequence[sp.Expr], values: Values, positions: np.ndarray
    ) -> list[Numbers]:
        controls = {c: self._control(values, positions, i) for i, c in enumerate(self.controls)}
        return list(map(Interpreter(NUMPY, {**values, **controls}), exprs))

    def _natively(self, exprs: Sequence[sp.Expr], values: Values, at: np.ndarray) -> np.ndarray:
        """The same with one position a point."""
        controls = {c: self._control(values, at, i) for i, c in enumerate(self.controls)}
        run, (program, leaves) = (
            Interpreter(NUMPY, {**values, **controls}),
            program_of(tuple(exprs)),
        )
        return run_natively(program, list(map(run, leaves)), at.shape[1])

    def _peaks(self, values: Values, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A grid's highest local maxima: their points and positions, and each point's range."""
        m = len(self.controls)
        size = GRID_POINTS[m]
        # Cell centres: on a face of the box another control often has no effect.
        grid = (np.indices([size] * m).reshape(m, -1) + 0.5) / size
        owners, starts, ranges = [], [], []
        for first, heights in zip(
            range(0, count, BLOCK), self._on_grid(values, grid, count), strict=True
        ):
            box, top = heights.reshape(*[size] * m, -1), heights.max(axis=0)
            is_peak = np.ones(box.shape, dtype=bool)
            for axis in range(m):
                along, flags = np.moveaxis(box, axis, 0), np.moveaxis(is_peak, axis, 0)
                rises = along[1:] > along[:-1]
                flags[1:] &= rises
                flags[:-1] &= ~rises
            rows, columns = np.divmod(np.flatnonzero(is_peak), heights.shape[1])
            if np.bincount(columns).max() > PEAKS:
                order = np.lexsort((-heights[rows, columns], columns))
                order = order[
                    np.arange(len(order)) - np.searchsorted(columns[order], columns[order]) < PEAKS
                ]
                rows, columns = rows[order], columns[order]
            owners.append(first + columns)
            starts.append(grid[:, rows])
            ranges.append(np.nan_to_num(top - heights.min(axis=0), posinf=0))
        return np.concatenate(owners), np.concatenate(starts, axis=1), np.concatenate(ranges)

    def _on_grid(self, values: Values, grid: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """(position, point), by blocks. A sum of data times functions of controls is a product."""
        blocks = [slice(first, min(first + BLOCK, count)) for first in range(0, count, BLOCK)]
        is_one_box = not any(
            np.ndim(values[c, end]) for c in self.controls for end in ("low", "width")
        )
        if self._separated is not None and is_one_box:
            data, shapes = (
                _rows(self._evaluate(exprs, values, grid), size)
                for exprs, size in zip(self._separated, (count, grid.shape[1]), strict=True)
            )
            is_finite = np.isfinite(data.sum() + shapes.sum())
            for block in blocks:
                heights = shapes.T @ data[:, block]
                yield heights if is_finite else _low_if_nan(heights)
            return
        for block in blocks:
            (heights,) = self._evaluate([self.objective], restrict(values, block), grid[:, :, None])
            yield _low_if_nan(np.broadcast_to(heights, (grid.shape[1], block.stop - block.start)))

    def _climb(self, values: Values, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``at`` has a row a control. Each pass evaluates the objective with its derivatives."""
        at, heights, active = at.copy(), np.empty(at.shape[1]), np.arange(at.shape[1])
        climbs = Climbs.begun(at, 1 / GRID_POINTS[len(at)])
        for steps_left in reversed(range(MOST_STEPS)):
            widths = [values[control, "width"] for control in self.controls]
            climbs = climbs.advanced(self._table(values, climbs.trial), widths)
            is_over = climbs.is_over | (not steps_left)
            over, rest = np.flatnonzero(is_over), np.flatnonzero(~is_over)
            at[:, active[over]], heights[active[over]] = climbs.trial[:, over], climbs.heights[over]
            if not len(rest):
                break
            if len(over):
                values, active = restrict(values, rest), active[rest]
                climbs = climbs._replace(rows=climbs.rows.take(rest, axis=1))
        return at, heights

    def _cut(self, values: Values, best: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Improve on the best positions by halving an ellipsoid that holds the maximum."""
        m, count = best.shape
        centres = np.full((m, count), 0.5)
        axes = np.repeat(np.eye(m)[..., None] * m**0.5 / 2, count, 2)
        across = m / np.sqrt(m * m - 1) if m > 1 else 0.5
        for _ in range(CUTS[m]):
            inside = np.clip(centres, 0, 1)
            reached = np.zeros(count) + self._evaluate([self.objective], values, inside)[0]
            better = reached > heights
            best[:, better], heights[better] = inside[:, better], reached[better]
            is_outside = (inside != centres).any(axis=0)
            uphill = np.where(is_outside, inside - centres, self._slopes(values, inside))
            local = np.einsum("ijn,in->jn", axes, uphill)
            local /= np.maximum(np.linalg.norm(local, axis=0), 1e-300)
            step = np.einsum("ijn,jn->in", axes, local)
            centres += step / (m + 1)
            axes = across * axes + (m / (m + 1) - across) * step[:, None] * local
        return best

    def _table(self, values: Values, at: np.ndarray) -> list[np.ndarray]:
        """Rows for the objective, its slopes and its curvatures."""
        exprs = [self.objective, *self.slopes, *self.curvatures]
        table = list(self._natively(exprs, values, at))
        if not self._is_entire:
            table[1:] = self._natively(exprs, values, np.clip(at, MARGIN, 1 - MARGIN))[1:]
        return table

    def _free_widths(self, values: Values, at: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The intervals' widths, or 0 where a face of the box blocks the way uphill."""
        widths = _rows([values[control, "width"] for control in self.controls], at.shape[1])
        return widths * ~(((at <= 0) & (slopes < 0)) | ((at >= 1) & (slopes > 0)))

    def _slopes(self, values: Values, at: np.ndarray) -> np.ndarray:
        rows = np.nan_to_num(self._table(values, at)[1 : 1 + len(at)])
        return rows * self._free_widths(values, at, rows)


def _cost(expr: sp.Expr) -> int:
    """A sine takes about as long as ten products. Shared parts are evaluated once."""
    nodes = set(sp.preorder_traversal(expr))
    return sum(10 if node.is_Function else max(len(node.args) - 1, 0) for node in nodes)


def _rows(parts: list[Numbers], count: int) -> np.ndarray:
    rows = np.empty((len(parts), count))
    for row, part in zip(rows, parts, strict=True):
        row[:] = part
    return rows


def _low_if_nan(heights: Numbers) -> np.ndarray:
    return np.where(np.isnan(heights), -np.inf, heights)
