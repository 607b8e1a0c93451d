"""Maximise an expression over a box of controls, at many points at once.

1. A grid search finds the best few local maxima, or peaks, of each point's objective.
2. A projected trust-region Newton method refines each peak, in compiled loops. The highest wins.
3. Where that stalls on a slope, as on a ridge, the ellipsoid method (Shor; Yudin and Nemirovski)
   takes over. It is slower, but finds the maximum of any concave objective.

SciPy's optimisers would take one point at a time, or only one control.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.simplify.fu import TR8

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import Numbers, Operand, Values
from fnlsolve.symbolic.arrays.native import repeat_natively
from fnlsolve.symbolic.arrays.numeric import column_max_abs, restrict
from fnlsolve.symbolic.arrays.peaks import highest_peaks
from fnlsolve.symbolic.arrays.programs import Program, program_of
from fnlsolve.symbolic.arrays.trust_region import (
    Expansion,
    TrustRegionState,
    clip,
    trust_region_step,
)
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.numpy_operations import NUMPY
from fnlsolve.symbolic.rewriting import Hoister

# Points along each control, by the number of controls, so that the grid has a few hundred at most.
GRID_POINTS = {1: 32, 2: 12, 3: 7}
# The most trust-region steps. A kink needs about so many: the radius only shrinks by a fixed
# factor.
MOST_STEPS = 60
# Expanding an objective with more operations than this could take longer than it saves.
LONGEST_TO_EXPAND = 400
# Slopes are taken this far inside the box, as on its faces they may be infinite.
MARGIN = 1e-13
# A position is stationary if the projected gradient is below this share of the objective's range.
STATIONARY = 1e-4
# By the number of controls, this many cuts shrink the ellipsoid to a millionth of the box or less.
CUTS = {1: 45, 2: 200, 3: 420}
# The grid is evaluated for this many points at once, so that it stays in the processor's cache.
BLOCK = 500
# Peaks are kept from one evaluation to the next while no input has changed by more than this share.
NEAR = 0.02

# Optional keys among an evaluation's values, with which peaks are kept for the next evaluation.
# MEMORY is a function that returns the dict to keep them in, and POINT_NUMBERS numbers the points.
MEMORY, POINT_NUMBERS = sp.Dummy("memory"), sp.Dummy("numbers")


class Peaks(NamedTuple):
    """The local maxima of the objective at each point, kept from one evaluation to the next.

    Attributes:
        inputs: The objective's inputs at each point, when that point's grid was searched.
        owners: For each peak, the index of its point.
        positions: The peaks' positions in the unit box, with a row for each control.
        ranges: For each point, the range of its objective over the grid.
    """

    inputs: list[np.ndarray]
    owners: np.ndarray
    positions: np.ndarray
    ranges: np.ndarray


class _Separated(NamedTuple):
    """An objective Σ dataₖ · shapeₖ, whose data have no controls and shapes nothing else."""

    data: Sequence[sp.Expr]
    shapes: Sequence[sp.Expr]


class Maximiser:
    """Finds the controls that maximise one objective, at many points at once.

    It works with positions t in the unit box: each control is low + (high − low) t. Its private
    methods take ``values`` that hold the objective's inputs, and also each interval, under the keys
    (control, "low") and (control, "width").

    Args:
        objective: An expression in the controls, and in symbols that have a value at each point.
        limits: A (control, low, high) for each control.
    """

    @staticmethod
    @lru_cache(maxsize=32)
    def of(objective: sp.Expr, limits: tuple[sp.Tuple, ...]) -> "Maximiser":
        """Return the Maximiser of this objective, from a cache, since one is slow to set up."""
        return Maximiser(objective, limits)

    def __init__(self, objective: sp.Expr, limits: Sequence[sp.Tuple]) -> None:
        self.limits = limits
        self.controls = [control for control, _, _ in limits]
        hoist = Hoister(self.controls)
        hoisted = hoist(objective)
        # The symbol of each part of the objective that is free of the controls.
        self.inputs = hoist.symbols
        self._slots = hoisted.atoms(Slot)
        self.objective = self._cheapest(hoisted)
        self._separated = _separated(self.objective, self.controls)
        # On a face of the box a root's slope is infinite or zero, so it is taken just inside.
        self._margins = (0.0,) if _is_entire(self.objective) else (0.0, MARGIN)

        gradient = [derivative(self.objective, control) for control in self.controls]
        hessian = [
            derivative(slope, control)
            for i, slope in enumerate(gradient)
            for control in self.controls[i:]
        ]
        expansion, leaves = program_of((self.objective, *gradient, *hessian))
        # NumPy evaluates these for the compiled loop: at every step, if they hold a control.
        self._given = [leaf for leaf in leaves if leaf not in self.controls]
        self._needs_numpy = sp.Tuple(*self._given).has(*self.controls)
        self._step = trust_region_step(len(limits), partial(self._expansion, expansion, leaves))

    def _cheapest(self, expr: sp.Expr) -> sp.Expr:
        """The cheapest form to evaluate of a polynomial in sines and cosines.

        A product of rotations, above all, is much shorter in sines of multiple angles.
        """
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
        collected = sp.Add(*[datum * factor for datum, factor in terms.items()])
        return min([expr, collected, expanded], key=_cost)

    def best_controls(self, run: Interpreter) -> list[np.ndarray]:
        """Return each control's maximising value at the points that the interpreter evaluates.

        Raises:
            ProblemError: The interval of a control is empty at one of the points.
        """
        values = self._input_values(run)
        count = max(np.size(value) for value in values.values())

        # Without MEMORY the dict is a new one. Each chunk of points is known by its first.
        get_memory = run.once(MEMORY, lambda: dict)
        memory = get_memory()
        point_numbers = run.once(POINT_NUMBERS, lambda: 0)
        key = self, int(np.ravel(point_numbers)[0])
        peaks = memory[key] = self._peaks_near(values, count, memory.get(key))

        refined = self._trust_region(restrict(values, peaks.owners), peaks.positions)
        peaks.positions[:] = refined.trial
        winners = _highest_of_each(refined.value, peaks.owners, count)
        best = peaks.positions.take(winners, axis=1)

        gradient = refined.gradient.take(winners, axis=1)
        stalled = self._stalled(values, best, gradient, STATIONARY * peaks.ranges)
        if len(stalled):
            best[:, stalled] = self._ellipsoid_method(
                restrict(values, stalled), best[:, stalled], refined.value[winners[stalled]]
            )
        return [self._control(values, best, i) for i in range(len(self.controls))]

    def _input_values(self, run: Interpreter) -> Values:
        """Evaluate the objective's inputs and the controls' intervals."""
        values = {symbol: run(part) for part, symbol in self.inputs.items()}
        values |= {slot: run(slot) for slot in self._slots}
        for control, low, high in self.limits:
            values[control, "low"], values[control, "width"] = run(low), run(high - low)
            if np.any(values[control, "width"] < 0):
                raise ProblemError(f"The interval of {control} is empty: {low} is above {high}.")
        return values

    def _stalled(
        self, values: Values, at: np.ndarray, gradient: np.ndarray, tolerances: np.ndarray
    ) -> np.ndarray:
        """The indices of the points at which the trust-region method has ended on a slope."""
        steep = np.flatnonzero(
            column_max_abs(self._projected_gradient(values, at, gradient)) > tolerances
        )
        if not len(steep):
            return steep
        # The gradient dates from before the last step, so a steep one is evaluated again.
        values, at = restrict(values, steep), at[:, steep]
        gradient = self._trust_region(values, at, most_steps=1).gradient
        return steep[
            column_max_abs(self._projected_gradient(values, at, gradient)) > tolerances[steep]
        ]

    def _peaks_near(self, values: Values, count: int, known: Peaks | None) -> Peaks:
        """The known peaks where the objective has hardly changed, and the grid's elsewhere."""
        inputs = [np.array(value, float) for value in values.values() if not callable(value)]
        if known is None or self._slots:
            return Peaks(inputs, *self._grid_search(values, count))
        # Each input is measured against its own mean too, since it may pass through zero.
        is_near = np.ones(count, dtype=bool)
        for new, old in zip(inputs, known.inputs, strict=True):
            sizes = np.abs(old)
            is_near &= np.abs(new - old) <= NEAR * (sizes + sizes.mean())
        far, kept = np.flatnonzero(~is_near), is_near[known.owners]
        if not len(far):
            return known
        owners, positions, ranges = self._grid_search(restrict(values, far), len(far))
        known.ranges[far] = ranges
        return known._replace(
            inputs=[
                old if np.array_equal(old, new) else np.where(is_near, old, new)
                for new, old in zip(inputs, known.inputs, strict=True)
            ],
            owners=np.concatenate([known.owners[kept], far[owners]]),
            positions=np.concatenate([known.positions.compress(kept, axis=1), positions], axis=1),
        )

    def _control(self, values: Values, positions: np.ndarray, index: int) -> np.ndarray:
        """The values of one control at positions in the unit box."""
        control = self.controls[index]
        return values[control, "low"] + values[control, "width"] * positions[index]

    def _evaluate(
        self, exprs: Sequence[sp.Expr], values: Values, positions: np.ndarray
    ) -> list[Numbers]:
        """Evaluate expressions with NumPy, with the controls at positions in the unit box."""
        controls = {c: self._control(values, positions, i) for i, c in enumerate(self.controls)}
        return list(map(Interpreter(NUMPY, {**values, **controls}), exprs))

    def _expansion(
        self,
        expansion: Program,
        leaves: Sequence[sp.Basic],
        program: Program,
        at: list[Operand],
        widths: list[Operand],
    ) -> Expansion:
        """Record the objective and its derivatives in the program of a trust-region step.

        That adds inputs to it: the low ends of the intervals, and then the values that
        ``_leaves_at`` returns. ``expansion`` computes the entries of the result from ``leaves``.
        """
        lows = [program.input() for _ in at]
        by_margin = []
        for margin in self._margins:
            inside = [clip(program.ops, t, margin, 1 - margin) for t in at]
            values: dict[sp.Basic, Operand] = {leaf: program.input() for leaf in self._given}
            for control, low, width, t in zip(self.controls, lows, widths, inside, strict=True):
                values[control] = low + width * t
            entries = program.include(expansion, [values[leaf] for leaf in leaves])
            by_margin.append(Expansion.from_entries(entries, len(at)))
        exact, just_inside = by_margin[0], by_margin[-1]
        return just_inside._replace(value=exact.value)

    def _leaves_at(self, values: Values, at: np.ndarray) -> list[Numbers]:
        """The values that NumPy must supply to a step from these positions, for each margin."""
        if not self._needs_numpy:
            return list(map(Interpreter(NUMPY, values), self._given)) * len(self._margins)
        inside = (np.clip(at, margin, 1 - margin) for margin in self._margins)
        return [leaf for t in inside for leaf in self._evaluate(self._given, values, t)]

    def _grid_search(self, values: Values, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the highest peaks on a grid. Return ``owners``, ``positions`` and ``ranges``."""
        m = len(self.controls)
        size = GRID_POINTS[m]
        # Cell centres: on a face of the box another control often has no effect.
        grid = (np.indices([size] * m).reshape(m, -1) + 0.5) / size
        owners, starts, spans = [], [], []
        for first, heights in zip(
            range(0, count, BLOCK), self._on_grid(values, grid, count), strict=True
        ):
            peaks = highest_peaks(heights, size, m)
            owners.append(first + peaks.owners)
            starts.append(peaks.positions)
            spans.append(peaks.ranges)
        ranges = np.nan_to_num(np.concatenate(spans), posinf=0)
        return np.concatenate(owners), grid.take(np.concatenate(starts), axis=1), ranges

    def _on_grid(self, values: Values, grid: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Yield the objective by (position on the grid, point), for each block of points."""
        blocks = [slice(first, min(first + BLOCK, count)) for first in range(0, count, BLOCK)]
        is_one_box = not any(
            np.ndim(values[c, end]) for c in self.controls for end in ("low", "width")
        )
        if self._separated is not None and is_one_box:
            # The objective on the whole grid is then one matrix product.
            data = _rows(self._evaluate(self._separated.data, values, grid), count)
            shapes = _rows(self._evaluate(self._separated.shapes, values, grid), grid.shape[1])
            yield from (shapes.T @ data[:, block] for block in blocks)
            return
        for block in blocks:
            (heights,) = self._evaluate([self.objective], restrict(values, block), grid[:, :, None])
            yield np.full((grid.shape[1], block.stop - block.start), heights, float)

    def _trust_region(
        self, values: Values, at: np.ndarray, most_steps: int = MOST_STEPS
    ) -> TrustRegionState:
        """Run the trust-region method from these positions, which have a row for each control.

        A single step only evaluates the objective and its gradient there.
        """
        state = TrustRegionState(at, radius=1 / GRID_POINTS[len(at)])
        widths = [values[control, "width"] for control in self.controls]
        lows = [values[control, "low"] for control in self.controls]
        steps_a_call = 1 if self._needs_numpy else most_steps
        for _ in range(most_steps // steps_a_call):
            inputs = [*widths, *lows, *self._leaves_at(values, state.trial)]
            repeat_natively(self._step, state.rows, inputs, steps_a_call)
            if state.is_over:
                break
        return state

    def _ellipsoid_method(
        self, values: Values, best: np.ndarray, heights: np.ndarray
    ) -> np.ndarray:
        """Improve on the best positions, where the objective has the values ``heights``.

        Each cut halves an ellipsoid that holds the maximum, and encloses that half in a new one.
        """
        m, count = best.shape
        # The first ellipsoid is the ball around the unit box.
        centres = np.full((m, count), 0.5)
        axes = np.repeat(np.eye(m)[..., None] * m**0.5 / 2, count, 2)
        # A cut scales the ellipsoid by one factor along its normal, and by another across it.
        along = m / (m + 1)
        across = m / np.sqrt(m * m - 1) if m > 1 else 0.5
        for _ in range(CUTS[m]):
            inside = np.clip(centres, 0, 1)
            here = self._trust_region(values, inside, most_steps=1)
            better = here.value > heights
            best[:, better], heights[better] = inside[:, better], here.value[better]
            # Keep the uphill half, or from outside the box the half that faces it.
            is_outside = (inside != centres).any(axis=0)
            uphill = self._projected_gradient(values, inside, here.gradient)
            normal = np.where(is_outside, inside - centres, uphill)
            local = np.einsum("ijn,in->jn", axes, normal)
            local /= np.maximum(np.linalg.norm(local, axis=0), 1e-300)
            step = np.einsum("ijn,jn->in", axes, local)
            centres += step / (m + 1)
            axes = across * axes + (along - across) * step[:, None] * local
        return best

    def _projected_gradient(self, values: Values, at: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Scale a gradient to the unit box, with 0 for each entry that a face of it blocks."""
        widths = _rows([values[control, "width"] for control in self.controls], at.shape[1])
        is_blocked = ((at <= 0) & (slopes < 0)) | ((at >= 1) & (slopes > 0))
        return slopes * widths * ~is_blocked


def _separated(objective: sp.Expr, controls: Sequence[sp.Symbol]) -> _Separated | None:
    """Split each term into data times a function of the controls. None if one does not split."""
    terms = [term.as_independent(*controls, as_Add=False) for term in sp.Add.make_args(objective)]
    data, shapes = zip(*terms, strict=True)
    if all(shape.free_symbols <= set(controls) for shape in shapes):
        return _Separated(data, shapes)
    return None


def _is_entire(expr: sp.Expr) -> bool:
    """Whether the expression is made of polynomials, sin, cos and exp, and so is smooth."""
    functions = {type(node) for node in expr.atoms(sp.Function)}
    exponents = (power.exp for power in expr.atoms(sp.Pow) if power.free_symbols)
    return functions <= {sp.sin, sp.cos, sp.exp} and all(n.is_Integer and n > 0 for n in exponents)


def _highest_of_each(heights: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """For each of ``count`` points, the index of its highest peak. In a tie, the first."""
    tops = np.full(count, -np.inf)
    np.maximum.at(tops, owners, heights)
    # In reverse, since the last of several assignments to one entry is the one that stays.
    highest = np.flatnonzero(heights == tops[owners])[::-1]
    winners = np.zeros(count, dtype=int)
    winners[owners[highest]] = highest
    return winners


def _cost(expr: sp.Expr) -> int:
    """The cost of an expression, in products. A sine costs ten, and shared parts count once."""
    nodes = set(sp.preorder_traversal(expr))
    return sum(10 if node.is_Function else max(len(node.args) - 1, 0) for node in nodes)


def _rows(parts: list[Numbers], count: int) -> np.ndarray:
    """Stack numbers and arrays as rows of length ``count``."""
    rows = np.empty((len(parts), count))
    for row, part in zip(rows, parts, strict=True):
        row[:] = part
    return rows
