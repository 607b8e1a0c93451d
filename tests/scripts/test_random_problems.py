from math import inf, nan

import ablation
import accuracy as accuracy_sweep
import drift_problems
import pytest
import random_derivatives
from random_problems import SUITES, Outcome, judge, stated_error, trial

import fnlsolve as fnl
from problems import obstacle_membrane

# For each suite, the seeds with each verdict. There is one seed for each family.
SEEDS = {
    # The layer of seed 16 is too thin for its mesh, and the data of seed 33 cannot be attained.
    "steady": {
        "right": [*range(16), *range(17, 27)],
        "warned": [16, 33],
        "refused": [*range(27, 33), 34],
    },
    "evolutions": {"right": range(6), "warned": [6, 7], "refused": [8]},
    "maps": {"right": range(10)},
    "degenerate": {"right": [0, 1, *range(4, 8)], "warned": [2, 3], "refused": [8]},
    "hard": {"right": [0, 1, 9, 3, 5], "warned": [4, 6]},
}
VERDICTS = {
    (suite, seed): verdict
    for suite, seeds_by_verdict in SEEDS.items()
    for verdict, seeds in seeds_by_verdict.items()
    for seed in seeds
}

TWELVE_PER_CENT = "The error of U is probably about 0.5, which is 12% of the solution's range."
NINETY_PER_CENT = "The map misplaces mass by about 90% of its spread."
NO_SIZE = "U has a shock near x = (0.5) that the mesh does not resolve."
MAY_HAVE_NONE = "On a finer mesh no solution was found to confirm it. The problem may have none."


@pytest.mark.parametrize(
    ("outcome", "messages", "verdict"),
    [
        (Outcome(0.01), [], "right"),
        (Outcome(0.05), [], "right"),
        (Outcome(0.051), [], "wrong"),
        (Outcome(0.02), [TWELVE_PER_CENT], "false alarm"),
        (Outcome(0.02), [NO_SIZE], "false alarm"),
        # A stated size must be within a factor of three, either way.
        (Outcome(0.06), [TWELVE_PER_CENT], "warned"),
        (Outcome(0.35), [TWELVE_PER_CENT], "warned"),
        (Outcome(0.37), [TWELVE_PER_CENT], "wrong"),
        (Outcome(0.31), [NINETY_PER_CENT], "warned"),
        (Outcome(0.29), [NINETY_PER_CENT], "wrong"),
        (Outcome(0.04), [NINETY_PER_CENT], "false alarm"),
        (Outcome(0.9), [TWELVE_PER_CENT, NINETY_PER_CENT], "warned"),
        (Outcome(0.9), [NO_SIZE, TWELVE_PER_CENT], "wrong"),
        (Outcome(0.9), [NO_SIZE], "warned"),
        (Outcome(0.9), [MAY_HAVE_NONE], "warned"),
        # The problem has no solution, or U is not finite.
        (Outcome(inf), [], "wrong"),
        (Outcome(inf), [NO_SIZE], "wrong"),
        (Outcome(inf), [NINETY_PER_CENT], "wrong"),
        (Outcome(inf), [NO_SIZE, MAY_HAVE_NONE], "warned"),
        (Outcome(nan), [], "wrong"),
        (Outcome(nan), [NO_SIZE], "wrong"),
        # Nothing excuses a smooth problem's H¹ error.
        (Outcome(0.01, h1_ratio=4), [], "right"),
        (Outcome(0.01, h1_ratio=nan), [], "wrong"),
        (Outcome(0.12, h1_ratio=6), [TWELVE_PER_CENT], "wrong"),
        (Outcome(inf, h1_ratio=6), [MAY_HAVE_NONE], "wrong"),
    ],
)
def test_a_warning_excuses_only_an_error_that_it_is_true_of(outcome, messages, verdict):
    assert judge(outcome, messages) == verdict


def test_each_family_has_a_seed_with_a_pinned_verdict():
    seeds = {(suite, seed) for suite in SUITES for seed in range(len(SUITES[suite]))}
    assert {(suite, seed % len(SUITES[suite])) for suite, seed in VERDICTS} == seeds


@pytest.mark.parametrize(("suite", "seed"), VERDICTS)
def test_one_problem_of_each_family(suite, seed):
    verdict, description = trial(seed, suite)
    assert verdict == VERDICTS[suite, seed], description


@pytest.mark.parametrize(
    ("suite", "seed", "wanted"),
    [
        ("steady", 40213, "refused"),
        ("steady", 40515, "warned"),
        ("degenerate", 1135, "right"),
        ("hard", 30112, "warned"),
        ("hard", 30231, "warned"),
        ("hard", 30278, "warned"),
        ("hard", 30291, "right"),
        ("hard", 30087, "right"),
        ("hard", 30308, "warned"),
        ("hard", 32150, "warned"),
    ],
    ids=[
        "a notch under a steep plane",
        "a cusp that one refinement misses",
        "a slow kink, off by 1.6%",
        "a corner that both schemes smear",
        "excess diffusion on a shaken mesh",
        "an interface that both degrees misplace",
        "roots of eigenvalues, which no shift may balance",
        "a pole at the edge of the cone",
        "an error that the second refinement does not reach",
        "an apex that both schemes round off",
    ],
)
def test_a_hard_draw(suite, seed, wanted):
    verdict, description = trial(seed, suite)
    assert verdict == wanted, description
    if "cusp" in description:
        # A warning whose size the judge could not read would excuse any error.
        assert stated_error(description) is not None


@pytest.mark.parametrize("seed", range(len(drift_problems.FAMILIES)))
def test_one_smooth_problem_of_each_family_with_drift(seed):
    default, plain = drift_problems.errors(seed)
    assert default <= drift_problems.GREATEST_RATIO * plain


@pytest.mark.parametrize("seed", [9053, 9063])
def test_a_viscosity_does_not_keep_itself_alive(seed):
    default, plain = drift_problems.errors(seed)
    assert default <= plain < inf


def test_the_ablation_tells_what_a_mechanism_rescues():
    def case():
        fnl.solve(obstacle_membrane.problem, obstacle_membrane.mesh(64))

    steps, used = ablation.newton_steps(case)
    assert used == {"soft obstacles"}
    assert ablation.newton_steps(case, "soft obstacles")[0] != steps
    assert ablation.newton_steps(case, "the monotone solution")[0] == steps


@pytest.mark.parametrize(("seed", "wanted"), [(6, "refused"), (7, "agrees"), (11, "agrees")])
def test_a_random_derivative(seed, wanted):
    verdict, description = random_derivatives.trial(seed)
    assert verdict == wanted, description


def test_an_accuracy_that_long_steps_would_miss():
    _, solve, accuracy, error_of = next(accuracy_sweep.with_unseen_data(26, 1))
    assert error_of(solve(accuracy=accuracy)) < accuracy
