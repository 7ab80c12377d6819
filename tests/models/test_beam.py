"""Reference values are closed forms and a NumPy twin, where a test names them.

Values with no other source were computed by a prototype that was written apart from this package, and is not part of
it. They cannot be computed again from here, so they guard the coding against change and do not validate the method.
"""

import numpy as np
import pytest
from scipy import integrate

from hpcmlmc import Study
from hpcmlmc._errors import SolveError
from hpcmlmc.models.beam import stepping
from hpcmlmc.models.beam.concrete import ConcreteLaw, properties
from hpcmlmc.models.beam.lattice import Lattice, Loading, Specimen
from hpcmlmc.models.beam.model import MAIN
from hpcmlmc.report.figures import draw
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.sampling.streams import normals
from tests.harness import CONFIGS, cli_json, long, numbers, run
from tests.models.beam_lanes import vector_lanes
from tests.models.beam_twin import Twin

NOTCHED, UNNOTCHED = CONFIGS / "beam-notched.toml", CONFIGS / "beam-unnotched.toml"
E, FT, GF = 34_771.11, 3.167019, 0.143240
ON_LEVEL_0 = {"quantity": {"type": "mean"}, "method": {"type": "mc", "level": 0, "rel_tol": 0.05}, "model.max_level": 0}
CORRELATION = {"kernel": "exponential", "length": 20.0}


def material(plane="stress"):
    return ConcreteLaw(plane, 50.0, 2.346e-9, 25.0, 0.25)


def model(study=NOTCHED, **keys):
    return Study.from_file(study, {f"model.{key}": value for key, value in keys.items()})._resolved.model


def samples(beam, level, count):
    return beam.evaluate(level, normals(1, "test", 0, count, beam.dimension(level)))[MAIN]


def forces(specimen, u):
    """In N, at the displacements (2, columns, rows)."""
    lattice = specimen.lattice
    increment = np.zeros((2, lattice.size))
    stepping.accelerate(
        np.array([lattice.flat(w) for w in u]), increment, specimen.bonds, stepping.workspace(lattice.size)
    )
    return specimen.newtons * increment[:, lattice.node_indices]


def test_the_constants():
    assert properties(np.array(42.3)) == pytest.approx((E, FT, GF), rel=3e-6)
    critical = [material().bond(np.array(42.3), np.pi * spacing)[2] for spacing in (10, 5, 2.5)]
    assert critical == pytest.approx([0.00770533, 0.01531958, 0.03054807], abs=1e-8)
    assert material().area == pytest.approx(0.132)
    area = integrate.quad(lambda r: (1 - np.expm1(-2 * r) / np.expm1(-2) + 0.5 * (1 - r)) / 1.5, 0, 1)[0]
    assert ConcreteLaw("stress", 1, 1, 2.0, 0.5).area == pytest.approx(area)
    assert material().bond(np.array(-3.0), 1.0) == material().bond(np.array(9.0), 1.0)


def test_the_bond_counts():
    lattices = [Lattice(35 << level, 10 << level, 5 << level) for level in range(3)]
    assert [lattice.present.sum() for lattice in lattices] == [4_024, 17_824, 74_824]
    assert lattices[0].sum_at_nodes(1.0 * lattices[0].present).sum(axis=0).max() == 28


@pytest.mark.parametrize("level", [0, 1, 2, long(3)])
@pytest.mark.parametrize(
    ("study", "peaks"), [(NOTCHED, [1_922, 1_971, 1_965, 1_958]), (UNNOTCHED, [8_352, 9_309, 9_718, 9_999])]
)
def test_the_peak_loads(study, peaks, level):
    outputs, facts = model(study).solve_with_details(level, None)
    assert outputs[MAIN][0] == pytest.approx(peaks[level], rel=0.015)
    assert facts["steps"] <= 4_000 << level
    assert facts["kinetic_share"] < 1e-3


@pytest.mark.parametrize(("plane", "factor", "notch"), [("stress", 9, 50.0), ("strain", 9.6, 0.0), ("stress", 9, 27.5)])
def test_a_whole_test_matches_the_numpy_twin(plane, factor, notch):
    beam = model(plane=plane, notch=notch)
    z = normals(3, "test", 0, 1, beam.dimension(0))
    values = {name: value[0] for name, value in beam.inputs.draw(z, 0).items()}
    specimen, loading = beam.specimen(0, values)
    twin, loads = Twin(values["strength"], notch, factor), specimen.bend(loading).loads
    assert specimen.time_step == pytest.approx(twin.dt, rel=1e-12)
    np.testing.assert_allclose(loads, twin.loads(len(loads)), atol=1e-7 * loads.max())
    assert beam.evaluate(0, z)[MAIN][0] == loads.max() > 1.05 * loads[-50:].mean()


def test_forces_match_the_twin_through_breaking_and_closing_on_a_mesh_of_several_tiles():
    random = np.random.default_rng(0)
    strength = random.uniform(2, 80, (70, 20))
    specimen, twin = Specimen(Lattice(70, 20, 10), 5.0, material(), strength), Twin(strength, 50.0)
    for size in (1e-4, 1e-2, 1e-3, 0.1, 1e-2):
        u = size * random.standard_normal((2, 70, 20))
        np.testing.assert_allclose(forces(specimen, u).reshape(2, -1), twin.forces(u.reshape(2, -1)), atol=1e-7)
    assert 0.1 < np.mean(twin.stiffness == 0) < 0.9


def test_the_inner_loop_is_vectorised():
    assert vector_lanes() >= 2


def bending_ratio(rows, plane="stress"):
    """The moment across a section in pure bending, over beam theory's. The depth contracts by 1/3 in either plane."""
    x, y = (np.indices((16, rows)) + 0.5 - np.array([8, rows / 2])[:, None, None]) * 100 / rows
    curvature, modulus = 1e-7, E if plane == "stress" else E / (1 - 0.25**2)
    u = curvature * np.array([x * y, -(x**2 + y**2 / 3) / 2])
    fx, fy = forces(Specimen(Lattice(16, rows, 0), 100 / rows, material(plane), 42.3), u)
    return (fx * y - fy * x)[:8].sum() / (modulus * 50 * 100**3 / 12 * curvature)


@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_the_bending_stiffness_tends_to_beam_theorys(plane):
    """The surface correction stiffens the rows at each face, which is an error of first order in the spacing."""
    ratios = [bending_ratio(rows, plane) for rows in (80, 160, 320)]
    assert (ratios[0] - ratios[1]) / (ratios[1] - ratios[2]) == pytest.approx(2, rel=0.1)
    assert 2 * ratios[2] - ratios[1] == pytest.approx(1, abs=0.03)  # which is what 28 neighbours make of a circle


def test_a_slender_beam_under_the_punch_is_timoshenkos_with_the_lattices_own_stiffness():
    span, depth = 400.0, 40.0
    compliance = span**3 / (4 * E * 50 * depth**3) + 0.3 * span / (E * 3 / 8 * 50 * depth)
    specimen = Specimen(Lattice(204, 20, 0), 2.0, material(), 42.3)
    outcome = specimen.bend(Loading(span, 8.0, speed=2.0, ramp=0.007, max_deflection=0.024))
    assert specimen.damage().max() < 1e-12
    late = slice(len(outcome.loads) // 2, None)
    ratio = compliance * outcome.loads[late].mean() / outcome.deflections[late].mean()
    assert ratio == pytest.approx(bending_ratio(20), rel=0.02)
    assert 1 < ratio < 1.15


@pytest.mark.parametrize(("plane", "rows"), [("stress", 20), ("stress", 80), ("strain", 80)])
def test_opening_a_crack_takes_the_fracture_energy(plane, rows):
    specimen = Specimen(Lattice(12, rows, 0), 100 / rows, material(plane), 42.3)
    openings, u, pull = np.append(0, np.geomspace(1e-5, 0.5, 600)), np.zeros((2, 12, rows)), []
    for opening in openings:
        u[0, 6:] = opening
        pull.append(forces(specimen, u)[0, :6].sum())
    assert integrate.trapezoid(pull, openings) / (50 * 100) == pytest.approx(GF, rel=0.06)
    assert abs(pull[-1]) < 1e-9
    assert specimen.damage()[5:7, 3:-3] == pytest.approx(11 / 28, abs=0.02)  # the bonds that cross
    assert specimen.damage()[:3].max() < 1e-12


@pytest.mark.parametrize(("study", "mean", "spread"), [(NOTCHED, 1_847, 268), (UNNOTCHED, 7_563, 1_202)])
def test_the_random_peak_has_the_prototypes_mean_and_spread(study, mean, spread):
    peaks = samples(model(study), 0, 100)
    assert abs(peaks.mean() - mean) < 3 * spread * np.sqrt(2 / 100)
    assert peaks.std() == pytest.approx(spread, rel=0.25)


def test_both_members_of_a_pair_read_one_field_whatever_came_before():
    beam = model()
    z = normals(1, "test", 0, 8, beam.dimension(1))
    fine, coarse = beam.evaluate(1, z)[MAIN], beam.evaluate(0, z[:, : beam.dimension(0)])[MAIN]
    assert np.std(fine - coarse) < 0.5 * np.std(fine)  # unrelated fields would give 1.4
    assert model().evaluate(0, z[[5, 2], : beam.dimension(0)])[MAIN].tolist() == coarse[[5, 2]].tolist()


@pytest.mark.parametrize(
    "law", [{"dist": "normal"}, {"dist": "lognormal"}, {"dist": "gauss-weibull", "shape": 12.0, "graft": 0.01}]
)
def test_other_laws_of_strength(law):
    beam = model(strength=law | {"mean": 42.3, "cv": 0.2, "correlation": CORRELATION})
    field = beam.inputs.draw(normals(1, "test", 0, 100, beam.dimension(0)), 0)["strength"]
    assert [field.mean(), field.std()] == pytest.approx([42.3, 8.46], rel=0.03)
    assert 0.03 < np.std(samples(beam, 0, 8)) / 1_922 < 0.15


def test_the_strength_is_a_weibull_field_by_default():
    def strength(**keys):
        table = {"type": "peridynamic-beam", "depth": 100, "thickness": 50, **keys}
        return Study(model=table, quantity={"type": "mean"}, method=ON_LEVEL_0["method"]).to_dict()["model"]["strength"]

    shipped = Study.from_file(NOTCHED).to_dict()["model"]["strength"]
    assert strength() == shipped
    changed = strength(strength={"mean": "30 MPa", "correlation": {"length": 40}})
    assert changed == shipped | {"mean": 30, "correlation": shipped["correlation"] | {"length": 40}}


def test_sizes_may_be_given_outright_with_units_or_at_random():
    (peak,) = model().at_mean(0)[MAIN]
    outright = model(depth="0.1 m", span="25 cm", notch=50, length=350, bearing=10, density="2346 kg/m^3")
    assert outright.at_mean(0)[MAIN][0] == pytest.approx(peak, rel=1e-9)
    assert model(span=500).at_mean(0)[MAIN][0] == pytest.approx(peak / 2, rel=0.04)  # the same moment
    scatter = {"dist": "normal", "cv": 0.05}
    thick = model(strength=42.3, thickness=scatter | {"mean": 50})
    assert thick.evaluate(0, np.array([[2.0]]))[MAIN][0] == pytest.approx(1.1 * peak, rel=1e-6)
    deep = model(strength=42.3, depth=scatter | {"mean": 100})
    assert deep.evaluate(0, np.array([[2.0]]))[MAIN][0] == pytest.approx(
        model(depth=110, spacing=11).at_mean(0)[MAIN][0], rel=1e-6
    )
    with pytest.raises(SolveError, match="impossible beam was drawn: thickness must be positive"):
        thick.evaluate(0, np.array([[-21.0]]))


def test_the_peak_is_that_of_a_slower_test():
    assert model(speed=1.0).at_mean(0)[MAIN][0] == pytest.approx(model().at_mean(0)[MAIN][0], rel=0.003)
    assert "inertia may add" in model(speed=20.0).diagnostics(0)[1][0]


@pytest.mark.parametrize(
    ("key", "value", "message"), [("speed", 100.0, "not quasi-static"), ("max_deflection", 0.02, "passed no peak")]
)
def test_a_fast_test_or_one_without_a_peak_is_a_failed_sample(key, value, message):
    with pytest.raises(RuntimeError, match=f"(?s)Sample level-0:.*{message}.*model.{key}"):
        run(Study.from_file(NOTCHED, ON_LEVEL_0 | {f"model.{key}": value}))


def test_an_unnotched_beam_without_a_field_never_passes_for_converged():
    result = run(Study.from_file(UNNOTCHED, {"model.strength": 42.3, "method.rel_tol": 0.9}))
    assert (result.state, len(result.levels)) == ("short", 3)
    assert "known not to converge" in result.warnings[1]
    assert "nothing localises the damage" in result.warnings[-1]


def test_a_run_is_bit_identical_under_mpi_and_reports_field_crack_and_curve(tmp_path):
    settings = ["model.max_level=0", "quantity.cdf=false", "method.rel_tol=0.05"]
    found = cli_json("run", NOTCHED, *(word for key in settings for word in ("--set", key)), cwd=tmp_path, ranks=3)
    local = run(Study.from_file(NOTCHED, {"model.max_level": 0, "quantity.cdf": False, "method.rel_tol": 0.05}))
    assert numbers(found) == numbers(local)
    record = read_record(tmp_path / "beam-notched.h5")
    (field, crack), (chart,) = (picture["panels"] for picture in record.artifacts["model"]["pictures"])
    assert np.std(field["values"]) > 10
    column, row = np.unravel_index(np.nanargmax(np.array(crack["values"], dtype=float)), (35, 10))
    assert (abs(column - 17.5) < 3, row >= 4) == (True, True)  # above the notch
    assert max(chart["series"][1]["y"]) == pytest.approx(1_922, rel=0.015)
    assert {"model", "load-deflection"} <= set(draw(record))


@pytest.mark.validate
def test_a_sweep_over_depth_gives_the_size_effect(tmp_path):
    settings = ["model.max_level=0", "quantity.cdf=false", "method.rel_tol=0.04"]
    arguments = "run", UNNOTCHED, "--sweep", "model.depth=150,50", "--workers", 1
    found = cli_json(*arguments, *(word for key in settings for word in ("--set", key)), cwd=tmp_path)
    small, large = found["size_effect"]
    assert small["deterministic"] == pytest.approx(model(UNNOTCHED, depth=50).at_mean(0)[MAIN][0] * 1.5 * 125 / 50**3)
    assert large["nominal_strength"] == pytest.approx(found["runs"][0]["estimate"] * 1.5 * 375 / (50 * 150**2))
    assert FT < large["deterministic"] < small["deterministic"]
    assert large["high"] < min(small["low"], large["deterministic"])
    assert draw(read_record(tmp_path / "beam-unnotched.h5"))["sweep"].figure.axes[1].get_yscale() == "log"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"notch": 95}, "notch gives a notch of 95 mm .* 80 at most"),
        ({"notch_ratio": 50}, "notch_ratio gives a notch"),
        ({"notch": -1}, "notch must be zero or more"),
        ({"notch": 10, "notch_ratio": 0.1}, "cannot be given together"),
        ({"span": 0.25}, "span leaves no room"),
        ({"length": 200}, "length is 200 mm, but the span"),
        ({"depth": 0.1}, "typed in metres"),
        ({"strength": 42.3e6}, "must be between 9 and 500"),
        ({"density": 2346}, "with its unit"),
        ({"density": "5 mm"}, "must be a density"),
        ({"speed": "0.1 mm/min"}, "explicit time steps need"),
        ({"spacing": 50}, "at most a quarter of the depth"),
        ({"spacing": 0.01}, "spacing must be larger"),
        ({"max_deflection": 1e6}, "at most a tenth"),
        ({"plane": "shell"}, "'stress' or 'strain'"),
        ({"thickness": {"dist": "normal", "mean": 50, "std": 1, "correlation": CORRELATION}}, "Only the strength"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(ValueError, match=message):
        model(**keys)


def test_the_load_falls_steadily_with_a_notch_that_ends_within_a_cell():
    loads = [model(strength=42.3, notch=notch).perfect_load(0) for notch in (40.0, 45.0, 49.9, 50.0, 50.1, 55.0, 60.0)]
    assert (np.diff(loads) < 0).all()
    assert loads[2:5] == pytest.approx([loads[3]] * 3, rel=0.01)
    assert loads[1] == pytest.approx(model(strength=42.3, notch=45.0).perfect_load(1), rel=0.06)


def test_an_unresolved_notch_and_a_bias_from_one_correction_are_warned_of():
    keys = {"model.strength": 42.3, "model.notch": 1.0, "model.max_level": 1, "quantity.cdf": False}
    warnings = " ".join(run(Study.from_file(NOTCHED, keys)).warnings)
    assert "shorter than a cell" in warnings
    assert "rests on one correction" in warnings


def test_the_deflection_and_the_curve_come_from_the_solves_of_the_peak_load():
    outputs = {"peak": "peak_load", "deflection": "deflection_at_peak", "halfway": "curve[4]"}
    quantities = {name: {"type": "mean", "output": output} for name, output in outputs.items()}
    tables = Study.from_file(NOTCHED, {"model.spacing": 20, "model.max_level": 0}).to_dict()
    method = {"type": "mc", "level": 0, "rel_tol": 0.5, "warmup": 8}
    result = run({"model": tables["model"], "quantities": quantities, "method": method})
    solves = result.solves()
    assert result.levels[0].solves == len(solves["level"])
    assert solves["curve[9]"].tolist() == solves["peak_load"].tolist()
    assert result.results["deflection"].quantity == "mean deflection_at_peak (mm)"
    assert result.results["halfway"].estimate == pytest.approx(
        solves["curve[4]"][solves["sample"] != "nominal-0:0"].mean()
    )
    assert (solves["curve[4]"] > solves["peak_load"] / 2).all()  # since it softens before its peak
