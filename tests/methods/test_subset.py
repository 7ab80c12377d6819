import numpy as np
import pytest
from scipy import special

from hpcmlmc import Result, Study
from hpcmlmc.methods.subset.algorithm import SubsetRun
from hpcmlmc.methods.subset.chains import Stage, generator, propose, worth_solving
from hpcmlmc.study.solving import solve
from tests import limit_states as states
from tests.challenge import CHALLENGES
from tests.harness import below, long, numbers, run, study_of
from tests.limit_states import PROBABILITIES, study, tail


def subset(margin, dimension, seed=1, **keys):
    return run(study(margin, dimension, seed, **({"type": "subset", "rel_tol": 0.1} | keys)))


@pytest.mark.parametrize(("margin", "dimension"), PROBABILITIES)
def test_standard_limit_states(margin, dimension):
    results = [subset(margin, dimension, seed) for seed in range(4)]
    assert all(result.converged and result.rmse <= 0.1 * result.estimate for result in results)
    assert np.mean([result.estimate for result in results]) == pytest.approx(PROBABILITIES[margin, dimension], rel=0.15)


@pytest.mark.parametrize(("seeds", "rel"), [(30, 0.4), long(150, 0.2)])
def test_the_error_holds_the_chains_correlation(seeds, rel):
    """The scatter over seeds is the stated error, and far above that of stages with independent samples."""
    results = [subset(states.linear, 2, seed, rel_tol=0.01, max_samples=4096) for seed in range(seeds)]
    estimates, stated = np.array([(result.estimate, result.std_error) for result in results]).T
    assert estimates.mean() == pytest.approx(tail(4.5), abs=3 * estimates.std() / seeds**0.5)
    assert estimates.std() == pytest.approx(np.sqrt((stated**2).mean()), rel=rel)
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
    results = [subset(lambda u: np.floor(3.5 - u[:, 0]) + 0.5, 2, seed) for seed in range(4)]
    assert all(result.converged for result in results)
    assert np.mean([result.estimate for result in results]) == pytest.approx(tail(3.5), rel=0.15)


@pytest.mark.parametrize("margin", [lambda u: 1 + u[:, 0] ** 2, lambda u: np.ones(len(u))])
def test_no_failure_ends_short_with_a_bound(margin):
    result = subset(margin, 2, max_samples=5000)
    assert (result.state, result.estimate) == ("short", 0.0)
    assert "No failure was seen" in result.warnings[0]
    assert 0 < result.interval[1] < 1e-3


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
    assert (counted.state, counted.estimate) == ("converged", pytest.approx(tail(3), rel=0.3))
    assert counted.failed_samples > 0
    assert any("counted as failures of the structure" in warning for warning in counted.warnings)
    with pytest.raises(ValueError, match='cannot be "skip"'):
        Study(**tables(policy="skip", max_share=0.1))
    with pytest.raises(RuntimeError, match="the model returned nan") as failure:
        run(tables(), tmp_path / "run.h5")
    address = str(failure.value).partition("--sample ")[2].split()[0]
    with pytest.raises(RuntimeError, match=r"x = 3\.\d"):
        solve(Study(**tables()), 0, address, tmp_path / "run.h5")


def test_a_failed_solve_far_out_is_reported_and_not_counted():
    def margin(level, x, y):
        return np.where(np.abs(y) > 6.5, np.nan, 4 - x)

    result = run(study_of(margin, below(0.0), {"type": "subset", "rel_tol": 0.1}))
    assert (result.state, result.estimate) == ("converged", pytest.approx(tail(4), rel=0.3))
    assert (result.failed_samples, "scaled samples" in result.warnings[0]) == (0, True)


def test_failed_solves_that_the_margin_does_not_lead_to_are_met():
    def tables(**failures):
        def margin(level, x, y):
            return np.where(y > 4, np.nan, 4.5 - x)

        return study_of(margin, below(0.0), {"type": "subset", "rel_tol": 0.1}, failures=failures)

    counted = run(tables(policy="count"))
    assert (counted.failed_samples > 0, counted.estimate) == (True, pytest.approx(tail(4) + tail(4.5), rel=0.3))
    with pytest.raises(RuntimeError, match="the model returned nan"):
        run(tables())


def life(u):
    """Cycles above a million, which have no end below an endurance limit of 200."""
    with np.errstate(divide="ignore"):
        return 1e12 / np.maximum(220 + 30 * u[:, 0] - 200, 0.0) ** 3 - 1e6


@pytest.mark.parametrize(
    ("margin", "truth"),
    [
        (life, tail(8 / 3)),
        (lambda u: np.where(u[:, 0] > 4, 4.3 - u[:, 0], np.inf), tail(4.3)),
        (lambda u: np.where(u[:, 0] > 4, -np.inf, np.inf), tail(4)),
        (lambda u: np.where(u[:, 0] > -1, -np.inf, 1.0), tail(-1)),
    ],
)
def test_an_infinite_output_has_its_side(margin, truth):
    results = [subset(margin, 2, seed) for seed in range(4)]
    assert {(result.state, result.failed_samples, result.warnings) for result in results} == {("converged", 0, ())}
    assert np.mean([result.estimate for result in results]) == pytest.approx(truth, rel=0.15)


def planes(betas, units, dimension):
    """A series system of independent modes in oblique directions, with its inputs and its exact probability."""
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((dimension, len(betas))))[0]

    def margin(u):
        return ((np.array(betas) - u @ directions) * units).min(axis=1)

    return margin, dimension, -np.expm1(np.log1p(-tail(betas)).sum())


def hidden_ring(u):
    return np.minimum(4.5 - u[:, 0], 50 * (21 - u[:, 1] ** 2 - u[:, 2] ** 2))


def hexagon(u):
    """Six planes at the distance 4.5 in a plane, in three units."""
    angles = np.arange(6) * np.pi / 3
    return ((4.5 - u @ [np.cos(angles), np.sin(angles)]) * [1, 10, 100, 1, 10, 100]).min(axis=1)


MODES = {
    "four hyperbolas": (lambda u: 12.5 - np.abs(u[:, 0] * u[:, 1]), 2, CHALLENGES["RP111"].probability),
    "hexagon": (hexagon, 2, 12 * special.owens_t(4.5, np.tan(np.pi / 6))),
    "behind a jump": (lambda u: 4.5 - u[:, 0] - 20 * (u[:, 1] > 4), 2, tail(4) + tail(4.5)),
    "a hidden ring": (hidden_ring, 3, tail(4.5) + np.exp(-10.5)),
    "units a factor of 1.4 apart": planes([4.5, 4.5], [1, 1.4], 5),
    "units a factor of 1.7 apart": planes([4.5, 4.5], [1, 1.7], 5),
    "units a factor of 2 apart": planes([4.5, 4.5], [1, 2], 5),
    "eight units": planes([4.2] * 8, 10.0 ** np.arange(8), 10),
    "one hidden among twenty": planes([4.5] * 20 + [3.8], [1] * 20 + [50], 25),
}


@pytest.mark.parametrize("name", MODES)
def test_every_mode_is_weighed(name):
    margin, dimension, truth = MODES[name]
    results = [subset(margin, dimension, seed) for seed in range(2)]
    assert all(result.converged for result in results)
    assert np.mean([result.estimate for result in results]) == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize(("units", "is_scaled"), [(1.0, False), (1.7, True)])
def test_the_stages_are_scaled_for_a_mode_that_lags_only_a_little(units, is_scaled, monkeypatch):
    """By the margin alone, such a mode comes from so few families that one interval in seven misses the truth."""
    margin, dimension, _ = planes([4.5, 4.5], [1, units], 5)
    found = []
    monkeypatch.setattr(SubsetRun, "run", lambda self, _: found.append(self.pilot.is_scaled) or Result(state="short"))
    for seed in range(6):
        subset(margin, dimension, seed)
    assert found == [is_scaled] * 6


def test_a_hidden_mode_among_more_inputs_than_a_gradient_could_afford():
    margin, dimension, truth = planes([4.0, 3.2], [1, 100], 1200)
    result = subset(margin, dimension, rel_tol=0.2)
    assert (result.state, result.guides > 0, result.estimate) == ("converged", True, pytest.approx(truth, rel=0.4))


@pytest.mark.validate
@pytest.mark.parametrize("name", MODES)
def test_modes_are_weighed_honestly_at_a_steady_cost(name):
    margin, dimension, truth = MODES[name]
    results = [subset(margin, dimension, seed) for seed in range(80)]
    misses = sum(not result.interval[0] <= truth <= result.interval[1] for result in results)
    ratios, solves = np.array([(result.estimate / truth, result.levels[0].solves) for result in results]).T
    print(
        f"{name}: {misses} of 80 miss, at {ratios.min():.2f} to {ratios.max():.2f} of the truth, "
        f"with a median of {np.median(solves):,.0f} solves and at most {solves.max():,.0f}"
    )
    assert all(result.converged for result in results)
    assert misses <= 9  # which a coverage of 95% exceeds once in 150
    assert 0.67 < ratios.min() <= ratios.max() < 1.5
    assert solves.max() < 4 * np.median(solves)
