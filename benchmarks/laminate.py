"""The laminate: samples a second, and the solves of its cell."""

import numpy as np

from benchmarks.measuring import figure
from benchmarks.panel import timed
from hpcmlmc import Study
from hpcmlmc.sampling.streams import normals
from tests.harness import CONFIGS
from tests.models import laminate_twin

_SCATTER = {"dist": "normal", "mean": 0.0, "std": 2.0}


def _model(name, **keys):
    settings = {f"model.{key}": value for key, value in keys.items()} | {"method": {"type": "mc", "rel_tol": 0.1}}
    return Study.from_file(CONFIGS / f"{name}.toml", settings)._model


def _sample(model, level, batch):
    return model.evaluate(level, normals(1, "bench", 0, batch, model.dimension(level)))[model.main_output]


def _seconds(model, level, batch, rounds):
    """Of one sample, with the drawing of its normals."""
    _sample(model, level, 2)
    return np.median([timed(_sample, model, level, batch)[1] for _ in range(rounds)]) / batch


def samples():
    """whole samples of a laminate, on one core"""
    for label, model, target in (
        ("the vessel", _model("vessel"), 2),
        ("8 plies, Mori-Tanaka, Tsai-Wu", _model("laminate"), 1.5),
        ("the same with Hashin", _model("laminate", criterion="hashin"), None),
        ("the same with Tsai-Wu and an error in each ply's angle", _model("laminate", ply_angle_error=_SCATTER), None),
    ):
        seconds = _seconds(model, 0, 2**14, 25)
        figure(label, 1e-6 / seconds, " million a second", at_least=target)
        figure("  its declared cost over that", model.cost(0) / seconds, at_least=0.33, at_most=3)


def cell():
    """a whole sample with a periodic cell, against NumPy assembly of the same mesh with SuperLU"""
    for packing in ("square", "hexagonal"):
        model = _model("laminate", homogenisation=f"{packing}-cell")
        fibre, matrix, (fraction,) = model.elasticity.constituents(model.inputs.means())
        for level in range(4):
            seconds, mesh = _seconds(model, level, 512 >> 3 * level, 5), model.elasticity.cell(level)
            label = f"{packing}, level {level}, {model.dofs(level):,} unknowns"
            figure(label, 1e3 * seconds, " ms")
            figure("  its declared cost over that", model.cost(level) / seconds, at_least=0.33, at_most=3)
            if level < 3:
                arguments = mesh, packing, np.ravel(fibre), np.ravel(matrix), fraction
                whole, theirs = min(
                    (timed(laminate_twin.periodic_cell, *arguments) for _ in range(2)), key=lambda t: t[1]
                )
                assert abs(laminate_twin.engineering(whole)[1] / model.at_mean(level)["E2"][0] - 1) < 1e-8
                figure("  against the whole cell", theirs / seconds, " times", at_least=20)


BENCHMARKS = {"laminate": samples, "cell": cell}
