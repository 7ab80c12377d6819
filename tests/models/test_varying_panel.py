import numpy as np
import pytest
import scipy.linalg

from hpcmlmc import Study
from hpcmlmc.fem.elements import plate
from hpcmlmc.fem.mesh.structured import CORNERS
from tests.composites.test_lamination import textbook
from tests.harness import CONFIGS, cli_json, run
from tests.models.test_panel import PRISTINE, panel

STUDY = CONFIGS / "panel-field.toml"


@pytest.mark.parametrize("kernel", ["separable-exponential", "exponential", "matern", "gaussian"])
def test_an_infinite_correlation_length_gives_the_homogeneous_panel(kernel):
    uniform = panel(**{"ply_angle_error.correlation": {"kernel": kernel, "length": float("inf")}})
    stacks = np.array([[48, -41, -47, 44, -45, 49, 40, -43], [56, -39, -63, 47, -55, 45, 45, -63]])
    assert uniform.evaluate(0, (stacks - PRISTINE) / 3) == pytest.approx([277_130.35, 241_902.06], rel=1e-7)
    assert uniform.at_mean(1) == pytest.approx([279_193.15], rel=1e-7)


def test_and_so_the_homogeneous_panels_estimate():
    keys = {"model.elements": [12, 8], "method": {"type": "mc", "level": 0, "rel_tol": 0.002}}
    infinite = {"model.ply_angle_error.correlation": {"kernel": "gaussian", "length": "inf"}}
    plain, field = (run(Study.from_file(CONFIGS / "panel-mean.toml", keys | more)) for more in ({}, infinite))
    assert field.estimate == pytest.approx(plain.estimate, rel=1e-9)


@pytest.mark.parametrize("solver", ["slepc", "scipy"])
def test_a_sample_matches_a_loop_over_elements_and_dense_lapack(solver):
    keys = {"model.elements": [9, 5], "model.solver": solver, "model.load": {"Nx": 1.0, "Nxy": 0.4}}
    model = Study.from_file(STUDY, keys)._resolved.model
    z = 3 * np.random.default_rng(0).standard_normal((3, model.dimension(0)))
    values, number = model.inputs.draw(z), model.problem.mesh(0).grid.number
    for n, found in enumerate(model.evaluate(0, z)):
        k, g = np.zeros((2, number.max() + 2, number.max() + 2))
        for i, j in np.ndindex(9, 5):
            angles, thickness = (
                PRISTINE + values["ply_angle_error"][n, :, i, j],
                0.8 + values["ply_thickness_error"][n, :, i, j],
            )
            (a, b, d), shear = textbook(angles, thickness, [130e3, 9250, 5130, 0.36, 5130, 5130])
            weights = plate.coefficients(d - b @ np.linalg.solve(a, b), 5 / 6 * shear)
            at = np.ix_(*[np.concatenate([number[i + p, j + q] for p, q in CORNERS])] * 2)
            np.add.at(k, at, np.tensordot(weights, plate.stiffness_terms(636 / 9, 212 / 5), 1))
            np.add.at(g, at, plate.geometric_stiffness([1.0, 0.0, 0.4], 636 / 9, 212 / 5))
        assert found == pytest.approx(212 / scipy.linalg.eigvalsh(g[:-1, :-1], k[:-1, :-1])[-1], rel=1e-8)
    assert model.evaluate(0, z[[2, 1, 0]])[::-1].tolist() == model.evaluate(0, z).tolist()


def test_the_hierarchy_is_consistent_and_of_second_order(tmp_path):
    found = cli_json("rates", STUDY, "--set", "model.elements=[12, 8]", "--levels", 2, "--samples", 40, cwd=tmp_path)
    assert found["consistent"]
    assert found["alpha"] == pytest.approx(2, abs=0.1)
    assert found["beta"] > 3


@pytest.mark.validate
def test_a_group_of_ranks_assembles_and_solves_it(tmp_path):
    keys = "model.elements=[16, 12]", "method={type='mc', level=2, rel_tol=0.1, warmup=4}"
    args = "run", STUDY, *(word for key in keys for word in ("--set", key))
    grouped = cli_json(
        *args, "--memory-per-rank", "400M", "--ranks-per-sample", 3, "--out", "g.h5", cwd=tmp_path, ranks=4
    )
    assert grouped["estimate"] == pytest.approx(cli_json(*args, cwd=tmp_path)["estimate"], rel=1e-9)


def test_a_load_cannot_be_a_field():
    with pytest.raises(ValueError, match="model.load.Nx cannot be a random field"):
        panel(load={"Nx": {"dist": "normal", "mean": 1, "std": 0.1, "correlation": {"kernel": "matern", "length": 9}}})
