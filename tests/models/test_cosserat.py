"""Reference values are closed forms and a NumPy twin, where a test names them.

Values with no other source were computed by a prototype that was written apart from this package, and is not part of
it. They cannot be computed again from here, so they guard the coding against change and do not validate the method.
"""

import numpy as np
import pytest

from hpcmlmc import Study
from hpcmlmc.models.cosserat.model import Square, law, supports
from hpcmlmc.runtime.storage.loading import read_record
from tests.harness import CONFIGS, cli_json, numbers, run
from tests.models import cosserat_twin

STUDY = CONFIGS / "cosserat.toml"
MATERIAL = Study.from_file(STUDY).to_dict()["model"]


def model(**keys):
    return Study.from_file(STUDY, {f"model.{key}": value for key, value in keys.items()})._resolved.model


def test_the_law():
    assert law(MATERIAL)[[0, 0, 1], [0, 1, 1]] == pytest.approx([140_634.905, 3_264.014, 9_325.755], abs=1e-3)


def test_straight_fibres_yield_across_themselves():
    stiffness = law(MATERIAL)
    assert model().at_mean(1)[0] == pytest.approx(0.56 * 114 * stiffness[0, 0] / stiffness[0, 1], rel=1e-9)
    assert model().at_mean(0)[0] == pytest.approx(2_750.641297, rel=1e-9)


def test_a_uniform_misalignment_held_all_round_has_uniform_stress():
    free = supports(8)
    free[[0, -1], :, :2] = free[:, [0, -1], :2] = False
    across, shear, axial = Square(4.0, free, "slepc").stresses(np.full((16, 16), 0.035), law(MATERIAL))
    np.testing.assert_allclose(-axial * 114 / np.hypot(shear, across / 0.56), 2_733.178718, rtol=1e-9)


@pytest.mark.parametrize("solver", ["slepc", "scipy"])
def test_a_uniform_misalignment_and_a_fixed_field_on_each_level(solver):
    uniform, wavy = model(solver=solver, misalignment="0.035 rad"), model(solver=solver)
    levels = range(5 if solver == "slepc" else 3)
    expected = [1_882.441, 1_829.158, 1_800.150, 1_781.536, 1_770.799][: len(levels)]
    assert [uniform.at_mean(level)[0] for level in levels] == pytest.approx(expected, abs=0.01)
    xi = np.sqrt(2) * np.cos(np.arange(1, 251))[None]
    expected = [1_924.284, 1_763.673, 1_653.212, 1_529.755, 1_470.997][: len(levels)]
    assert [wavy.evaluate(level, xi[:, : 50 + 50 * level])[0] for level in levels] == pytest.approx(expected, abs=0.01)


def test_the_kernels_match_their_numpy_twin_whatever_came_before():
    wavy, z = model(), 2 * np.random.default_rng(0).standard_normal((4, 100))
    angles = np.radians(wavy.inputs.draw(z, 1)["misalignment"])
    found = wavy.evaluate(1, z)
    assert found == pytest.approx(
        [cosserat_twin.strength(field, law(MATERIAL), 4.0075, 114, 0.56) for field in angles], rel=1e-9
    )
    assert wavy.dofs(1) == wavy._squares[1]._grid.size
    assert model().evaluate(1, z[[3, 2, 1, 0]])[::-1].tolist() == found.tolist()


@pytest.mark.validate
def test_the_levels_statistics_match_the_prototypes_and_are_consistent(tmp_path):
    found = cli_json("rates", STUDY, "--levels", 2, "--samples", 400, cwd=tmp_path)
    assert found["consistent"]
    references = [(1904, 2.7, 209, 209), (1700, 3.2, 183, 111), (1557, 3.6, 158, 77)]
    for row, (mean, error, spread, correction) in zip(found["levels"], references, strict=True):
        assert abs(row["output_mean"] - mean) < 3.5 * np.hypot(error, spread / 20)
        assert np.sqrt([row["output_variance"], row["variance"]]) == pytest.approx([spread, correction], rel=0.15)


@pytest.mark.validate
def test_the_shipped_study_reports_the_bias_that_it_has(tmp_path):
    result = cli_json("run", STUDY, cwd=tmp_path, ranks=3)
    assert result["converged"]
    level = result["levels"][-1]["level"]
    mean = [1904, 1700, 1557, 1468, 1424][level]
    assert abs(result["estimate"] - mean) < 3.5 * np.hypot(result["std_error"], 6)
    assert result["bias"] > max(mean - 1424, 30)  # the mean still falls by 44 MPa on level 4
    assert result["references"] == {"Budiansky's formula": pytest.approx(1992, abs=0.5)}
    assert len(read_record(tmp_path / "cosserat.h5").artifacts["model"]["pictures"][0]["panels"]) == 2


@pytest.mark.validate
def test_a_field_study_is_bit_identical_under_mpi(tmp_path):
    local = run(Study.from_file(STUDY, {"method.rel_tol": 0.3}))
    assert numbers(cli_json("run", STUDY, "--set", "method.rel_tol=0.3", cwd=tmp_path, ranks=4)) == numbers(local)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"elements": 6}, "multiple of 4"),
        ({"fibre_fraction": 59}, "must be below 1"),
        ({"Ef": 230}, "typed in GPa"),
        ({"nu": 4.0}, "impossible material"),
        (
            {"Gm": {"dist": "normal", "mean": 5e3, "std": 1, "correlation": {"kernel": "matern", "length": 1}}},
            "cannot be a random field",
        ),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(ValueError, match=message):
        model(**keys)
