import pytest
from random_problems import KINDS, trial


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_one_problem_of_each_family(seed):
    verdict, description = trial(seed)
    assert verdict in ("right", "warned", "refused"), description
