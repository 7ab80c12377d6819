"""Whole studies of the shells: their levels, their bias, and what they report."""

import numpy as np
import pytest
from scipy.special import ndtr

from hpcmlmc import Study
from hpcmlmc._errors import SampleError
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.study.solving import solve
from tests.harness import CONFIGS, below, cli, cli_json, numbers, run
from tests.shells import field, linear, nonlinear, perfect, shell, study

# With only its modulus random, the folded plate's load is normal, with a CV of 10% about the perfect load.
MODULUS = {"height": 100.0, "length_factor": 1.75}
STAND_INS = [linear(3, 1), linear(6, 2), linear(12, 4), nonlinear(4, 1)]


@pytest.fixture(scope="module")
def limit():
    """The perfect plate's load on an infinitely fine mesh, by Richardson extrapolation."""
    model = shell("folded-plate", nonlinear(40, 1), nonlinear(80, 1))
    return (4 * perfect(model, 1).load - perfect(model, 0).load) / 3


@pytest.mark.parametrize(
    ("levels", "max_level", "first"),
    [
        ([nonlinear(4, 4), nonlinear(8, 8)], 3, 0),
        ([linear(8, 8), nonlinear(8, 8), nonlinear(16, 16), nonlinear(30, 30)], 3, 1),
        ([linear(4, 4), linear(8, 8), nonlinear(16, 16)], 4, 2),
        ([nonlinear(28, 28), nonlinear(30, 30)], 1, 1),
    ],
)
def test_only_halved_meshes_of_one_analysis_count_as_convergence(levels, max_level, first):
    model = shell("roof", *levels, max_level=max_level, imperfection=field(1.0, 500.0))
    assert (model.capabilities.converges_from, model.capabilities.default_level) == (first, len(levels) - 1)


def test_mlmc_does_not_end_on_linear_levels_that_have_converged(limit):
    """The linear levels agree to well within the tolerance, on a load that is 9% too high."""
    method = {"type": "mlmc", "rel_tol": 0.04, "warmup": 8}
    result = run(study("folded-plate", *STAND_INS, max_level=6, method=method, **MODULUS))
    assert result.converged
    assert result.levels[-1].level >= 5
    assert abs(result.estimate - limit) < 3 * result.std_error + result.bias
    assert 0.7 < result.bias / (result.details["perfect_load"] - limit) < 5


def test_one_nonlinear_mesh_is_taken_as_it_is_with_a_warning():
    result = run(
        study("folded-plate", linear(4, 1), nonlinear(4, 1), method={"type": "mlmc", "rel_tol": 0.01}, **MODULUS)
    )
    assert (result.converged, result.bias) == (True, 0)
    assert any("refines no other level" in warning for warning in result.warnings)
    assert result.details["knockdown"] == pytest.approx(1, abs=3 * result.details["knockdown_error"])


@pytest.mark.validate
def test_selective_refinement_gives_the_probability_of_the_nonlinear_limit(limit):
    levels = linear(8, 1), nonlinear(8, 1), nonlinear(16, 2), nonlinear(32, 4)
    method = {"type": "mlmc-sr", "abs_tol": 0.05}
    result = run(study("folded-plate", *levels, quantity=below(0.95 * limit), method=method, **MODULUS))
    assert result.converged
    assert result.interval[0] < ndtr(-0.5) < result.interval[1]
    assert not result.interval[0] < ndtr((0.95 * limit / 10938 - 1) / 0.1)  # which is the linear level's own
    assert result.levels[-1].solves < result.levels[1].solves / 3


@pytest.mark.validate
def test_mlmc_intervals_cover_the_limit(limit):
    levels, method = (linear(4, 1), nonlinear(4, 1)), {"type": "mlmc", "rel_tol": 0.015, "warmup": 8}
    results = [run(study("folded-plate", *levels, max_level=4, method=method, seed=n, **MODULUS)) for n in range(30)]
    assert sum(low < limit < high for low, high in (result.interval for result in results)) >= 27
    assert np.mean([(result.estimate - limit) ** 2 for result in results]) < 1.5 * (0.015 * limit) ** 2


def test_rates_are_those_of_the_mesh_alone(tmp_path):
    levels = "model.levels=[{elements=[3,1],analysis='linear'},{elements=[8,1]}]"
    settings = (
        "--set",
        levels,
        "--set",
        "model.max_level=3",
        "--set",
        "model.height=100",
        "--set",
        "method={type='mlmc',rel_tol=0.1}",
    )
    found = cli_json("rates", CONFIGS / "folded-plate.toml", *settings, "--samples", 8, "--workers", 1, cwd=tmp_path)
    assert found["alpha"] == pytest.approx(2, abs=0.15)


def test_a_linear_level_says_that_it_is_not_the_nonlinear_load():
    assert any("is a linear analysis" in warning for warning in run(study("folded-plate")).warnings)


def test_the_knockdown_is_the_load_over_the_perfect_one():
    load, knockdown = (
        study("roof", nonlinear(8, 8), imperfection=field(1.0, 150.0), output=o) for o in ("load", "knockdown")
    )
    reference, sample = solve(load)["value"], solve(load, address="level-0:3")
    assert (
        sample["details"]["knockdown"] == sample["value"] / reference == solve(knockdown, address="level-0:3")["value"]
    )
    found = run(load)
    assert found.details["perfect_load"] == reference
    assert found.details["knockdown"] == pytest.approx(run(knockdown).estimate)


def test_a_roof_that_never_snaps_is_a_failed_sample():
    with pytest.raises(SampleError, match="level-0:0 on level 0 failed: the path has no stability point"):
        run(study("roof", nonlinear(4, 4), imperfection=field(1.0, 500.0), ply_thickness=10.0))


@pytest.mark.parametrize(
    ("name", "load", "dofs", "point"),
    [("folded-plate", 9896, 1101, "bifurcation"), ("roof", 1801, 4619, "limit point")],
)
def test_solve_is_the_nonlinear_analysis_on_the_papers_mesh(name, load, dofs, point):
    found = solve(Study.from_file(CONFIGS / f"{name}.toml"))
    assert (round(found["value"]), found["dofs"], found["details"]["stability_point"]) == (load, dofs, point)


def test_the_cylinders_default_is_the_papers_mesh():
    model = Study.from_file(CONFIGS / "cylinder.toml")._resolved.model
    assert (
        str(model.config.level(model.capabilities.default_level)),
        model.dofs(model.capabilities.default_level),
    ) == (
        "non-linear, 240 × 80",
        94801,
    )


def test_solve_prints_the_point(tmp_path):
    assert "  a bifurcation\n" in cli("solve", CONFIGS / "folded-plate.toml", cwd=tmp_path).stdout


def test_a_run_file_holds_the_pictures_and_resumes_to_the_same_bits(tmp_path):
    def roof(rel_tol):
        method = {"type": "mlmc", "rel_tol": rel_tol}
        return study("roof", linear(4, 4), nonlinear(4, 4), imperfection=field(1.0, 300.0), method=method)

    run(roof(0.02), tmp_path / "roof.h5")
    resumed = run(Study(**roof(0.005).to_dict()), tmp_path / "roof.h5", workers=3)
    assert numbers(resumed) == numbers(run(roof(0.005)))
    paths, mode, weakest = read_record(tmp_path / "roof.h5").artifacts["model"]["pictures"]
    curves, cloud = (panel["series"] for panel in paths["panels"])
    assert [curve["label"] for curve in curves] == ["Perfect", "Perfect, linear", "Strongest", "Weakest", ""]
    assert curves[0]["y"][-1] == pytest.approx(resumed.details["perfect_load"] / 1e3)
    assert curves[3]["y"][-1] == pytest.approx(min(cloud[0]["y"]))
    assert "limit point" in mode["panels"][0]["title"]
    assert len(weakest["panels"]) == 2


def test_the_path_is_among_the_outputs_and_only_a_load_has_a_knockdown():
    tables = study("roof", nonlinear(8, 8), imperfection=field(1.0, 150.0)).to_dict()
    found = solve(tables)
    outputs, (displacements, loads) = found["outputs"], np.array(found["details"]["curve"]).T
    assert outputs["curve[9]"] == outputs["load"] == found["value"]
    assert outputs["curve[4]"] == pytest.approx(np.interp(outputs["displacement"] / 2, displacements, loads))
    assert outputs["bifurcates"] == (found["details"]["stability_point"] == "bifurcation")
    method = {"type": "mc", "level": 0, "rel_tol": 0.5, "warmup": 4}
    result = run(tables | {"quantity": {"type": "mean", "output": "displacement"}, "method": method})
    assert result.quantity == "mean displacement (mm)"
    assert "knockdown" not in result.details
