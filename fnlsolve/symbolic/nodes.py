"""Kinds of SymPy expression that SymPy lacks, or whose own versions are slow or inaccurate.

A node's ``interpret`` method is its rule for the ``Interpreter``.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp
from sympy.printing.printer import Printer

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import NO_DERIVATIVE, Numbers, Operand, Operations
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.numpy_operations import NUMPY


class IfPositive(sp.Function):
    """IfPositive(t, a, b) is a where t > 0, and b elsewhere.

    Piecewise tries to simplify its conditions, which takes minutes once they nest.
    """

    is_real = True

    @classmethod
    def eval(cls, test: sp.Expr, yes: sp.Expr, no: sp.Expr) -> sp.Expr | None:
        """Choose the branch at once if the test is a number, or if both branches are equal."""
        if yes == no:
            return yes
        return (yes if test > 0 else no) if test.is_Number and test is not sp.nan else None

    def interpret(self, run: Interpreter) -> Operand:
        """Evaluate both branches, and select between them point by point."""
        test, yes, no = map(run, self.args)
        return run.ops.where(run.ops.lt(0, test), yes, no)


class Algorithm(sp.Function):
    """A function that is defined by a numerical algorithm with several results.

    ``Subclass(k, *inputs)`` is result number ``first_result + k`` of ``compute(ops, *inputs)``. A
    subclass gives ``compute``, and ``fdiff`` if it is to be differentiated. Nodes with the same
    ``compute`` and inputs share one evaluation.
    """

    is_real = True
    first_result = 0

    @staticmethod
    def compute(ops: Operations, *inputs: Operand) -> Sequence[Operand]:
        """Run the algorithm with the given primitive operations, and return all its results."""
        raise NotImplementedError

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        """Run the algorithm at once if every input is a number."""
        if all(arg.is_Number for arg in args):
            return sp.Float(float(cls._imp_(*args)))
        return None

    @classmethod
    def _imp_(cls, index: int, *inputs: Operand) -> Operand:
        # SymPy looks for this name in evalf and lambdify.
        arrays = [np.asarray(value, dtype=float) for value in inputs]
        with np.errstate(all="ignore"):
            return cls.compute(NUMPY, *arrays)[cls.first_result + int(index)][()]

    def interpret(self, run: Interpreter) -> Operand:
        """Return this node's result. The algorithm runs once for each set of inputs."""
        index, *inputs = self.args
        results = run.once(
            (self.compute, *inputs), lambda: self.compute(run.ops, *map(run, inputs))
        )
        return results[self.first_result + int(index)]


class Tabulated(sp.Expr):
    """A node that only NumPy can evaluate. Solvers pass its values to kernels as data."""

    is_real = True
    is_commutative = True
    is_number = False


class Slot(sp.Symbol):
    """A parameter that is called on a position. Its value is a Lookup, not one number a point."""


class GridValue(Tabulated):
    """Data that are read at a position: GridValue(data, axis, *position).

    The node is the value of the data if ``axis`` is NO_DERIVATIVE, and otherwise their first
    derivative along that axis. ``data`` is a Slot, or stands for a Grid.
    """

    @property
    def data(self) -> sp.Basic:
        """The Slot, or the stand-in for a Grid, that is read."""
        return self.args[0]

    @property
    def position(self) -> tuple[sp.Expr, ...]:
        """The coordinates at which the data are read."""
        return self.args[2:]

    def interpret(self, run: Interpreter) -> np.ndarray:
        """Read the data. A value and its derivatives share one search for the position."""
        data, axis, *position = self.args
        located = run.once((data, *position), lambda: run(data)([run(at) for at in position]))
        return located(int(axis))

    def _sympystr(self, printer: Printer) -> str:
        data, axis, *position = self.args
        name = data.name if axis == NO_DERIVATIVE else f"{data.name}_{axis}"
        return f"{name}({', '.join(map(printer._print, position))})"

    def _latex(self, printer: Printer) -> str:
        data, axis, *position = self.args
        slope = "" if axis == NO_DERIVATIVE else rf"\partial_{axis} "
        name = printer._print(data) if data.is_Symbol else r"\mathrm{grid}"
        return rf"{slope}{name}\left({', '.join(map(printer._print, position))}\right)"


class NonNegative(sp.Function):
    """NonNegative(a) is a, and is undefined where a < 0.

    It carries a requirement on a parameter to where the parameter's value is known.
    """

    is_real = True

    @classmethod
    def eval(cls, a: sp.Expr) -> sp.Expr | None:
        """Settle the requirement at once if the sign of a is known."""
        return a if a.is_nonnegative else sp.nan if a.is_negative else None

    @staticmethod
    def _imp_(a: Numbers) -> Numbers:
        return np.where(np.less(a, 0), np.nan, a)[()]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Return the derivative by a, which is 1."""
        return sp.S.One

    def interpret(self, run: Interpreter) -> Operand:
        """Evaluate a, with NaN wherever it is negative."""
        a = run(self.args[0])
        return run.ops.where(run.ops.lt(a, 0), run.ops.number(np.nan), a)


class Rate(sp.Function):
    """Rate(u, a, w) is a (u − w), the difference quotient that replaces u_t in an implicit step."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Return the derivative by u, a or w, which SymPy numbers from 1."""
        u, a, w = self.args
        return [a, u - w, -a][argindex - 1]

    def interpret(self, run: Interpreter) -> Operand:
        """Evaluate a (u − w), with the difference taken first."""
        u, a, w = map(run, self.args)
        return a * (u - w)

    def _sympystr(self, printer: Printer) -> str:
        return "u_t"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        return "u_t" if exp is None else f"u_t^{{{exp}}}"


class SlopeOf(sp.Function):
    """SlopeOf(k, axis) is a derivative in x of the parameter k, which is zero if k is a number.

    SlopeOf(k) is a factor of a higher derivative. ``Problem`` replaces both, once it knows k.
    """

    is_real = True

    @property
    def parameter(self) -> sp.Symbol:
        """The parameter k."""
        return self.args[0]

    @property
    def axis(self) -> int | None:
        """The axis of a first derivative, or None."""
        return int(self.args[1]) if len(self.args) > 1 else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Return the mark of a higher derivative."""
        return SlopeOf(self.parameter)

    def interpret(self, run: Interpreter) -> Operand:
        """Evaluate to 0, the slope of a number."""
        return run.ops.number(0.0)


class IntegralOver(Tabulated):
    """IntegralOver(body, (variable, low, high), ...) is a definite integral, as over jumps.

    Unlike ``sympy.Integral``, it leaves its body as it is, and is never evaluated symbolically.
    """

    @property
    def body(self) -> sp.Expr:
        """The integrand."""
        return self.args[0]

    @property
    def limits(self) -> tuple[sp.Tuple, ...]:
        """The (variable, low, high) of each variable."""
        return self.args[1:]

    @property
    def bound_symbols(self) -> list[sp.Symbol]:
        """The variables of integration."""
        return [variable for variable, _, _ in self.limits]

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        """The symbols that the integral depends on, which exclude its variables."""
        return set().union(*[arg.free_symbols for arg in self.args]) - set(self.bound_symbols)

    @property
    def finite_args(self) -> list[sp.Expr]:
        """The body, and those limits that are not infinite."""
        ends = (end for _, *ends in self.limits for end in ends)
        return [self.body, *(end for end in ends if end not in (sp.oo, -sp.oo))]

    def interpret(self, run: Interpreter) -> Operand:
        """Raise ProblemError, since an integral cannot be evaluated point by point."""
        raise ProblemError("An Integral can stand only in F, in rhs or in a boundary condition.")

    def _sympystr(self, printer: Printer) -> str:
        return f"Integral({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Printer) -> str:
        return printer._print(sp.Integral(*self.args))
