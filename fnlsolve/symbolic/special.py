"""Functions that UFL lacks. They are evaluated on arrays, and reach kernels as data."""

from collections.abc import Callable
from functools import cache

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from fnlsolve.symbolic.aliases import Numbers

STEPPED = (sp.floor, sp.ceiling, sp.frac, sp.Mod)
SPECIAL = (
    *STEPPED, sp.gamma, sp.loggamma, sp.polygamma, sp.factorial, sp.beta, sp.lowergamma,
    sp.uppergamma, sp.besselj, sp.bessely, sp.besseli, sp.besselk, sp.airyai, sp.airybi,
    sp.airyaiprime, sp.airybiprime, sp.Ei, sp.Si, sp.Ci, sp.fresnels, sp.fresnelc, sp.erfi,
    sp.erfinv, sp.erfcinv, sp.LambertW, sp.elliptic_k, sp.elliptic_e,
)  # fmt: skip
# What can make an expression jump.
JUMPS = (*STEPPED, sp.Piecewise, sp.Heaviside, sp.sign)


def switch_of(node: sp.Basic) -> sp.Basic | None:
    """A function with whole values that changes wherever this node jumps, if the node does."""
    if isinstance(node, Relational | sp.floor | sp.ceiling):
        return node
    if isinstance(node, sp.Heaviside | sp.sign):
        return sp.Gt(node.args[0], 0, evaluate=False)
    if isinstance(node, sp.Mod | sp.frac):
        return sp.floor(node.args[0] / (*node.args, 1)[1], evaluate=False)
    return None


def special_value(kind: type, *arguments: Numbers) -> Numbers:
    """NaN where it is not real."""
    values = np.asarray(_by_scipy(kind, len(arguments))(*arguments))
    return np.where(np.imag(values) == 0, np.real(values), np.nan)


@cache
def _by_scipy(kind: type, count: int) -> Callable[..., Numbers]:
    import scipy.special  # Imported late: it would double the start-up time.

    if kind in (sp.elliptic_k, sp.elliptic_e):
        pair = scipy.special.ellipe, scipy.special.ellipeinc
        return scipy.special.ellipk if kind is sp.elliptic_k else pair[count - 1]
    symbols = sp.symbols(f"a:{count}")
    return sp.lambdify(symbols, kind(*symbols), ["scipy", "numpy"])
