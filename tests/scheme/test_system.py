import numpy as np
import pytest

import fnlsolve as fnl
from fnlsolve.linear.options import Options
from fnlsolve.meshes.geometry import Geometry
from fnlsolve.meshes.spaces import Spaces
from fnlsolve.newton.runs import Newton
from fnlsolve.scheme.boundary import BoundaryConditions
from fnlsolve.scheme.forms import Forms
from fnlsolve.scheme.hessian import FiniteElementHessian
from fnlsolve.scheme.pointwise import PointwiseOperator
from fnlsolve.scheme.state import Data
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.stabilisation.filter import Filter, Smoother
from fnlsolve.structure.equation import equation_for
from tests.support import METHODS, M, p, perturbed, u, x


@pytest.mark.parametrize("method", METHODS)
def test_a_linearisation_is_the_derivative_whatever_is_evaluated_after_it(method):
    F, slanted = M.det() - p[0] ** 2 - u**2, fnl.Oblique(p[0] + p[1] ** 2 / 9 + u**3)
    problem = fnl.Problem(F, 1 + x[0], 0, boundary={2: slanted})
    spaces = Spaces(perturbed(3), 2)
    boundary = BoundaryConditions(problem, spaces, Geometry(spaces.mesh))
    operator = PointwiseOperator(equation_for(problem, True, False), spaces)
    forms = Forms(operator, boundary, 0.5)
    values, jumps = boundary.dirichlet_values({}, True)
    data = Data({}, operator.data_for({}), values, {}, {}, jumps, boundary.as_given)
    system = MixedSystem(
        forms,
        FiniteElementHessian(spaces),
        data,
        filter=Filter(Smoother(spaces), np.arange(18) % 3 / 4),
    )
    newton = Newton(forms, method, Options("fieldsplit", None), None)

    vectors = np.random.default_rng(0).normal(size=(2, spaces.mixed.dim()))
    point, direction = (system.state_of(vector).vector for vector in vectors)
    evaluation = system.evaluate(system.state_of(point))
    linear = newton.linearise(system, evaluation)

    def residual(step):
        state = system.state_of(point + step * direction)
        return linear.residual(system.rows(system.evaluate(state, evaluation.lag)), state)

    differences = (residual(1e-6) - residual(-1e-6)) / 2e-6
    np.testing.assert_allclose(linear.action(direction), differences, atol=1e-6)
