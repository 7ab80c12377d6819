import itertools

import numpy as np
import pytest

from hpcmlmc import Study
from hpcmlmc._errors import RunError
from hpcmlmc.methods.multilevel.selective_refinement.criterion import RefinementCriterion
from hpcmlmc.methods.multilevel.selective_refinement.indicators import FINE, IndicatorSampler
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.screening import Screens
from hpcmlmc.runtime.context import WorkerContext
from hpcmlmc.runtime.guarded_model import GuardedModel
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.runtime.summary import SOLVES
from hpcmlmc.runtime.target import Target
from tests import known
from tests.harness import CONFIGS, below, long, run


class Bounded:
    """A user's model with bounds, which are looser than asked for, and which `lie` moves off the truth."""

    max_level, error_ratio = 6, 2.5

    def __init__(self, lie=0.0, seconds=1e-4):
        self.lie, self.seconds = lie, seconds

    def dimension(self, level):
        return 2

    def cost(self, level):
        return self.seconds * 4**level

    def evaluate(self, level, normals):
        return known.alternating(level, *normals.T)

    def build_screen(self, level):
        return np.array([level, self.lie])

    def bounds(self, screens, normals, width):
        reach = np.where(normals[:, 1] > 3.2, np.inf, 10 * width + 1e-4)
        middle = np.array([self.evaluate(int(level), normals) + lie for level, lie in screens.values()])
        return np.stack([middle - reach, middle + reach], axis=1)


def study(model, **method):
    return Study(model=model, quantity=below(-1.5), method={"type": "mlmc-sr", "rel_tol": 0.05} | method)


@pytest.mark.parametrize(
    "method",
    [
        {},
        long({"form": "all-levels"}),
        long({"type": "mlmc"}),
        {"type": "mc", "level": 2},
        {"extrapolate": True},
        {"sampling": "sobol"},
    ],
    ids=str,
)
def test_screening_gives_the_estimate_of_full_solves_for_a_fraction_of_them(method):
    """This model's bounds are too loose to stand in for a carried sample's solves, so few samples are carried."""
    method = method if "type" in method else method | {"carried_samples": 64}
    screened, full = (run(study(Bounded(), screen=screen, **method)) for screen in (True, False))
    assert screened.estimate == full.estimate
    assert [row.samples for row in screened.levels if row.samples] == [
        row.samples for row in full.levels if row.samples
    ]
    assert screened.levels[0].solves < full.levels[0].solves / 8
    assert (screened.screening, full.levels[0].screened) == ("on", 0)


@pytest.mark.validate
def test_open_samples_go_back_to_bounds_after_a_long_solve():
    screened, full = (run(study(Bounded(seconds=0.02), screen=screen)) for screen in (True, False))
    assert screened.estimate == full.estimate


def test_a_broken_bound_ends_the_run():
    with pytest.raises(RunError, match=r"(?s)a screening bound is broken.*screen = false.*--sample audit-"):
        run(study(Bounded(lie=0.01)))


def test_a_bound_that_is_broken_for_few_samples_is_caught_by_the_audits_in_the_streams():
    class Sly(Bounded):
        def bounds(self, screens, normals, width):
            return super().bounds(screens, normals, width) + (normals[:, 0] < -1.9)

    with pytest.raises(RunError, match=r"Sample level-\d:\d+ on level \d failed: a screening bound is broken"):
        run(study(Sly()))


def small_panel(**keys):
    keys = {"model.elements": [20, 10], "model.max_level": 2, "method.rel_tol": 0.25} | keys
    return Study.from_file(CONFIGS / "panel.toml", keys)


def test_the_panels_screened_decisions_are_those_of_full_solves_across_a_mode_switch(tmp_path):
    keys = {"model.length": 745.0, "quantity.below": 283_000.0}
    screened = run(small_panel(**keys), tmp_path / "run.h5")
    assert screened.estimate == run(small_panel(**keys, **{"method.screen": False})).estimate > 0
    assert {"screen-0", "screen-1", "screen-2"} <= {key.sampler for key in read_record(tmp_path / "run.h5").stores}


def test_a_panel_that_cannot_be_screened_says_why_and_is_solved_in_full():
    load = {"Nx": 1.0, "Ny": {"dist": "uniform", "low": 0.0, "high": 0.02}}
    result = run(small_panel(**{"model.load": load, "method": {"type": "mc", "level": 0, "abs_tol": 0.1}}))
    assert "the ratio of its loads varies" in result.warnings[0]
    assert result.levels[0].solves == result.levels[0].samples + 1  # with the nominal one


@pytest.mark.validate
def test_screened_and_full_decisions_are_identical_on_100_000_samples_of_the_papers_panel():
    model, quantity, size = (
        Study.from_file(CONFIGS / "panel-rare.toml")._resolved.model,
        Probability(below=268_000.0),
        100_000,
    )
    screens = Screens({level: model.capabilities.screening.build(level) for level in range(3)})
    screened, full = (
        IndicatorSampler(
            NormalSource(1), "level", 2, 0, None, data, RefinementCriterion(4.0, 1.0, ()), quantity=quantity
        )
        for data in (screens, None)
    )
    solves = [GuardedModel(WorkerContext(model), Target(), 2) for _ in range(2)]
    edges = [0, *(2**power for power in range(4, 17)), size]
    indicators = [
        np.hstack([sampler.run(solve, *block).values[: sampler.summarised] for block in itertools.pairwise(edges)])
        for sampler, solve in zip((screened, full), solves, strict=True)
    ]
    print(f"{indicators[1][FINE].sum():.0f} failures; solves {solves[0].work[SOLVES]} against {solves[1].work[SOLVES]}")
    assert indicators[0].shape[1] == size
    assert np.array_equal(*indicators)
    # Importance sampling, from other samples, is the second opinion.
    keys = {"method": {"type": "importance", "rel_tol": 0.02}, "model.max_level": 2}
    expected = size * run(Study.from_file(CONFIGS / "panel-rare.toml", keys)).estimate
    assert indicators[1][FINE].sum() == pytest.approx(expected, abs=4 * (expected + (0.015 * expected) ** 2) ** 0.5)
    assert solves[0].work[SOLVES].sum() < size / 100
