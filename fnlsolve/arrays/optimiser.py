"""Maximise an expression over a box of controls, at many points at once.

A grid search finds the best few peaks, and a projected trust-region Newton method climbs each.
Where that ends on a slope, as on a ridge, the ellipsoid method takes over: it is slower, but finds
the maximum of any concave objective.
SciPy's optimisers take one point at a time, or only one control.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.simplify.fu import TR8

from fnlsolve.arrays.numeric import restrict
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
# A climb ends when its step is shorter than this share of the box: the height is then exact.
SHORTEST_STEP = 1e-9
# After a Newton step shorter than this, the next would be shorter than that.
LAST_STEP = 1e-5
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
BLOCK = 512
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
        # On a face of the box a root's slope is set to zero, and must be taken just inside.
        self._has_roots = any(
            p.free_symbols and not p.exp.is_Integer for p in self.objective.atoms(sp.Pow)
        )
        self.slopes = [derivative(self.objective, control) for control in self.controls]
        self.curvatures = [derivative(s, control) for s in self.slopes for control in self.controls]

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
        order = np.lexsort((-heights, peaks.owners))
        winners = order[np.searchsorted(peaks.owners[order], np.arange(count))]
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

    def _peaks(self, values: Values, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A grid's highest local maxima: their points and positions, and each point's range."""
        m = len(self.controls)
        size = GRID_POINTS[m]
        # Cell centres: on a face of the box another control often has no effect.
        grid = (np.indices([size] * m).reshape(m, -1) + 0.5) / size
        owners, starts, ranges = [], [], []
        for first in range(0, count, BLOCK):
            block = slice(first, min(first + BLOCK, count))
            heights = self._on_grid(restrict(values, block), grid, block.stop - first)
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

    def _on_grid(self, values: Values, grid: np.ndarray, count: int) -> np.ndarray:
        """(position, point). A sum of data times functions of the controls is a matrix product."""
        is_one_box = not any(
            np.ndim(values[c, end]) for c in self.controls for end in ("low", "width")
        )
        if self._separated is not None and is_one_box:
            data, shapes = (
                np.array(
                    [np.broadcast_to(part, size) for part in self._evaluate(exprs, values, grid)]
                )
                for exprs, size in zip(self._separated, (count, grid.shape[1]), strict=True)
            )
            heights = shapes.T @ data
        else:
            (heights,) = self._evaluate([self.objective], values, grid[:, :, None])
        heights = np.broadcast_to(heights, (grid.shape[1], count))
        return heights if np.isfinite(heights.sum()) else _low_if_nan(heights)

    def _climb(self, values: Values, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``at`` has a row a control. Each pass evaluates the objective with its derivatives."""
        count = at.shape[1]
        at, radii, active = at.copy(), np.full(count, 1 / GRID_POINTS[len(at)]), np.arange(count)
        here, table = at.copy(), self._table(values, at)
        heights = table[0].copy()
        for _ in range(MOST_STEPS):
            trial = np.clip(here + self._step(values, here, table[1:], radii), 0, 1)
            length = np.abs(trial - here).max(axis=0)
            # So short a Newton step is as good as exact, and needs no check.
            is_last = (length < LAST_STEP) & (length < radii / 100) | (length <= SHORTEST_STEP)
            at[:, active[is_last]] = trial[:, is_last]
            if is_last.any():
                rest = np.flatnonzero(~is_last)
                if not len(rest):
                    break
                values = restrict(values, rest)
                active = active[rest]
                radii = radii[rest]
                length = length[rest]
                here, trial, table = here[:, rest], trial[:, rest], table[:, rest]
            reached = self._table(values, trial)
            better = reached[0] > table[0]
            is_level = np.abs(reached[0] - table[0]) <= 1e-15 * np.abs(reached[0])
            # Where a control has no effect, neither the slopes nor the trial show a way up.
            is_level &= (length < 1e-6) | (
                np.abs(reached[1 : 1 + len(at)] * (trial - here)).sum(axis=0)
                <= 1e-14 * np.abs(reached[0])
            )
            here, table = np.where(better, trial, here), np.where(better, reached, table)
            at[:, active], heights[active] = here, table[0]
            radii = np.where(better, np.maximum(radii, 2 * length), length / 4)
            radii[is_level] = SHORTEST_STEP / 10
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

    def _table(self, values: Values, at: np.ndarray) -> np.ndarray:
        """Rows for the objective, its slopes and its curvatures."""
        exprs, count = [self.objective, *self.slopes, *self.curvatures], at.shape[1]
        table = _rows(self._evaluate(exprs, values, at), count)
        if not np.isfinite(table.sum()):
            table[1:] = np.nan_to_num(
                _rows(self._evaluate(exprs[1:], values, np.clip(at, MARGIN, 1 - MARGIN)), count)
            )
            table[0] = _low_if_nan(table[0])
        elif self._has_roots:
            table[1:] = _rows(
                self._evaluate(exprs[1:], values, np.clip(at, MARGIN, 1 - MARGIN)), count
            )
        return table

    def _free_widths(self, values: Values, at: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The intervals' widths, or 0 where a face of the box blocks the way uphill."""
        widths = _rows([values[control, "width"] for control in self.controls], at.shape[1])
        return widths * ~(((at <= 0) & (slopes < 0)) | ((at >= 1) & (slopes > 0)))

    def _slopes(self, values: Values, at: np.ndarray) -> np.ndarray:
        slopes = self._evaluate(self.slopes, values, np.clip(at, MARGIN, 1 - MARGIN))
        rows = np.nan_to_num(_rows(slopes, at.shape[1]))
        return rows * self._free_widths(values, at, rows)

    def _step(
        self, values: Values, at: np.ndarray, derivatives: np.ndarray, radii: np.ndarray
    ) -> np.ndarray:
        m, count = at.shape
        widths = self._free_widths(values, at, derivatives[:m])
        bends, directions = _eigensystem(
            derivatives[m:].reshape(m, m, count) * widths[:, None] * widths
        )
        along = np.einsum("ijn,in->jn", directions, derivatives[:m] * widths)
        # Newton's step where the objective is concave enough, else uphill to the trust radius.
        lengths = along / np.maximum(np.maximum(-bends, np.abs(along) / radii), 1e-300)
        return np.einsum("ijn,jn->in", directions, lengths) * (widths != 0)


def _eigensystem(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For symmetric matrices along the last axis. LAPACK would take most of a climb's time."""
    if len(matrices) == 1:
        return matrices[0], np.ones(matrices.shape)
    if len(matrices) == 3:
        values, vectors = np.linalg.eigh(matrices.transpose(2, 0, 1))
        return values.T, vectors.transpose(1, 2, 0)
    (a, b), (_, c) = matrices
    # One Jacobi rotation.
    half = (c - a) / 2
    tangent = b / (half + np.copysign(np.sqrt(half * half + b * b) + 1e-300, half))
    cosine = 1 / np.sqrt(1 + tangent * tangent)
    sine = tangent * cosine
    return np.array([a - tangent * b, c + tangent * b]), np.array([[cosine, sine], [-sine, cosine]])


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
