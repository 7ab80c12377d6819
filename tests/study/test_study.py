import copy
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc._errors import StudyError
from hpcmlmc._toml import to_toml
from hpcmlmc.fem.solvers import backends as solver
from hpcmlmc.study import shipped
from hpcmlmc.study.overrides import override, parse_setting
from tests.harness import CONFIGS, write_study

PANEL = CONFIGS / "panel.toml"


def test_the_public_interface():
    assert hpcmlmc.__all__ == ["Model", "Result", "Study", "design", "load", "run"]
    assert isinstance(Study.from_file(PANEL)._resolved.model, hpcmlmc.Model)


@pytest.mark.parametrize("name", shipped.studies())
def test_a_resolved_study_reads_back_as_itself(name, monkeypatch):
    monkeypatch.chdir(CONFIGS)
    resolved = Study.from_file(f"{name}.toml").to_dict()
    assert Study(**tomllib.loads(to_toml(resolved))).to_dict() == resolved


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.ply.E_1=1", "model.ply.E_1 is not a known key. Did you mean E1?"),
        ("methd.k=1", "methd is not a known key. Did you mean method?"),
        ("model.type=pannel", "model.type cannot be 'pannel'. Did you mean panel?"),
        ("model.ply_angle_error.dist=gauss", "model.ply_angle_error.dist cannot be 'gauss'."),
        ("model.ply_angle_error.std=-3", "model.ply_angle_error.std must be greater than 0, not -3."),
        ("model.length={dist='uniform', low=2, high=1}", "model.length.high must be greater than low"),
        ("model.length={dist='normal', mean=2}", "model.length.std is missing. Give one of std and cv."),
        ("model.length={dist='truncated-normal', mean=2, std=1, low=3, high=1}", "model.length.high leaves no"),
        ("model.length=0", "model.length must be positive, not 0."),
        ("model.length=nan", "model.length must be a finite number or a distribution, not nan."),
        ("model.length=true", "model.length must be a finite number"),
        ("model.length.x=1", "model.length.x cannot be set, since model.length is not a table."),
        ("model.layup=[45/-45", "model.layup cannot be read at its end."),
        ("model.layup=[]", "model.layup must be a list of angles"),
        ("model.layup=[45, true]", "model.layup[1] must be a finite number"),
        ("model.elements=[1, 8]", "model.elements[0] must be greater than or equal to 2, not 1."),
        ("model.ply.nu12=4", "model.ply.nu12 makes an impossible material"),
        ("model.ply.G12=-5130", "model.ply.G12 must be positive"),
        ("model.load={Nx=-1}", "model.load cannot buckle the panel"),
        ("model.load={Nx=-1, Ny=-1, Nxy=0.9}", "model.load cannot buckle the panel"),
        ("model.load={}", "model.load cannot buckle the panel"),
        ("model.edges=free", "model.edges leave the panel unsupported"),
        ("model.edges={x0='simply-supported', x1='free', y0='free', y1='free'}", "leave the panel unsupported"),
        ("model.edges.y1=pinned", "model.edges.y1 must be 'simply-supported', 'clamped' or 'free', not 'pinned'."),
        ("quantity={type='probability'}", "quantity.below is missing."),
        ("quantity=3", "quantity must be a table"),
        ("method={type='mc', rel_tol=0.1, abs_tol=0.1}", "method.abs_tol cannot be given together with rel_tol."),
        ("method={type='mc', rel_tol=0.1, level=6}", "method.level is 6, but the model's max_level is 5."),
        ("method.rel_tol=10", "method.rel_tol must be less than 1, not 10."),
        ("method.theta=1", "method.theta must be less than 1"),
        ("method.r=0.2", "method.r must be above 1/error_ratio = 0.25."),
        ("failures.policy=skip", "failures.max_share is missing"),
        ("seed=-1", "seed must be greater than or equal to 0"),
        ("seed=1.5", "seed must be a valid integer"),
        ("seed", "--set needs KEY=VALUE"),
        ("model.ply.E1=130 kN", "model.ply.E1 must be a stress, which '130 kN' is not."),
        ("quantity.below=272 MPa", "quantity.below must be a force"),
        ("model.ply_angle_error.std=3 %", "model.ply_angle_error.std must be an angle"),
        ("model.ply.nu12=0.3 rad", "model.ply.nu12 must be a pure number"),
        ("model.ply.E1=130 Gpa", "unit 'Gpa', which is not known"),
        ("model.length=9**9**9 mm", "must be a number, or a number and a unit"),
        ("model.ply_thickness=0,8 mm", "decimal point"),
        ("method.theta=0,5", "decimal point"),
        (
            "model.ply.E1=130",
            'model.ply.E1 is 130, which looks like GPa, but a bare modulus is in MPa. Write "130 GPa"',
        ),
        ("model.ply.G12={dist='normal', mean=5.13, cv=0.1}", "model.ply.G12 is 5.13, which looks like GPa"),
        ("model.ply.E1=130e9", "looks like Pa"),
        ("model.length=0.636", "Bare lengths are in mm"),
        ("model.ply_thickness=0.0008", "A bare length is in mm"),
        ("model.layup=[0.785, -0.785, 0, 1.571]", "looks like radians"),
        ("model.ply.E1=130000 mPa", "Letter case matters"),
        ("model.ply.E1={dist='normal', mean='130 GPa', std=7}", "model.ply.E1.std has no unit, but mean has"),
        ("model.ply.E1={dist='lognormal', mean=130000, cv=5}", 'looks like a percentage. Write "5%"'),
        ("rel_tol=0.1", "Did you mean method.rel_tol?"),
        ("model.layup=[0_2001]", "more than 2000 plies"),
        ("model.max_level=31", "less than or equal to 30"),
    ],
)
def test_a_bad_study_names_its_key(setting, message):
    with pytest.raises(StudyError) as caught:
        Study.from_file(PANEL, dict([parse_setting(setting)]))
    assert message in str(caught.value)


def test_setting_one_tolerance_replaces_the_other():
    method = Study.from_file(PANEL, {"method.abs_tol": 0.01, "method.max_samples": 1e6}).to_dict()["method"]
    assert (method["abs_tol"], method["max_samples"], "rel_tol" in method) == (0.01, 1_000_000, False)


def test_slepc_is_chosen_where_it_is_installed_and_refused_where_it_is_not(monkeypatch):
    assert Study.from_file(PANEL).to_dict()["model"]["solver"] == "slepc"
    monkeypatch.setattr(solver, "slepc_installed", lambda: False)
    assert Study.from_file(PANEL).to_dict()["model"]["solver"] == "scipy"
    with pytest.raises(StudyError, match=r"model\.solver .* slepc4py are not installed"):
        Study.from_file(PANEL, {"model.solver": "slepc"})


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        ("def g(level, x, y): pass", {}, "names f, which model.py does not define"),
        ("def f(level, x, z): pass", {}, "model.inputs do not fit model.py:f"),
        ("\n1 / 0", {}, "model.py, line 4: ZeroDivisionError"),
        ("def f(", {}, "SyntaxError"),
        ("f = 3", {}, "is not a function"),
        ("", {"model.function": "other.py:f"}, "other.py, which does not exist"),
        ("", {"model.function": "model.py"}, 'must be like "file.py:name"'),
        ("def f(level, **x): pass", {"model.inputs.level": 1}, "model.inputs.level cannot be the name"),
        ("def f(level, **x): pass", {"method.extrapolate": True}, "method.extrapolate needs a model with levels"),
        ("def f(level, **x): pass", {"method.type": "importance"}, 'needs quantity.type to be "probability"'),
        ("def f(level, **x): pass", {"model.error_ratio": 4.0}, "model.max_level is missing"),
        ("def f(level, **x): pass", {"failures.policy": "count"}, "only for a probability"),
    ],
)
def test_a_bad_python_model_is_found_before_any_work(source, keys, message, tmp_path):
    with pytest.raises(StudyError) as caught:
        Study.from_file(write_study(tmp_path, source), keys)
    assert message in str(caught.value)


def places(data, path=()):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        yield (*path, key)
        yield from places(value, (*path, key))


RESOLVED = {name: Study.from_file(CONFIGS / f"{name}.toml").to_dict() for name in ("panel", "panel-rare-importance")}
anything = st.recursive(
    st.booleans() | st.integers() | st.just(10**400) | st.floats() | st.text(max_size=8) | st.dates()
    | st.sampled_from(["normal", "mc", "free", "1 m", "1/0 mm", "1e999 GPa", "2**9**9**9", "3,5", "[0/90]s"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["dist", "type", "mean", "x"]), inner),
    max_leaves=4,
)  # fmt: skip


@given(st.sampled_from([(name, place) for name, data in RESOLVED.items() for place in places(data)]), anything)
def test_any_value_in_any_place_gives_a_study_or_a_message_that_names_its_table(where, value):
    name, (*parents, key) = where
    table = data = copy.deepcopy(RESOLVED[name])
    for parent in parents:
        table = table[parent]
    table[key] = value
    try:
        outcome = next(iter(Study(**data).to_dict()))
    except StudyError as error:
        outcome = str(error)
    assert outcome.startswith(("title", "seed", "design", "model", "quantity", "method", "failures"))


def test_one_condition_of_several_can_be_set_and_the_study_itself_is_unchanged():
    study = {"quantity": {"any": [{"output": "a", "below": 1.0}, {"output": "b", "below": 2.0}]}}
    before = copy.deepcopy(study)
    changed = override(study, {"quantity.any[1].above": 3.0})
    assert changed["quantity"]["any"] == [{"output": "a", "below": 1.0}, {"output": "b", "above": 3.0}]
    assert study == before
    with pytest.raises(StudyError, match=r"has no quantity.any\[2\]"):
        override(study, {"quantity.any[2].above": 3.0})
    with pytest.raises(StudyError, match=r"as in quantity.any\[0\]"):
        override(study, {"quantity.any.1.above": 3.0})
