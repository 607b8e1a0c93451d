"""Maximise an expression over a box of controls, at many points at once.

A grid search finds the best few peaks, and a projected trust-region Newton method climbs each.
Where that ends on a slope, as on a ridge, the ellipsoid method takes over: it is slower, but finds
the maximum of any concave objective.
SciPy's optimisers take one point at a time, or only one control.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.simplify.fu import TR8

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import (
    Numbers,
    Values,
)
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.numeric import NUMPY, restrict
from fnlsolve.symbolic.rewriting import Hoister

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
# A climb has reached a peak if its slope is below this share of the slopes at its start.
LEVEL = 1e-4
# By the number of controls, this many cuts shrink the ellipsoid to a millionth of the box or less.
CUTS = {1: 45, 2: 200, 3: 420}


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
        self.inputs = hoist.symbols
        self.objective = self._shortest(self.objective)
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
        for control, low, high in self.limits:
            values[control, "low"], values[control, "width"] = run(low), run(high - low)
            if np.any(values[control, "width"] < 0):
                raise ProblemError(f"The interval of {control} is empty: {low} is above {high}.")
        count = max(np.size(value) for value in values.values())
        owners, starts = self._peaks(values, count)
        positions, heights = self._climb(restrict(values, owners), starts.copy())
        order = np.lexsort((-heights, owners))
        winners = order[np.searchsorted(owners[order], np.arange(count))]
        best, start = positions[winners], starts[winners]
        at_end, at_start = (np.abs(self._slopes(values, at)).max(axis=1) for at in (best, start))
        jammed = np.flatnonzero(at_end > LEVEL * at_start)
        if len(jammed):
            best[jammed] = self._cut(
                restrict(values, jammed), best[jammed], heights[winners[jammed]]
            )
        return [self._control(values, best, i) for i in range(len(self.controls))]

    def _control(self, values: Values, positions: np.ndarray, index: int) -> np.ndarray:
        control = self.controls[index]
        return values[control, "low"] + values[control, "width"] * positions[..., index]

    def _evaluate(
        self, exprs: Sequence[sp.Expr], values: Values, positions: np.ndarray
    ) -> list[Numbers]:
        controls = {c: self._control(values, positions, i) for i, c in enumerate(self.controls)}
        return list(map(Interpreter(NUMPY, {**values, **controls}), exprs))

    def _peaks(self, values: Values, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The highest local maxima on a grid, as (number of the point, position in the box)."""
        m = len(self.controls)
        size = GRID_POINTS[m]
        # Cell centres: on a face of the box another control often has no effect.
        axes = np.meshgrid(*[(np.arange(size) + 0.5) / size] * m, indexing="ij")
        grid = np.stack(axes, axis=-1).reshape(-1, m)
        owners, starts = [], []
        for first in range(0, count, 512):
            block = np.arange(first, min(first + 512, count))
            (heights,) = self._evaluate([self.objective], restrict(values, block), grid[:, None])
            heights = np.broadcast_to(_low_if_nan(heights), (len(grid), len(block)))
            box = heights.reshape(*[size] * m, -1)
            is_peak = np.ones(box.shape, dtype=bool)
            for axis in range(m):
                along, flags = np.moveaxis(box, axis, 0), np.moveaxis(is_peak, axis, 0)
                flags[1:] &= along[1:] > along[:-1]
                flags[:-1] &= along[:-1] >= along[1:]
            candidates = np.where(is_peak.reshape(heights.shape), heights, -np.inf)
            columns = np.arange(len(block))
            for rank in range(PEAKS):
                best = candidates.argmax(axis=0)
                exists = (candidates[best, columns] > -np.inf) | (rank == 0)
                if not exists.any():
                    break
                owners.append(block[exists])
                starts.append(grid[best[exists]])
                candidates[best, columns] = -np.inf
        return np.concatenate(owners), np.concatenate(starts)

    def _climb(self, values: Values, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights = np.zeros(len(at)) + _low_if_nan(self._evaluate([self.objective], values, at)[0])
        radii = np.full(len(at), 1 / GRID_POINTS[len(self.controls)])
        active = np.arange(len(at))
        for _ in range(MOST_STEPS):
            local, here = restrict(values, active), at[active]
            trial = np.clip(here + self._step(local, here, radii[active]), 0, 1)
            length = np.abs(trial - here).max(axis=1)
            reached = np.zeros(len(here)) + self._evaluate([self.objective], local, trial)[0]
            better = reached > heights[active]
            level = np.abs(reached - heights[active]) <= 1e-15 * np.abs(reached)
            at[active[better]], heights[active[better]] = trial[better], reached[better]
            is_newton = length < radii[active] / 100
            radii[active] = np.where(better, np.maximum(radii[active], 2 * length), length / 4)
            active = active[
                (length > SHORTEST_STEP)
                & ~(level & (length < 1e-6))
                & ~(better & is_newton & (length < LAST_STEP))
            ]
            if not len(active):
                break
        return at, heights

    def _cut(self, values: Values, best: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Improve on the best positions by halving an ellipsoid that holds the maximum."""
        count, m = best.shape
        centres, axes = np.full((count, m), 0.5), np.tile(np.eye(m) * m**0.5 / 2, (count, 1, 1))
        across = m / np.sqrt(m * m - 1) if m > 1 else 0.5
        for _ in range(CUTS[m]):
            inside = np.clip(centres, 0, 1)
            reached = np.zeros(count) + self._evaluate([self.objective], values, inside)[0]
            better = reached > heights
            best[better], heights[better] = inside[better], reached[better]
            is_outside = (inside != centres).any(axis=1, keepdims=True)
            uphill = np.where(is_outside, inside - centres, self._slopes(values, inside))
            local = np.einsum("nij,ni->nj", axes, uphill)
            local /= np.maximum(np.linalg.norm(local, axis=1, keepdims=True), 1e-300)
            step = np.einsum("nij,nj->ni", axes, local)
            centres += step / (m + 1)
            axes = across * axes + (m / (m + 1) - across) * step[:, :, None] * local[:, None]
        return best

    def _derivatives(self, exprs: list[sp.Expr], values: Values, at: np.ndarray) -> np.ndarray:
        return _columns(self._evaluate(exprs, values, np.clip(at, MARGIN, 1 - MARGIN)), len(at))

    def _free_widths(self, values: Values, at: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The intervals' widths, or 0 where a face of the box blocks the way uphill."""
        widths = _columns([values[control, "width"] for control in self.controls], len(at))
        return np.where(((at <= 0) & (slopes < 0)) | ((at >= 1) & (slopes > 0)), 0, widths)

    def _slopes(self, values: Values, at: np.ndarray) -> np.ndarray:
        slopes = self._derivatives(self.slopes, values, at)
        return slopes * self._free_widths(values, at, slopes)

    def _step(self, values: Values, at: np.ndarray, radii: np.ndarray) -> np.ndarray:
        count, m = at.shape
        derivatives = self._derivatives([*self.slopes, *self.curvatures], values, at)
        widths = self._free_widths(values, at, derivatives[:, :m])
        slope = derivatives[:, :m] * widths
        curvature = derivatives[:, m:].reshape(count, m, m) * widths[:, :, None] * widths[:, None]
        if m == 1:
            bends, directions = curvature[:, 0], np.ones((count, 1, 1))
        else:
            bends, directions = np.linalg.eigh(curvature)
        along = np.einsum("nij,ni->nj", directions, slope)
        # Newton's step where the objective is concave enough, else uphill to the trust radius.
        lengths = along / np.maximum(np.maximum(-bends, np.abs(along) / radii[:, None]), 1e-300)
        return np.where(widths == 0, 0, np.einsum("nij,nj->ni", directions, lengths))


def _cost(expr: sp.Expr) -> int:
    """A sine takes about as long as ten products. Shared parts are evaluated once."""
    nodes = set(sp.preorder_traversal(expr))
    return sum(10 if node.is_Function else max(len(node.args) - 1, 0) for node in nodes)


def _columns(parts: list[Numbers], count: int) -> np.ndarray:
    return np.nan_to_num(np.stack([np.broadcast_to(part, count) for part in parts], axis=1))


def _low_if_nan(heights: Numbers) -> np.ndarray:
    return np.where(np.isnan(heights), -np.inf, heights)
