"""Every shipped study and every adapter is run as a user runs it: by the command, on worker processes."""

import json

import pytest

from hpcmlmc import Study
from hpcmlmc._toml import to_toml
from hpcmlmc.study import catalogue, shipped
from tests.harness import CONFIGS, NORMAL, cli, cli_json, numbers, run
from tests.servers import umbridge_server

ONE_LEVEL = {"method": "{type='mc', level=0, rel_tol=0.1}", "model.spacing": 20}
CUTS = {  # what makes each study short
    "beam-notched": ONE_LEVEL,
    "beam-unnotched": ONE_LEVEL,
    "calculix": {"method.rel_tol": 0.05},
    "calculix-rare": {"method.level": 0},
    "cosserat": {"method.rel_tol": 0.3},
    "cylinder": {
        "model.levels": "[{elements=[24, 8], analysis='linear'}, {elements=[24, 8]}]",
        "model.imperfection.correlation.modes": 40,
        "method.rel_tol": 0.1,
    },
    "folded-plate": {"method.rel_tol": 0.02},
    "laminate": {},
    "panel": {},
    "panel-field": {"model.elements": "[12, 8]", "method.rel_tol": 0.02},
    "panel-mean": {"method.rel_tol": 0.003},
    "panel-rare": {"method.rel_tol": 0.2},
    "panel-rare-importance": {"method.rel_tol": 0.1},
    "roof": {"method.level": 1, "method.rel_tol": 0.03},
    "stiffened": {"model.max_level": 0},
    "stiffened-sizing": {"model.max_level": 0},
    "vessel": {},
}
SOURCE = """
def whole(level, x, y):
    return x + 4.0**-level * (1 + y / 2)


def less(response, load):
    return response - load


class Own:
    max_level, error_ratio = 3, 4.0

    def dimension(self, level):
        return 2

    def cost(self, level):
        return 1e-3 * 4**level

    def evaluate(self, level, normals):
        return whole(level, *normals.T)
"""


def adapters(url=None):
    """Each has the mean 0 in the limit."""
    common = {"inputs": {"y": NORMAL, "x": NORMAL}, "max_level": 3, "error_ratio": 4.0, "seconds_per_solve": 1e-3}
    program = ["awk", 'BEGIN { printf "%.17g", ({{x}}) + (1 + ({{y}}) / 2) / 4^{{level}} }']
    return {
        "python": common | {"function": "own.py:whole"},
        "separable": common | {"function": "own:whole", "limit_state": "own:less", "cheap_inputs": {"load": NORMAL}},
        "command": common | {"command": program},
        "umbridge": common | {"url": url, "output": [0, 1]},
        "class": {"factory": "own.py:Own"},
    }


def slow_unless(quick, *values):
    return pytest.param(*values, marks=() if quick else pytest.mark.validate)


def test_every_shipped_study_and_every_type_of_model_is_here():
    assert set(CUTS) == set(shipped.studies())
    types = {Study.from_file(CONFIGS / f"{name}.toml").to_dict()["model"]["type"] for name in CUTS}
    assert types | set(adapters()) == {kind.model_fields["type"].default for kind in catalogue.MODELS}


@pytest.mark.validate
@pytest.mark.parametrize("name", CUTS)
def test_a_shipped_study_goes_from_init_to_a_report(name, tmp_path):
    cli("init", name, cwd=tmp_path)
    cuts = [word for key, value in CUTS[name].items() for word in ("--set", f"{key}={value}")]
    result = cli_json("run", f"{name}.toml", *cuts, cwd=tmp_path, timeout=1200)
    assert (result["converged"], result["failed_samples"]) == (True, 0)
    cli("report", f"{name}.h5", cwd=tmp_path)
    assert "<img" in (tmp_path / f"{name}.html").read_text()
    cli("export", f"{name}.h5", "--figures", "none", cwd=tmp_path)
    assert json.loads((tmp_path / f"{name}-export" / "result.json").read_text())["estimate"] == result["estimate"]


@pytest.mark.parametrize(
    ("kind", "ranks"),
    [slow_unless((kind, ranks) == ("class", 3), kind, ranks) for kind in adapters() for ranks in (None, 3)],
)
def test_an_adapter_gives_the_same_answer_on_real_workers(kind, ranks, tmp_path):
    (tmp_path / "own.py").write_text(SOURCE)
    with umbridge_server() as url:
        tables = {"model": {"type": kind} | adapters(url)[kind], "quantity": {"type": "mean"}}
        (tmp_path / "study.toml").write_text(to_toml(tables | {"method": {"type": "mlmc", "abs_tol": 0.15}}))
        result = cli_json("run", "study.toml", cwd=tmp_path, ranks=ranks)
        assert numbers(result) == numbers(run(tmp_path / "study.toml"))
    assert result["converged"]
    assert result["estimate"] == pytest.approx(0, abs=3 * 0.15)
