"""What the tests of the monotone scheme share."""

import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import sympy as sp

import fnlsolve as fnl
from fnlsolve.mesh.spaces import node_positions
from fnlsolve.solvers import finishing
from tests.support import p

solve, evolve = (partial(function, method="monotone") for function in (fnl.solve, fnl.evolve))
SLOPE = sp.sqrt(p.dot(p))


def unwarned(function, *args, **options):
    """Call a solver on a mesh that may be too coarse for its problem, without the costly screen."""
    with warnings.catch_warnings(), patch.object(finishing, "screen", return_value=None):
        warnings.simplefilter("ignore", fnl.AccuracyWarning)
        return function(*args, **options)


def error(solution, truth):
    """The largest error at a node, against a function of the coordinates."""
    nodes = node_positions(solution.u.function_space()).reshape(solution.u.dat.data_ro.size, -1)
    return np.abs(solution.u.dat.data_ro - truth(*nodes.T)).max()
