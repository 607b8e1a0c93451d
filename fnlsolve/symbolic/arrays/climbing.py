"""A projected trust-region Newton method in the unit box, at many points at once."""

import itertools
from collections.abc import Callable
from functools import reduce

import numpy as np

from fnlsolve.symbolic.aliases import Operand, Operations
from fnlsolve.symbolic.arrays.programs import Program

# A climb ends when its step is shorter than this share of the box: the height is then exact.
SHORTEST_STEP = 1e-9
# After a Newton step shorter than this, the next would be shorter than that.
LAST_STEP = 1e-5
# It stands for infinity, and its square is finite.
HUGE = 1e150


# From a position in the unit box and the controls' widths: the height there, its slopes by the
# controls, and the upper half of its Hessian.
Survey = Callable[[Program, list[Operand], list[Operand]], list[Operand]]


class Climbs:
    """``rows`` holds whether each is over, its radius, its last step, ``trial``, then the best
    position so far, and there the height, the slopes and the curvatures."""

    def __init__(self, at: np.ndarray, radius: float) -> None:
        m, count = at.shape
        self.rows = rows = np.zeros((4 + 3 * m + m * (m + 1) // 2, count))
        rows[1], rows[3 : 3 + m], rows[3 + m : 3 + 2 * m], rows[3 + 2 * m] = radius, at, at, -HUGE
        # Where to evaluate next, or the peak if the climb is over.
        self.trial, self.heights = rows[3 : 3 + m], rows[3 + 2 * m]
        self.slopes = rows[4 + 2 * m : 4 + 3 * m]

    @property
    def are_over(self) -> bool:
        return bool(self.rows[0].all())


def step_of_climb(m: int, survey: Survey) -> Program:
    """It takes the rows of Climbs, the widths, and whatever inputs the survey asks for."""

    def compute(program: Program) -> list[Operand]:
        ops, size = program.ops, 1 + m + m * (m + 1) // 2
        (was_over, radius, length), trial, here, known, widths = (
            [program.input() for _ in range(count)] for count in (3, m, m, size, m)
        )
        before, reached = (
            [was_over, radius, length, *trial, *here, *known],
            survey(program, trial, widths),
        )
        reached = [
            ops.where(ops.eq(value, value), clip(ops, value, -HUGE, HUGE), 0.0 if k else -HUGE)
            for k, value in enumerate(reached)
        ]
        is_better, height = ops.lt(known[0], reached[0]), ops.abs(reached[0])
        # Where a control has no effect, neither the slopes nor the trial show a way up.
        rise = sum(ops.abs(reached[1 + i] * (trial[i] - here[i])) for i in range(m))
        is_level = ops.both(
            ops.le(ops.abs(reached[0] - known[0]), 1e-15 * height),
            ops.either(ops.lt(length, 1e-6), ops.le(rise, 1e-14 * height)),
        )
        radius = ops.where(is_better, ops.maximum(radius, 2 * length), length / 4)
        radius = ops.where(is_level, SHORTEST_STEP / 10, radius)
        here = [ops.where(is_better, *pair) for pair in zip(trial, here, strict=True)]
        known = [ops.where(is_better, *pair) for pair in zip(reached, known, strict=True)]
        step = _step(ops, here, known[1:], widths, radius)
        trial = [clip(ops, at + by, 0.0, 1.0) for at, by in zip(here, step, strict=True)]
        length = reduce(ops.maximum, [ops.abs(trial[i] - here[i]) for i in range(m)])
        # So short a Newton step is as good as exact, and needs no check.
        is_last = ops.lt(length, ops.minimum(LAST_STEP, radius / 100))
        is_over = ops.either(is_last, ops.negate(ops.lt(SHORTEST_STEP, length)))
        after = [is_over, radius, length, *trial, *here, *known]
        return [ops.where(was_over, *pair) for pair in zip(before, after, strict=True)]

    return Program(compute)


def _step(
    ops: Operations,
    at: list[Operand],
    slopes: list[Operand],
    widths: list[Operand],
    radius: Operand,
) -> list[Operand]:
    """Newton's step where the objective is concave enough, else uphill to the trust radius."""
    m, free = len(at), []
    for position, slope, width in zip(at, slopes, widths, strict=False):
        at_face = ops.where(ops.lt(slope, 0), ops.le(position, 0), ops.le(1, position))
        free.append(ops.where(ops.both(at_face, ops.ne(slope, 0)), 0.0, width))
    upper = dict(zip(itertools.combinations_with_replacement(range(m), 2), slopes[m:], strict=True))
    hessian = [
        [upper[min(i, j), max(i, j)] * free[i] * free[j] for j in range(m)] for i in range(m)
    ]
    step: list[Operand] = [0.0] * m
    for bend, direction in _eigensystem(ops, hessian):
        along = sum(direction[i] * slopes[i] * free[i] for i in range(m))
        length = along / ops.maximum(ops.maximum(-bend, ops.abs(along) / radius), 1e-300)
        step = [so_far + length * part for so_far, part in zip(step, direction, strict=True)]
    return [ops.where(ops.eq(width, 0), 0.0, by) for width, by in zip(free, step, strict=True)]


def _eigensystem(ops: Operations, a: list[list[Operand]]) -> list[tuple[Operand, list[Operand]]]:
    """By Jacobi's rotations. One is exact for two rows."""
    m = len(a)
    vectors = np.eye(m).tolist()
    for i, j in list(itertools.combinations(range(m), 2)) * (1 if m < 3 else 4):
        half, b = (a[j][j] - a[i][i]) / 2, a[i][j]
        root = ops.sqrt(half * half + b * b) + 1e-300
        tangent = b / (half + ops.where(ops.lt(half, 0), -root, root))
        c = 1 / ops.sqrt(1 + tangent * tangent)
        s = tangent * c
        a[i][i], a[j][j], a[i][j], a[j][i] = a[i][i] - tangent * b, a[j][j] + tangent * b, 0.0, 0.0
        for k in range(m):
            one, other = vectors[i][k], vectors[j][k]
            vectors[i][k], vectors[j][k] = c * one - s * other, s * one + c * other
            if k not in (i, j):
                a[i][k], a[j][k] = c * a[i][k] - s * a[j][k], s * a[i][k] + c * a[j][k]
                a[k][i], a[k][j] = a[i][k], a[j][k]
    return [(a[i][i], vectors[i]) for i in range(m)]


def clip(ops: Operations, value: Operand, low: float, high: float) -> Operand:
    return ops.minimum(ops.maximum(value, low), high)
