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
    with os.popen("env") as lines:
        names = [line.partition("=")[0] for line in lines]
    for name in names:
        if name.startswith(("OMPI_", "PMIX_", "ORTE_")) and name not in _original:
            os.unsetenv(name)


def pytest_xdist_auto_num_workers():
    """Two workers, but none inside the ranks that a parallel test starts."""
    is_rank = {"OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"} & os.environ.keys()
    return 0 if is_rank else min(2, os.cpu_count())


def pytest_xdist_setupnodes():
    _forget_mpi()


def pytest_collection_modifyitems(items):
    """Put the tests on several ranks at the end of each half. Each worker starts with one half.

    Every rank would generate the same kernels, so it is cheaper to let the other tests cache them.
    """
    slow = [item for item in items if item.get_closest_marker("parallel")]
    rest = [item for item in items if not item.get_closest_marker("parallel")]
    half = len(rest) // 2
    items[:] = [*rest[:half], *slow[::2], *rest[half:], *slow[1::2]]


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
