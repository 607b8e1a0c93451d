import numpy as np
import pytest
from scipy.ndimage import generate_binary_structure, maximum_filter

from fnlsolve.symbolic.arrays.peaks import PEAKS, highest_peaks


@pytest.mark.parametrize(("size", "m"), [(32, 1), (12, 2), (3, 2), (7, 3)])
def test_the_highest_peaks_are_those_of_a_maximum_filter(size, m):
    heights = np.random.default_rng(0).normal(size=(size**m, 21))
    owners, positions, ranges = highest_peaks(heights.copy(), size, m)
    np.testing.assert_allclose(ranges, np.ptp(heights, axis=0))
    for k, column in enumerate(heights.T):
        box = column.reshape([size] * m)
        peaks = np.flatnonzero(
            box == maximum_filter(box, footprint=generate_binary_structure(m, 1))
        )
        assert list(positions[owners == k]) == list(peaks[np.argsort(-column[peaks])][:PEAKS])


def test_a_plateau_and_an_undefined_function_have_one_peak_each():
    heights = np.array([[1.0, np.nan, np.nan], [1.0, np.nan, -5.0], [1.0, np.nan, np.nan]])
    with np.errstate(invalid="ignore"):
        owners, positions, _ = highest_peaks(heights, 3, 1)
    assert (list(owners), list(positions)) == ([0, 1, 2], [0, 0, 1])
