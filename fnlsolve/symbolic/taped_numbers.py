"""Notice the taped numbers that go into SymPy formulas.

SymPy turns pyadjoint's AdjFloat into a plain Float, so a gradient would miss what the number does
in a formula. SymPy's hook for other libraries' types lets us see which numbers it has taken.
"""

import sys
import weakref

import sympy as sp
from sympy.core.sympify import converter

# By their identity, since equal numbers are different variables on the tape.
_taken: weakref.WeakValueDictionary[int, float] = weakref.WeakValueDictionary()


def watch_taped_numbers() -> None:
    """From now on, note each AdjFloat that SymPy converts, if pyadjoint has been imported."""
    if taped_number := getattr(sys.modules.get("pyadjoint"), "AdjFloat", None):
        converter.setdefault(taped_number, _noted)


def taped_numbers_in_formulas() -> list[float]:
    """The AdjFloats that SymPy has converted, and that still exist."""
    return list(_taken.values())


def _noted(number: float) -> sp.Float:
    _taken[id(number)] = number
    return sp.Float(float(number))
