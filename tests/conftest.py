import functools
import os
import signal

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # PETSc takes pytest's flags for its own.

# Ranks share the cores with another worker, and must not spin while they wait.
os.environ.update(OMPI_MCA_mpi_yield_when_idle="1", OMPI_MCA_hwloc_base_binding_policy="none")

import pytest

import fnlsolve as fnl

_original = set(os.environ)
# A shell's background job ignores Ctrl-C, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def _forget_mpi():
    """Open MPI marks the environment when a process starts MPI, and a child that inherits the
    marks cannot run mpiexec. Python's copy of the environment is from before, and is clean.
    """
    for line in os.popen("env"):
        name = line.partition("=")[0]
        if name.startswith(("OMPI_", "PMIX_", "ORTE_")) and name not in _original:
            os.unsetenv(name)


def pytest_xdist_auto_num_workers():
    """Two workers, but none inside the ranks that a parallel test starts."""
    is_rank = {"OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"} & os.environ.keys()
    return 0 if is_rank else min(2, os.cpu_count())


def pytest_xdist_setupnodes():
    _forget_mpi()


def pytest_collection_modifyitems(items):
    """Spread the tests on several ranks, which are the slowest, evenly over the first half.

    Left at the end, they would all fall to one worker.
    """
    slow = [item for item in items if item.get_closest_marker("parallel")]
    items[:] = [item for item in items if not item.get_closest_marker("parallel")]
    stride = len(items) // (2 * len(slow) + 1) + 1
    for number, item in enumerate(slow):
        items.insert(number * stride, item)


def pytest_itemcollected(item):
    """Make each test that is marked ``parallel(n)`` fail unless it runs on n ranks.

    The check wraps the test's body. A fixture would also run in the one process that only starts
    mpiexec, and could not tell that process from a rank that is wrongly alone.
    """
    marker = item.get_closest_marker("parallel")
    if marker is None:
        return
    (wanted,), body = marker.args, item.obj

    @functools.wraps(body)
    def checked(*args, **kwargs):
        from mpi4py import MPI

        ranks = MPI.COMM_WORLD.size
        assert ranks == wanted, f"This test needs {wanted} ranks, and runs on {ranks}."
        return body(*args, **kwargs)

    item.obj = checked


@pytest.fixture(autouse=True, scope="session")
def _environment_for_mpiexec():
    _forget_mpi()


@pytest.fixture
def disk(tmp_path):
    """A function that reads the unit disk with elements of a given order."""
    # This import starts MPI, which the process that spawns the workers must not do.
    from tests.support import disk_msh

    def read(order=1, rings=6):
        (tmp_path / "disk.msh").write_text(disk_msh(order, rings))
        return fnl.read_mesh(tmp_path / "disk.msh")

    return read
