"""Every released name, argument and flag. A release adds to these lists and removes nothing."""

import inspect

import firedrake as fd
import pytest

import fnlsolve as fnl
from fnlsolve.cli.arguments import parse
from tests.support import SMOOTH, M, square

OPTIONS = (
    "degree=2, method='fnfem', reformulate=True, penalty=0, initial_guess=None, "
    "solver_parameters=None, preset='fieldsplit'"
)
PICTURE = "path=None, *, ax=None"
SIGNATURES = {
    "variables": "d",
    "jacobian": "F, M",
    "eigenvalues": "M",
    "pucci_plus": "M, low, high",
    "pucci_minus": "M, low, high",
    "sup": "expr, *intervals",
    "inf": "expr, *intervals",
    "Grid": "values, bounds",
    "Grid.from_image": "path, bounds, *, black=0, white=1",
    "Grid.__call__": "self, *position",
    "Neumann": "g",
    "Oblique": "B",
    "Transport": "b",
    "Problem": "F, rhs=None, dirichlet=None, *, boundary=None, exact=None, branch=None, "
    "parameters=None",
    "Problem.with_parameters": "self, values",
    "to_ufl": "expr, mapping",
    "ConvergenceError": "message, history=(), last_iterate=None",
    "solve": f"problem, mesh, *, {OPTIONS}",
    "Solver": f"problem, mesh, *, {OPTIONS}",
    "Solver.solve": "self, parameters=None, *, initial_guess=None",
    "adapt": "problem, mesh, *, max_dofs, tolerance=0, output=None, **options",
    "convergence": "problem, meshes, *, levels=None, output=None, **options",
    "compare": "problem, mesh, **options",
    "read_mesh": "path, *, comm=fd.COMM_WORLD",
    "load": "path, *, comm=fd.COMM_WORLD",
    "Solution.errors": "self, exact=None",
    "Solution.at": "self, points",
    "Solution.plot": f"self, {PICTURE}",
    "Solution.save": "self, path",
    "Solution.write_vtk": "self, path",
    "Solution.write_csv": "self, path, points",
    "plots.overview": f"solution, {PICTURE}",
    "plots.surface": f"solution, {PICTURE}",
    "plots.contours": f"solution, {PICTURE}, normal=2, at=None",
    "plots.error": f"solution, {PICTURE}",
    "plots.convexity": f"solution, {PICTURE}",
    "plots.section": f"solution, {PICTURE}, start=None, end=None, label=None",
    "plots.gradient_map": f"solution, {PICTURE}",
    "plots.mesh": f"source, {PICTURE}",
    "plots.convergence": f"source, {PICTURE}",
    "plots.histories": f"source, {PICTURE}",
}


def assert_accepts(function, released):
    """Each released argument keeps its name, kind, default and position; new ones are optional."""
    old = inspect.signature(eval(f"lambda {released}: None", {"fd": fd})).parameters
    new = inspect.signature(function).parameters
    for position, (name, argument) in enumerate(old.items()):
        assert new[name].kind == argument.kind, name
        # One that had to be given may gain a default, which no released call can notice.
        assert argument.default in (argument.empty, new[name].default), name
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            assert list(new).index(name) == position, name
    assert all(new[name].default is not inspect.Parameter.empty for name in new.keys() - old.keys())


@pytest.mark.parametrize("path", SIGNATURES)
def test_signature(path):
    thing = fnl
    for name in path.split("."):
        assert name in getattr(thing, "__all__", [name])
        thing = getattr(thing, name)
    assert_accepts(thing, SIGNATURES[path])


def test_errors_keep_their_base_classes():
    assert issubclass(fnl.ProblemError, ValueError) and "ProblemError" in fnl.__all__
    assert issubclass(fnl.ConvergenceError, fd.ConvergenceError)
    with pytest.raises(TypeError):
        fnl.solve(SMOOTH, square(2), degre=2)


def test_results_keep_their_members():
    study = fnl.convergence(SMOOTH, square(4), levels=2)
    comparison, solution = fnl.compare(SMOOTH, square(4)), study.solutions[0]
    members = [
        (fnl, "__version__"),
        (fnl.variables(2), "M p u x"),
        (SMOOTH, "F rhs exact branch dimension parameters"),
        (fnl.Neumann(0), "expression"),
        (fnl.Grid([1, 2], [(0, 1)]), "values bounds"),
        (solution, "u hessian gradient mesh dofs problem method seconds newton_iterations"),
        (solution, "krylov_iterations history recoveries penalty levels ellipticity convexity"),
        (solution, "controls compatibility_factor compatibility_shift"),
        (solution.history[0], "iteration residual krylov_iterations stage"),
        (solution.errors(), "l2 h1 hessian max"),
        (solution.convexity, "convex concave least_eigenvalue least_h11 least_determinant"),
        (study, "levels orders reference solutions"),
        (study.levels[0], "dofs cells estimate errors newton_iterations krylov_iterations seconds"),
        (comparison, "solutions distances distance"),
        (fnl.ConvergenceError(""), "history last_iterate"),
    ]
    for thing, names in members:
        assert not [name for name in names.split() if not hasattr(thing, name)]
    for result in (study, comparison):
        assert_accepts(result.write, "path")
        assert_accepts(result.plot, PICTURE)


def test_eigenvalues_in_two_dimensions_are_plain_sympy():
    low, high = fnl.eigenvalues(M)
    assert (low * high - M.det()).expand() == 0 and low + high == M.trace()


# Each flag, an example of its use, the value that this gives, and the default.
COMMON = {
    "mesh": ("--mesh a.msh", "a.msh", None),
    "n": ("-n 7", 7, None),
    "degree": ("--degree 3", 3, 2),
    "method": ("--method newton-nvfem", "newton-nvfem", None),
    "preset": ("--preset direct", "direct", "fieldsplit"),
    "penalty": ("--penalty 0.5", 0.5, 0),
    "literal": ("--literal", True, False),
    "set": ("--set a=1 --set b=2", [("a", 1), ("b", 2)], []),
    "output": ("--output here", "here", "output"),
    "format": ("--format svg", "svg", "png"),
    "ignore_memory": ("--ignore-memory", True, False),
    "quiet": ("--quiet", True, False),
}
RESULTS = {"vtk": ("--vtk", True, False), "at": ("--at=-1,2 --at 3,4", [[-1, 2], [3, 4]], [])}
LIMITS = {"max_dofs": ("--max-dofs 99", 99, 10_000), "tolerance": ("--tolerance 0.1", 0.1, 0)}
FLAGS = {
    "solve": COMMON | RESULTS,
    "adapt": COMMON | RESULTS | LIMITS,
    "converge": COMMON | {"levels": ("--levels 2", 2, 4)},
    "compare": COMMON,
}


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    for name, (words, value, default) in FLAGS[command].items():
        assert getattr(parse([command, "sine"]), name) == default
        assert getattr(parse([command, "sine", *words.split()]), name) == value


def test_list_and_version(capsys):
    assert parse(["list"]).command == "list"
    with pytest.raises(SystemExit):
        parse(["--version"])
    assert fnl.__version__ in capsys.readouterr().out
