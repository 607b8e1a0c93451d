"""The extrapolation that the screen, the error estimate and the hp strategy share."""

import firedrake as fd
import numpy as np
import pytest

from fnlsolve.solvers.extrapolation import SLOWEST_RATE, Extrapolation, slowest

ERROR = np.array([3.0, -4.0])


def _of_changes(first, second):
    return Extrapolation.of_arrays(fd.COMM_SELF, first, second, first + second)


@pytest.mark.parametrize("rate", [0.1, 0.5, 0.8])
def test_a_geometric_series_is_summed_exactly(rate):
    limit = np.array([1.0, 2.0])
    first, second, third = (limit + ERROR * rate**power for power in range(3))
    extrapolation = _of_changes(second - first, third - second)
    assert extrapolation.rate == pytest.approx(rate)
    assert extrapolation.limit(second, third) == pytest.approx(limit)


@pytest.mark.parametrize(
    "first, second",
    [(ERROR, np.array([2.0, 1.5])), (ERROR, -ERROR / 2), (0 * ERROR, ERROR)],
    ids=["orthogonal", "opposite", "no first change"],
)
def test_changes_that_do_not_point_the_same_way_show_no_rate(first, second):
    extrapolation = _of_changes(first, second)
    assert extrapolation.remainder == pytest.approx(0, abs=1e-12)
    assert extrapolation.safe_error_of_third == 1


def test_growing_changes_are_given_the_slowest_rate():
    growing, falling = _of_changes(ERROR, 2 * ERROR), _of_changes(ERROR, ERROR / 2)
    assert growing.is_growing and not falling.is_growing
    assert growing.rate == SLOWEST_RATE and slowest(falling, growing) is growing
