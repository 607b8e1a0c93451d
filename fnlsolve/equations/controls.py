"""Suprema and infima over intervals of controls, as in Hamilton–Jacobi–Bellman equations.

An optimum is evaluated by finding its best controls at each point. It is differentiated with those
controls held fixed, by the envelope theorem.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.printing.printer import Printer

from fnlsolve.equations.parameters import require_assumptions
from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Expression, Operand
from fnlsolve.symbolic.arrays.optimiser import Maximiser
from fnlsolve.symbolic.calculus import Differentiate, derivative, rule
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.nodes import IfPositive, Tabulated
from fnlsolve.symbolic.polynomials import in_closed_form
from fnlsolve.symbolic.rewriting import outermost, scalar_expression, substitute, transform
from fnlsolve.symbolic.variables import PDESymbol, states_in

# A control with the ends of its interval: (symbol, low, high).
Interval = tuple[sp.Symbol, Expression, Expression]
# The most controls in one optimum. With more, a grid over their box is too large to search.
MOST_CONTROLS = 3


def sup(expr: Expression, *intervals: Interval) -> sp.Expr:
    """Return the supremum of expr over controls, each given as (symbol, low, high).

    The solver finds the best controls at each point, and returns them in
    ``Solution.controls``. For a finite family use ``sympy.Max``.

    Args:
        expr: A scalar expression in the controls, the variables and parameters.
        *intervals: One to three controls, each with the ends of its interval. The ends may depend
            on x and on parameters.

    Returns:
        A scalar expression, for use inside F.

    Raises:
        ProblemError: An interval is malformed, empty or depends on another control, there are too
            few or too many, or expr has an inner optimum over intervals that depends on the
            controls and cannot be merged with this one.

    >>> theta = sp.Symbol("theta")
    >>> F = fnl.sup(M.trace() + theta * M[0, 1] - theta**2, (theta, -1, 1))
    """
    return _optimum(1, expr, intervals)


def inf(expr: Expression, *intervals: Interval) -> sp.Expr:
    """Return the infimum of expr over controls, each given as (symbol, low, high).

    It equals −sup(−expr, ...). For a finite family use ``sympy.Min``.

    Args:
        expr: A scalar expression in the controls, the variables and parameters.
        *intervals: One to three controls, each with the ends of its interval. The ends may depend
            on x and on parameters.

    Returns:
        A scalar expression, for use inside F.

    Raises:
        ProblemError: An interval is malformed, empty or depends on another control, there are too
            few or too many, or expr has an inner optimum over intervals that depends on the
            controls and cannot be merged with this one.

    >>> theta = sp.Symbol("theta")
    >>> F = fnl.inf(theta * M[0, 0] + M[1, 1] / theta, (theta, 0.5, 2))
    """
    return _optimum(-1, expr, intervals)


def _optimum(sense: int, expr: Expression, intervals: tuple[Interval, ...]) -> sp.Expr:
    """The supremum if ``sense`` is 1, and the infimum if it is −1. Like optima are merged."""
    expr = scalar_expression("the expression of sup or inf", expr)
    limits = [_interval(interval) for interval in intervals]
    if isinstance(expr, Optimum) and expr.sense == sense:
        expr, limits = expr.objective, [*limits, *expr.limits]
    controls = {control for control, _, _ in limits}
    if not 1 <= len(limits) <= MOST_CONTROLS or len(controls) < len(limits):
        raise ProblemError(
            f"sup and inf take 1 to {MOST_CONTROLS} different controls, each as "
            "(symbol, low, high)."
        )
    if any(end.free_symbols & controls for _, low, high in limits for end in (low, high)):
        raise ProblemError("The interval of one control cannot depend on another control.")
    if any(inner.free_symbols & controls for inner in outermost([expr], Optimum)):
        raise ProblemError(
            "A sup inside an inf, or an inf inside a sup, cannot both be over intervals. Give "
            "one player a finite family, with sympy.Min or sympy.Max."
        )
    return Optimum(sp.Integer(sense), expr, *limits)


def _interval(interval: Interval) -> sp.Tuple:
    """Check one (symbol, low, high) of the user's, and return it as a SymPy Tuple."""
    if not isinstance(interval, tuple | list | sp.Tuple) or len(interval) != 3:
        raise ProblemError(f"A control is given as (symbol, low, high), not {brief(interval)}.")
    control, low, high = interval
    if not isinstance(control, sp.Symbol) or isinstance(control, PDESymbol):
        raise ProblemError(f"A control must be a symbol of its own, not {brief(control)}.")
    low, high = (scalar_expression(f"the interval of {control}", end) for end in (low, high))
    if (high - low).is_negative:
        raise ProblemError(f"The interval of {control} is empty: {low} is above {high}.")
    if low.is_number and high.is_number:
        # Only the inside matters: the supremum over an open interval is the same.
        inside = np.linspace(float(low), float(high), 1001)[1:-1]
        require_assumptions(control, inside, "The control")
    return sp.Tuple(control, low, high)


def with_private_controls(expr: sp.Expr) -> sp.Expr:
    """Give each control a new symbol of its own.

    A control may share its symbol with a parameter, or with the control of another sup.
    """

    def rule(node: sp.Basic) -> sp.Basic:
        if not isinstance(node, Optimum):
            return node
        return substitute(node, {s: sp.Dummy(s.name, real=True) for s in node.bound_symbols})

    return transform(expr, rule)


class Optimum(Tabulated):
    """A supremum or an infimum: Optimum(sense, objective, (control, low, high), ...)."""

    @property
    def sense(self) -> int:
        """The direction of the optimum: 1 for a supremum, and −1 for an infimum."""
        return int(self.args[0])

    @property
    def objective(self) -> sp.Expr:
        """The expression that is optimised."""
        return self.args[1]

    @property
    def limits(self) -> tuple[sp.Tuple, ...]:
        """The (control, low, high) of each control."""
        return self.args[2:]

    @property
    def bound_symbols(self) -> list[sp.Symbol]:
        """The symbols of the controls."""
        return [control for control, _, _ in self.limits]

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        """The symbols that the optimum depends on, which exclude its controls."""
        return set().union(*[arg.free_symbols for arg in self.args]) - set(self.bound_symbols)

    def at_best_controls(self) -> sp.Expr:
        """Return the objective with each control replaced by an expression for its best value."""
        return _attained(self)

    def interpret(self, run: Interpreter) -> Operand:
        """Evaluate the objective at the best controls."""
        return run(self.at_best_controls())

    def _sympystr(self, printer: Printer) -> str:
        name = "sup" if self.sense > 0 else "inf"
        return f"{name}({', '.join(map(printer._print, self.args[1:]))})"

    def _latex(self, printer: Printer) -> str:
        ranges = r",\ ".join(
            r"{} \in [{}, {}]".format(*map(printer._print, limit)) for limit in self.limits
        )
        name = r"\sup" if self.sense > 0 else r"\inf"
        return rf"{name}_{{{ranges}}} \left({printer._print(self.objective)}\right)"


class Control(Tabulated):
    """Control(optimum, i) is the value of the i-th control that attains the optimum."""

    @property
    def symbol(self) -> sp.Symbol:
        """The symbol of this control in the objective."""
        optimum, index = self.args
        return optimum.bound_symbols[index]

    def interpret(self, run: Interpreter) -> Operand:
        """Evaluate the best control. The controls of one optimum share one search."""
        optimum, index = self.args
        if not isinstance(exact := best_controls(optimum)[index], Control):
            return run(exact)
        maximiser = Maximiser.of(optimum.sense * optimum.objective, optimum.limits)
        return run.once((Control, optimum), lambda: maximiser.best_controls(run))[int(index)]

    def _sympystr(self, printer: Printer) -> str:
        return f"best({self.symbol})"

    def _latex(self, printer: Printer) -> str:
        return f"{{{printer._print(self.symbol)}^*}}"


@lru_cache(maxsize=256)
def best_controls(optimum: Optimum) -> Sequence[sp.Expr]:
    """Return an expression for each best control: a closed form, or else a Control node."""
    exact = in_closed_form(optimum.sense * optimum.objective, optimum.limits)
    return exact or [Control(optimum, sp.Integer(i)) for i in range(len(optimum.limits))]


@lru_cache(maxsize=256)
def _attained(optimum: Optimum) -> sp.Expr:
    def within_rounding(node: sp.Basic) -> sp.Basic:
        """At the end of an interval a root's base may be zero, and a kernel may round it below."""
        is_root = node.is_Pow and node.exp.is_positive and node.exp.is_integer is False
        if not (is_root and node.base.is_Add and node.base.has(*optimum.bound_symbols)):
            return node
        base = node.base
        size = sp.Add(*(sp.Abs(term, evaluate=False) for term in base.args))
        rounded = IfPositive(base, base, IfPositive(base + 1e-15 * size, 0, base))
        return node if base.is_nonnegative else rounded**node.exp

    best = zip(optimum.bound_symbols, best_controls(optimum), strict=True)
    return substitute(transform(optimum.objective, within_rounding), dict(best))


@rule.register(Optimum)
def _envelope_theorem(node: Optimum, d: Differentiate) -> sp.Expr:
    """Differentiate the objective at the best controls, and add the effect of moving ends."""
    result, best = d(node.at_best_controls()), best_controls(node)
    for (control, low, high), value in zip(node.limits, best, strict=True):
        if d(low) == 0 and d(high) == 0:
            continue
        if states_in(sp.Tuple(low, high)):
            raise ProblemError("The interval of a control may depend on x, but not on M, p or u.")
        # A control that presses on an end of its interval moves with that end.
        slope = derivative(node.objective, control)
        slope = substitute(slope, dict(zip(node.bound_symbols, best, strict=True)))
        at_high, at_low = (
            IfPositive(gap - 1e-9 * (high - low), 0, slope * d(end))
            for gap, end in ((high - value, high), (value - low, low))
        )
        result += IfPositive(node.sense * slope, at_high, at_low)
    return result


@rule.register(Control)
def _held_fixed(node: Control, d: Differentiate) -> sp.Expr:
    return sp.S.Zero
