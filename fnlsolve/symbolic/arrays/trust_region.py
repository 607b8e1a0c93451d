"""Maximise in the unit box by a projected trust-region Newton method, at many points at once.

One iteration is recorded as a Program, which ``native.repeat_natively`` repeats in C:

1. Evaluate the objective and its first two derivatives at the trial position.
2. If the objective has risen, accept the position and let the trust radius grow. Otherwise shrink
   the radius.
3. Take a Newton step within that radius from the best position, and project it onto the box. That
   gives the next trial position.
"""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from fnlsolve.symbolic.aliases import Operand, Operations
from fnlsolve.symbolic.arrays.programs import Program

# The iteration ends at a step shorter than this share of the box: the objective is then exact.
SHORTEST_STEP = 1e-9
# A Newton step shorter than this is the last, since the next would be below SHORTEST_STEP.
LAST_STEP = 1e-5
# A stand-in for infinity whose square is finite.
HUGE = 1e150
# The sweeps of Jacobi's method over a 3 × 3 matrix. A 2 × 2 matrix needs only one.
JACOBI_SWEEPS = 4


class Expansion(NamedTuple):
    """The objective at one position, with its derivatives by the controls.

    ``hessian`` holds the upper triangle, row by row.
    """

    value: Operand
    gradient: list[Operand]
    hessian: list[Operand]

    @classmethod
    def from_entries(cls, entries: list[Operand], m: int) -> "Expansion":
        """Undo ``entries``, for m controls."""
        value, *derivatives = entries
        return cls(value, derivatives[:m], derivatives[m:])

    def entries(self) -> list[Operand]:
        """Return the value, the gradient and the Hessian in one list."""
        return [self.value, *self.gradient, *self.hessian]


# Records the objective's Expansion in a Program. It is given a position in the unit box and the
# widths of the controls' intervals, and may add inputs to the Program.
Objective = Callable[[Program, list[Operand], list[Operand]], Expansion]


class _RowCounts(NamedTuple):
    """How many rows each part of the state has, in the order in which they are stored."""

    is_over: int
    radius: int
    step_length: int
    trial: int
    best: int
    value: int
    gradient: int
    hessian: int


def _row_counts(m: int) -> _RowCounts:
    return _RowCounts(1, 1, 1, trial=m, best=m, value=1, gradient=m, hessian=m * (m + 1) // 2)


class TrustRegionState:
    """The state of many independent maximisations, with one column for each.

    Args:
        start: The first positions in the unit box, with a row for each control.
        radius: The first trust radius.

    Attributes:
        rows: The whole state, which the program of ``trust_region_step`` updates in place. The
            other attributes are views of it.
        trial: The position to evaluate next, or the maximiser once the iteration is over.
        value: The objective at the best position that has been evaluated.
        gradient: The objective's derivatives by the controls at that position.
    """

    def __init__(self, start: np.ndarray, radius: float) -> None:
        m, count = start.shape
        counts = _row_counts(m)
        self.rows = np.zeros((sum(counts), count))
        bounds = itertools.pairwise(itertools.accumulate(counts, initial=0))
        is_over, radii, _, trial, best, (value,), gradient, _ = (self.rows[a:b] for a, b in bounds)
        radii[:] = radius
        trial[:] = best[:] = start
        value[:] = -HUGE
        self._is_over, self.trial, self.value, self.gradient = is_over, trial, value, gradient

    @property
    def is_over(self) -> bool:
        """Whether every one of the maximisations has ended."""
        return bool(self._is_over.all())


def trust_region_step(m: int, objective: Objective) -> Program:
    """Record one iteration for m controls. It leaves a maximisation that is over unchanged.

    The program's inputs are the rows of a TrustRegionState, the widths of the controls' intervals,
    and whatever inputs the objective adds. Its outputs are the new rows.
    """

    def compute(program: Program) -> list[Operand]:
        ops = program.ops
        parts = [[program.input() for _ in range(count)] for count in _row_counts(m)]
        (was_over,), (radius,), (length,), trial, best, (value,), gradient, hessian = parts
        widths = [program.input() for _ in range(m)]
        at_best = Expansion(value, gradient, hessian)
        at_trial = _made_finite(ops, objective(program, trial, widths))

        is_better = ops.lt(at_best.value, at_trial.value)
        size = ops.abs(at_trial.value)
        # Where a control has no effect, neither the gradient nor the trial shows a way up.
        rise = sum(ops.abs(at_trial.gradient[i] * (trial[i] - best[i])) for i in range(m))
        is_flat = ops.both(
            ops.le(ops.abs(at_trial.value - at_best.value), 1e-15 * size),
            ops.either(ops.lt(length, 1e-6), ops.le(rise, 1e-14 * size)),
        )
        radius = ops.where(is_better, ops.maximum(radius, 2 * length), length / 4)
        radius = ops.where(is_flat, SHORTEST_STEP / 10, radius)
        best = _select(ops, is_better, trial, best)
        entries = _select(ops, is_better, at_trial.entries(), at_best.entries())
        at_best = Expansion.from_entries(entries, m)

        step = _step(ops, best, at_best, widths, radius)
        trial = [clip(ops, at + by, 0.0, 1.0) for at, by in zip(best, step, strict=True)]
        length = reduce(ops.maximum, [ops.abs(trial[i] - best[i]) for i in range(m)])
        # So short a Newton step is as good as exact, and needs no check.
        is_last = ops.lt(length, ops.minimum(LAST_STEP, radius / 100))
        is_over = ops.either(is_last, ops.negate(ops.lt(SHORTEST_STEP, length)))

        before = [row for part in parts for row in part]
        after = [is_over, radius, length, *trial, *best, *at_best.entries()]
        return _select(ops, was_over, before, after)

    return Program(compute)


def _select(ops: Operations, test: Operand, yes: list[Operand], no: list[Operand]) -> list[Operand]:
    return [ops.where(test, *pair) for pair in zip(yes, no, strict=True)]


def _made_finite(ops: Operations, expansion: Expansion) -> Expansion:
    """Clip infinities. An undefined value becomes the lowest, and an undefined derivative 0."""

    def finite(entry: Operand, for_nan: float) -> Operand:
        return ops.where(ops.eq(entry, entry), clip(ops, entry, -HUGE, HUGE), for_nan)

    return Expansion(
        finite(expansion.value, -HUGE),
        [finite(entry, 0.0) for entry in expansion.gradient],
        [finite(entry, 0.0) for entry in expansion.hessian],
    )


def _step(
    ops: Operations,
    at: list[Operand],
    expansion: Expansion,
    widths: list[Operand],
    radius: Operand,
) -> list[Operand]:
    """Return the step in the unit box, as a sum over the eigenvectors of the Hessian.

    Along each it is Newton's step where the objective is concave enough, and otherwise goes uphill
    as far as the trust radius.
    """
    m, gradient = len(at), expansion.gradient
    # A control's width scales its derivatives to the unit box. One that presses on a face gets 0.
    scales = []
    for position, slope, width in zip(at, gradient, widths, strict=True):
        at_face = ops.where(ops.lt(slope, 0), ops.le(position, 0), ops.le(1, position))
        scales.append(ops.where(ops.both(at_face, ops.ne(slope, 0)), 0.0, width))
    indices = itertools.combinations_with_replacement(range(m), 2)
    upper = dict(zip(indices, expansion.hessian, strict=True))
    hessian = [
        [upper[min(i, j), max(i, j)] * scales[i] * scales[j] for j in range(m)] for i in range(m)
    ]
    step: list[Operand] = [0.0] * m
    for curvature, direction in _eigensystem(ops, hessian):
        along = sum(direction[i] * gradient[i] * scales[i] for i in range(m))
        length = along / ops.maximum(ops.maximum(-curvature, ops.abs(along) / radius), 1e-300)
        step = [so_far + length * part for so_far, part in zip(step, direction, strict=True)]
    return [ops.where(ops.eq(scale, 0), 0.0, by) for scale, by in zip(scales, step, strict=True)]


def _eigensystem(ops: Operations, a: list[list[Operand]]) -> list[tuple[Operand, list[Operand]]]:
    """The (eigenvalue, eigenvector) pairs of a symmetric matrix, by Jacobi's method in place."""
    m = len(a)
    vectors = np.eye(m).tolist()
    sweeps = 1 if m < 3 else JACOBI_SWEEPS
    for i, j in list(itertools.combinations(range(m), 2)) * sweeps:
        half, b = (a[j][j] - a[i][i]) / 2, a[i][j]
        root = ops.sqrt(half * half + b * b) + 1e-300
        tangent = b / (half + ops.where(ops.lt(half, 0), -root, root))
        c = 1 / ops.sqrt(1 + tangent * tangent)
        s = tangent * c
        a[i][i], a[j][j] = a[i][i] - tangent * b, a[j][j] + tangent * b
        a[i][j] = a[j][i] = 0.0
        for k in range(m):
            one, other = vectors[i][k], vectors[j][k]
            vectors[i][k], vectors[j][k] = c * one - s * other, s * one + c * other
            if k not in (i, j):
                a[i][k], a[j][k] = c * a[i][k] - s * a[j][k], s * a[i][k] + c * a[j][k]
                a[k][i], a[k][j] = a[i][k], a[j][k]
    return [(a[i][i], vectors[i]) for i in range(m)]


def clip(ops: Operations, value: Operand, low: float, high: float) -> Operand:
    """Return the nearest value in [low, high]."""
    return ops.minimum(ops.maximum(value, low), high)
