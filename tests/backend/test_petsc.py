from firedrake.solving_utils import KSPReasons, SNESReasons

from fnlsolve.backend.petsc import KSP_REASONS, SNES_REASONS


def test_reasons_have_the_names_that_firedrake_gives_them():
    assert (KSPReasons, SNESReasons) == (KSP_REASONS, SNES_REASONS)
