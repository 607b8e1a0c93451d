"""The equation that is solved is the one that was written."""

import firedrake as fd
import numpy as np
import pytest
import scipy.special
import sympy as sp

import fnlsolve as fnl
from fnlsolve.symbolic.arrays.numeric import evaluate
from tests.support import (
    BOWL,
    BOWL_DEPTH,
    CENTRE,
    METHODS,
    POISSON,
    SMOOTH,
    WAVE,
    M,
    distance,
    p,
    u,
    x,
)

a, b, f, q = sp.symbols("a b f q")


def unit(n=8):
    return fd.UnitSquareMesh(n, n)


@pytest.mark.parametrize("method", METHODS)
def test_a_determinant_with_a_vanishing_coefficient(method):
    g = sp.exp(-120 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    problem = fnl.Problem(M.trace() + g * M.det(), exact=BOWL / 10)
    assert fnl.solve(problem, unit(6), method=method).errors().max < 1e-4


@pytest.mark.parametrize("sign", [1, -1])
def test_a_correction_to_laplace_passes_through_zero(sign):
    solver = fnl.Solver(
        fnl.Problem(sign * (M.trace() + a * M.det()), sign, 0, parameters={a: 0}), unit()
    )
    values = [solver.solve({a: value}).at(CENTRE) for value in (0.01, 1e-17, 0, -1e-17, -0.01)]
    assert values == pytest.approx([POISSON] * 5, abs=3e-4) and np.ptp(values[1:4]) < 1e-10


@pytest.mark.parametrize("coefficient", [1e-17, -0.01, (x[0] - 0.5) / 10], ids=str)
def test_the_same_with_the_coefficient_written_in(coefficient):
    solution = fnl.solve(fnl.Problem(M.trace() + coefficient * M.det(), 1, 0), unit())
    assert solution.at(CENTRE) == pytest.approx(POISSON, abs=3e-4)


@pytest.mark.parametrize("scale", [1, 2, -0.5])
def test_a_determinant_of_a_shifted_matrix_keeps_the_convex_branch(scale):
    problem = fnl.Problem(scale * (M - 3 * sp.eye(2)).det(), scale, 2 * x.dot(x))
    assert fnl.solve(problem, unit(4)).errors(2 * x.dot(x)).max < 1e-9


def test_a_branch_that_is_asked_for_is_kept():
    # Δ − det/4 = 3 is det(M − 4I) = 4, which M = 6I and M = 2I solve.
    for branch, t in (("convex", 6), ("concave", 2), (None, 2)):
        problem = fnl.Problem(M.trace() - M.det() / 4, 3, t * x.dot(x) / 2, branch=branch)
        assert fnl.solve(problem, unit(4)).errors(t * x.dot(x) / 2).max < 1e-9


@pytest.mark.parametrize("K", [1, 1e7])
def test_nearly_a_determinant(K):
    F = M[0, 0] * M[1, 1] - M[0, 1] ** 2 / 2 + K * M.trace()
    assert (
        fnl.solve(fnl.Problem(F, exact=K * (x.dot(x) + x[0] * x[1])), unit()).errors().max
        < 1e-9 * K
    )


def test_a_root_is_never_negative():
    with pytest.raises(fnl.ProblemError, match="root equal to a value that is negative"):
        fnl.solve(fnl.Problem(sp.sqrt(M.det() - 2), -1, 0), unit())


def test_logarithms_and_roots_of_the_eigenvalues(disk):
    low, high = fnl.eigenvalues(M)
    for F, rhs in ((sp.log(low) + sp.log(high), 0), (sp.sqrt(low) * sp.sqrt(high), 1)):
        assert fnl.solve(fnl.Problem(F, rhs, 0), disk(2)).at([0, 0]) == pytest.approx(
            -0.5, abs=1e-3
        )
        assert fnl.solve(fnl.Problem(F, rhs, 0), unit(16)).at(CENTRE) == pytest.approx(
            BOWL_DEPTH, abs=2e-3
        )


def test_derivatives_in_x_are_total():
    def F(expr, **options):
        return fnl.Problem(M.trace() + expr, 1, 0, **options).F - M.trace()

    assert F(20 * sp.Derivative(u, x[0])) == 20 * p[0]
    assert F(sp.Derivative(u, x[0], x[1])) == M[0, 1]
    flux = sp.Derivative(a * x[0] * u * p[1], x[0])
    assert (
        sp.expand(F(flux, parameters={a: 2}) - a * (u * p[1] + x[0] * (p[0] * p[1] + u * M[0, 1])))
        == 0
    )
    with pytest.raises(fnl.ProblemError, match="third derivative"):
        F(sp.Derivative(u, x[0], 3))


def test_data_are_not_differentiated_as_constants():
    F, data = M.trace() + sp.Derivative(f, x[0]) * p[0], np.eye(2)
    with pytest.raises(fnl.ProblemError, match="f is in .* a Derivative"):
        fnl.Problem(F, 1, 0, parameters={f: data})
    with pytest.raises(fnl.ProblemError, match="f is in .* a Derivative"):
        fnl.Problem(F, 1, 0, parameters={f: 1}).with_parameters({f: data})


def test_a_whole_exponent_written_as_a_float():
    assert fnl.solve(fnl.Problem(M.trace(), exact=(x[0] - 2) ** -1.0), unit()).errors().h1 < 2e-3


def test_the_tail_of_erfc_in_numpy_and_in_kernels():
    z = np.array([-3, 0, 2.9, 3.1, 6, 20, 100])
    inputs = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(len(z)), "DG", 0))
    inputs.dat.data[:] = z
    for expr, truth in [
        (sp.erfc(a) * sp.exp(a**2), scipy.special.erfcx(z)),
        (sp.erfc(a), scipy.special.erfc(z)),
    ]:
        in_kernel = fd.Function(inputs.function_space()).interpolate(fnl.to_ufl(expr, {a: inputs}))
        np.testing.assert_allclose(
            [evaluate([expr], {a: z})[0], in_kernel.dat.data_ro], [truth] * 2, 1e-10
        )


def test_a_control_and_a_parameter_with_one_symbol():
    F = fnl.sup(2 * M.trace() + a * M[0, 1] - a**2, (a, -1, 1))
    problem = fnl.Problem(F, exact=x.dot(x) + a * x[0] * x[1], parameters={a: 1.5})
    assert fnl.solve(problem, unit(4)).errors().max < 1e-9


def test_the_active_half_of_an_interval_gives_the_control():
    payoff = 2 * M.trace() + a * M[0, 1] - a**2
    F = sp.Max(fnl.sup(payoff, (a, -1, 0)), fnl.sup(payoff, (a, 0, 1)))
    solution = fnl.solve(fnl.Problem(F, exact=(x[0] - 0.5) ** 2 * x[1] / 2), unit(4), degree=3)
    control = solution.controls[a]
    truth = fd.Function(control.function_space()).interpolate(
        (fd.SpatialCoordinate(solution.mesh)[0] - 0.5) / 2
    )
    assert np.abs(control.dat.data_ro - truth.dat.data_ro).max() < 1e-6


def test_assumptions_are_kept():
    k, n = sp.Symbol("k", positive=True), sp.Symbol("n", integer=True)
    F, field = M.trace() - abs(k) * u, fd.Function(fd.FunctionSpace(unit(2), "CG", 1)).assign(-1)
    for value in (-1, fd.Constant(-1), -np.ones((2, 2)), field):
        with pytest.raises(fnl.ProblemError, match="k was made as a positive symbol.* -1"):
            fnl.solve(fnl.Problem(F, 1, 0, parameters={k: value}), unit(2))
    with pytest.raises(fnl.ProblemError, match="integer"):
        fnl.Problem(M.trace(), sp.sin(n * sp.pi) + n, 0, parameters={n: 0.5})
    with pytest.raises(fnl.ProblemError, match="control k"):
        fnl.sup(M.trace() + abs(k) * p[0], (k, -1, 1))


@pytest.mark.parametrize("constants", [(1, a), (a - 1, 2)], ids=str)
def test_puccis_constants_keep_their_order(constants):
    with pytest.raises(fnl.ProblemError, match="0 ≤ low ≤ high"):
        fnl.solve(fnl.Problem(fnl.pucci_plus(M, *constants), 1, 0, parameters={a: 0.5}), unit(4))


def test_an_array_is_read_afresh():
    values = np.ones((2, 2))
    solver = fnl.Solver(fnl.Problem(M.trace(), f, 0, parameters={f: values}), unit(4))
    first = solver.solve()
    values *= 3
    assert solver.solve().at(CENTRE) == pytest.approx(3 * first.at(CENTRE))
    assert first.problem.parameters[f].max() == 1


def test_data_are_extrapolated_only_across_a_curved_boundary(disk):
    def problem(mesh):
        data = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
        return fnl.Problem(M.trace(), f, f, parameters={f: data})

    with pytest.raises(fnl.ProblemError, match="does not cover"):
        fnl.solve(problem(fd.RectangleMesh(2, 2, 0.82, 1)), unit())
    assert fnl.solve(problem(fd.UnitDiskMesh(0)), disk()).at([0, 0]) == pytest.approx(
        0.75, abs=2e-3
    )


def test_errors_against_what_cannot_be_measured():
    solution = fnl.solve(
        fnl.Problem(M.trace(), 0, f, parameters={f: np.array([[0.0, 0], [1, 1]])}), unit(4)
    )
    for exact, cause in [
        (sp.sqrt(x[0] - 2), "not finite"),
        (sp.log(x[0] - 0.5), "not finite"),
        (f, "data"),
    ]:
        with pytest.raises(fnl.ProblemError, match=cause):
            solution.errors(exact)


def test_a_power_of_an_absolute_value():
    problem = fnl.Problem(M.trace() - abs(u) ** q, exact=WAVE, parameters={q: 2.5})
    assert fnl.solve(problem, unit()).errors().l2 < 5e-4


def test_components_and_ufl_expressions_as_parameters():
    mesh = unit()
    position = fd.SpatialCoordinate(mesh)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(position)
    mixed = fd.Function(fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 1))
    mixed.sub(1).interpolate(position[1])
    kinds = [(w.sub(1), x[1]), (mixed.sub(1), x[1]), (w[1] * position[0], x[0] * x[1])]
    kinds += [(fd.CellDiameter(mesh), sp.sqrt(2) / 8), (2 * fd.Constant(3), 6)]
    for value, formula in kinds:
        given = fnl.solve(fnl.Problem(M.trace(), f, 0, parameters={f: value}), mesh)
        assert distance(given, fnl.solve(fnl.Problem(M.trace(), formula, 0), mesh)) < 1e-12


def test_a_parameter_in_a_condition_may_change_its_kind():
    problem = fnl.Problem(
        M.trace(),
        0,
        {1: 0},
        boundary={2: fnl.Neumann(f), (3, 4): fnl.Neumann(0)},
        parameters={f: 1},
    )
    solver = fnl.Solver(problem, unit(4))
    values = [solver.solve({f: value}).at([1, 0.5]) for value in (1, np.full((2, 2), 2.0), 3)]
    assert values == pytest.approx([1, 2, 3])


def test_limits_are_stated():
    with pytest.raises(fnl.ProblemError, match="highest degree in 2D is 12"):
        fnl.solve(SMOOTH, unit(1), degree=40)
    with pytest.raises(fnl.ProblemError, match="Hexahedra"):
        fnl.solve(
            fnl.Problem(fnl.variables(3).M.det(), 1, 0), fd.UnitCubeMesh(1, 1, 1, hexahedral=True)
        )
