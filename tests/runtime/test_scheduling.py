from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import ndtr

import hpcmlmc
from benchmarks.simulation import Network, SimulatedPool, simulate
from hpcmlmc import Result, Study
from hpcmlmc.methods.multilevel.outlook import _last_bias
from hpcmlmc.methods.multilevel.streams import StreamSet
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.samplers import OutputSampler
from hpcmlmc.runtime.sampler import Planned
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.study.running import RunSegment, execute
from tests import known
from tests.harness import CONFIGS, Inline, below, long, numbers, run, study_of


def ladder(**keys):
    method = {"type": "mlmc-sr", "rel_tol": 0.15}
    return study_of(known.alternating, below(-1.0), method, max_level=8, error_ratio=2.5, **keys)


def test_the_answer_is_the_same_on_any_executor_and_any_number_of_workers():
    study = ladder(seconds_per_solve=0.01)
    expected = numbers(run(study))
    assert numbers(run(study, workers=37)) == expected
    with ThreadPoolExecutor(3) as threads:
        assert numbers(hpcmlmc.run(study, executor=threads)) == expected
    assert numbers(hpcmlmc.run(study)) == expected


def test_blocks_are_the_same_on_any_number_of_workers():
    def function(level, x, y):
        return x + len(x) * 1e-6

    assert run(study_of(function), workers=1).estimate == run(study_of(function), workers=50).estimate


def test_cheap_blocks_are_grouped_and_the_file_grows_with_the_logarithm_of_the_samples(tmp_path):
    executor, sizes = Inline(), []
    for tolerance in (3e-3, 3e-4):
        result = hpcmlmc.run(
            study_of(known.smooth, method={"type": "mc", "abs_tol": tolerance}), tmp_path / "r.h5", executor
        )
        sizes.append((tmp_path / "r.h5").stat().st_size)
    assert result.levels[0].samples > 5e6
    assert len(executor.tasks) < max(len(each.nodes) for each in read_record(tmp_path / "r.h5").stores.values()) / 2
    assert sizes[1] < 1.5 * sizes[0]


def test_a_long_solve_of_the_ladder_is_a_task_of_its_own_and_goes_first():
    executor = Inline()
    study = ladder(seconds_per_solve=0.01)
    study["method"]["carried_samples"] = 0  # which are solved on all their levels in one task
    result = hpcmlmc.run(study, executor=executor)
    single = [task.deferred.level for task in executor.tasks if task.deferred]
    assert min(single) == 3  # the first whose declared cost is 0.2 s or more
    assert single.count(3) == result.levels[3].solves
    for before, task in zip(executor.tasks, executor.tasks[1:], strict=False):
        assert not task.deferred or before.deferred or before.start <= task.deferred.index < before.stop


@pytest.mark.parametrize(("carried", "rounds"), [long(0, 12), (512, 16)])
def test_many_simulated_workers_stay_busy(carried, rounds):
    """Carried samples add a round for each of the levels 2 to 5."""
    method = {"type": "mlmc-sr", "rel_tol": 0.02, "carried_samples": carried}
    study = Study(
        **study_of(known.from_above, below(-1.0), method, max_level=6, error_ratio=4.0, seconds_per_solve=0.01)
    )
    outcome = simulate(study, SimulatedPool(study._resolved.model, 32, Network(1e-4)))
    assert outcome.busy > 0.85
    assert outcome.rounds <= rounds


def test_a_large_model_is_sent_only_to_workers_that_lack_it():
    class Heavy:
        max_level, error_ratio = 0, None
        table = np.random.default_rng(0).random(10_000)

        def dimension(self, level):
            return 1

        def cost(self, level):
            return 1e-6

        def evaluate(self, level, normals):
            return normals[:, 0] + self.table[0]

    executor = Inline()
    hpcmlmc.run(
        Study(model=Heavy(), quantity={"type": "mean"}, method={"type": "mc", "abs_tol": 0.01}), executor=executor
    )
    assert sum(task.context.data is not None for task in executor.tasks) == 1 < len(executor.tasks) - 2

    study = Study(model=Heavy(), quantity={"type": "mean"}, method={"type": "mc", "abs_tol": 0.01})
    pool = SimulatedPool(Heavy(), 8, Network())
    assert simulate(study, pool).tasks > 8
    assert not pool.refused  # since each worker gets it with its first task


def test_a_level_that_cannot_fit_in_memory_is_refused_before_it_is_tried():
    method = {"type": "mc", "level": 9, "rel_tol": 0.1}
    study = Study.from_file(CONFIGS / "panel-mean.toml", {"model.max_level": 9, "method": method})
    with pytest.raises(ValueError, match=r"Level 9 needs about [\d,.]+ GB a rank"):
        hpcmlmc.run(study)


def on_simulated_workers(keys, workers, *, works_ahead):
    study = Study(**keys)
    pool = SimulatedPool(study._resolved.model, workers, Network(1e-5))
    pool.may_work_ahead = works_ahead
    return simulate(study, pool), pool


def whole_answer(result):
    return numbers(result) | {"warnings": result.warnings, "details": repr(result.details)}


@pytest.mark.parametrize(
    ("quantity", "method"),
    [
        (below(-1.0), {"type": "mlmc-sr", "rel_tol": 0.1, "carried_samples": 32}),
        long(below(-3.0), {"type": "importance", "rel_tol": 0.1}),
        ({"type": "quantile", "probability": 0.1}, {"type": "mlmc", "abs_tol": 0.03}),
        ({"type": "mean"}, {"type": "mlmc", "abs_tol": 0.02, "sampling": "sobol"}),
    ],
)
def test_working_ahead_saves_time_and_changes_no_answer(quantity, method):
    keys = study_of(known.from_above, quantity, method, max_level=5, error_ratio=4.0, seconds_per_solve=0.01)
    waiting, ahead = (on_simulated_workers(keys, 512, works_ahead=each)[0] for each in (False, True))
    assert whole_answer(ahead.result) == whole_answer(waiting.result)
    assert ahead.tasks != waiting.tasks
    assert method["type"] != "mlmc-sr" or ahead.result.wall_seconds < 0.8 * waiting.result.wall_seconds


def test_a_sample_that_fails_ahead_ends_the_run_only_if_the_method_asks_for_it():
    class Expecting:
        """Asks for some samples, and expects to ask for many more."""

        def __init__(self, counts):
            self.counts = counts

        def __call__(self, estimation, controller):
            sampler = OutputSampler(NormalSource(1), "level", 0, 0)
            controller.expect(lambda seen: {sampler: 512})
            for count in self.counts:
                controller.sample({OutputSampler(NormalSource(1), "pilot", 0, 0): count})
                controller.sample({sampler: count})
            return Result(0.0, state="short")

    def function(level, x, y):  # which first fails on sample 53
        return np.where(y > 2.6, np.nan, x)

    def run_ahead(counts):
        study = Study(**study_of(function, seconds_per_solve=1.0))
        pool = SimulatedPool(study._resolved.model, 128, Network())
        return execute(study, pool, RunSegment(), Expecting(counts)), pool

    record, pool = run_ahead([8, 16, 32])
    assert (record.result.failed_samples, record.result.levels[0].solves) == (0, 64)
    assert pool.seconds["work"] > 100
    with pytest.raises(RuntimeError, match="Sample level-0:53 on level 0 failed"):
        run_ahead([8, 16, 32, 56])


def test_no_solve_is_made_ahead_under_a_budget():
    method = {"type": "mlmc-sr", "rel_tol": 0.05, "max_solves": 1000}
    keys = study_of(known.from_above, below(-1.0), method, max_level=5, error_ratio=4.0, seconds_per_solve=0.01)
    outcome, _ = on_simulated_workers(keys, 512, works_ahead=True)
    assert outcome.wasted < 1e-12


def test_the_outlook_foresees_the_bias_that_the_last_level_will_count(monkeypatch):
    """It is a third of the last correction and its standard error. Both leave the samples less of the tolerance."""
    estimates = []
    monkeypatch.setattr(StreamSet, "publish", lambda self, current: estimates.append(current))
    method = {"type": "mlmc", "abs_tol": 1e-5, "max_samples": 2_000_000, "warmup": 500_000}
    run(study_of(lambda level, x, y: x + 0.2 * 4.0**-level, below(-1.0), method, max_level=2, error_ratio=4.0))
    latest, correction = estimates[-1], ndtr(-1.0125) - ndtr(-1.05)
    for samples in (100, 1e6):
        foreseen = _last_bias(latest, Planned(2, samples, 0, {}, latest.data[2].sampler), 1)
        assert foreseen == pytest.approx((correction + np.sqrt(correction / samples)) / 3, rel=0.1)
