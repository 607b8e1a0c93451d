import firedrake as fd
import numpy as np

from fnlsolve.backend.safe_checkpoint import SafeCheckpointFile


def test_a_sound_file_reads_as_by_firedrakes_own_class(tmp_path):
    mesh, path = fd.UnitSquareMesh(2, 3), str(tmp_path / "function.h5")
    saved = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 2), name="saved")
    saved.dat.data_wo[:] = np.random.default_rng(0).random(saved.dat.data_ro.shape)
    with fd.CheckpointFile(path, "w") as file:
        file.save_function(saved)

    def read(reader):
        with reader(path, "r") as file:
            return file.load_function(file.load_mesh(mesh.name), "saved")

    ours, theirs = read(SafeCheckpointFile), read(fd.CheckpointFile)
    assert ours.ufl_element() == theirs.ufl_element()
    assert np.array_equal(ours.dat.data_ro, theirs.dat.data_ro)
