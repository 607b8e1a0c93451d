"""Pictures and progress bars where users wait for them: in a real kernel, a terminal and a pipe."""

import os
import pty
import subprocess
import sys

import pytest
from jupyter_client.manager import start_new_kernel

SET_UP = """
import firedrake, fnlsolve as fnl
from fnlsolve.backend import progress_bar
M, p, u, x = fnl.variables(2)
problem, mesh = fnl.Problem(M.det(), 1 + x[0], x.dot(x)), firedrake.UnitSquareMesh(4, 4)
progress_bar.DELAY = 1e6
solution = fnl.solve(problem, mesh)
"""
LONG_CALL = """
progress_bar.DELAY, progress_bar.TICK = 1e-6, 1e-3
solution = fnl.solve(problem, mesh)
"""


@pytest.fixture(scope="module")
def cell():
    """Run a cell, and return the number of pictures and the text that it shows."""
    manager, client = start_new_kernel()

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=600)
        assert reply["content"]["status"] == "ok", reply["content"]
        contents = [message["content"] for message in messages]
        pictures = sum("image/png" in content.get("data", {}) for content in contents)
        return pictures, "".join(content.get("text", "") for content in contents)

    assert "%|" not in run(SET_UP)[1]
    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def test_a_notebook_shows_each_picture_once_and_a_long_call_a_bar(cell, tmp_path):
    for prelude in ("", "%matplotlib inline"):
        cell(prelude)
        assert cell("solution.plot()")[0] == 1
        assert cell("for _ in range(3):\n    fnl.plots.contours(solution)")[0] == 3
        assert cell(f"figure = solution.plot({str(tmp_path / 'u.png')!r})")[0] == 0
        assert cell("figure")[0] == 1
    assert "Newton step" in cell(LONG_CALL)[1]


def test_a_terminal_gets_a_bar_and_a_pipe_nothing():
    # The second solve writes to the terminal that the test holds.
    ours, theirs = pty.openpty()
    code = f"{SET_UP}{LONG_CALL}import os; os.dup2({theirs}, 2){LONG_CALL}"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, pass_fds=[theirs])
    assert run.returncode == 0 and not run.stdout + run.stderr
    os.set_blocking(ours, False)
    assert b"%|" in os.read(ours, 100_000)
    os.close(ours), os.close(theirs)
