import numpy as np
import pytest

from hpcmlmc import Study
from hpcmlmc.methods.subset.chains import Stage, generator, propose, worth_solving
from hpcmlmc.study.solving import solve
from tests import limit_states as states
from tests.harness import below, numbers, run, study_of
from tests.limit_states import PROBABILITIES, study, tail


def subset(margin, dimension, seed=1, **keys):
    return run(study(margin, dimension, seed, **({"type": "subset", "rel_tol": 0.1} | keys)))


@pytest.mark.parametrize(("margin", "dimension"), PROBABILITIES)
def test_standard_limit_states(margin, dimension):
    results = [subset(margin, dimension, seed) for seed in range(4)]
    assert all(result.converged and result.rmse <= 0.1 * result.estimate for result in results)
    assert np.mean([result.estimate for result in results]) == pytest.approx(PROBABILITIES[margin, dimension], rel=0.15)


def test_the_error_holds_the_chains_correlation():
    """The scatter over seeds is the stated error, and far above that of stages with independent samples."""
    results = [subset(states.linear, 2, seed, rel_tol=0.01, max_samples=4096) for seed in range(150)]
    estimates, stated = np.array([(result.estimate, result.std_error) for result in results]).T
    assert estimates.mean() == pytest.approx(tail(4.5), abs=3 * estimates.std() / 150**0.5)
    assert estimates.std() == pytest.approx(np.sqrt((stated**2).mean()), rel=0.2)
    assert estimates.std() > 1.5 * tail(4.5) * np.sqrt(9 * 5.5 / 4096)


def test_a_chain_keeps_its_law_even_under_a_wrong_floor():
    random, stage = generator(0, "test", 0), Stage(0.0, 10, 0.6, floor=1.6)
    u = states.stats.truncnorm.rvs(1, np.inf, size=(40_000, 1), random_state=1)
    for _ in range(30):
        proposal = propose(u, stage.step, random)
        moves = worth_solving(u, proposal, stage, np.ones(1), random) & (proposal[:, 0] > 1)
        u[moves] = proposal[moves]
    assert (u > 1.6).mean() == pytest.approx(tail(1.6) / tail(1), abs=0.008)


def test_a_common_failure_needs_no_stages():
    result = subset(lambda u: 0.5 - u[:, 0], 3, rel_tol=0.02)
    assert (len(result.stages), result.estimate) == (1, pytest.approx(tail(0.5), abs=3 * result.rmse))


def test_an_output_with_steps():
    result = subset(lambda u: np.floor(3.5 - u[:, 0]) + 0.5, 2)
    assert result.estimate == pytest.approx(tail(3.5), abs=3 * result.rmse)


@pytest.mark.parametrize("margin", [lambda u: 1 + u[:, 0] ** 2, lambda u: np.ones(len(u))])
def test_no_failure_ends_short_with_a_bound(margin):
    result = subset(margin, 2, max_samples=5000)
    assert (result.state, result.estimate) == ("short", 0.0)
    assert "No failure was seen" in result.warnings[0]
    assert 0 < result.interval[1] < 1e-3


def test_it_goes_on_to_a_level_whose_bias_is_small_enough():
    def margin(level, x, y):
        return 3.5 + 4.0**-level - x

    result = run(study_of(margin, below(0.0), {"type": "subset", "rel_tol": 0.1}, max_level=6, error_ratio=4.0))
    (level,) = (row.level for row in result.levels if row.samples)
    assert level in (3, 4)  # whose true biases are 5.7% and 1.5%, where 7.1% is allowed
    assert result.bias == pytest.approx(tail(3.5) - tail(3.5 + 4.0**-level), rel=0.4)
    short = run(study_of(margin, below(0.0), {"type": "subset", "rel_tol": 0.1}, max_level=1, error_ratio=4.0))
    assert "Raise model.max_level" in short.warnings[0]


def test_a_tighter_tolerance_goes_on_from_the_run_file(tmp_path):
    def tables(tolerance):
        return study(states.convex, 2, seconds=1e-3, type="subset", rel_tol=tolerance)

    loose, tight = run(tables(0.3), tmp_path / "run.h5"), run(tables(0.15), tmp_path / "run.h5", workers=3)
    assert numbers(tight) == numbers(run(tables(0.15)))
    assert tight.progress < loose.progress + run(tables(0.15)).progress - 1000


def crashes(level, x, y):
    return np.where(x > 3, np.nan, 3.5 - x)


def test_failed_solves(tmp_path):
    def tables(**failures):
        return study_of(crashes, below(0.0), {"type": "subset", "rel_tol": 0.1}, failures=failures)

    counted = run(tables(policy="count"))
    assert counted.estimate == pytest.approx(tail(3), abs=3 * counted.rmse)
    with pytest.raises(ValueError, match='cannot be "skip"'):
        Study(**tables(policy="skip", max_share=0.1))
    with pytest.raises(RuntimeError, match="the model returned nan") as failure:
        run(tables(), tmp_path / "run.h5")
    address = str(failure.value).partition("--sample ")[2].split()[0]
    with pytest.raises(RuntimeError, match=r"x = 3\.\d"):
        solve(Study(**tables()), 0, address, tmp_path / "run.h5")
