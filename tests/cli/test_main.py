import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

import fnlsolve as fnl
from fnlsolve.cli.main import main
from tests.support import disk_msh

HEAD = "import sympy as sp, fnlsolve as fnl\nM, p, u, x = fnl.variables(2)\n"
COMMAND = [sys.executable, "-m", "fnlsolve"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("disk.msh").write_text(disk_msh(order=2))
    for name, line in {
        "mine": "problem = fnl.Problem(fnl.pucci_plus(M, 1, 2), 4, {'rim': 0})",
        "typo": "problem = fnl.Problem(M.dett())",
        "unknown": "problem = fnl.Problem(M.det() + sp.Symbol('k'))",
        "hopeless": "problem = fnl.Problem(sp.atan(M.trace()), 2, 0)",
        "empty": "",
    }.items():
        Path(f"{name}.py").write_text(HEAD + line)


def test_list(capsys):
    assert main(["list"]) == 0
    assert "det D²u = f with a smooth solution" in capsys.readouterr().out


def test_a_users_own_file_and_mesh(capsys):
    assert main("solve mine.py --mesh disk.msh --output out --at 0,0 --vtk --estimate".split()) == 0
    out, err = capsys.readouterr()
    assert "Newton steps" in out and "estimated errors" in out and "Newton step 0" in err
    assert fnl.load("out/mine.h5").at([0, 0]) == pytest.approx(-0.5, abs=1e-3)
    assert all(Path("out", name).exists() for name in ("mine.png", "mine.pvd", "mine_values.csv"))


def test_converge_with_a_parameter():
    assert main("converge monge_ampere_cusp --set alpha=1 --levels 2 -n 2".split()) == 0
    rows = json.loads(Path("output/convergence.json").read_text())["rows"]
    assert len(rows) == 2 and rows[1]["max"] < 1e-8  # With this α the solution is quadratic.


@pytest.mark.filterwarnings("ignore:The error of U")  # The mesh is very coarse.
def test_compare_and_adapt(capsys):
    assert main("compare sine -n 4 --format svg".split()) == 0
    assert main("adapt sine --max-dofs 500 --method newton-nvfem --degree 3 -n 2".split()) == 0
    assert "distance" in capsys.readouterr().out and Path("output/sine_comparison.svg").exists()
    solution = fnl.load("output/sine.h5")
    assert solution.method == "newton-nvfem" and 200 < solution.dofs <= 500


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("solve sin", 2, "Did you mean 'sine'"),
        ("solve none.py", 2, "does not exist"),
        ("solve sine --degre 2", 2, "--degre"),
        ("solve sine --mesh none.msh", 2, "No such file"),
        ("solve sine --set beta=2", 2, "no parameter beta"),
        ("solve pucci_3d --mesh disk.msh", 2, "dimension"),
        ("solve typo.py", 2, "typo.py, line 3: AttributeError"),
        ("solve unknown.py", 2, "unknown symbol k"),
        ("solve empty.py", 2, "must define problem"),
        ("solve mine.py", 2, "defines no mesh"),
        ("solve sine --output disk.msh/out", 2, "Cannot write"),
        ("solve sine --at 3,3", 2, "outside"),
        ("solve sine -n 100000", 2, "--ignore-memory"),
        ("converge sine --levels 20", 2, "GB of memory"),
        ("solve hopeless.py --mesh disk.msh --quiet", 1, "did not converge"),
    ],
)
def test_a_failure_is_one_message(capsys, line, status, cause):
    assert main(line.split()) == status
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("fnlsolve: error: ") and cause in message


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    subprocess.run([*COMMAND, "solve", "sine", "-n", "4"], stderr=theirs, check=True)
    os.set_blocking(ours, False)
    assert b"%|" in os.read(ours, 4096)


def test_two_ranks_print_once():
    def run(*arguments):
        command = ["mpiexec", "-n", "2", *COMMAND, *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=600)

    solved = run("solve", "mine.py", "--mesh", "disk.msh")
    assert solved.stdout.count("Solution by") == solved.stderr.count("Newton step 0") == 1
    assert fnl.load("output/mine.h5").at([0, 0]) == pytest.approx(-0.5, abs=1e-3)
    failed = run("solve", "unknown.py")
    assert failed.returncode and failed.stderr.count("fnlsolve: error") == 1
    assert "Traceback" not in failed.stderr
