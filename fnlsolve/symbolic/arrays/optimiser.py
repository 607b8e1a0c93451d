"""Maximise an expression over a box of controls, at many points at once.

A grid search finds the best few peaks, and a projected trust-region Newton method climbs each, in
compiled loops. Where that ends on a slope, as on a ridge, the ellipsoid method takes over: it is
slower, but finds the maximum of any concave objective.
SciPy's optimisers take one point at a time, or only one control.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.simplify.fu import TR8

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import Numbers, Operand, Values
from fnlsolve.symbolic.arrays.climbing import Climbs, clip, step_of_climb
from fnlsolve.symbolic.arrays.native import repeat_natively
from fnlsolve.symbolic.arrays.numeric import greatest, restrict
from fnlsolve.symbolic.arrays.peaks import highest_peaks
from fnlsolve.symbolic.arrays.programs import Program, program_of
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.numpy_operations import NUMPY
from fnlsolve.symbolic.rewriting import Hoister

# Points along each control, by the number of controls, so that the grid has a few hundred at most.
GRID_POINTS = {1: 32, 2: 12, 3: 7}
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

    inputs: list[np.ndarray]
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
        is_entire = functions <= {sp.sin, sp.cos, sp.exp} and all(
            p.exp.is_Integer and p.exp > 0 for p in powers
        )
        self._margins = (0.0,) if is_entire else (0.0, MARGIN)
        self.slopes = [derivative(self.objective, control) for control in self.controls]
        self.curvatures = [
            derivative(slope, control)
            for i, slope in enumerate(self.slopes)
            for control in self.controls[i:]
        ]
        table, leaves = program_of((self.objective, *self.slopes, *self.curvatures))
        self._given = [leaf for leaf in leaves if leaf not in self.controls]
        self._needs_numpy = sp.Tuple(*self._given).has(*self.controls)
        self._step = step_of_climb(len(limits), partial(self._survey, table, leaves))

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
        climbs = self._climb(restrict(values, peaks.owners), peaks.positions)
        peaks.positions[:], heights = climbs.trial, climbs.heights
        tops, winners = np.full(count, -np.inf), np.zeros(count, dtype=int)
        np.maximum.at(tops, peaks.owners, heights)
        highest = np.flatnonzero(heights == tops[peaks.owners])[::-1]
        winners[peaks.owners[highest]] = highest
        best = peaks.positions.take(winners, axis=1)
        # A climb knows its slopes from before its last step, so steep ones are taken again.
        bounds, slopes = LEVEL * peaks.steepness, climbs.slopes.take(winners, axis=1)
        jammed = np.flatnonzero(greatest(self._uphill(values, best, slopes)) > bounds)
        if len(jammed):
            there, at = restrict(values, jammed), best[:, jammed]
            slopes = self._uphill(there, at, self._climb(there, at, 1).slopes)
            jammed = jammed[greatest(slopes) > bounds[jammed]]
        if len(jammed):
            best[:, jammed] = self._cut(
                restrict(values, jammed), best[:, jammed], heights[winners[jammed]]
            )
        return [self._control(values, best, i) for i in range(len(self.controls))]

    def _peaks_near(self, values: Values, count: int, known: Peaks | None) -> Peaks:
        """The known peaks where the objective has hardly changed, and the grid's elsewhere."""
        inputs = [np.array(value, float) for value in values.values() if not callable(value)]
        if known is None or self._slots:
            return Peaks(inputs, *self._peaks(values, count))
        # Each input is measured against its own mean too, since it may pass through zero.
        is_near = np.ones(count, dtype=bool)
        for new, old in zip(inputs, known.inputs, strict=True):
            sizes = np.abs(old)
            is_near &= np.abs(new - old) <= NEAR * (sizes + sizes.mean())
        far, kept = np.flatnonzero(~is_near), is_near[known.owners]
        if not len(far):
            return known
        owners, positions, steepness = self._peaks(restrict(values, far), len(far))
        known.steepness[far] = steepness
        return known._replace(
            inputs=[
                old if np.array_equal(old, new) else np.where(is_near, old, new)
                for new, old in zip(inputs, known.inputs, strict=True)
            ],
            owners=np.concatenate([known.owners[kept], far[owners]]),
            positions=np.concatenate([known.positions.compress(kept, axis=1), positions], axis=1),
        )

    def _control(self, values: Values, positions: np.ndarray, index: int) -> np.ndarray:
        control = self.controls[index]
        return values[control, "low"] + values[control, "width"] * positions[index]

    def _evaluate(
        self, exprs: Sequence[sp.Expr], values: Values, positions: np.ndarray
    ) -> list[Numbers]:
        controls = {c: self._control(values, positions, i) for i, c in enumerate(self.controls)}
        return list(map(Interpreter(NUMPY, {**values, **controls}), exprs))

    def _survey(
        self,
        table: Program,
        leaves: Sequence[sp.Basic],
        program: Program,
        at: list[Operand],
        widths: list[Operand],
    ) -> list[Operand]:
        """Its inputs are the low ends of the intervals, and then those of ``_leaves_at``."""
        lows, tables = [program.input() for _ in at], []
        for margin in self._margins:
            inside = [clip(program.ops, t, margin, 1 - margin) for t in at]
            values: dict[sp.Basic, Operand] = {leaf: program.input() for leaf in self._given}
            for control, low, width, t in zip(self.controls, lows, widths, inside, strict=True):
                values[control] = low + width * t
            tables.append(program.include(table, [values[leaf] for leaf in leaves]))
        return [tables[0][0], *tables[-1][1:]]

    def _leaves_at(self, values: Values, at: np.ndarray) -> list[Numbers]:
        if not self._needs_numpy:
            return list(map(Interpreter(NUMPY, values), self._given)) * len(self._margins)
        inside = (np.clip(at, margin, 1 - margin) for margin in self._margins)
        return [leaf for t in inside for leaf in self._evaluate(self._given, values, t)]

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
            columns, rows, spans = highest_peaks(heights, size, m)
            owners.append(first + columns)
            starts.append(rows)
            ranges.append(spans)
        steepness = np.nan_to_num(np.concatenate(ranges), posinf=0)
        return np.concatenate(owners), grid.take(np.concatenate(starts), axis=1), steepness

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
            yield from (shapes.T @ data[:, block] for block in blocks)
            return
        for block in blocks:
            (heights,) = self._evaluate([self.objective], restrict(values, block), grid[:, :, None])
            yield np.full((grid.shape[1], block.stop - block.start), heights, float)

    def _climb(self, values: Values, at: np.ndarray, most_steps: int = MOST_STEPS) -> Climbs:
        """``at`` has a row a control. What only NumPy can evaluate is renewed at each step."""
        climbs = Climbs(at, 1 / GRID_POINTS[len(at)])
        ends = [values[control, end] for end in ("width", "low") for control in self.controls]
        passes = 1 if self._needs_numpy else most_steps
        for _ in range(most_steps // passes):
            inputs = [*ends, *self._leaves_at(values, climbs.trial)]
            repeat_natively(self._step, climbs.rows, inputs, passes)
            if climbs.are_over:
                break
        return climbs

    def _cut(self, values: Values, best: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Improve on the best positions by halving an ellipsoid that holds the maximum."""
        m, count = best.shape
        centres = np.full((m, count), 0.5)
        axes = np.repeat(np.eye(m)[..., None] * m**0.5 / 2, count, 2)
        across = m / np.sqrt(m * m - 1) if m > 1 else 0.5
        for _ in range(CUTS[m]):
            inside = np.clip(centres, 0, 1)
            here = self._climb(values, inside, 1)
            reached = here.heights
            better = reached > heights
            best[:, better], heights[better] = inside[:, better], reached[better]
            is_outside = (inside != centres).any(axis=0)
            uphill = np.where(
                is_outside, inside - centres, self._uphill(values, inside, here.slopes)
            )
            local = np.einsum("ijn,in->jn", axes, uphill)
            local /= np.maximum(np.linalg.norm(local, axis=0), 1e-300)
            step = np.einsum("ijn,jn->in", axes, local)
            centres += step / (m + 1)
            axes = across * axes + (m / (m + 1) - across) * step[:, None] * local
        return best

    def _uphill(self, values: Values, at: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Slopes in the unit box, or 0 where one of its faces blocks the way."""
        widths = _rows([values[control, "width"] for control in self.controls], at.shape[1])
        return slopes * widths * ~(((at <= 0) & (slopes < 0)) | ((at >= 1) & (slopes > 0)))


def _cost(expr: sp.Expr) -> int:
    """A sine takes about as long as ten products. Shared parts are evaluated once."""
    nodes = set(sp.preorder_traversal(expr))
    return sum(10 if node.is_Function else max(len(node.args) - 1, 0) for node in nodes)


def _rows(parts: list[Numbers], count: int) -> np.ndarray:
    rows = np.empty((len(parts), count))
    for row, part in zip(rows, parts, strict=True):
        row[:] = part
    return rows
