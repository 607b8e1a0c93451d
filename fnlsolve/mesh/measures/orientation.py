"""The orientation of an equation: 1 if F grows with M, and −1 if it falls.

It gives artificial viscosity its sign, and tells which way the drift ∂F/∂p flows.
"""

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import Comm, total
from fnlsolve.equations.structure.obstacles import orientation_slope
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.symbolic.aliases import Numbers, Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.variables import variables


def majority(comm: Comm, values: np.ndarray) -> float:
    """The sign that most of the values on all ranks have, or 0 if neither sign prevails."""
    return float(np.sign(total(comm, np.nan_to_num(np.sign(values)))))


def without_diffusion(
    residual: sp.Expr, parameters: Parameters, spaces: Spaces, u: Numbers
) -> float:
    """The orientation of an equation whose F′ vanishes, at the given nodal values of u.

    An elliptic F falls with M if it grows with u. Without a term in u, F stands for F − ε Δu.
    """
    slope = orientation_slope(residual, spaces.dimension)
    values = data_values([slope], parameters, spaces.scalar, spaces.nodes)
    values[variables(spaces.dimension).u] = u
    return -majority(spaces.comm, evaluate_together(spaces.comm, [slope], values)) or -1.0
