"""Every released name, argument, member and flag. A release adds to these lists, and removes none.

The tests named ``test_every_..._is_pinned`` fail if something public is missing from the lists.
"""

import argparse
import inspect
import pickle
from collections.abc import Mapping
from operator import attrgetter
from pathlib import Path

import firedrake as fd
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.cli.arguments import parse
from fnlsolve.cli.main import main
from tests.support import METHODS, SMOOTH, M, distance, p, square, u, x

# The default method was "fnfem". A smooth problem still gets it, as a test below shows.
OPTIONS = (
    "degree=2, method='auto', reformulate=True, penalty=0, initial_guess=None, "
    "solver_parameters=None, preset='fieldsplit', smoothing='auto'"
)
PICTURE = "path=None, *, ax=None"
# The functions and classes of fnlsolve and of fnlsolve.plots, with their arguments.
SIGNATURES = {
    "variables": "d",
    "time_variables": "",
    "jacobian": "F, M",
    "eigenvalues": "M",
    "pucci_plus": "M, low, high",
    "pucci_minus": "M, low, high",
    "sup": "expr, *intervals",
    "inf": "expr, *intervals",
    "value_at": "expr, point",
    "integral": "expr",
    "Grid": "values, bounds",
    "Neumann": "g",
    "Oblique": "B",
    "Transport": "b",
    "Free": "",
    "Point": "*coordinates",
    "Problem": "F, rhs=None, dirichlet=None, *, boundary=None, exact=None, branch=None, "
    "parameters=None, unknowns=None",
    "System": "problems",
    "forms": "problem, mesh, *, degree=2",
    "to_ufl": "expr, mapping",
    "ConvergenceError": "message, history=(), last_iterate=None",
    "solve": f"problem, mesh, *, {OPTIONS}",
    "Solver": f"problem, mesh, *, {OPTIONS}",
    "Solution": "u, hessian, record, problem, errors=None, *, contact=None, estimator=None, "
    "differentiate=None, process=None, impulses=None",
    "adapt": "problem, mesh, *, max_dofs=None, tolerance=0, accuracy=None, at=None, output=None, "
    "**options",
    "convergence": "problem, meshes, *, levels=None, output=None, **options",
    "compare": "problem, mesh, *, methods=None, **options",
    "evolve": "problem, mesh, span, initial=None, *, times=None, steps=None, tolerance=1e-4, "
    "accuracy=None, at=None, max_dofs=None, output=None, **options",
    "transport": "mesh, source=1, target=1, *, onto=None, **options",
    "move_mesh": "mesh, monitor, *, fixed=(), **options",
    "read_mesh": "path, *, comm=fd.COMM_WORLD",
    "load": "path, *, comm=fd.COMM_WORLD",
    "plots.overview": f"solution, {PICTURE}",
    "plots.surface": f"solution, {PICTURE}",
    "plots.contours": f"solution, {PICTURE}, normal=2, at=None, paths=()",
    "plots.distribution": f"density, {PICTURE}",
    "plots.error": f"solution, {PICTURE}",
    "plots.convexity": f"solution, {PICTURE}",
    "plots.section": f"solution, {PICTURE}, start=None, end=None, label=None",
    "plots.gradient_map": f"solution, {PICTURE}",
    "plots.mesh": f"source, {PICTURE}",
    "plots.convergence": f"source, {PICTURE}",
    "plots.histories": f"source, {PICTURE}",
}
BASE_CLASSES = {
    "ProblemError": ValueError,
    "AccuracyWarning": UserWarning,
    "ConvergenceError": fd.ConvergenceError,
}

# Each kind of object that a user can hold, with its attributes and properties.
ATTRIBUTES = {
    "Variables": "M p u x",
    "Problem": "F rhs exact branch dimension parameters",
    "Neumann": "expression data",
    "Oblique": "expression data",
    "Transport": "expression data",
    "Free": "expression data",
    "Point": "coordinates",
    "Grid": "values bounds",
    "System": "dimension",
    "Solutions": "mesh method time",
    "SystemEvolution": "times solutions final steps",
    "MixedForms": "residual jacobian bcs unknown",
    "Solver": "",
    "Solution": "u hessian gradient mesh dofs problem method seconds time newton_iterations "
    "krylov_iterations history recoveries reason "
    "penalty smoothing viscosity levels contact ellipticity "
    "convexity controls unknowns compatibility_factor compatibility_shift",
    "Step": "iteration residual krylov_iterations stage",
    "Errors": "l2 h1 hessian max",
    "Estimate": "l2 h1 max at",
    "Convexity": "convex concave least_eigenvalue least_h11 least_determinant",
    "Study": "levels orders reference solutions",
    "Level": "dofs cells estimate errors newton_iterations krylov_iterations seconds h remarks",
    "Comparison": "solutions distances distance costs roots_differ",
    "Evolution": "times solutions final steps",
    "TransportMap": "distance solution is_inverse floor potential",
    "ConvergenceError": "history last_iterate time evolution",
    "ProblemError": "",
    "AccuracyWarning": "",
}
# The methods of those objects, with their arguments.
METHODS_OF = {
    "Problem": {"with_parameters": "values"},
    "Grid": {"from_image": "path, bounds, *, black=0, white=1", "__call__": "*position"},
    "Solver": {"solve": "parameters=None, *, initial_guess=None"},
    "Solution": {
        "errors": "exact=None",
        "estimate_error": "at=None",
        "derivative": "symbol",
        "at": "points, of='u'",
        "distribution": "",
        "path": "start",
        "plot": f"{PICTURE}, paths=()",
        "save": "path",
        "write_vtk": "path",
        "write_csv": "path, points",
    },
    "Study": {"write": "path", "plot": PICTURE},
    "Comparison": {"write": "path, table='steps'", "plot": PICTURE},
    **{
        kind: {
            "plot": "path=None",
            "write_vtk": "path",
            "at": "points, time, of='u'",
            "distribution": "initial",
        }
        for kind in ("Evolution", "SystemEvolution")
    },
    "System": {"with_parameters": "values"},
    "Solutions": {"distribution": "", "plot": PICTURE, "save": "path", "write_vtk": "path"},
    "TransportMap": {"at": "points", "plot": "path=None"},
}


def arguments_of(released):
    return inspect.signature(eval(f"lambda {released}: None", {"fd": fd})).parameters


def assert_accepts(function, released):
    """Each released argument keeps its name, kind, default and position; new ones are optional."""
    old, new = arguments_of(released), inspect.signature(function).parameters
    for position, (name, argument) in enumerate(old.items()):
        assert new[name].kind == argument.kind, name
        # One that had to be given may gain a default, which no released call can notice.
        assert argument.default in (argument.empty, new[name].default), name
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            assert list(new).index(name) == position, name
    assert all(new[name].default is not inspect.Parameter.empty for name in new.keys() - old.keys())


def heat_equation():
    _, u_t = fnl.time_variables()
    return fnl.Problem(u_t - M.trace(), 0, 0)


@pytest.fixture(scope="module")
def objects():
    """One object of each kind in ATTRIBUTES."""
    study = fnl.convergence(SMOOTH, square(4), levels=2)
    solution = study.solutions[0]
    system = fnl.System({sp.Symbol("a"): heat_equation()})
    run = fnl.evolve(system, square(3), (0, 0.1), 0, steps=2)
    return {
        "Variables": fnl.variables(2),
        "Problem": SMOOTH,
        "Neumann": fnl.Neumann(0),
        "Oblique": fnl.Oblique(p[0]),
        "Transport": fnl.Transport(p.dot(p) - 1),
        "Free": fnl.Free(),
        "Point": fnl.Point(0, 1),
        "Grid": fnl.Grid([1, 2], [(0, 1)]),
        "System": system,
        "Solutions": run.final,
        "SystemEvolution": run,
        "MixedForms": fnl.forms(SMOOTH, square(2)),
        "Solver": fnl.Solver(SMOOTH, square(2)),
        "Solution": solution,
        "Step": solution.history[0],
        "Errors": solution.errors(),
        "Estimate": solution.estimate_error(),
        "Convexity": solution.convexity,
        "Study": study,
        "Level": study.levels[0],
        "Comparison": fnl.compare(SMOOTH, square(4)),
        "Evolution": fnl.evolve(heat_equation(), square(3), (0, 0.1), 0, steps=2),
        "TransportMap": fnl.transport(square(4), 1, 2 + x[0]),
        "ConvergenceError": fnl.ConvergenceError(""),
        "ProblemError": fnl.ProblemError(""),
        "AccuracyWarning": fnl.AccuracyWarning(""),
    }


@pytest.mark.parametrize("path", SIGNATURES)
def test_signature(path):
    assert_accepts(attrgetter(path)(fnl), SIGNATURES[path])


def test_every_name_is_pinned():
    public = {*fnl.__all__, *(f"plots.{name}" for name in fnl.plots.__all__)}
    assert public == {"plots", *SIGNATURES, *BASE_CLASSES}
    classes = {name for name in fnl.__all__ if inspect.isclass(getattr(fnl, name))}
    assert classes <= ATTRIBUTES.keys()


@pytest.mark.parametrize("kind", ATTRIBUTES)
def test_members(objects, kind):
    thing = objects[kind]
    for name in ATTRIBUTES[kind].split():
        assert not inspect.ismethod(getattr(thing, name)), name
    for name, released in METHODS_OF.get(kind, {}).items():
        assert_accepts(getattr(thing, name), released)


@pytest.mark.parametrize("kind", ATTRIBUTES)
def test_every_member_is_pinned(objects, kind):
    thing = objects[kind]
    built_in = [base for base in (tuple, Exception, Mapping) if isinstance(thing, base)]
    inherited = {name for base in built_in for name in dir(base)}
    public = {name for name in dir(thing) if not name.startswith("_")} - inherited
    assert not public - {*ATTRIBUTES[kind].split(), *METHODS_OF.get(kind, {})}


def test_every_argument_is_pinned(objects):
    pinned = [(attrgetter(path)(fnl), released) for path, released in SIGNATURES.items()]
    for kind, methods in METHODS_OF.items():
        pinned += [(getattr(objects[kind], name), released) for name, released in methods.items()]
    for function, released in pinned:
        arguments = inspect.signature(function).parameters
        assert not arguments.keys() - arguments_of(released).keys(), function


def test_what_users_unpack_or_look_up_keeps_its_order_and_keys(objects):
    symbols = fnl.variables(2)
    assert tuple(symbols) == (symbols.M, symbols.p, symbols.u, symbols.x)
    assert [str(symbol) for symbol in fnl.time_variables()] == ["t", "u_t"]
    assert objects["Study"].orders.keys() >= {"l2", "h1", "hessian", "max"}
    assert objects["Comparison"].solutions.keys() == {"fnfem", "newton-nvfem"}


def test_functions_with_options_take_each_option_of_solve():
    options = {name: argument.default for name, argument in arguments_of(OPTIONS).items()}
    fnl.adapt(SMOOTH, square(4), max_dofs=100, **options)
    fnl.convergence(SMOOTH, square(4), levels=2, **options)
    fnl.transport(square(4), 1, 2 + x[0], **options)
    fnl.move_mesh(square(4), 4 + x[0], **options)
    fnl.evolve(heat_equation(), square(3), (0, 0.1), 0, steps=2, **options)
    del options["method"]
    fnl.compare(SMOOTH, square(4), **options)


@pytest.mark.parametrize("name", BASE_CLASSES)
def test_errors_and_warnings_keep_their_base_classes(name):
    assert issubclass(getattr(fnl, name), BASE_CLASSES[name])


def test_an_unknown_option_is_a_problem_error_and_a_type_error():
    with pytest.raises(fnl.ProblemError) as raised:
        fnl.solve(SMOOTH, square(2), degre=2)
    assert isinstance(raised.value, TypeError)


def test_inflow_at_the_root_is_a_convergence_error_and_a_problem_error():
    """The drift depends on ∇u, so only a solve can tell that it flows in at the Free side."""
    _, (slope,), value, _ = fnl.variables(1)
    problem = fnl.Problem(value + slope + slope**3, 1, boundary=fnl.Free())
    with pytest.raises(fnl.ConvergenceError, match="flows in") as raised:
        fnl.solve(problem, fd.UnitIntervalMesh(10))
    assert isinstance(raised.value, fnl.ProblemError)


def test_inflow_of_a_given_drift_is_a_problem_error():
    with pytest.raises(fnl.ProblemError, match="flows in"):
        fnl.solve(fnl.Problem(p[0] + u, 1, boundary=fnl.Free()), square(8))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("module", ["fnlsolve.solvers.fieldsplit", "fnlsolve.linear.fieldsplit"])
def test_petsc_options_can_name_the_preconditioners(module, method):
    options = {
        "fieldsplit_0_pc_python_type": f"{module}.MassPC",
        "fieldsplit_1_pc_python_type": f"{module}.SchurPC",
    }
    mesh = square(4)
    named = fnl.solve(SMOOTH, mesh, method=method, solver_parameters=options)
    assert named.krylov_iterations and not named.recoveries
    assert distance(named, fnl.solve(SMOOTH, mesh, method=method)) < 1e-8


def test_eigenvalues_in_two_dimensions_are_plain_sympy():
    low, high = fnl.eigenvalues(M)
    assert (low * high - M.det()).expand() == 0 and low + high == M.trace()


# Each flag, an example of its use, the value that this gives, and the default.
ANY_SOLVE = {
    "n": ("-n 7", 7, None),
    "degree": ("--degree 3", 3, 2),
    "method": ("--method newton-nvfem", "newton-nvfem", None),
    "output": ("--output here", "here", "output"),
    "format": ("--format svg", "svg", "png"),
    "ignore_memory": ("--ignore-memory", True, False),
    "quiet": ("--quiet", True, False),
}
COMMON = ANY_SOLVE | {
    "mesh": ("--mesh a.msh", "a.msh", None),
    "preset": ("--preset direct", "direct", "fieldsplit"),
    "penalty": ("--penalty 0.5", 0.5, 0),
    "smoothing": ("--smoothing 0.5", 0.5, "auto"),
    "literal": ("--literal", True, False),
    "set": ("--set a=1 --set b=2", [("a", 1), ("b", 2)], []),
}
RESULTS = {
    "accuracy": ("--accuracy 1e-3", 1e-3, None),
    "estimate": ("--estimate", True, False),
    "vtk": ("--vtk", True, False),
    "at": ("--at=-1,2 --at 3,4", [[-1, 2], [3, 4]], []),
}
LIMITS = {"max_dofs": ("--max-dofs 99", 99, 10_000), "tolerance": ("--tolerance 0.1", 0.1, 0)}
TIME = {
    "span": ("--span 1,2", [1, 2], None),
    "frames": ("--frames 5", 5, None),
    "steps": ("--steps 9", 9, None),
    "tolerance": ("--tolerance 0.1", 0.1, 1e-4),
    "restart": ("--restart t.h5", "t.h5", None),
    "gif": ("--gif", True, False),
}
IMAGES = {"black": ("--black 0.5", 0.5, 0), "white": ("--white 0.5", 0.5, 1)}
FLAGS = {
    "list": {},
    "solve": COMMON | RESULTS,
    "adapt": COMMON | RESULTS | LIMITS,
    "converge": COMMON | {"levels": ("--levels 2", 2, 4)},
    "compare": COMMON | {"methods": ("--methods fnfem,monotone", ["fnfem", "monotone"], None)},
    "evolve": COMMON | RESULTS | TIME,
    "transport": ANY_SOLVE | IMAGES,
}
POSITIONAL = dict.fromkeys(FLAGS, ("problem",)) | {"list": (), "transport": ("source", "target")}
# The words that a flag takes.
CHOICES = {
    "method": ["auto", "fnfem", "newton-nvfem", "monotone"],
    "preset": ["fieldsplit", "direct"],
    "format": ["png", "pdf", "svg"],
    "smoothing": ["auto"],
}


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    line = [command, *POSITIONAL[command]]
    plain = parse(line)
    assert plain.command == command
    assert all(getattr(plain, name) == name for name in POSITIONAL[command])
    for name, (words, value, default) in FLAGS[command].items():
        assert getattr(plain, name) == default
        assert getattr(parse([*line, *words.split()]), name) == value
        for choice in CHOICES.get(name, []):
            assert getattr(parse([*line, f"--{name}", choice]), name) == choice


def test_every_command_and_flag_is_pinned(monkeypatch):
    def flags_of(parser):
        return {flag for action in parser._actions for flag in action.option_strings}

    # This makes parse return its parser. Only argparse's private lists hold every flag.
    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", lambda parser, _: parser)
    program = parse([])
    assert flags_of(program) == {"-h", "--help", "--version"}
    (commands,) = (action.choices for action in program._actions if action.dest == "command")
    assert commands.keys() == FLAGS.keys()
    for command, parser in commands.items():
        pinned = {words.replace("=", " ").split()[0] for words, _, _ in FLAGS[command].values()}
        assert flags_of(parser) == {"-h", "--help", *pinned}, command
        positional = tuple(action.dest for action in parser._actions if not action.option_strings)
        assert positional == POSITIONAL[command]
        for action in parser._actions:
            assert set(action.choices or ()) <= set(CHOICES.get(action.dest, ())), action.dest


def test_version(capsys):
    with pytest.raises(SystemExit):
        parse(["--version"])
    assert fnl.__version__ in capsys.readouterr().out


def test_exit_statuses(tmp_path):
    def status_of(source):
        (tmp_path / "mine.py").write_text(source)
        return main(["solve", str(tmp_path / "mine.py"), "--quiet", "--output", str(tmp_path)])

    hopeless = (
        "import firedrake, sympy, fnlsolve\n"
        "problem = fnlsolve.Problem(sympy.atan(fnlsolve.variables(2).M.trace()), 2, 0)\n"
        "mesh = firedrake.UnitSquareMesh(4, 4)\n"
    )
    assert main(["list"]) == 0
    assert status_of(hopeless) == 1
    assert status_of("problem = None") == 2
    assert status_of("raise KeyboardInterrupt") == 130


def test_expressions_that_a_release_pickled_still_load():
    M, _, u, _ = fnl.variables(2)
    a, (_, u_t) = sp.Symbol("a"), fnl.time_variables()
    F = fnl.sup(a * M[0, 1], (a, 0, 1)) + fnl.pucci_plus(M, 1, 2) + u_t
    loaded = pickle.loads((Path(__file__).parent / "io/expressions.pickle").read_bytes())
    assert loaded == [F, fnl.Neumann(u), fnl.value_at(u, [0, 1])]


def test_a_grid_survives_pickling():
    grid, x = fnl.Grid([1.0, 3.0], [(0, 1)]), fnl.variables(1).x
    copy, called = pickle.loads(pickle.dumps([grid, grid(x[0])]))
    assert list(copy.values) == [1, 3] and called == copy(x[0]) != grid(x[0])


def test_the_default_method_of_a_smooth_problem_is_fnfem():
    default, named = fnl.solve(SMOOTH, square(8)), fnl.solve(SMOOTH, square(8), method="fnfem")
    assert default.method == "fnfem" and default.reason is None
    assert default.history == named.history
