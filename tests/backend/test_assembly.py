import weakref

import firedrake as fd
import numpy as np
import pytest

from fnlsolve.backend.assembly import Assembly, Input, frozen, interpolation
from fnlsolve.backend.buffers import with_untouched_layout


@pytest.fixture
def space():
    return fd.FunctionSpace(fd.UnitSquareMesh(3, 2), "CG", 2)


def arrays(space):
    """Arrays that an Input shares and ones that it copies, in turn, each with a plain Function."""
    rows = np.random.default_rng(0).random((4, space.dof_dset.size))
    for values in frozen(rows[0]), rows[1], frozen(rows[2]), frozen(rows[3][::-1]):
        plain = fd.Function(space)
        plain.dat.data_wo[:] = values
        yield values, plain


def test_an_interpolation_is_firedrakes_own_as_its_coefficients_change(space):
    given, scale = Input(space), fd.Constant(1.0)
    target = Input(fd.VectorFunctionSpace(space.mesh(), "DG", 1))
    run, results = interpolation(scale * fd.grad(given.function), target.function), []
    for values, plain in arrays(space):
        given.hold(values)
        scale.assign(float(scale) + 1)
        theirs = fd.Function(target.function.function_space()).interpolate(scale * fd.grad(plain))
        results.append((target.written_by(run), theirs.dat.data_ro))
    # Later runs have not changed the earlier results.
    for ours, theirs in results:
        assert ours == pytest.approx(theirs, abs=1e-12)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_repeated_assembly_is_firedrakes_own(space, is_mixed):
    both = space * space if is_mixed else space
    trial, test = fd.TrialFunctions(both)[-1], fd.TestFunctions(both)[0]

    def form(weight, factor):
        product = weight * factor * test
        return product * fd.dx + product * fd.ds(1) + fd.avg(product) * fd.dS

    given = Input(space)
    linear = Assembly(form(given.function, 1), given.hold)
    bilinear = Assembly(form(given.function, trial), given.hold, mat_type="aij")
    for values, plain in arrays(space):
        vector, matrix = (
            fd.assemble(form(plain, 1)),
            fd.assemble(form(plain, trial), mat_type="aij"),
        )
        assert linear.vector(values) == pytest.approx(vector.dat[0].data_ro, abs=1e-14)
        assert bilinear.matrix(values)[:, :] == pytest.approx(matrix.petscmat[:, :], abs=1e-14)


def test_an_input_shares_a_frozen_array_until_it_is_released(space):
    given, values = Input(space), frozen(np.ones(space.dim()))
    given.hold(values)
    assert np.shares_memory(given.function.dat.data_ro, values)
    given.hold(np.zeros(space.dim()))
    assert (values == 1).all() and not given.function.dat.data_ro.any()
    given.hold(values)
    reference = weakref.ref(values)
    del values
    given.release()
    assert reference() is None


def test_an_untouched_layout_is_that_of_pyop2_and_is_used():
    ours, theirs = (fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 2), "CG", 2, dim=3) for _ in "ab")
    # If PyOP2 made its vector earlier or kept it elsewhere, ours would save nothing.
    assert "layout_vec" not in vars(theirs.dof_dset)
    assert with_untouched_layout(ours).dim() == theirs.dim()
    one, other = (vars(each.dof_dset)["layout_vec"] for each in (ours, theirs))
    assert (one.sizes, one.block_size) == (other.sizes, other.block_size)
