import sys
from functools import partial

import firedrake as fd
import firedrake.adjoint
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import M, by_both_methods, on_a_coarse_mesh, p, u, x

adjoint = sys.modules["firedrake.adjoint"]
m, c = sp.symbols("m c")
BOWL = x.dot(x) / 2
PROBLEMS = {
    "Monge–Ampère": partial(fnl.Problem, F=M.det(), rhs=m, dirichlet=BOWL),
    "Pucci": partial(
        fnl.Problem, F=fnl.pucci_plus(M, 1, 1 + m), rhs=1, dirichlet=x[0] ** 2 - x[1] ** 2
    ),
    "Bellman": partial(
        fnl.Problem, F=fnl.sup(m * M.trace() + c * p[0] - c**2, (c, -9, 9)), rhs=1, dirichlet=BOWL
    ),
    "transport": partial(fnl.Problem, F=M.det(), rhs=m, boundary=fnl.Transport(p.dot(p) - 1)),
    "Dirichlet data": partial(fnl.Problem, F=M.det(), rhs=4, dirichlet=x.dot(x) + m**2 / 9),
    "Robin data": partial(fnl.Problem, F=M.trace() - u, rhs=1, boundary=fnl.Neumann(1 - m * u)),
    "eigenvalue": partial(
        fnl.Problem, F=M.trace() + c * m * u, dirichlet=0, unknowns={c: fnl.integral(u**2) - 1}
    ),
}


@pytest.fixture(autouse=True)
def tape():
    with adjoint.set_working_tape() as fresh:
        adjoint.continue_annotation()
        yield fresh
        adjoint.pause_annotation()


def field(mesh, expression, degree=2):
    with adjoint.stop_annotating():
        return fd.Function(fd.FunctionSpace(mesh, "CG", degree)).interpolate(expression)


def assert_second_order(J, control, direction):
    reduced = adjoint.ReducedFunctional(J, adjoint.Control(control))
    with adjoint.stop_annotating():
        forward = reduced.tlm(direction)
        assert forward == pytest.approx(direction._ad_dot(reduced.derivative()), rel=1e-6)
        assert adjoint.taylor_test(reduced, control, direction) > 1.9


@by_both_methods
@pytest.mark.parametrize("name", PROBLEMS)
def test_taylors_test(name, method):
    mesh = fd.UnitDiskMesh(3 if name == "transport" else 2)
    X, Y = fd.SpatialCoordinate(mesh)
    control, direction = field(mesh, 1 + X / 5), field(mesh, 3 * fd.cos(X + 2 * Y) + X)
    problem = PROBLEMS[name](parameters={m: control})
    solution = fnl.solve(problem, mesh, method=method)
    J = fd.assemble((solution.u - X) ** 2 * fd.dx) + sum(solution.unknowns.values())
    assert_second_order(J, control, direction)


@on_a_coarse_mesh
def test_the_hessian_the_gradient_the_filter_an_obstacle_and_an_expression(tape):
    mesh = fd.UnitSquareMesh(6, 6)
    X, Y = fd.SpatialCoordinate(mesh)
    control, direction = field(mesh, X / 5, 1), field(mesh, 1 + Y, 1)
    F = sp.Min(9 * m - fnl.pucci_plus(M, 1, 2), u + m / 9)
    solution = fnl.solve(fnl.Problem(F, 0, 0, parameters={m: 1 + control}), mesh, smoothing=0.5)
    J = fd.assemble((solution.hessian[0, 1] ** 2 + solution.gradient[0] ** 2) * fd.dx)
    assert sum(str(block) == "fnlsolve.solve" for block in tape.get_blocks()) == 1
    reduced = adjoint.ReducedFunctional(J, adjoint.Control(control))
    with adjoint.stop_annotating():
        slope = direction._ad_dot(reduced.derivative())
        up, down = (reduced(field(mesh, control + h * direction, 1)) for h in (1e-5, -1e-5))
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-3)


@pytest.mark.parametrize("kind", ["real", "constant", "float"])
def test_a_number_as_the_control(kind):
    mesh = fd.UnitSquareMesh(4, 4)
    control = {
        "real": lambda: fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2.0),
        "constant": lambda: fd.Constant(2.0),
        "float": lambda: adjoint.AdjFloat(2.0),
    }[kind]()
    # u = √m |x|² / 2, whose integral is √m / 3.
    solution = fnl.solve(fnl.Problem(M.det(), m, sp.sqrt(m) * BOWL, parameters={m: control}), mesh)
    reduced = adjoint.ReducedFunctional(fd.assemble(solution.u * fd.dx), adjoint.Control(control))
    with adjoint.stop_annotating():
        slope = reduced.derivative()
        assert np.ravel(slope.dat.data_ro if hasattr(slope, "dat") else slope)[0] == pytest.approx(
            2**-0.5 / 6
        )
        assert reduced(control._ad_mul(2)) == pytest.approx(2 / 3)


def test_minimize_recovers_a_source():
    mesh = fd.UnitSquareMesh(3, 3)
    X, Y = fd.SpatialCoordinate(mesh)
    control = field(mesh, fd.Constant(1), 1)
    solver = fnl.Solver(fnl.Problem(M.det(), m, x.dot(x), parameters={m: control}), mesh)
    J = fd.assemble((solver.solve().u - X**2 - Y**2) ** 2 * fd.dx) * 1e4
    with adjoint.stop_annotating():
        best = adjoint.minimize(
            adjoint.ReducedFunctional(J, adjoint.Control(control)), bounds=(0.5, 9)
        )
        assert fd.assemble(best * fd.sin(np.pi * X) * fd.sin(np.pi * Y) * fd.dx) == pytest.approx(
            16 / np.pi**2, 0.01
        )


def test_what_is_not_taped_says_so(tape, tmp_path):
    mesh, other = fd.UnitSquareMesh(4, 4), fd.UnitSquareMesh(3, 3)
    control = field(other, fd.Constant(1))
    problem = fnl.Problem(M.trace(), m, 0, parameters={m: control})
    solution = fnl.solve(problem, mesh)
    J = fd.assemble(solution.u * fd.dx)
    with pytest.raises(fnl.ProblemError, match="another mesh"):
        adjoint.ReducedFunctional(J, adjoint.Control(control)).derivative()
    heat, count = fnl.Problem(fnl.time_variables()[1] - M.trace(), 1, 0), len(tape.get_blocks())
    for call in (
        lambda: solution.at([0.5, 0.5]),
        lambda: fnl.evolve(heat, mesh, (0, 1), 0, steps=2),
        lambda: fnl.adapt(problem, mesh, max_dofs=100),
        lambda: fnl.transport(mesh, 1 + x[0]),
    ):
        with pytest.warns(UserWarning, match="is not taped"):
            call()
    solution.plot(tmp_path / "u.png")
    solution.save(tmp_path / "u.h5")
    assert len(tape.get_blocks()) == count


def slope_of(J, control):
    with adjoint.stop_annotating():
        slope = adjoint.ReducedFunctional(J, adjoint.Control(control)).derivative()
    return float(np.ravel(slope.dat.data_ro if hasattr(slope, "dat") else slope)[0])


def test_the_order_of_calls_does_not_change_a_gradient(tmp_path):
    number = adjoint.AdjFloat(1)
    solution = fnl.solve(fnl.Problem(M.trace(), number, 0), fd.UnitSquareMesh(4, 4))
    solution.write_csv(tmp_path / "u.csv", [[0.5, 0.5]])
    solution.save(tmp_path / "u.h5")
    J = fd.assemble((solution.gradient**2 + solution.u**2) * fd.dx)
    assert slope_of(J, number) == pytest.approx(2 * float(J)) == pytest.approx(0.07321, rel=1e-3)
    for name in "ellipticity", "controls":
        with pytest.warns(UserWarning, match=f"{name} is not taped"):
            getattr(solution, name)


def test_a_compatibility_factor_says_that_it_is_not_taped():
    problem = fnl.Problem((sp.eye(2) + M).det(), adjoint.AdjFloat(2), boundary=fnl.Neumann(0))
    solution = fnl.solve(problem, fd.UnitSquareMesh(3, 3))
    assert solution.compatibility_shift is None
    with pytest.warns(UserWarning, match="compatibility_factor is not taped"):
        assert solution.compatibility_factor == pytest.approx(0.5)


@on_a_coarse_mesh
@pytest.mark.parametrize("kind", ["real", "constant"])
def test_expressions_in_a_number(kind):
    mesh = fd.UnitSquareMesh(4, 4)
    X, _ = fd.SpatialCoordinate(mesh)
    number = (
        fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2.0) if kind == "real" else fd.Constant(2.0)
    )
    values = {m: number * (1 + X), c: fd.exp(number - 2) * number}
    J = fd.assemble(fnl.solve(fnl.Problem(M.trace(), m + c, 0, parameters=values), mesh).u * fd.dx)
    # By symmetry 1 + x acts as 3 / 2, so J is proportional to 3 a / 2 + a exp(a − 2).
    assert slope_of(J, number) == pytest.approx(float(J) * 4.5 / 5)
    with adjoint.stop_annotating():
        reduced = adjoint.ReducedFunctional(J, adjoint.Control(number))
        assert reduced.tlm(number._ad_mul(0.5)) == pytest.approx(float(J) * 4.5 / 5)
        assert reduced(number._ad_mul(0.5)) == pytest.approx(float(J) * (1.5 + np.exp(-1)) / 5)


@on_a_coarse_mesh
def test_a_taped_number_inside_a_formula_is_refused():
    number, other = adjoint.AdjFloat(2), adjoint.AdjFloat(3)
    problem = fnl.Problem(M.trace(), 3 * (number * (1 + x[0])) + m, number, parameters={m: other})
    J = fd.assemble(fnl.solve(problem, fd.UnitSquareMesh(4, 4)).u * fd.dx)
    assert slope_of(J, other) == pytest.approx(-0.035, abs=2e-4)
    with pytest.raises(fnl.ProblemError, match="used in a SymPy formula"):
        slope_of(J, number)


ROUGH_DATA = {
    "Neumann": partial(fnl.Problem, M.trace() - u, 1, boundary=fnl.Neumann(m)),
    "Dirichlet": partial(fnl.Problem, M.trace() - u, 1, m),
    "an obstacle": partial(fnl.Problem, sp.Min(90 - M.trace(), u - m + 2), 0, 0),
}


def rough_data_pass_taylors_test(name, method, height):
    mesh = fd.UnitSquareMesh(8, 8)
    X, Y = fd.SpatialCoordinate(mesh)
    with adjoint.stop_annotating():
        control, direction = (
            fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(each)
            for each in (
                1 + Y / 9 + fd.conditional(X > 0.5, height, 0),
                fd.sin(91 * X + 57 * Y**2) / 9,
            )
        )
    solution = fnl.solve(ROUGH_DATA[name](parameters={m: control}), mesh, method=method)
    assert_second_order(fd.assemble((solution.u - X) ** 2 * fd.dx), control, direction)
    return solution


@on_a_coarse_mesh
@pytest.mark.parametrize("method", ["fnfem", "monotone"])
@pytest.mark.parametrize("name", ROUGH_DATA)
def test_data_that_jump_between_cells(name, method):
    rough_data_pass_taylors_test(name, method, 0)


@on_a_coarse_mesh
@pytest.mark.parallel(2)
def test_dirichlet_data_whose_jump_is_spread():
    assert "spread" in repr(rough_data_pass_taylors_test("Dirichlet", "fnfem", 0.9))


def test_a_function_inside_a_derivative():
    mesh = fd.UnitIntervalMesh(8)
    (X,), (_, (slope,), _, (z,)) = fd.SpatialCoordinate(mesh), fnl.variables(1)
    control, direction = field(mesh, 1 + X, 1), field(mesh, fd.sin(3 * X))
    problem = fnl.Problem(sp.Derivative(m * slope, z), 0, z, parameters={m: direction})
    solution = fnl.solve(problem.with_parameters({m: control}), mesh)
    with adjoint.stop_annotating():
        assert solution.at(0.5) == pytest.approx(np.log(1.5) / np.log(2), abs=1e-5)
        assert fnl.solve(problem.with_parameters({m: 2}), mesh).at(0.5) == pytest.approx(0.5)
    assert_second_order(fd.assemble(solution.u * fd.dx), control, field(mesh, direction, 1))
    with pytest.raises(fnl.ProblemError, match="continuous Function"):
        problem.with_parameters({m: fd.Function(fd.FunctionSpace(mesh, "DG", 0))})
    with pytest.raises(fnl.ProblemError, match="no second derivatives"):
        fnl.Problem(sp.Derivative(m * fnl.variables(1).u, z, 2), 0, z, parameters={m: control})
