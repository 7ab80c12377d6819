"""An overridden input gives what the model gives that is built with that value."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

from hpcmlmc import Study
from hpcmlmc._errors import SolveError
from hpcmlmc.runtime.context import WorkerContext
from hpcmlmc.runtime.guarded_model import GuardedModel
from hpcmlmc.runtime.sampler import Call
from hpcmlmc.runtime.target import Target
from hpcmlmc.study import catalogue
from tests.harness import CONFIGS, NORMAL, below, long, run
from tests.models.structure.decks import FILES
from tests.servers import umbridge_server
from tests.shells import field, linear, nonlinear

SCATTER = {"dist": "normal", "mean": 0.0, "std": 2.0}
FEW_MODES = field(0.5, 150.0, representation="eole", nodes=[2, 4], modes=4)
STRENGTHS = {"XT": {"dist": "lognormal", "mean": 2e3, "cv": 0.1}, "XC": 1480.0, "YT": 48.0, "YC": 200.0, "S12": 79.0}
PLY = {"E1": 130e3, "E2": 9250.0, "G12": 5130.0, "G13": 5000.0, "G23": 3400.0, "nu12": 0.3}
FIBRE = {"E1": 225e3, "E2": 15e3, "G12": 15e3, "nu12": 0.2, "nu23": 0.07}
MATRIX = {"E": 4200.0, "nu": 0.34, "tensile_strength": 69.0, "compressive_strength": 250.0}
CONCRETE = {"dist": "normal", "mean": 40.0, "std": 3.0}


def shipped(name, **keys):
    model = Study.from_file(CONFIGS / f"{name}.toml").to_dict()["model"] | keys
    return {key: value for key, value in model.items() if value is not None}


def response(level, x, a):
    return {"first": a * x**2 + a, "second": x / a}


def derivatives(level, x, a):
    return {"x": 2 * a * x}


def users(kind, **keys):
    return {"type": kind, "inputs": {"x": NORMAL, "a": 2.0}} | keys


def models(url=None):
    """Each model, in every variant that reads its inputs in another way."""
    panel = {"elements": [16, 12], "ply": PLY}
    beam = {"depth": 40.0, "spacing": 10.0, "speed": 8.0}
    return {
        "panel": shipped("panel", **panel, load={"Nx": 900.0}),
        "structure": {"type": "structure", "file": FILES / "holed.bdf", "load_factor": 1.5, "max_level": 0}
        | {"thickness_factor": 1.1, "materials": {"1": {"E": {"dist": "lognormal", "cv": 0.05}}}},
        "panel in shear": shipped("panel", **panel, load={"Nxy": 300.0}),
        "panel's factor": shipped("panel", **panel, load={"Nx": 900.0, "Ny": 200.0}, output="factor", load_factor=1.5),
        "panel with a random load": shipped("panel", **panel, load={"Ny": {"dist": "normal", "mean": 9.0, "std": 1.0}}),
        "panel with fields": shipped("panel-field", elements=[8, 4], load={"Ny": 2.0}, ply_thickness_error=0.0),
        "cosserat": shipped("cosserat", elements=4, misalignment=2.0, Ef={"dist": "normal", "mean": 2e5, "cv": 0.02}),
        "cosserat with a field": shipped("cosserat", elements=4),
        "laminate": shipped("vessel", ply=PLY, strength=STRENGTHS | {"S23": 50.0}, load_factor=1.0, criterion="hashin"),
        "laminate in three dimensions": shipped(
            "vessel", ply=PLY, strength=STRENGTHS | {"eta": 0.3}, load={"Nx": 50.0, "tau_xz": 0.0}
        ),
        "laminate from a cell": shipped(
            "laminate", fibre=FIBRE, matrix=MATRIX, strength=STRENGTHS, homogenisation="square-cell", criterion="hashin"
        ),
        "folded plate": shipped(
            "folded-plate", levels=[nonlinear(3, 1)], height=100.0, length_factor=1.75, output="knockdown"
        ),
        "folded plate with a field": shipped(
            "folded-plate", levels=[linear(3, 1)], height=100.0, imperfection=FEW_MODES, ply={"E": 1e4, "nu": 0.0}
        ),
        "roof": shipped("roof", levels=[nonlinear(4, 4)], imperfection=None, ply_angle_error=SCATTER),
        "roof with a field": shipped("roof", levels=[linear(4, 4)], imperfection=FEW_MODES, output="knockdown"),
        "cylinder": shipped(
            "cylinder", levels=[linear(12, 4)], imperfection=None, peak_to_peak=None, ply_angle_error=SCATTER
        ),
        "cylinder with a field": shipped("cylinder", levels=[linear(12, 4)], imperfection=FEW_MODES),
        "beam": shipped("beam-notched", **beam, strength=CONCRETE, notch_ratio=0.25, span_ratio=2.5, bearing=6.0),
        "beam of no scatter": shipped("beam-notched", **beam, strength=40.0, notch_ratio=None, notch=10.0, span=100.0),
        "beam with a field": shipped("beam-notched", **beam, notch_ratio=0.25, span=100.0, bearing=6.0),
        "python": users("python", function=response, gradient=derivatives),
        "python, one at a time": users("python", function=response, gradient=derivatives, vectorised=False),
        "separable": users(
            "separable", function=response, limit_state=lambda first, a, b: first - a * b, cheap_inputs={"b": 3.0}
        ),
        "command": users("command", command=["awk", 'BEGIN { printf "%.17g", ({{a}}) * ({{x}}) }']),
        "umbridge": users("umbridge", url=url, output=[0, 1], gradient=True),
    }  # fmt: skip


SIZES_OF_FIELDS = {
    "panel with fields": {"length", "width"},
    "folded plate with a field": {"length", "width"},
    "roof with a field": {"radius", "length", "half_angle"},
    "cylinder with a field": {"radius", "length"},
    "beam with a field": {"depth", "span", "bearing"},
}


def built(table):
    return Study(model=table, quantity={"type": "mean"}, method={"type": "mc", "rel_tol": 0.1})._resolved.model


def rebuilt(table, numbers):
    """A model's input is the key of that name in its table or in one of the tables within it."""
    table = copy.deepcopy(table)
    for name, value in numbers.items():
        group, _, key = name.rpartition(".")
        inner = [table[part] for part in ("load", "ply", "strength", "inputs", "cheap_inputs") if part in table]
        homes = [table[group]] if group else [table, *(part for part in inner if isinstance(part, dict))]
        next((home for home in homes if key in home), table.get("load"))[key] = value
    return built(table)


def outputs(found):
    """Every named output, or the only one."""
    return np.column_stack([found[name] for name in found] if hasattr(found, "keys") else [found])


def samples(model, count=2):
    return np.random.default_rng(1).standard_normal((count, model.dimension(0)))


@pytest.fixture(scope="module")
def tables():
    with umbridge_server() as url:
        yield models(url)


def test_every_type_with_named_inputs_is_here():
    types = {kind.model_fields["type"].default for kind in catalogue.MODELS}
    assert {table["type"] for table in models().values()} == types - {"class"}


SLOW = {
    "folded plate",
    "structure",
    "beam",
    "beam with a field",
    "panel in shear",
    "panel with a random load",
    "panel's factor",
    "roof",
    "cylinder",
}


def marked(names, slow):
    return [long(name) if name in slow else name for name in names]


@pytest.mark.parametrize("name", marked(models(), slow=SLOW))
def test_each_input_is_overridden_as_if_rebuilt_or_is_refused(name, tables):
    table = tables[name]
    model, refused = built(table), set()
    normals, means = samples(model), model.sample(0)
    for key, mean in means.items():
        if np.ndim(mean) or model.inputs.is_random(key):
            with pytest.raises(ValueError, match=f"'{key}', which is not one fixed number"):
                model.with_parameters({key: 1.0})
            continue
        numbers = {key: 1.15 * float(mean) or (0.2 if key == "nu" else 20.0)}
        try:
            fixed = model.with_parameters(numbers)
        except ValueError as error:
            assert "sets the size of the random field" in str(error)  # noqa: PT017
            refused.add(key)
            continue
        other = rebuilt(table, numbers)
        assert outputs(fixed.evaluate(0, normals)) == pytest.approx(outputs(other.evaluate(0, normals)), rel=1e-6), key
        if getattr(model, "has_gradient", False):
            assert fixed.capabilities.gradient(0, normals) == pytest.approx(other.gradient(0, normals))
    assert refused == SIZES_OF_FIELDS.get(name, set())
    with pytest.raises(ValueError, match="'colour', which is no input"):
        model.with_parameters({"colour": 1.0})
    # The overrides came first, so they have filled every cache that they share with the original.
    assert outputs(model.evaluate(0, normals)).tolist() == outputs(built(table).evaluate(0, normals)).tolist()


OTHER_PANELS = ["panel in shear", "panel's factor", "panel with fields"]


@pytest.mark.parametrize("name", marked(["panel", *OTHER_PANELS], slow=OTHER_PANELS))
@pytest.mark.parametrize(
    "loads",
    [(0, 500, 0), (0, 0, -40), (1e-3, 0, 0), (1e6, 2e5, 0), (-300, 800, 0), (-100, -50, 900), (1800, 400, 0)],
    ids=str,
)
def test_a_panel_takes_any_mixture_of_loads(name, loads):
    table, numbers = models()[name], dict(zip(("Nx", "Ny", "Nxy"), map(float, loads), strict=True))
    model = built(table)
    fixed, normals = pickle.loads(pickle.dumps(model.with_parameters(numbers))), samples(model, 1)
    expected = rebuilt(table, numbers).evaluate(0, normals)
    assert fixed.evaluate(0, normals) == pytest.approx(expected, rel=1e-6)
    assert fixed.capabilities.evaluate_together(0, normals, None) == pytest.approx(expected, rel=1e-6)
    assert not hasattr(fixed, "bounds")


def test_a_worker_overrides_for_named_outputs_and_gradients_and_only_for_that_call():
    solve = GuardedModel(WorkerContext(built(models()["python"])), Target("first"), 0)
    point, index, other = np.array([[3.0]]), np.arange(1), (("a", 5.0),)
    assert solve(0, point, index, Call("second", other)) == 3 / 5
    assert solve.gradient(0, point, Call(fixed=other)) == pytest.approx(2 * 5 * 3)
    assert solve(0, point, index) == 2 * 9 + 2
    assert solve.gradient(0, point) == pytest.approx(2 * 2 * 3)


def test_an_impossible_beam_is_a_failed_solve():
    model = built(models()["beam"])
    with pytest.raises(SolveError, match="impossible beam: depth"):
        model.with_parameters({"depth": 1.0}).evaluate(0, samples(model))


def biaxial(**keys):
    return shipped("panel", elements=[16, 12], max_level=0, load={"Nx": 1200.0}, output="factor") | keys


@pytest.mark.parametrize(("across", "factor"), [(0.0, 1.336), (500.0, 0.505), (2000.0, 0.146)])
def test_a_load_across_the_panel_lowers_its_factor(across, factor):
    """The factors are those of rebuilt panels. Navier's series, in test_panel.py, holds those to a closed form."""
    found = built(biaxial()).with_parameters({"Nx": 1000.0, "Ny": across}).evaluate(0, np.zeros((1, 8)))
    assert found == pytest.approx([factor], abs=5e-4)


def test_each_point_of_a_panels_envelope_has_its_beta_when_rebuilt():
    """Only a lognormal factor on the load is random, so β has a closed form at each point."""
    factor = {"dist": "lognormal", "mean": 1.0, "cv": 0.1}
    table = biaxial(ply_angle_error=0.0, load_factor=factor)
    envelope = {"inputs": ["Nx", "Ny"], "beta": 3.0, "points": 8}
    method = {"type": "form", "sorm": False, "verify": False, "design_points": 1, "envelope": envelope}
    rows = run({"model": table, "quantity": below(1.0), "method": method}).envelope
    rows = [row for row in rows if row["Nx"] > 0 or row["Ny"] > 0]
    assert len(rows) == 5
    sigma = np.sqrt(np.log(1.01))
    for row in rows:
        capacity = rebuilt(table, {"Nx": row["Nx"], "Ny": row["Ny"]}).at_mean(0)[0]
        probability = stats.lognorm.sf(capacity, sigma, scale=np.exp(-(sigma**2) / 2))
        assert stats.norm.isf(probability) == pytest.approx(3, abs=0.01)
