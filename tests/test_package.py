import ast
import graphlib
import inspect
import itertools
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fnlsolve as fnl

ROOT = Path(__file__).parents[1]
FLOW = [
    "moved", "errors", "limits", "records", "backend", "symbolic", "equations", "mesh", "schemes",
    "checks", "io", "solvers", "adaptivity", "timestepping", "optimal_transport", "plots", "cli",
    "__main__",
]  # fmt: skip
SOURCES = sorted((ROOT / "fnlsolve").rglob("*.py"))


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    """Each imported name, inside functions too."""
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def test_imports_point_only_backwards():
    for path in SOURCES:
        stage = module_of(path).split(".")[1]
        for name in imports(path) if stage != "__init__" else ():
            package, _, rest = name.partition(".")
            if stage in ("symbolic", "equations"):
                assert package not in ("firedrake", "petsc4py", "mpi4py"), (path, name)
                assert package != "ufl" or path.name == "translation.py", (path, name)
            # The command line is a client of the public interface as well.
            if package != "fnlsolve" or (stage == "cli" and rest in ("", "__version__")):
                continue
            target = rest.partition(".")[0]
            assert FLOW.index(target) <= FLOW.index(stage), (path, name)


def test_a_scheme_is_reached_only_through_the_interface():
    schemes = [path.parent.name for path in (ROOT / "fnlsolve/schemes").glob("*/__init__.py")]
    assert "nvfem" in schemes
    for path, scheme in itertools.product(SOURCES, schemes):
        module, home = module_of(path), f"fnlsolve.schemes.{scheme}"
        used = [name for name in imports(path) if f"{name}.".startswith(f"{home}.")]
        if module == "fnlsolve.schemes.registry":
            assert [name.rpartition(".")[0] for name in used] == [f"{home}.scheme"]
        elif not module.startswith(f"{home}."):
            assert not used, path


def test_a_scheme_offers_the_interface():
    """mypy checks that no caller uses more of a scheme than that."""
    from fnlsolve.schemes.interface import Scheme
    from fnlsolve.schemes.registry import SCHEMES

    members = [name for name in vars(Scheme) if not name.startswith("_")]
    assert "strategies" in members
    for scheme, name in itertools.product(SCHEMES.values(), members):
        assert inspect.getdoc(getattr(Scheme, name)) and hasattr(scheme, name), (scheme, name)


def test_the_command_line_offers_every_scheme(capsys):
    from fnlsolve.cli.arguments import parse
    from fnlsolve.schemes.registry import SCHEMES

    with pytest.raises(SystemExit):
        parse(["solve", "--help"])
    choices = re.search(r"--method\s+\{(.*?)\}", capsys.readouterr().out)[1]
    assert set(choices.split(",")) == {"auto", *SCHEMES}


def test_no_files_import_each_other_in_a_circle():
    modules = {module_of(path): path for path in SOURCES}
    graph = {
        module: {part for name in imports(path) for part in (name, name.rpartition(".")[0])}
        & modules.keys()
        for module, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_no_module_reaches_for_anothers_private_members():
    # SymPy's printing protocol and NamedTuple's method are public, in spite of their names.
    public = {"_print", "_replace"}
    foreign = {"_get_callable", "_kernel_args_"}
    for path in SOURCES:
        attributes = [node for node in nodes(path) if isinstance(node, ast.Attribute)]
        own = {n.attr for n in attributes if getattr(n.value, "id", "") in ("self", "cls")}
        own |= {node.name for node in nodes(path) if isinstance(node, ast.FunctionDef)}
        private = {node.attr for node in attributes if re.match("_[^_]", node.attr)}
        assert private <= own | public | (foreign if path.parent.name == "backend" else set()), path
        assert not [name for name in imports(path) if re.match(r"fnlsolve.*\._[^_]", name)], path


def test_any_only_defines_named_aliases():
    """An alias must say what its values are. No signature or attribute may just say Any."""
    aliases = []
    for path in SOURCES:
        for statement in ast.parse(path.read_text(encoding="utf-8")).body:
            if any(getattr(node, "id", "") == "Any" for node in ast.walk(statement)):
                is_alias = getattr(getattr(statement, "annotation", None), "id", "") == "TypeAlias"
                assert is_alias, (path, statement.lineno)
                aliases.append(statement.target.id)
    assert sorted(aliases) == [
        "Axes", "Coefficient", "Json", "Operand", "Option", "PartKey", "PetscOptions", "Taped",
        "Values",
    ]  # fmt: skip


def test_the_catalogue_uses_only_the_public_interface():
    for path in (ROOT / "problems").glob("*.py"):
        assert not [name for name in imports(path) if name.startswith("fnlsolve.")], path
        assert "._" not in path.read_text(encoding="utf-8"), path


def test_every_public_name_has_an_example_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    public = {name: getattr(fnl, name) for name in fnl.__all__ if name != "plots"}
    public |= {name: getattr(fnl.plots, name) for name in fnl.plots.__all__}
    for name, thing in public.items():
        assert ">>>" in inspect.getdoc(thing) and f"`{name}" in reference, name


def _python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_the_symbolic_layer_and_the_help_never_import_firedrake():
    run = _python(
        "import sys, fnlsolve as fnl, fnlsolve.cli.main as cli\n"
        "M = fnl.variables(3).M\n"
        "fnl.jacobian(M.det(), M); fnl.Problem(M.det(), 1, 0); cli.main(['list'])\n"
        "assert 'firedrake' not in sys.modules and 'ufl' not in sys.modules"
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("use", ["fnl.solve", "sys.exit(cli.main(['solve', 'sine']))"])
def test_without_firedrake_a_solver_says_how_to_get_it(use):
    run = _python(
        "import sys; sys.modules['firedrake'] = None\n"
        f"import fnlsolve as fnl, fnlsolve.cli.main as cli\n{use}"
    )
    assert run.returncode and "firedrakeproject.org/install" in run.stderr
