"""Sobol indices beside SALib's, at the same real error: the root mean square over all indices and many seeds."""

import math
import time
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import ndtri

from benchmarks.measuring import figure
from hpcmlmc import Study
from tests.harness import NORMAL, run
from tests.sensitive import Case, by_quadrature, designed_on, held_out, named, normal_rule, run_directly, table

SEEDS = 20
POWERS = range(7, 15)  # of two, for SALib's rows
TIMED_SOLVES = 100
MODES = 1, 3


def _loads(x0, x1, x2, x3):
    """Return the conductivity, the rate of loss, and the strength of each mode of the source."""
    return np.exp(0.15 * x0), 10 * np.exp(0.3 * x1), (100 + 15 * x2, 200 + 120 * x3)


@cache
def _grid(level):
    cells = 8 * 2**level
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (cells - 1, cells - 1)) * cells**2
    shapes = [np.sin(mode * np.pi * np.arange(1, cells) / cells) for mode in MODES]
    laplacian = sparse.kronsum(line, line).tocsc()
    return laplacian, sparse.identity(laplacian.shape[0], format="csc"), np.array([np.kron(s, s) for s in shapes])


def plate(level, x0, x1, x2, x3):
    """Solve −k ∆u + c u = f on the unit square by finite differences, and return u at its centre."""
    (laplacian, identity, shapes), (k, c, sources) = _grid(level), _loads(x0, x1, x2, x3)
    u = spsolve(k * laplacian + c * identity, np.array(sources) @ shapes)
    return float(u[len(u) // 2])


def plate_in_closed_form(level, x0, x1, x2, x3):
    """Give the same numbers from the grid's eigenvalues, or their limit for None, so that many seeds cost little."""
    k, c, sources = _loads(x0, x1, x2, x3)
    waves = np.pi * np.array(MODES)
    if level is not None:
        waves = 16 * 2**level * np.sin(waves / (16 * 2**level))
    return sum(source / (2 * k * wave**2 + c) for source, wave in zip(sources, waves, strict=True))


def _ours(case):
    """Return the real error and the mean solves."""
    results = [run_directly(case.study(seed)) for seed in range(SEEDS)]
    errors = [next(table(result)) - case.truth for result in results]
    solves = [sum(row.samples * (2 if row.level else 1) for row in result.levels) for result in results]
    return math.sqrt(np.mean(np.square(errors))), np.mean(solves)


def _theirs(case, level, power):
    """Return SALib's real error with so many rows on one level."""
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    model, count, errors = Study(**case.study())._resolved.model, len(case.inputs), []
    names = np.array(sorted(case.inputs))  # under pandas 3, SALib 1.5.1 fails on a list
    problem = {"num_vars": count, "names": names, "bounds": [[0, 1]] * count}
    for seed in range(1, SEEDS + 1):
        points = sample(problem, 2**power, calc_second_order=False, seed=seed)
        outputs = model.evaluate(level, ndtri(points.clip(2.0**-32)))
        found = analyze(problem, outputs, calc_second_order=False, num_resamples=2, seed=seed)
        errors.append(np.array([found["S1"], found["ST"]]) - case.truth)
    return math.sqrt(np.mean(np.square(errors)))


def _their_solves(case, level, error):
    """Return the solves with which SALib reaches an error, between two powers of two, and whether it does at all."""
    before = None
    for power in POWERS:
        if (reached := _theirs(case, level, power)) <= error:
            power -= math.log(error / reached) / math.log(before / reached) if before else 0
            return 2**power * (len(case.inputs) + 2), True
        before = reached
    return 2 ** POWERS[-1] * (len(case.inputs) + 2), False


def solves():
    """Compare the solves with SALib's on exact models, at a tolerance of 0.01."""
    cases = designed_on() | held_out()
    for name in ("Ishigami", "g", "borehole", "resonance", "weakest"):
        error, ours = _ours(cases[name])
        theirs, is_reached = _their_solves(cases[name], 0, error)
        print(f"  {name}: real error {error:.2g} from {ours:,.0f} solves")
        label = f"{name}, solves over SALib's {'' if is_reached else 'more than '}{theirs:,.0f}"
        figure(label, ours / theirs, at_most=1 if name in ("Ishigami", "g") else None)


def _seconds_a_solve(level):
    plate(level, 0, 0, 0, 0)
    began = time.process_time()
    for point in np.random.default_rng(1).standard_normal((TIMED_SOLVES, 4)):
        plate(level, *point)
    return (time.process_time() - began) / TIMED_SOLVES


def levels():
    """Compare the CPU time with SALib's on a heated plate. SALib gets its best level, and pays only for its solves."""
    truth = by_quadrature(lambda _, *x: plate_in_closed_form(None, *x), [normal_rule(24)] * 4)
    keys = {"max_level": 5, "error_ratio": 4.0, "cost_ratio": 4.0}
    for tolerance in (0.01, 0.002):
        case = Case(plate_in_closed_form, named(NORMAL, 4), truth, tolerance, keys)
        error, _ = _ours(case)
        real = replace(case, function=plate, model=keys | {"vectorised": False, "seconds_per_solve": 3e-4})
        began = time.process_time()
        results = [run(real.study(seed)) for seed in range(3)]
        ours = (time.process_time() - began) / len(results)
        assert abs(next(table(results[0])) - truth).max() < 3 * tolerance
        costs = {}
        for level in range(4):
            exact = by_quadrature(lambda _, *x, n=level: plate_in_closed_form(n, *x), [normal_rule(24)] * 4)
            if math.sqrt(np.mean((exact - truth) ** 2)) < error:  # or else its bias alone is too much
                count, is_reached = _their_solves(case, level, error)
                costs[level] = count * _seconds_a_solve(level), count, is_reached
        level = min(costs, key=costs.get)
        theirs, count, is_reached = costs[level]
        finest = results[0].levels[-1].level
        print(f"  a tolerance of {tolerance}: real error {error:.2g} in {ours:.1f} s, up to level {finest}")
        print(f"  SALib: {'' if is_reached else 'more than '}{count:,.0f} solves on level {level}, in {theirs:.0f} s")
        figure(f"SALib's CPU time over hpcmlmc's, at a tolerance of {tolerance}", theirs / ours, at_least=10)


BENCHMARKS = {"salib": solves, "salib-levels": levels}
