"""The maximum over a box, in closed form, of a polynomial of low degree in a few controls.

It lies on a face of the box, or where the gradient vanishes. A control in which the polynomial is
linear needs only its two faces. What is left must be quadratic, so that Cramer's rule gives the
stationary point. All of it is arithmetic, and so compiles into the kernel that tabulates F.
"""

import math
import operator
from collections.abc import Collection, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.printing.printer import Printer

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import Operand, Operations
from fnlsolve.symbolic.calculus import Differentiate, rule
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.numpy_operations import NUMPY
from fnlsolve.symbolic.rewriting import Hoister, substitute

Powers = tuple[int, ...]
Polynomial = dict[Powers, Operand]


class Shape(sp.Atom):
    """The controls' names, and their powers in each term."""

    names: tuple[str, ...]
    powers: tuple[Powers, ...]

    def __new__(cls, names: tuple[str, ...], powers: tuple[Powers, ...]) -> "Shape":
        shape = super().__new__(cls)
        shape.names, shape.powers = names, powers
        return shape

    def _hashable_content(self) -> tuple[object, ...]:
        return self.names, self.powers

    __getnewargs__ = _hashable_content

    def interpret(self, run: Interpreter) -> "Shape":
        return self


class BestControl(sp.Expr):
    """BestControl(i, shape, low, high, ..., coefficient, ...) is control i at the maximum."""

    is_real = is_commutative = True
    is_number = False

    def interpret(self, run: Interpreter) -> Operand:
        index, shape, *inputs = self.args

        def best() -> dict[int, Operand]:
            values, count = list(map(run, inputs)), 2 * len(shape.names)
            bounds = list(zip(values[:count:2], values[1:count:2], strict=True))
            for name, (low, high), *ends in zip(
                shape.names, bounds, inputs[::2], inputs[1::2], strict=False
            ):
                if run.ops is NUMPY and np.any(high < low):
                    raise ProblemError(
                        f"The interval of {name} is empty: {ends[0]} is above {ends[1]}."
                    )
            polynomial = dict(zip(shape.powers, values[count:], strict=True))
            return _Box(run.ops, bounds).maximum(polynomial).controls

        return run.once((BestControl, shape, *inputs), best)[int(index)]

    def _sympystr(self, printer: Printer) -> str:
        return f"best({self.args[1].names[self.args[0]]})"

    def _latex(self, printer: Printer) -> str:
        return f"{{{printer._print(sp.Symbol(self.args[1].names[self.args[0]]))}^*}}"


@rule.register(BestControl)
def _held_fixed(node: BestControl, d: Differentiate) -> sp.Expr:
    return sp.S.Zero


def in_closed_form(objective: sp.Expr, limits: Sequence[sp.Tuple]) -> list[BestControl] | None:
    """The controls that maximise the objective, or None if it is not such a polynomial."""
    controls = [limit[0] for limit in limits]
    hoist = Hoister(controls)
    hoisted = hoist(objective)
    if hoisted.atoms(sp.Function) or not hoisted.is_polynomial(*controls):
        return None
    terms = {k: v for k, v in sp.Poly(hoisted, *controls).terms() if any(k)}
    curved = [i for i in range(len(controls)) if _degree(terms, i) > 1]
    if not terms or any(sum(powers[i] for i in curved) > 2 for powers in terms):
        return None
    back = {symbol: part for part, symbol in hoist.symbols.items()}
    inputs = [
        *(end for limit in limits for end in limit[1:]),
        *(substitute(v, back) for v in terms.values()),
    ]
    shape = Shape(tuple(control.name for control in controls), tuple(terms))
    return [BestControl(sp.Integer(i), shape, *inputs) for i in range(len(controls))]


def _degree(terms: Collection[Powers], control: int) -> int:
    return max((powers[control] for powers in terms), default=0)


class _Choice(NamedTuple):
    height: Operand
    controls: dict[int, Operand]


class _Box(NamedTuple):
    ops: Operations
    bounds: list[tuple[Operand, Operand]]

    def maximum(self, polynomial: Polynomial) -> _Choice:
        """Of equal choices the middle wins: an end often switches the diffusion off."""
        middle = {i: (low + high) / 2 for i, (low, high) in enumerate(self.bounds)}
        return self._better(self._at(polynomial, middle), self._over(polynomial, list(middle)))

    def _over(self, polynomial: Polynomial, free: list[int]) -> _Choice:
        if not free:
            return self._at(polynomial, {})
        linear = [i for i in free if _degree(polynomial, i) < 2][:1]
        choices = [] if linear else [self._at(polynomial, self._stationary(polynomial, free))]
        for i in linear or free:
            for end in self.bounds[i]:
                height, rest = self._over(_fixed(polynomial, i, end), [j for j in free if j != i])
                choices.append(_Choice(height, rest | {i: end}))
        return reduce(self._better, choices)

    def _stationary(self, polynomial: Polynomial, free: list[int]) -> dict[int, Operand]:
        """Moved into the box. Where there is none, any point will do."""

        def coefficient(*controls: int) -> Operand:
            return polynomial.get(tuple(map(controls.count, range(len(self.bounds)))), 0.0)

        rows, ops = [[(1 + (i == j)) * coefficient(i, j) for j in free] for i in free], self.ops
        below, right = _determinant(rows), [-coefficient(i) for i in free]
        below, point = ops.where(ops.eq(below, 0), 1.0, below), {}
        for k, i in enumerate(free):
            value = _determinant([*rows[:k], right, *rows[k + 1 :]]) / below
            point[i] = ops.minimum(ops.maximum(value, self.bounds[i][0]), self.bounds[i][1])
        return point

    def _at(self, polynomial: Polynomial, point: dict[int, Operand]) -> _Choice:
        for i, value in point.items():
            polynomial = _fixed(polynomial, i, value)
        return _Choice(reduce(operator.add, polynomial.values()), point)

    def _better(self, one: _Choice, other: _Choice) -> _Choice:
        wins, where = self.ops.lt(one.height, other.height), self.ops.where
        controls = {i: where(wins, other.controls[i], value) for i, value in one.controls.items()}
        return _Choice(where(wins, other.height, one.height), controls)


def _fixed(polynomial: Polynomial, control: int, value: Operand) -> Polynomial:
    result: Polynomial = {}
    for powers, coefficient in polynomial.items():
        term = math.prod([value] * powers[control], start=coefficient)
        rest = (*powers[:control], 0, *powers[control + 1 :])
        result[rest] = result[rest] + term if rest in result else term
    return result


def _determinant(rows: list[list[Operand]]) -> Operand:
    if len(rows) == 1:
        return rows[0][0]
    minors = (_determinant([row[:k] + row[k + 1 :] for row in rows[1:]]) for k in range(len(rows)))
    return sum((-1) ** k * rows[0][k] * minor for k, minor in enumerate(minors))
