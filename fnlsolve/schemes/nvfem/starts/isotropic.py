"""The multiple of the identity that solves the equation at each point."""

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import together
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.arrays.roots import pointwise_roots
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import pack, packed_identity, variables

_T = sp.Dummy("t", real=True)


def isotropic_hessian(system: MixedSystem, state: MixedState) -> np.ndarray:
    """At each quadrature point, a t near 0 with G(tI) = 0, for the state's p and u.

    It has the sign of the branch if the equation has one. It is 0 where there is no such t.
    """
    equation, d = system.equation, system.spaces.dimension
    entries = zip(pack(variables(d).M), packed_identity(d), strict=True)
    expr = substitute(equation.with_middle_controls(), {m: _T * int(one) for m, one in entries})
    values = system.forms.operator.inputs([expr], state, system.data)

    def roots() -> np.ndarray:
        if equation.structure is not None:
            return -evaluate([expr], values | {_T: 0.0})[0]  # G(M + tI) = G(M) + t.
        return pointwise_roots(expr, _T, values, equation.side)

    with np.errstate(all="ignore"):
        return np.nan_to_num(together(system.comm, roots), posinf=0, neginf=0)
