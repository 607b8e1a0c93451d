"""Record a computation once, as a list of primitive steps, and run it without walking a tree."""

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from types import SimpleNamespace

import numpy as np
import sympy as sp

from fnlsolve.symbolic.aliases import Numbers, Operand
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.nodes import Tabulated
from fnlsolve.symbolic.numpy_operations import NUMPY
from fnlsolve.symbolic.polynomials import BestControl
from fnlsolve.symbolic.special import SPECIAL

_ARITHMETIC = {name: getattr(operator, name) for name in "add sub mul truediv pow neg".split()}
_PRIMITIVES = vars(NUMPY) | _ARITHMETIC


def _recorded(name: str, reflected: bool = False) -> Callable[..., Operand]:
    return lambda *args: args[0].program.record(name, *(args[::-1] if reflected else args))


class Register:
    """Stands for a value while a Program is recorded."""

    # NumPy's numbers then leave the operators to this class.
    __array_ufunc__ = None
    __add__, __radd__ = _recorded("add"), _recorded("add", True)
    __sub__, __rsub__ = _recorded("sub"), _recorded("sub", True)
    __mul__, __rmul__ = _recorded("mul"), _recorded("mul", True)
    __truediv__, __rtruediv__ = _recorded("truediv"), _recorded("truediv", True)
    __pow__, __neg__ = _recorded("pow"), _recorded("neg")

    def __init__(self, program: "Program", constant: Numbers | None = None) -> None:
        self.program, self.number = program, len(program.constants)
        program.constants.append(constant)


class Program:
    """``compute`` gets this, takes its inputs from ``input`` and its primitives from ``ops``."""

    def __init__(self, compute: Callable[["Program"], Sequence[Operand]]) -> None:
        self.ops = SimpleNamespace(**{name: partial(self.record, name) for name in vars(NUMPY)})
        # By register: its value, if that is known now.
        self.constants: list[Numbers | None] = []
        self.inputs: list[int] = []
        self.steps: list[tuple[int, str, list[int]]] = []
        with np.errstate(all="ignore"):
            self.outputs = [self._register(result) for result in compute(self)]

    def input(self) -> Register:
        register = Register(self)
        self.inputs.append(register.number)
        return register

    def record(self, name: str, *args: Operand) -> Operand:
        if not any(isinstance(arg, Register) for arg in args):
            return _PRIMITIVES[name](*args)
        operands, result = [self._register(arg) for arg in args], Register(self)
        self.steps.append((result.number, name, operands))
        return result

    def __call__(self, inputs: Sequence[Numbers]) -> list[Numbers]:
        """By NumPy."""
        return self._replayed(inputs, lambda name, *args: _PRIMITIVES[name](*args))

    def include(self, other: "Program", inputs: Sequence[Operand]) -> list[Operand]:
        """Record another program's steps here."""
        return other._replayed(inputs, self.record)

    def _replayed(self, inputs: Sequence[Operand], step: Callable[..., Operand]) -> list[Operand]:
        values: list[Operand] = self.constants.copy()
        for number, value in zip(self.inputs, inputs, strict=True):
            values[number] = value
        for result, name, operands in self.steps:
            values[result] = step(name, *[values[number] for number in operands])
        return [values[number] for number in self.outputs]

    def _register(self, value: Operand) -> int:
        return (value if isinstance(value, Register) else Register(self, value)).number


@lru_cache(maxsize=512)
def program_of(exprs: tuple[sp.Basic, ...]) -> tuple[Program, list[sp.Basic]]:
    """And the nodes that are its inputs: symbols, and parts that are not made of primitives."""
    leaves: list[sp.Basic] = []

    def compute(program: Program) -> list[Operand]:
        def leaf(node: sp.Basic) -> Register | None:
            is_opaque = isinstance(node, (Tabulated, BestControl, *SPECIAL)) and not node.is_number
            if not (node.is_Symbol or is_opaque):
                return None
            leaves.append(node)
            return program.input()

        return list(map(Interpreter(program.ops, {}, leaf), exprs))

    return Program(compute), leaves
