"""Record a computation once, as a list of primitive steps, and run it without walking a tree."""

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import NamedTuple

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


class Instruction(NamedTuple):
    """One step of a Program: a primitive's name, and the registers that it writes and reads."""

    result: int
    name: str
    operands: list[int]


def _recorded(name: str, reflected: bool = False) -> Callable[..., Operand]:
    """An arithmetic method of Register, which records the operation."""

    def method(register: "Register", *others: Operand) -> Operand:
        operands = (*others, register) if reflected else (register, *others)
        return register.program.record(name, *operands)

    return method


class Register:
    """A numbered placeholder for a value. Arithmetic on it is recorded in its Program."""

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
    """A computation without branches, recorded as a list of primitive operations.

    Args:
        compute: The computation. It is called once, on the new Program. It takes its inputs from
            ``input()`` and its primitives from ``ops``, and returns its results.

    Attributes:
        ops: The primitive operations, in versions that record themselves.
        constants: The value of each register, or None if that depends on the inputs.
        inputs: The number of each input's register.
        steps: The operations, in order.
        outputs: The number of each result's register.
    """

    def __init__(self, compute: Callable[["Program"], Sequence[Operand]]) -> None:
        self.ops = SimpleNamespace(**{name: partial(self.record, name) for name in vars(NUMPY)})
        self.constants: list[Numbers | None] = []
        self.inputs: list[int] = []
        self.steps: list[Instruction] = []
        with np.errstate(all="ignore"):
            self.outputs = [self._register(result) for result in compute(self)]

    def input(self) -> Register:
        """Add an input to the program, and return the register that stands for it."""
        register = Register(self)
        self.inputs.append(register.number)
        return register

    def record(self, name: str, *args: Operand) -> Operand:
        """Record a primitive operation and return its result. One on constants is done at once."""
        if not any(isinstance(arg, Register) for arg in args):
            return _PRIMITIVES[name](*args)
        operands, result = [self._register(arg) for arg in args], Register(self)
        self.steps.append(Instruction(result.number, name, operands))
        return result

    def __call__(self, inputs: Sequence[Numbers]) -> list[Numbers]:
        """Run the program on arrays with NumPy, and return its outputs."""
        return self._replayed(inputs, lambda name, *args: _PRIMITIVES[name](*args))

    def include(self, other: "Program", inputs: Sequence[Operand]) -> list[Operand]:
        """Record another program's steps in this one, and return that program's outputs."""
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
    """Record the evaluation of expressions as a Program.

    Returns:
        The program, and the nodes whose values are its inputs: the symbols, and the parts that are
        not made of primitives.
    """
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
