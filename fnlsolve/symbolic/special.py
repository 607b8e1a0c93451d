"""Functions that UFL lacks, and functions that jump.

Those that UFL lacks are evaluated on arrays by SciPy, and reach kernels as data.
"""

from collections.abc import Callable, Set
from functools import cache

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from fnlsolve.symbolic.aliases import Numbers

# The staircase and sawtooth functions.
STEPPED = (sp.floor, sp.ceiling, sp.frac, sp.Mod)
# The supported functions that UFL lacks.
SPECIAL = (
    *STEPPED, sp.gamma, sp.loggamma, sp.polygamma, sp.factorial, sp.beta, sp.lowergamma,
    sp.uppergamma, sp.besselj, sp.bessely, sp.besseli, sp.besselk, sp.airyai, sp.airybi,
    sp.airyaiprime, sp.airybiprime, sp.Ei, sp.Si, sp.Ci, sp.fresnels, sp.fresnelc, sp.erfi,
    sp.erfinv, sp.erfcinv, sp.LambertW, sp.elliptic_k, sp.elliptic_e,
)  # fmt: skip
# The kinds of node that can make an expression discontinuous.
JUMPS = (*STEPPED, sp.Piecewise, sp.Heaviside, sp.sign)


def switch_of(node: sp.Basic) -> sp.Basic | None:
    """Return a condition or an integer-valued function that changes wherever the node jumps.

    The result is None if the node itself makes no jump.
    """
    if isinstance(node, Relational | sp.floor | sp.ceiling):
        return node
    if isinstance(node, sp.Heaviside | sp.sign):
        return sp.Gt(node.args[0], 0, evaluate=False)
    if isinstance(node, sp.Mod | sp.frac):
        dividend, modulus = dividend_and_modulus(node)
        return sp.floor(dividend / modulus, evaluate=False)
    return None


def switches_in(expr: sp.Expr, moving: Set[sp.Symbol]) -> list[sp.Basic]:
    """Return the expression's switches that depend on a moving symbol, in a fixed order."""
    # An equality holds only at single points, and makes no jump.
    nodes = (node for node in expr.atoms(sp.Basic) if not isinstance(node, sp.Eq | sp.Ne))
    switches = (switch for switch in map(switch_of, nodes) if switch is not None)
    return sorted((switch for switch in switches if switch.free_symbols & moving), key=str)


def dividend_and_modulus(node: sp.Mod | sp.frac) -> tuple[sp.Expr, sp.Expr]:
    """Return the a and b of Mod(a, b). The fractional part frac(a) is Mod(a, 1)."""
    return node.args if isinstance(node, sp.Mod) else (node.args[0], sp.S.One)


def special_value(kind: type, *arguments: Numbers) -> Numbers:
    """Evaluate one of the SPECIAL functions on arrays, with NaN wherever it is not real."""
    values = np.asarray(_by_scipy(kind, len(arguments))(*arguments))
    return np.where(np.imag(values) == 0, np.real(values), np.nan)


@cache
def _by_scipy(kind: type, count: int) -> Callable[..., Numbers]:
    """SciPy's version of a SymPy function with ``count`` arguments."""
    import scipy.special  # Imported late: it would double the start-up time.

    if kind is sp.factorial:
        return lambda a: scipy.special.gamma(a + 1)
    if kind is sp.Ci:
        return lambda a: np.where(a < 0, np.nan, scipy.special.sici(a)[1])
    if kind is sp.loggamma:
        return scipy.special.loggamma
    if kind is sp.elliptic_k:
        return scipy.special.ellipk
    if kind is sp.elliptic_e:
        return scipy.special.ellipe if count == 1 else scipy.special.ellipeinc
    symbols = sp.symbols(f"a:{count}")
    return sp.lambdify(symbols, kind(*symbols), ["scipy", "numpy"])
