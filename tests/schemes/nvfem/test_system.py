from dataclasses import replace

import numpy as np
import pytest

import fnlsolve as fnl
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.interface import SchemeOptions
from fnlsolve.schemes.nvfem.hessian import mixed_space
from fnlsolve.schemes.nvfem.linear.options import Options
from fnlsolve.schemes.nvfem.newton.solver import Newton
from fnlsolve.schemes.nvfem.scheme import NVFEM
from fnlsolve.schemes.nvfem.stabilisation.filter import Filter, Smoother
from tests.support import METHODS, M, p, perturbed, u, x


@pytest.mark.parametrize("method", METHODS)
def test_a_linearisation_is_the_derivative_whatever_is_evaluated_after_it(method):
    F, slanted = M.det() - p[0] ** 2 - u**2, fnl.Oblique(p[0] + p[1] ** 2 / 9 + u**3)
    problem = fnl.Problem(F, 1 + x[0], 0, boundary={2: slanted})
    spaces = Spaces(perturbed(3), 2)
    boundary = Boundary(problem, spaces, Geometry(spaces.mesh))
    system = NVFEM(problem, boundary, SchemeOptions(penalty=0.5)).system(problem)
    system = replace(system, filter=Filter(Smoother(spaces), np.arange(18) % 3 / 4))
    newton = Newton(system.forms, method, Options("fieldsplit", None), None)

    vectors = np.random.default_rng(0).normal(size=(2, mixed_space(spaces).dim()))
    point, direction = (system.state_of(vector).vector for vector in vectors)
    evaluation = system.evaluate(system.state_of(point))
    linear = newton.linearise(system, evaluation)

    def residual(step):
        state = system.state_of(point + step * direction)
        return linear.residual(system.rows(system.evaluate(state, evaluation.lag)), state)

    differences = (residual(1e-6) - residual(-1e-6)) / 2e-6
    np.testing.assert_allclose(linear.action(direction), differences, atol=1e-6)
