"""The surrogate method beside OpenTURNS' active learning, and the time of its own planning."""

import multiprocessing
import os
import resource
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import figure
from hpcmlmc import Study
from tests.challenge import CHALLENGES
from tests.harness import below, run, study_of

SEEDS, TOLERANCE, BUDGET = 20, 0.1, 500
PEER_SECONDS = 20  # of CPU, at which the peer's run is ended. It refits after every solve, and some of its runs hang


class Outcome(NamedTuple):
    """One run's figures."""

    solves: int
    converged: bool
    covers: bool
    ratio: float  # of the estimate to the truth
    seconds: float


def ours(case, seed):
    """Run the surrogate method with its defaults."""
    began = time.process_time()
    result = run(case.study(seed, type="surrogate", rel_tol=TOLERANCE, max_solves=BUDGET))
    covers, solves = result.interval[0] <= case.probability <= result.interval[1], result.levels[0].solves
    return Outcome(solves, result.converged, covers, result.estimate / case.probability, time.process_time() - began)


def _active_learning(case, seed, solves, answer):
    """Run AK-SS (Moustapha, Marelli and Sudret, 2022): Matérn 5/2 Kriging, the U function and subset simulation.

    It stops when its two-deviation bounds on the probability are within twice the tolerance of it, as a 95% interval
    at that tolerance would be. Its interval is those bounds, widened by its sampling error.
    """
    resource.setrlimit(resource.RLIMIT_CPU, (PEER_SECONDS, PEER_SECONDS))
    import openturns as ot
    import openturns.experimental as experimental

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    model = Study(**case.study(type="mc", rel_tol=TOLERANCE))._resolved.model
    inputs = model.dimension(0)

    def margin(points):
        solves.value += len(points)
        return model.evaluate(0, np.array(points))[:, None]

    function, normal = ot.PythonFunction(inputs, 1, func_sample=margin), ot.Normal(inputs)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(normal)), ot.Less(), 0.0)
    design = ot.LHSExperiment(normal, max(10, 2 * inputs)).generate()
    simulation = ot.SubsetSampling(event)
    simulation.setMaximumOuterSampling(5)
    simulation.setBlockSize(1000)
    with suppress(RuntimeError, TypeError, ValueError):  # which is how it says that a fit or a simulation has failed
        kernel, trend = ot.MaternModel([1.0] * inputs, 2.5), ot.ConstantBasisFactory(inputs).build()
        fitter = ot.GaussianProcessFitter(design, function(design), kernel, trend)
        learning = experimental.ActiveLearningReliabilityAlgorithm(
            fitter, simulation, experimental.ActiveLearningUFunction()
        )
        learning.setConvergenceCriterion(learning.PROBABILITY_UNCERTAINTY)
        learning.setConvergenceCriterionThreshold(4 * TOLERANCE)
        learning.setMaximumIterations(BUDGET - len(design))
        learning.setSimulationAlgorithmSeed(seed)
        learning.run()
        result = learning.getResult()
        bounds, reach = result.getProbabilityConfidenceInterval(), 1.96 * result.getStandardDeviation()
        covers = bounds.getLowerBound()[0] - reach <= case.probability <= bounds.getUpperBound()[0] + reach
        answer[:] = result.getHasConverged(), covers, result.getProbabilityEstimate() / case.probability


def theirs(case, seed):
    """Run the peer in a process of its own. One that fails or is ended has not converged."""
    import openturns.experimental  # noqa: F401  (so that each process need not)

    context, before = multiprocessing.get_context("fork"), sum(os.times()[2:4])
    solves, answer = context.RawValue("i"), context.RawArray("d", [0.0, 0.0, np.nan])
    process = context.Process(target=_active_learning, args=(case, seed, solves, answer))
    process.start()
    process.join()
    return Outcome(solves.value, bool(answer[0]), bool(answer[1]), answer[2], sum(os.times()[2:4]) - before)


def describe(outcomes):
    """Sum up some runs in a line."""
    done = [each for each in outcomes if each.converged]
    ratios = [each.ratio for each in done]
    return (
        f"median {np.median([each.solves for each in outcomes]):.0f} solves, {len(done)} of {len(outcomes)} converge, "
        f"{sum(each.covers for each in done)} of those cover, at {min(ratios, default=np.nan):.2f} to "
        f"{max(ratios, default=np.nan):.2f} of the truth, {np.mean([each.seconds for each in outcomes]):.1f} s a run"
    )


def figures(name, outcomes, has_targets):
    """Print a contender's figures over all the limit states."""
    done = [each for each in outcomes if each.converged]
    targets = ({"at_most": 150}, {"at_least": 75}, {"at_least": 90}, {"at_most": 0}) if has_targets else ({},) * 4
    figure(f"{name}, median solves", np.median([each.solves for each in outcomes]), **targets[0])
    figure(f"{name}, runs that converge", 100 * len(done) / len(outcomes), "%", **targets[1])
    figure(f"{name}, of those, intervals that cover", 100 * np.mean([each.covers for each in done]), "%", **targets[2])
    figure(f"{name}, of those, off by a factor of 2", sum(not 0.5 < each.ratio < 2 for each in done), **targets[3])


def limit_states():
    """Compare with OpenTURNS on the limit states of the reliability challenge, at 10% and 500 solves, over 20 seeds."""
    for name, contender in (("hpcmlmc", ours), ("OpenTURNS", theirs)):
        everything = []
        for label, case in CHALLENGES.items():
            everything += (outcomes := [contender(case, seed) for seed in range(1, SEEDS + 1)])
            print(f"  {name}, {label}: {describe(outcomes)}", flush=True)
        figures(name, everything, has_targets=contender is ours)


def _hard(level, **inputs):
    x = np.array(list(inputs.values()))
    return 3.5 - np.maximum(x[:10].sum(axis=0), x[10:].sum(axis=0)) / np.sqrt(10) + 0.2 * np.sin(3 * x).mean(axis=0)


def planning():
    """Time the method's own work on 20 inputs, at a tolerance that takes all of 1,000 solves."""
    method = {"type": "surrogate", "rel_tol": 0.01, "max_solves": 1000, "batch": 1}
    began = time.process_time()
    result = run(study_of(_hard, below(0.0), method, [f"x{i}" for i in range(20)]))
    solves = result.levels[0].solves
    figure(f"CPU per solve, over {solves:,} solves", (time.process_time() - began) / solves, " s", at_most=1)


BENCHMARKS = {"surrogate": limit_states, "surrogate-planning": planning}
