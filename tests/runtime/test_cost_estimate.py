"""A plan's account of set-up. The clock is made up, so the truth is the sum of the model's own times."""

import time
from functools import partial

import pytest

from hpcmlmc import Study
from hpcmlmc.runtime import worker
from hpcmlmc.runtime.cost_estimate import CostEstimator
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.study.running import RunSegment, execute
from tests.harness import Inline, below, long, study_of

LOADING = 3.0
NOW = [0.0]


def set_up(level):
    return 5.0 * 4**level


class SlowToStart:
    """It takes seconds to load and to set each level up, as a finite element model does."""

    max_level, error_ratio = 8, 4.0

    def __init__(self):
        self.warm = set()

    def __setstate__(self, _):
        NOW[0] += LOADING
        self.warm = set()

    def __getstate__(self):
        return True

    def dimension(self, level):
        return 1

    def cost(self, level):
        return 0.1 * 4**level

    def evaluate(self, level, normals):
        NOW[0] += len(normals) * self.cost(level) + (0 if level in self.warm else set_up(level))
        self.warm.add(level)
        return normals[:, 0] * (1 + 4.0**-level) + 8 * 4.0**-level


@pytest.fixture(params=[1.0, 0.25], ids=["on a core", "mostly waiting"])
def on_core(request, monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: NOW[0])
    monkeypatch.setattr(Pool, "now", lambda _: NOW[0])
    monkeypatch.setattr(time, "process_time", lambda: request.param * NOW[0])
    monkeypatch.setattr(worker, "cpu_seconds", lambda: request.param * NOW[0])
    return request.param


def started(procedure=None):
    """The result of a run on one worker that has nothing loaded."""
    NOW[0] = 0.0
    worker._cache.contexts.clear()
    study = Study(model=SlowToStart(), quantity={"type": "mean"}, method={"type": "mlmc", "abs_tol": 0.03})
    return execute(study, Pool(Inline()), RunSegment(cpu_before=0.0), procedure).result


@pytest.mark.validate
def test_a_plan_counts_each_workers_set_up_also_on_levels_that_its_pilot_has_not_reached(on_core):
    plans = {}

    def pilot(estimation, controller):
        estimator = CostEstimator(controller, 1.0)
        result = estimator.run(partial(estimation.method.run, estimation.problem))
        plans.update({ranks: estimator.predict(ranks) for ranks in (2, 9)})
        return result

    reached, real = len(started(pilot).levels), started()
    assert reached < len(real.levels)
    assert plans[2].cpu_seconds == pytest.approx(real.cpu_seconds, rel=0.25)
    assert plans[2].wall_seconds == pytest.approx(real.wall_seconds, rel=0.25)

    each = LOADING + sum(set_up(row.level) for row in real.levels)
    assert plans[9].cpu_seconds - plans[2].cpu_seconds == pytest.approx(7 * each * on_core, rel=0.01)
    assert plans[9].wall_seconds == pytest.approx(each + (real.wall_seconds - each) / 8, rel=0.3)


def slow_plane(level, x, y):
    NOW[0] += 10.0 * len(x)
    return 4.0 - 0.6 * x - 0.8 * y


@pytest.mark.parametrize("method", ["form", long("subset"), "importance"])
@pytest.mark.parametrize("on_core", [1.0], indirect=True)
def test_a_search_for_failure_ends_a_pilot_that_is_too_short_for_it(method, on_core):
    def planned(seconds):
        def pilot(estimation, controller):
            estimator = CostEstimator(controller, seconds, searches=estimation.method.searches)
            return estimator.run(partial(estimation.method.run, estimation.problem))

        NOW[0] = 0.0
        study = Study(**study_of(slow_plane, below(0.0), {"type": method, "rel_tol": 0.1}, seconds_per_solve=10.0))
        return execute(study, Pool(Inline()), RunSegment(cpu_before=0.0), pilot).result

    short = planned(30.0)
    assert short.state == "stopped"
    assert "Give a longer --pilot" in short.warnings[-1]
    assert NOW[0] < 200
    assert planned(1e7).converged
