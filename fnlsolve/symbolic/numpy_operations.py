"""The primitives with which the interpreter evaluates an expression on arrays."""

from types import SimpleNamespace

import numpy as np

from fnlsolve.symbolic.aliases import Numbers


def _erf(a: Numbers) -> Numbers:
    from scipy.special import erf  # Imported late: it would double the start-up time.

    return erf(a)


NUMPY = SimpleNamespace(
    **{
        name: getattr(np, name)
        for name in "sqrt exp log sin cos tan sinh cosh tanh abs sign power where".split()
    },
    asin=np.arcsin,
    acos=np.arccos,
    atan=np.arctan,
    atan2=np.arctan2,
    erf=_erf,
    maximum=np.maximum,
    minimum=np.minimum,
    lt=np.less,
    le=np.less_equal,
    eq=np.equal,
    ne=np.not_equal,
    both=np.logical_and,
    either=np.logical_or,
    negate=np.logical_not,
    number=np.float64,
)
