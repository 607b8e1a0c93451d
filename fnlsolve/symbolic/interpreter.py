"""Evaluate a SymPy expression with another library's operations: one small rule a node.

``ops`` is a namespace with the primitives of NumPy or of UFL: sqrt, exp, log, sin, cos, tan,
asin, acos, atan, atan2, sinh, cosh, tanh, erf, abs, sign, power, maximum, minimum, where, lt,
le, eq, ne, both, either, negate and number. Everything else is written in terms of those, once.
"""

import math
import operator
from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy as sp
from sympy.logic import boolalg

from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Operand, Operations
from fnlsolve.symbolic.special import SPECIAL, special_value


class Interpreter:
    """Evaluates SymPy expressions, when it is called on them.

    Each distinct subexpression is evaluated once, so the results share it. A node of this package
    brings its own rule, as a method ``interpret(run)`` that is given the Interpreter.

    Args:
        ops: The primitive operations, of NumPy or of UFL.
        values: The value of each symbol, and of any other node whose value is known.
        intercept: Called on each node before its rule. A result other than None is the node's
            value.
    """

    def __init__(
        self,
        ops: Operations,
        values: Mapping[sp.Basic, Operand],
        intercept: Callable[[sp.Basic], Operand | None] = lambda node: None,
    ) -> None:
        self.ops, self._intercept = ops, intercept
        self._known = dict(values)

    def __call__(self, node: sp.Basic) -> Operand:
        """Return the value of an expression."""
        value = self._known.get(node)
        if value is None:
            value = self._known[node] = self._apply_rule(node)
        return value

    def once(self, key: Hashable, compute: Callable[[], Operand]) -> Operand:
        """Return ``compute()``, which is called only the first time that this key is asked for."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _apply_rule(self, node: sp.Basic) -> Operand:
        if (value := self._intercept(node)) is not None:
            return value
        if node.is_Symbol:
            raise ProblemError(f"No value was given for the symbol {node}.")
        if hasattr(node, "interpret"):
            return node.interpret(self)
        if type(node) in NODE_RULES:
            return NODE_RULES[type(node)](self, node)
        if type(node) in VALUE_RULES:
            return VALUE_RULES[type(node)](self.ops, *map(self, node.args))
        if isinstance(node, SPECIAL) and not node.is_number:
            return special_value(type(node), *map(self, node.args))
        return self.ops.number(_real_constant(node))


def require_supported(expr: sp.Basic) -> None:
    """Raise ProblemError for the outermost part of expr that no rule covers."""
    pending, seen = [expr], set()
    while pending:
        node = pending.pop()
        if node in seen or node.is_Symbol:
            continue
        seen.add(node)
        container = isinstance(node, (sp.Tuple, *SPECIAL)) or hasattr(node, "interpret")
        if container or type(node) in NODE_RULES or type(node) in VALUE_RULES:
            pending.extend(getattr(node, "finite_args", node.args))
        else:
            _real_constant(node)


@lru_cache(maxsize=1024)
def _real_constant(node: sp.Basic) -> float:
    """The value of a node that no rule covers. ProblemError unless it is a finite real number."""
    if not getattr(node, "is_number", False):
        raise ProblemError(
            f"{type(node).__name__} is not supported, in {brief(node)}. Write it with arithmetic, "
            "elementary or common special functions, Abs, sign, floor, Mod, Min, Max or Piecewise."
        )
    try:
        value = float(node)
    except TypeError:
        value = math.nan
    if not math.isfinite(value):
        raise ProblemError(f"The constant {brief(node)} is not a finite real number.")
    return value


def _power(run: Interpreter, node: sp.Pow) -> Operand:
    """Write whole and half-integer powers with products and a square root, which are faster."""
    base, exponent = run(node.base), node.exp
    if not exponent.is_Number or 2 * float(exponent) != round(2 * float(exponent)):
        return run.ops.power(base, run(exponent))
    halves = round(2 * float(exponent))
    if halves % 2:
        base, count = run.ops.sqrt(base), halves
    else:
        count = halves // 2
    return base ** abs(count) if count >= 0 else 1.0 / base ** abs(count)


def _piecewise(run: Interpreter, node: sp.Piecewise) -> Operand:
    """Evaluate a Piecewise, with NaN wherever none of its conditions holds."""
    arms = list(node.args)
    result = run(arms.pop().expr) if arms[-1].cond is sp.true else run.ops.number(math.nan)
    for value, condition in reversed(arms):
        result = run.ops.where(run(condition), run(value), result)
    return result


def _product(run: Interpreter, node: sp.Mul) -> Operand:
    """Multiply the factors, taking erfc(z) exp(b) as one: erfc may underflow as exp overflows."""
    erfc, exp, factors = _factors(node)
    if erfc is None or exp is None:
        return reduce(operator.mul, map(run, factors))
    (z,), (b,) = erfc.args, exp.args
    pair = _erfc_times_exp(run.ops, run(z), run(b), run(b - z**2))
    return reduce(operator.mul, [run(f) for f in node.args if f not in (erfc, exp)], pair)


class _Factors(NamedTuple):
    """The factors of a product: its first erfc and exp, if it has them, and then all of them."""

    erfc: sp.Expr | None
    exp: sp.Expr | None
    # Constants come first, since multiplying them together costs no pass over an array.
    ordered: list[sp.Expr]


@lru_cache(maxsize=4096)
def _factors(node: sp.Mul) -> _Factors:
    return _Factors(
        erfc=next((factor for factor in node.args if isinstance(factor, sp.erfc)), None),
        exp=next((factor for factor in node.args if isinstance(factor, sp.exp)), None),
        ordered=sorted(node.args, key=lambda factor: not factor.is_number),
    )


def _erfc_times_exp(ops: Operations, z: Operand, b: Operand, b_minus_square: Operand) -> Operand:
    """Evaluate erfc(z) exp(b), given b − z² as well."""
    # 1 − erf loses its digits beyond 3. There Laplace's continued fraction has all of them.
    large = fraction = ops.maximum(z, 3.0)
    for k in range(24, 0, -1):
        fraction = large + (k / 2) / fraction
    far = ops.exp(b_minus_square) / (math.sqrt(math.pi) * fraction)
    return ops.where(ops.lt(z, 3), (1 - ops.erf(z)) * ops.exp(b), far)


def _near_zero(ops: Operations, a: Operand, series: Operand, formula: Operand) -> Operand:
    # The logarithmic formulas lose every digit for a tiny argument.
    return ops.where(ops.lt(ops.abs(a), 1e-3), series, formula)


def _asinh(ops: Operations, a: Operand) -> Operand:
    formula = ops.sign(a) * ops.log(ops.abs(a) + ops.sqrt(a * a + 1))
    return _near_zero(ops, a, a - a**3 / 6 + 3 * a**5 / 40, formula)


def _acosh(ops: Operations, a: Operand) -> Operand:
    return ops.log(a + ops.sqrt(a - 1) * ops.sqrt(a + 1))


def _atanh(ops: Operations, a: Operand) -> Operand:
    return _near_zero(ops, a, a + a**3 / 3 + a**5 / 5, ops.log((1 + a) / (1 - a)) / 2)


def _acot(ops: Operations, a: Operand) -> Operand:
    return ops.where(ops.lt(a, 0), -math.pi / 2, math.pi / 2) - ops.atan(a)


def _choose(ops: Operations, test: Operand, yes: Operand, no: Operand) -> Operand:
    """The truth value ``yes`` where the test holds, and ``no`` elsewhere."""
    return ops.either(ops.both(test, yes), ops.both(ops.negate(test), no))


def _primitive(name: str) -> Callable[..., Operand]:
    """The rule that applies one primitive operation."""
    return lambda ops, *args: getattr(ops, name)(*args)


def _folded(name: str) -> Callable[..., Operand]:
    """The rule that applies a binary primitive to any number of arguments, from the left."""
    return lambda ops, *args: reduce(getattr(ops, name), args)


# The functions that have the same name in SymPy and among the primitives.
_SAME_NAME = "exp log sin cos tan asin acos atan atan2 sinh cosh tanh erf sign".split()

# Rules that need only the values of a node's arguments.
VALUE_RULES: dict[type, Callable[..., Operand]] = {
    **{getattr(sp, name): _primitive(name) for name in _SAME_NAME},
    sp.Add: lambda ops, *terms: reduce(operator.add, terms),
    sp.Abs: _primitive("abs"),
    sp.Max: _folded("maximum"),
    sp.Min: _folded("minimum"),
    sp.cot: lambda ops, a: ops.cos(a) / ops.sin(a),
    sp.sec: lambda ops, a: 1 / ops.cos(a),
    sp.csc: lambda ops, a: 1 / ops.sin(a),
    sp.sinc: lambda ops, a: _near_zero(ops, a, 1 - a**2 / 6 + a**4 / 120, ops.sin(a) / a),
    sp.coth: lambda ops, a: 1 / ops.tanh(a),
    sp.sech: lambda ops, a: 1 / ops.cosh(a),
    sp.csch: lambda ops, a: 1 / ops.sinh(a),
    sp.acot: _acot,
    sp.asec: lambda ops, a: ops.acos(1 / a),
    sp.acsc: lambda ops, a: ops.asin(1 / a),
    sp.asinh: _asinh,
    sp.acosh: _acosh,
    sp.atanh: _atanh,
    sp.acoth: lambda ops, a: _atanh(ops, 1 / a),
    sp.asech: lambda ops, a: _acosh(ops, 1 / a),
    sp.acsch: lambda ops, a: _asinh(ops, 1 / a),
    sp.erfc: lambda ops, a: _erfc_times_exp(ops, a, 0.0, -a * a),
    sp.Heaviside: lambda ops, a, at_zero: ops.where(
        ops.lt(0, a), 1.0, ops.where(ops.lt(a, 0), 0.0, at_zero)
    ),
    # SymPy writes these around symbols that it does not know to be real; here all are.
    sp.re: lambda ops, a: a,
    sp.im: lambda ops, a: ops.number(0.0),
    sp.conjugate: lambda ops, a: a,
    sp.Lt: _primitive("lt"),
    sp.Le: _primitive("le"),
    sp.Gt: lambda ops, a, b: ops.lt(b, a),
    sp.Ge: lambda ops, a, b: ops.le(b, a),
    sp.Eq: _primitive("eq"),
    sp.Ne: _primitive("ne"),
    sp.And: _folded("both"),
    sp.Or: _folded("either"),
    sp.Not: _primitive("negate"),
    sp.Xor: lambda ops, *tests: reduce(lambda a, b: _choose(ops, a, ops.negate(b), b), tests),
    sp.Implies: lambda ops, a, b: ops.either(ops.negate(a), b),
    sp.Equivalent: lambda ops, *tests: ops.either(
        reduce(ops.both, tests), ops.negate(reduce(ops.either, tests))
    ),
    sp.ITE: _choose,
    boolalg.BooleanTrue: lambda ops: ops.lt(0, 1),
    boolalg.BooleanFalse: lambda ops: ops.lt(1, 0),
}

# Rules that look at the node itself.
NODE_RULES: dict[type, Callable[[Interpreter, sp.Expr], Operand]] = {
    sp.Pow: _power,
    sp.Mul: _product,
    sp.Piecewise: _piecewise,
}
