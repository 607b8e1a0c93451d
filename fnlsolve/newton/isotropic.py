"""The multiple of the identity that solves the equation at each point."""

import numpy as np
import sympy as sp

from fnlsolve.discretisation.state import State
from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.numeric import evaluate
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import pack, packed_identity, variables

_T = sp.Dummy("t", real=True)
# The search covers |t| from exp(−70) to exp(70), whose powers do not yet overflow.
LOG_RANGE = 70.0


def isotropic_hessian(system: MixedSystem, state: State) -> np.ndarray:
    """The t nearest 0 with G(tI) = 0, by bisection on log |t|; 0 where there is none."""
    equation, d = system.equation, system.spaces.dimension
    entries = zip(pack(variables(d).M), packed_identity(d), strict=True)
    expr = substitute(equation.with_middle_controls(), {m: _T * int(one) for m, one in entries})
    values = system.forms.operator.inputs([expr], state, system.data)

    def operator(t: Numbers) -> np.ndarray:
        return evaluate([expr], values | {_T: t})[0]

    if equation.structure is not None:
        return np.nan_to_num(-operator(0.0), posinf=0, neginf=0)  # G(M + tI) = G(M) + t.
    with np.errstate(all="ignore"):
        side = float(equation.side)
        tiny, huge = np.exp(-LOG_RANGE), np.exp(LOG_RANGE)
        sign = np.sign(operator(side * tiny))
        sides = np.where(operator(side * huge) * sign > 0, -side, side)
        low, width = np.full(len(sign), -LOG_RANGE), 2 * LOG_RANGE
        while width > 0.1:
            width /= 2
            low += width * (operator(sides * np.exp(low + width)) * sign > 0)
        near, far = sides * np.exp(low), sides * np.exp(low + width)
        at_near, at_far = operator(near), operator(far)
        t = near + (far - near) * at_near / (at_near - at_far)
        return np.where((at_near * at_far <= 0) & np.isfinite(t), t, 0)
