"""Every model under every method, at a small size. The truth is plain sampling of `evaluate`, outside any run."""

import functools
import math

import numpy as np
import pytest

from hpcmlmc import Study
from hpcmlmc.study import catalogue
from tests.harness import CONFIGS, NORMAL, below, long, run
from tests.models.structure.decks import FILES, MEAN, STRIP
from tests.servers import umbridge_server

SAMPLES, SHARE = 300, 0.15  # of the reference, and the share of them that fail
FEW_MODES = {"kernel": "matern", "nu": 1.5, "length": 150.0, "representation": "eole", "nodes": [2, 4], "modes": 4}


class Own:
    max_level, error_ratio = 1, 4.0

    def dimension(self, level):
        return 2

    def cost(self, level):
        return 1e-6 * 4**level

    def evaluate(self, level, normals):
        return python(level, *normals.T)


def python(level, x, y):
    return 10 + x + 0.1 * 4.0**-level * y


def shipped(name, **keys):
    return Study.from_file(CONFIGS / f"{name}.toml", {f"model.{key}": value for key, value in keys.items()})


def shell(name, *levels, **keys):
    return shipped(name, levels=[{"elements": mesh, "analysis": analysis} for mesh, analysis in levels], **keys)


def users(**keys):
    model = {"inputs": {"x": NORMAL, "y": NORMAL}, "max_level": 1, "error_ratio": 4.0} | keys
    return Study(model=model, quantity={"type": "mean"}, method={"type": "mlmc", "rel_tol": 0.1})


def models(url):
    scatter = {"dist": "normal", "mean": 1.0, "cv": 0.03}
    smooth = {"imperfection.correlation": FEW_MODES}
    program = ["awk", 'BEGIN { printf "%.17g", 10 + ({{x}}) + 0.1 / 4^{{level}} * ({{y}}) }']
    strip = STRIP | {"file": str(FILES / "strip-41.msh"), "max_level": 1, "load_factor": scatter}
    return {
        "structure": lambda: Study(model={"type": "structure", **strip}, **MEAN),
        "panel": lambda: shipped("panel", max_level=1, output="factor", load_factor=scatter, **{"load.Nx": 1300.0}),
        "cosserat": lambda: shipped("cosserat", max_level=1, elements=4),
        "laminate": lambda: shipped("laminate", max_level=1, homogenisation="square-cell"),
        "folded-plate": lambda: shell("folded-plate", ([3, 1], "linear"), ([3, 1], "non-linear")),
        "roof": lambda: shell("roof", ([4, 4], "non-linear"), ([6, 6], "non-linear"), **smooth),
        "cylinder": lambda: shell("cylinder", ([15, 4], "linear"), ([16, 4], "linear"), **smooth),
        "peridynamic-beam": lambda: shipped("beam-notched", max_level=1, depth=40.0, spacing=10.0, notch_ratio=0.25),
        "separable": lambda: users(
            type="separable", function=python, limit_state=lambda response, load: response - load,
            cheap_inputs={"load": NORMAL},
        ),
        "python": lambda: users(type="python", function=python),
        "command": lambda: users(type="command", command=program),
        "umbridge": lambda: users(type="umbridge", url=url, output=[0, 1]),
        "class": lambda: Study(model=Own(), quantity={"type": "mean"}, method={"type": "mlmc", "rel_tol": 0.1}),
    }  # fmt: skip


METHODS = {
    "mc": {"level": 0},
    "mlmc": {"warmup": 8},
    "control-variates": {"level": 1},
    "mlmc-sr": {"warmup": 8, "rel_tol": 0.25, "max_samples": 400},
    "importance": {"warmup": 8, "rel_tol": 0.25, "max_samples": 400, "fit_samples": 200},
    "subset": {"level": 0, "rel_tol": 0.25, "fit_samples": 100},
    "form": {"level": 0, "design_points": 1, "sorm": False, "max_samples": 256},
    "surrogate": {"level": 0, "rel_tol": 0.25, "max_samples": 120},
    "separable": {"level": 0, "responses": 200, "capacities": 1000},
}
SLOW_MODELS = {"command", "umbridge", "peridynamic-beam", "roof", "cylinder", "folded-plate"}
FOR_MEANS = ("mc", "mlmc", "control-variates")
REFUSED = {
    (name, "separable"): "has no cheap side"
    for name in models("")
    if name not in ("structure", "panel", "laminate", "separable")
}
REFUSED["cylinder", "form"] = "peak_to_peak makes it jump"
ENDS_SHORT = {
    ("cosserat", "surrogate"): "too many inputs",
    ("peridynamic-beam", "surrogate"): "too many inputs",
    ("cylinder", "surrogate"): "jump",
}


@pytest.fixture(scope="module")
def prepared():
    @functools.cache
    def tables(name):
        study = models(url)[name]()
        return study.to_dict() | (
            {"model": study._resolved.config.model} if name in ("separable", "python", "class") else {}
        )

    @functools.cache
    def outputs(name, level):
        study = Study(**tables(name))
        normals = np.random.default_rng(0).standard_normal((SAMPLES, study._resolved.model.dimension(1)))
        found = study._resolved.model.evaluate(level, normals[:, : study._resolved.model.dimension(level)])
        return np.array(
            found[study._resolved.estimations[0].problem.output]
            if study._resolved.estimations[0].problem.output
            else found
        )

    with umbridge_server() as url:
        yield tables, outputs


def test_every_type_is_here():
    assert set(models("")) == {kind.model_fields["type"].default for kind in catalogue.MODELS}
    assert set(METHODS) == {kind.model_fields["type"].default for kind in catalogue.METHODS}


def pairing(model, method):
    is_long = model in SLOW_MODELS and method not in ("mc", "surrogate") and (model, method) not in REFUSED
    return long(model, method) if is_long else (model, method)


@pytest.mark.parametrize(("model", "method"), [pairing(model, method) for model in models("") for method in METHODS])
def test_pairing(model, method, prepared):
    (tables, outputs), keys = prepared, {"type": method} | METHODS[method]
    if (model, method) in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[model, method]):
            Study(**tables(model) | {"quantity": below(1.0), "method": keys})
        return
    values = outputs(model, keys.get("level", 1))
    if method in FOR_MEANS:
        quantity, truth, scatter = {"type": "mean"}, values.mean(), values.std()
        keys |= {"abs_tol": float(scatter) / 7, "max_samples": 400}
    else:
        quantity, truth, scatter = below(float(np.quantile(values, SHARE))), SHARE, math.sqrt(SHARE * (1 - SHARE))
    result = run(tables(model) | {"quantity": quantity, "method": keys})
    if (model, method) in ENDS_SHORT:
        assert (result.state, ENDS_SHORT[model, method] in result.warnings[0]) == ("short", True)
        return
    error = math.hypot(result.rmse if method == "form" else result.std_error, scatter / math.sqrt(SAMPLES))
    assert error < 0.25 * scatter
    assert result.estimate == pytest.approx(truth, abs=3.5 * error)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("quantity", ["mean", "probability", "quantile"])
def test_a_quantity_is_estimated_or_refused_by_name(quantity, method):
    keys = {"probability": {"below": 9.0}, "quantile": {"probability": 0.1}}.get(quantity, {})
    study = models("")["separable"]()
    tables = {
        "model": study._resolved.config.model,
        "quantity": {"type": quantity} | keys,
        "method": {"type": method, "rel_tol": 0.1},
    }
    for_all = "mlmc-sr", "surrogate"
    suits = {"mean": (*FOR_MEANS, *for_all), "quantile": ("mc", "mlmc", *for_all)}.get(
        quantity, set(METHODS) - {"control-variates"}
    )
    if method in suits:
        truth = {"mean": 10.0, "probability": 0.2398, "quantile": 8.187}[quantity]  # of a normal with the variance 2
        result = run(tables)
        assert result.converged
        assert result.rmse <= 0.1 * abs(result.estimate)
        assert result.estimate == pytest.approx(truth, abs=3.5 * result.rmse)
    else:
        with pytest.raises(ValueError, match=f'is "{method}", which needs quantity.type to be'):
            Study(**tables)
