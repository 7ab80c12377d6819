import numpy as np
import pytest

from tests.harness import CONFIGS, below, cli, cli_json, run, study_of, write_study


@pytest.mark.parametrize("ranks", [None, 2])
def test_check_shows_the_resolved_study_one_solve_and_the_libraries(ranks, tmp_path):
    found = cli_json("check", CONFIGS / "panel.toml", "--set", "model.layup=[±45]2s", cwd=tmp_path, ranks=ranks)
    assert found["study"]["model"]["layup"] == [45, -45, 45, -45, -45, 45, -45, 45]
    assert (found["random_inputs"], found["solve"]["dofs"]) == (8, 3007)
    assert found["solve"]["seconds"] > 0
    assert "SLEPc 3." in found["petsc"]
    assert "launcher: /" in found["mpi"]
    assert "blas" in found["blas"]


def rates(tmp_path, body, *args, **keys):
    study = write_study(tmp_path, f"def f(level, x, y): return {body}", max_level=6, **keys)
    return cli_json("rates", study, "--samples", 4000, *args, cwd=tmp_path)


def test_rates_recovers_known_rates(tmp_path):
    found = rates(tmp_path, "x + 4.0**-level + 2.0**-level * y / 100", "--levels", 4, cost_ratio=8.0)
    assert [found[name] for name in ("alpha", "beta", "gamma")] == pytest.approx([2, 2, 3], abs=0.05)
    assert [row["kurtosis"] for row in found["levels"]] == pytest.approx([3] * 5, abs=0.35)
    assert (found["pays"], found["consistent"], found["warnings"]) == (True, True, [])
    assert found["verdict"].startswith("MLMC will pay")


@pytest.mark.parametrize(
    ("body", "verdict", "warning"),
    [
        ("np.sin(40 * (level + 1) * x) + 4.0**-level", "will not pay", "does not fall with the level"),
        ("x + level", "do not converge", "do not fall from level to level"),
    ],
)
def test_rates_says_when_mlmc_will_not_pay(body, verdict, warning, tmp_path):
    found = rates(tmp_path, body, cost_ratio=2.0)
    assert not found["pays"]
    assert verdict in found["verdict"]
    assert any(warning in text for text in found["warnings"])


def test_rates_prints_a_table_and_advises_on_a_probability(tmp_path):
    study = write_study(tmp_path, "def f(level, x, y): return x + 4.0**-level", quantity=below(0.0), max_level=2)
    text = cli("rates", study, cwd=tmp_path).stdout
    assert all(part in text for part in ("Kurtosis", "alpha = 2.00", '"mlmc-sr"', "Change in the probability"))
    assert "max_level is 2" in cli("rates", study, "--levels", 3, cwd=tmp_path, status=2).stderr


class Forgetful:
    """Keeps a state: level 0 gives another answer straight after a solve on level 1."""

    def __call__(self, level, x, y):
        stale, self.last = getattr(self, "last", 0) == 1 and level == 0, level
        return x + 4.0**-level + stale


@pytest.mark.parametrize("quantity", [None, below(1.0)])
def test_run_warns_of_an_inconsistent_telescoping_sum(quantity):
    result = run(study_of(Forgetful(), quantity, {"type": "mlmc", "abs_tol": 0.01, "warmup": 400}, max_level=1))
    assert any("not consistent" in warning for warning in result.warnings)


@pytest.mark.validate
def test_run_warns_of_high_kurtosis_and_of_levels_that_do_not_pay():
    def spiky(level, x, y):
        return x + 4.0**-level * (1 + 10 * (y > 2.9))

    def unrelated(level, x, y):
        return np.sin(40 * (level + 1) * x)

    method = {"type": "mlmc", "abs_tol": 0.05, "warmup": 3000}
    assert any("kurtosis" in warning for warning in run(study_of(spiky, None, method, max_level=5)).warnings)
    assert any("does not pay" in warning for warning in run(study_of(unrelated, None, method, max_level=2)).warnings)
