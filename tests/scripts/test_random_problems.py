import ablation
import drift_problems
import pytest
from random_problems import SUITES, trial

import fnlsolve as fnl
from problems import obstacle_membrane


@pytest.mark.parametrize(
    ("suite", "seed"), [(name, seed) for name in SUITES for seed in range(len(SUITES[name]))]
)
def test_one_problem_of_each_family(suite, seed):
    verdict, description = trial(seed, suite)
    assert verdict in ("right", "warned", "refused"), description


@pytest.mark.parametrize(
    ("suite", "seed", "wanted"),
    [("steady", 40213, "refused"), ("steady", 40515, "warned"), ("degenerate", 1135, "right")],
    ids=["a notch under a steep plane", "a cusp that one refinement misses", "a slow kink"],
)
def test_a_hard_draw(suite, seed, wanted):
    verdict, description = trial(seed, suite)
    assert verdict == wanted, description


@pytest.mark.parametrize("seed", range(len(drift_problems.FAMILIES)))
def test_one_smooth_problem_of_each_family_with_drift(seed):
    default, plain = drift_problems.errors(seed)
    assert default <= drift_problems.GREATEST_RATIO * plain


def test_the_ablation_tells_what_a_mechanism_rescues():
    def case():
        fnl.solve(obstacle_membrane.problem, obstacle_membrane.mesh(64))

    steps, used = ablation.newton_steps(case)
    assert used == {"soft obstacles"}
    assert ablation.newton_steps(case, "soft obstacles")[0] != steps
    assert ablation.newton_steps(case, "smoothing everywhere")[0] == steps
