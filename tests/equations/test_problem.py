import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import M, p, u, x

k = sp.Symbol("k")


def test_variables_are_real_symmetric_and_the_same_on_every_call():
    assert fnl.variables(2) == (M, p, u, x) and M == M.T and p.shape == x.shape == (2, 1)
    assert all(symbol.is_real for symbol in [*M, *p, u, *x])
    assert sp.lambdify(list(x), x.dot(x))(3, 4) == 25
    with pytest.raises(fnl.ProblemError, match="1, 2 or 3"):
        fnl.variables(4)


def test_exact_manufactures_the_right_side_unless_one_is_given():
    exact = x[0] ** 2 * x[1] ** 3
    rhs = fnl.Problem(M.trace() + p[0] * u, exact=exact).rhs
    assert sp.expand(rhs) == 2 * x[1] ** 3 + 6 * x[0] ** 2 * x[1] + 2 * x[0] ** 3 * x[1] ** 6
    assert fnl.Problem(M.trace(), 5, exact=exact).rhs == 5
    assert fnl.Problem(M.trace(), dirichlet=1).rhs == 0


def test_a_problem_is_immutable():
    values = {k: 1}
    problem = fnl.Problem(M.det(), k, 0, parameters=values)
    values[k] = 2
    assert problem.with_parameters({"k": 3}).parameters[k] == 3 and problem.parameters[k] == 1
    with pytest.raises(AttributeError, match="immutable"):
        problem.F = M.trace()


def test_a_problem_shows_its_equation_and_its_derivative():
    problem = fnl.Problem(M.det(), k, {1: 0}, boundary={2: fnl.Neumann(x[1])}, parameters={k: 2})
    assert all(part in repr(problem) for part in ("M00*M11", "Neumann(x1) on boundary 2", "k = 2"))
    assert sp.latex(M.cofactor_matrix()) in problem._repr_latex_()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"F": M.det(), "exact": k}, "unknown symbol k"),
        ({"F": M.det() + sp.Symbol("u")}, "name of a known one"),
        ({"F": "M.det()"}, "string"),
        ({"F": M}, "scalar, not a 2 × 2 matrix"),
        ({"F": u + x[0]}, "no derivatives in x"),
        ({"F": M.det() + fnl.variables(3).x[2]}, "dimensions"),
        ({"F": sp.zeta(M[0, 0])}, "zeta"),
        ({"rhs": float("nan")}, "not a finite"),
        ({"dirichlet": p[0]}, "cannot depend on p0"),
        ({"exact": u}, "cannot depend on u"),
        ({"dirichlet": fnl.Neumann(0)}, "go in boundary="),
        ({"dirichlet": 0, "boundary": fnl.Neumann(0)}, "two conditions"),
        ({"boundary": fnl.Oblique(u - 1)}, "must depend on p"),
        ({"branch": "convx"}, "Did you mean 'convex'"),
        ({"dirichelt": 0}, "Did you mean 'dirichlet'"),
        ({"parameters": {"k": 1}}, "SymPy symbols"),
        ({"parameters": {k: float("inf")}}, "not finite"),
        ({"parameters": {k: "2"}}, "real number"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.Problem(**{"F": M.det(), **arguments})


def _as_printed():
    N, (low, high) = fnl.variables(3).M, fnl.eigenvalues(M)
    yield k * high + low, "k*λ_max(M) + λ_min(M)"
    yield 3 * high + low - u, "-u + 3*λ_max(M) + λ_min(M)"
    yield sp.atan(low) + sp.atan(high), "atan(λ_max(M)) + atan(λ_min(M))"
    yield high + M[0, 0], "M00 + λ_max(M)"
    yield fnl.pucci_plus(M, 1, 3) + p[0], "p0 + pucci_plus(M, 1, 3)"
    yield fnl.pucci_minus(M, 1, k), "pucci_minus(M, 1, k)"
    yield fnl.pucci_plus(N, 1, k), "pucci_plus(M, 1, k)"
    yield fnl.eigenvalues(N)[1], "λ_mid(M)"


@pytest.mark.parametrize(("F", "text"), list(_as_printed()), ids=lambda _: "")
def test_eigenvalues_and_pucci_operators_print_by_name(F, text):
    problem = fnl.Problem(F, 1, 0, parameters={k: 2})
    assert f": {text} = 1" in repr(problem) and problem.F == F
    assert "sqrt" not in problem._repr_latex_().partition("F'")[0]


def test_boundary_names_are_escaped_for_latex():
    assert r"in\_1 \% \& \#" in fnl.Problem(M.det(), 1, {"in_1 % & #": 0})._repr_latex_()
