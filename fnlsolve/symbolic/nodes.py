"""SymPy nodes for what SymPy's own would make slow or inaccurate."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from fnlsolve.symbolic.aliases import (
    Numbers,
    Operand,
    Operations,
)
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.numeric import NUMPY


class IfPositive(sp.Function):
    """IfPositive(t, a, b) is a where t > 0, and b elsewhere.

    Piecewise tries to simplify its conditions, which takes minutes once they nest.
    """

    is_real = True

    @classmethod
    def eval(cls, test: sp.Expr, yes: sp.Expr, no: sp.Expr) -> sp.Expr | None:
        if yes == no:
            return yes
        return (yes if test > 0 else no) if test.is_Number and test is not sp.nan else None

    def interpret(self, run: Interpreter) -> Operand:
        test, yes, no = map(run, self.args)
        return run.ops.where(run.ops.lt(0, test), yes, no)


class Algorithm(sp.Function):
    """Node(k, *inputs) is result number first_result + k of ``compute(ops, *inputs)``.

    A subclass gives ``compute``, and ``fdiff`` if it is to be differentiated. Nodes with the
    same ``compute`` and inputs share one evaluation.
    """

    is_real = True
    first_result = 0

    @staticmethod
    def compute(ops: Operations, *inputs: Operand) -> Sequence[Operand]:
        raise NotImplementedError

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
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


class NonNegative(sp.Function):
    """NonNegative(a) is a, and is undefined where a < 0.

    It carries a requirement on a parameter to where the parameter's value is known.
    """

    is_real = True

    @classmethod
    def eval(cls, a: sp.Expr) -> sp.Expr | None:
        return a if a.is_nonnegative else sp.nan if a.is_negative else None

    @staticmethod
    def _imp_(a: Numbers) -> Numbers:
        return np.where(np.less(a, 0), np.nan, a)[()]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One

    def interpret(self, run: Interpreter) -> Operand:
        a = run(self.args[0])
        return run.ops.where(run.ops.lt(a, 0), run.ops.number(np.nan), a)


class SlopeOf(sp.Function):
    """SlopeOf(k) stands for a derivative in x of the parameter k, until Problem knows its value."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero

    def interpret(self, run: Interpreter) -> Operand:
        return run.ops.number(0.0)
