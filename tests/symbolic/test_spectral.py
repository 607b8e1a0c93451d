import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.variables import pack

SPECTRA = [(-1, 0.5, 2), (1, 1, 2), (1, 2, 2), (3, 3, 3), (0, 0, 0), (1, 1 + 1e-9, 2), (-2, -2, 1)]


def with_spectrum(values):
    """The entries of M for some rotations of diag(values), and the first is no rotation."""
    d = len(values)
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(20, d, d)))[0]
    rotations[0] = np.eye(d)
    matrices = rotations * values @ rotations.transpose(0, 2, 1)
    entries = pack(np.moveaxis(matrices, 0, -1))
    return dict(zip(pack(fnl.variables(d).M), entries, strict=True)), matrices


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("d", [2, 3])
def test_eigenvalues_keep_their_digits_where_they_coincide(d, scale):
    for spectrum in SPECTRA:
        values = scale * np.array(spectrum[:d], dtype=float)
        found = evaluate(fnl.eigenvalues(fnl.variables(d).M), with_spectrum(values)[0])
        assert np.abs(found.T - values).max() <= 1e-14 * scale


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("sense", [1, -1])
def test_pucci_and_its_derivative(d, sense):
    M = fnl.variables(d).M
    F = (fnl.pucci_plus if sense > 0 else fnl.pucci_minus)(M, 1, 4)
    slopes = list(fnl.jacobian(F, M))
    for spectrum in SPECTRA:
        values = np.array(spectrum[:d], dtype=float)
        entries, matrices = with_spectrum(values)
        truth = values @ np.where(sense * values > 0, 4, 1)
        A = evaluate(slopes, entries).T.reshape(-1, d, d)
        assert evaluate([F], entries)[0] == pytest.approx(truth, abs=1e-12)
        # A subgradient of a support function lies in the set, and attains the value.
        assert np.all(np.abs(np.linalg.eigvalsh(A) - 2.5) <= 1.5 + 1e-9)
        assert (A * matrices).sum(axis=(1, 2)) == pytest.approx(truth, abs=1e-8)


def test_bad_arguments():
    with pytest.raises(fnl.ProblemError, match="low ≤ high"):
        fnl.pucci_plus(fnl.variables(2).M, 3, 1)
    with pytest.raises(fnl.ProblemError, match="symmetric"):
        fnl.eigenvalues(sp.Matrix([[1, 2], [3, 4]]))


@pytest.mark.parametrize("d", [2, 3])
def test_the_derivative_prints_by_eigenvalues(d):
    M = fnl.variables(d).M
    least, *_, greatest = fnl.eigenvalues(M)
    formulas = {
        fnl.pucci_plus(M, 1, 3): "Σᵢ Piecewise((3, λᵢ > 0), (1, True)) vᵢ⊗vᵢ",
        fnl.pucci_minus(M, 1, 3): "Σᵢ Piecewise((1, λᵢ > 0), (3, True)) vᵢ⊗vᵢ",
        sum(map(sp.atan, fnl.eigenvalues(M))): "Σᵢ 1/(λᵢ**2 + 1) vᵢ⊗vᵢ",
        least + 3 * greatest: "v_min⊗v_min + 3 v_max⊗v_max",
    }
    for F, formula in formulas.items():
        derivative = fnl.jacobian(F, M)
        assert str(derivative) == repr(derivative) == formula
        assert r"\otimes" in fnl.Problem(F, 1, 0)._repr_latex_()
    assert isinstance(derivative, sp.Matrix) and "⊗" not in str(2 * derivative)
    derivative[0, 0] = 1
    assert "⊗" not in str(derivative)
