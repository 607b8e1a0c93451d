import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import fnlsolve as fnl

ROOT = Path(__file__).parents[1]
FLOW = [
    "errors", "parallel", "writing", "symbolic", "translation", "discretisation", "solvers",
    "studies", "files", "plots", "cli", "__main__",
]  # fmt: skip
# Methods such as Solution.plot and Solution.save hand the object on to a later stage.
HANDING_ON = {"solvers/solution.py", "studies/study.py", "studies/comparison.py"}


def imports(path):
    """Each imported name, and whether the import is inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, node.col_offset > 0) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ((f"{node.module}.{a.name}", node.col_offset > 0) for a in node.names)


def test_imports_point_only_backwards():
    for path in (ROOT / "fnlsolve").rglob("*.py"):
        relative = path.relative_to(ROOT / "fnlsolve")
        stage = relative.parts[0].removesuffix(".py")
        for name, is_late in imports(path) if stage != "__init__" else ():
            package, _, rest = name.partition(".")
            if stage in ("symbolic", "translation"):
                assert package not in ("firedrake", "petsc4py", "mpi4py"), (path, name)
                assert package != "ufl" or stage == "translation", (path, name)
            if package != "fnlsolve" or stage == "cli":
                continue
            target = rest.partition(".")[0]
            if not (is_late and relative.as_posix() in HANDING_ON and target in ("files", "plots")):
                assert FLOW.index(target) <= FLOW.index(stage), (path, name)


def test_the_catalogue_uses_only_the_public_interface():
    for path in (ROOT / "problems").glob("*.py"):
        assert not [name for name, _ in imports(path) if name.startswith("fnlsolve.")], path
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
