import pickle
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest

import fnlsolve as fnl
from fnlsolve.io import checkpoint
from tests.support import SMOOTH, M, on_a_coarse_mesh, perturbed, square, x


@pytest.fixture
def saved(tmp_path):
    fnl.solve(SMOOTH, square(4)).save(tmp_path / "solution.h5")
    return tmp_path / "solution.h5"


def _sorted_values(function):
    return np.sort(function.dat.data_ro, axis=0)


@pytest.mark.parametrize(
    "kind", ["moved", "quadrilateral", "periodic", "curved", "adapted", "adapted curved"]
)
def test_the_round_trip_is_exact(tmp_path, disk, kind):
    problem = fnl.Problem(M.det(), 1 + x[1] ** 2, {"rim": 0} if "curved" in kind else x[1] ** 2)
    if "curved" in kind:
        mesh = disk(order=2, rings=3)
    elif kind == "periodic":
        mesh, problem = fd.PeriodicUnitSquareMesh(4, 4, "x"), fnl.Problem(M.trace(), 1, 0)
    else:
        mesh = perturbed(4, quadrilateral=kind == "quadrilateral")
    solution = (
        fnl.adapt(problem, mesh, max_dofs=300) if "adapted" in kind else fnl.solve(problem, mesh)
    )
    solution.save(tmp_path / "solution.h5")
    loaded = fnl.load(str(tmp_path / "solution.h5"))
    for name in ("u", "hessian"):
        assert (
            _sorted_values(getattr(loaded, name)) == _sorted_values(getattr(solution, name))
        ).all()
    assert loaded.at([0.3, 0.4]) == pytest.approx(solution.at([0.3, 0.4]), abs=1e-14)
    assert (loaded.history, loaded.levels) == (solution.history, solution.levels)
    assert repr(loaded) == repr(solution) and loaded.ellipticity == solution.ellipticity
    again = fnl.solve(problem, loaded.mesh, initial_guess=loaded)
    assert again.u.dat.data_ro == pytest.approx(loaded.u.dat.data_ro, abs=1e-7)
    # A filter is not saved, and has to be found anew.
    assert loaded.smoothing or again.newton_iterations <= 1
    if kind != "periodic":
        refined = fnl.convergence(problem, loaded.mesh, levels=2).solutions[1]
        assert refined.at([0.3, 0.4]) == pytest.approx(solution.at([0.3, 0.4]), abs=0.01)
    loaded.save(tmp_path / "solution.h5")
    assert fnl.load(tmp_path / "solution.h5").history == solution.history


def test_a_file_of_format_1_opens_whole():
    loaded = fnl.load(Path(__file__).with_name("format_1.h5"))
    assert loaded.errors(x[0] ** 2 + 3 * x[0] * x[1] + 5 * x[1] ** 2).hessian < 1e-8
    assert loaded.at([0.5, 0.5]) == pytest.approx(2.25) and loaded.errors().max < 1e-9
    assert loaded.history[-1].residual < 1e-9 and loaded.method == "fnfem"
    assert loaded.controls["theta"].dat.data_ro == pytest.approx(0.375)
    assert loaded.smoothing == 0 and not loaded.contact.dat.data_ro.any()


def test_a_file_of_format_2_opens_whole():
    loaded = fnl.load(Path(__file__).with_name("format_2.h5"))
    assert loaded.at([0, 0]) == pytest.approx(1) and loaded.smoothing == 0.25
    assert 0 < fd.assemble(loaded.contact * fd.dx) < 4 and 0 < loaded.estimate_error().l2 < 0.2


def test_a_file_of_format_3_opens_whole():
    loaded = fnl.load(Path(__file__).with_name("format_3.h5"))
    assert loaded.at(0.25) == pytest.approx(0.25, abs=0.01) and 0.01 < loaded.viscosity < 0.05
    assert "damped" in repr(loaded)


def test_a_file_of_format_4_opens_whole():
    loaded = fnl.load(Path(__file__).with_name("format_4.h5"))
    assert loaded.at(1) == pytest.approx(1) and loaded.method == "monotone"
    assert "not attained, by up to 2" in repr(loaded)


def test_damaged_foreign_and_missing_files(saved):
    content = saved.read_bytes()
    middle = len(content) // 2
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    for bad, cause in [
        (content[:middle], "damaged"),
        (flipped, "damaged"),
        (b"u", "not a fnlsolve"),
    ]:
        saved.write_bytes(bad)
        with pytest.raises(fnl.ProblemError, match=cause):
            fnl.load(saved)
    with fd.CheckpointFile(str(saved), "w") as file:
        file.save_mesh(square(2))
    with pytest.raises(fnl.ProblemError, match="not a fnlsolve"):
        fnl.load(saved)
    with pytest.raises(fnl.ProblemError, match="No such file"):
        fnl.load(saved.with_name("none.h5"))


@on_a_coarse_mesh
def test_a_newer_file(tmp_path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(checkpoint, "FORMAT_VERSION", checkpoint.FORMAT_VERSION + 1)
        fnl.solve(SMOOTH, square(2)).save(tmp_path / "new.h5")
    with pytest.raises(fnl.ProblemError, match="newer fnlsolve"):
        fnl.load(tmp_path / "new.h5")


def test_loading_runs_no_code(saved):
    witness = saved.with_name("witness")
    saved.write_bytes(saved.read_bytes()[: -checkpoint.SEAL_LENGTH])
    changed = []

    def plant(_, group):
        for name in [name for name in group.attrs if "element" in name]:
            code = f"open({str(witness)!r}, 'w')"
            pickled = np.void(b"cbuiltins\neval\n" + pickle.dumps((code,), 0)[:-1] + b"R.")
            group.attrs[name] = code if name.endswith("_repr") else pickled
            changed.append(name)

    with h5py.File(saved, "a") as file:
        file.visititems(plant)
    saved.write_bytes(saved.read_bytes() + checkpoint._seal(saved, saved.stat().st_size))
    with pytest.raises(fnl.ProblemError, match="damaged, or is not"):
        fnl.load(saved)
    assert changed and not witness.exists()


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
@on_a_coarse_mesh
def test_a_failed_save_leaves_the_earlier_file_whole(saved, monkeypatch, failure):
    before = saved.read_bytes()

    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(fd.CheckpointFile, "save_function", fail)
    with pytest.raises((KeyboardInterrupt, fnl.ProblemError)):
        fnl.solve(SMOOTH, square(2)).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
