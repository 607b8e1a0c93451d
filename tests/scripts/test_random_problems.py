import pytest

from scripts.random_problems import FAMILIES, trial


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_one_problem_of_each_family(seed):
    verdict, description = trial(seed)
    assert verdict == "right", description
