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

# The power of each control in one term.
Powers = tuple[int, ...]
# The coefficient of each term.
Polynomial = dict[Powers, Operand]


class Shape(sp.Atom):
    """The form of a polynomial without its coefficients, as an argument of BestControl.

    Attributes:
        names: The name of each control.
        powers: For each term, the power of each control.
    """

    names: tuple[str, ...]
    powers: tuple[Powers, ...]

    def __new__(cls, names: tuple[str, ...], powers: tuple[Powers, ...]) -> "Shape":
        """Make the atom. SymPy builds its nodes here, and not in ``__init__``."""
        shape = super().__new__(cls)
        shape.names, shape.powers = names, powers
        return shape

    def _hashable_content(self) -> tuple[object, ...]:
        return self.names, self.powers

    __getnewargs__ = _hashable_content

    def interpret(self, run: Interpreter) -> "Shape":
        """Evaluate to the shape itself, which holds no values."""
        return self


class BestControl(sp.Expr):
    """The value of one control at the maximum of a polynomial over a box.

    The arguments are the control's index, the polynomial's Shape, the low and the high end of each
    control's interval, and then the coefficient of each term.
    """

    is_real = is_commutative = True
    is_number = False

    def interpret(self, run: Interpreter) -> Operand:
        """Evaluate this control. The controls of one polynomial share one maximisation."""
        index, shape, *inputs = self.args
        controls = run.once((BestControl, shape, *inputs), lambda: _maximise(run, shape, inputs))
        return controls[int(index)]

    @property
    def _control_name(self) -> str:
        index, shape, *_ = self.args
        return shape.names[index]

    def _sympystr(self, printer: Printer) -> str:
        return f"best({self._control_name})"

    def _latex(self, printer: Printer) -> str:
        return f"{{{printer._print(sp.Symbol(self._control_name))}^*}}"


def _maximise(run: Interpreter, shape: Shape, inputs: Sequence[sp.Expr]) -> dict[int, Operand]:
    """The best value of each control, by its index. The inputs are those of BestControl."""
    count = 2 * len(shape.names)
    ends, coefficients = inputs[:count], inputs[count:]
    intervals = list(zip(ends[::2], ends[1::2], strict=True))
    bounds = [(run(low), run(high)) for low, high in intervals]
    polynomial = dict(zip(shape.powers, map(run, coefficients), strict=True))
    for name, (low, high) in zip(shape.names, intervals, strict=True):
        if run.ops is NUMPY and np.any(run(high) < run(low)):
            raise ProblemError(f"The interval of {name} is empty: {low} is above {high}.")
    return _Box(run.ops, bounds).maximum(polynomial).controls


@rule.register(BestControl)
def _held_fixed(node: BestControl, d: Differentiate) -> sp.Expr:
    return sp.S.Zero


def in_closed_form(objective: sp.Expr, limits: Sequence[sp.Tuple]) -> list[BestControl] | None:
    """Return the controls that maximise the objective, if they have a closed form.

    Args:
        objective: An expression in the controls.
        limits: A (control, low, high) for each control.

    Returns:
        An expression for each control. None unless the objective is a polynomial that is at most
        quadratic in those controls, taken together, in which it is not linear.
    """
    controls = [control for control, _, _ in limits]
    hoist = Hoister(controls)
    hoisted = hoist(objective)
    if hoisted.atoms(sp.Function) or not hoisted.is_polynomial(*controls):
        return None
    # The constant term does not move the maximum.
    terms = {powers: c for powers, c in sp.Poly(hoisted, *controls).terms() if any(powers)}
    nonlinear = [i for i in range(len(controls)) if _degree(terms, i) > 1]
    if not terms or any(sum(powers[i] for i in nonlinear) > 2 for powers in terms):
        return None
    back = {symbol: part for part, symbol in hoist.symbols.items()}
    inputs = [
        *(end for _, low, high in limits for end in (low, high)),
        *(substitute(coefficient, back) for coefficient in terms.values()),
    ]
    shape = Shape(tuple(control.name for control in controls), tuple(terms))
    return [BestControl(sp.Integer(i), shape, *inputs) for i in range(len(controls))]


def _degree(terms: Collection[Powers], control: int) -> int:
    return max((powers[control] for powers in terms), default=0)


class _Choice(NamedTuple):
    """Values of controls, by their indices, and the value of the polynomial there."""

    objective: Operand
    controls: dict[int, Operand]


class _Box(NamedTuple):
    """The (low, high) of each control, with the operations in which to maximise over them."""

    ops: Operations
    bounds: list[tuple[Operand, Operand]]

    def maximum(self, polynomial: Polynomial) -> _Choice:
        """Maximise over the box. In a tie the middle wins: an end often switches diffusion off."""
        middle = {i: (low + high) / 2 for i, (low, high) in enumerate(self.bounds)}
        return self._better(self._at(polynomial, middle), self._over(polynomial, list(middle)))

    def _over(self, polynomial: Polynomial, free: list[int]) -> _Choice:
        """Maximise over the free controls, by recursion on the faces of their box."""
        if not free:
            return self._at(polynomial, {})
        linear = next((i for i in free if _degree(polynomial, i) < 2), None)
        if linear is None:
            choices = [self._at(polynomial, self._stationary(polynomial, free))]
            to_fix = free
        else:
            # The maximum lies at one end of this control's interval.
            choices, to_fix = [], [linear]
        for i in to_fix:
            others = [j for j in free if j != i]
            for end in self.bounds[i]:
                on_face = self._over(_fixed(polynomial, i, end), others)
                choices.append(_Choice(on_face.objective, on_face.controls | {i: end}))
        return reduce(self._better, choices)

    def _stationary(self, polynomial: Polynomial, free: list[int]) -> dict[int, Operand]:
        """The stationary point, clipped to the box. Where there is none, any point will do."""

        def coefficient(*controls: int) -> Operand:
            return polynomial.get(tuple(map(controls.count, range(len(self.bounds)))), 0.0)

        ops = self.ops
        hessian = [[(2 if i == j else 1) * coefficient(i, j) for j in free] for i in free]
        determinant = _determinant(hessian)
        right_side = [-coefficient(i) for i in free]
        determinant = ops.where(ops.eq(determinant, 0), 1.0, determinant)
        point = {}
        for k, i in enumerate(free):
            value = _determinant([*hessian[:k], right_side, *hessian[k + 1 :]]) / determinant
            low, high = self.bounds[i]
            point[i] = ops.minimum(ops.maximum(value, low), high)
        return point

    def _at(self, polynomial: Polynomial, point: dict[int, Operand]) -> _Choice:
        """Evaluate the polynomial at a value of each control that it still has."""
        for i, value in point.items():
            polynomial = _fixed(polynomial, i, value)
        return _Choice(reduce(operator.add, polynomial.values()), point)

    def _better(self, one: _Choice, other: _Choice) -> _Choice:
        """The choice with the larger objective, point by point. In a tie, the first."""
        wins, where = self.ops.lt(one.objective, other.objective), self.ops.where
        controls = {i: where(wins, other.controls[i], value) for i, value in one.controls.items()}
        return _Choice(where(wins, other.objective, one.objective), controls)


def _fixed(polynomial: Polynomial, control: int, value: Operand) -> Polynomial:
    """The polynomial with a value put in for one control."""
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
