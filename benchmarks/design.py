"""What a design costs beside one probability at its target, and how often it is safe."""

import time

import numpy as np

import hpcmlmc
from benchmarks.measuring import figure
from benchmarks.measuring import hpcmlmc as command
from hpcmlmc.study.overrides import override
from tests.designs import PROBLEMS, tie
from tests.harness import CONFIGS, Inline

_SEEDS = 5
_SOLVE_SECONDS = 1e-3  # that the controller's own time is set against. Any real solver takes longer
_CASES = {  # each problem, its most cost in probabilities, and its methods
    "tie": (PROBLEMS["tie"], 4, ("importance", "form", "subset", "surrogate")),
    "tie on levels": (PROBLEMS["tie on levels"], 4, ("importance", "form", "subset", "surrogate")),
    "tie on levels, at 1%": (tie(0.01, max_level=6, error_ratio=4.0), 4, ("mc", "mlmc-sr")),
    "springs": (PROBLEMS["springs"], 15, ("importance", "form", "subset", "surrogate")),
    "chain": (PROBLEMS["chain"], 15, ("importance", "form", "subset", "surrogate")),
}


def _solves(result):
    return sum(row["solves"] for row in result["levels"])


def _timed(work, study):
    began = time.process_time()
    result = work(study, executor=Inline()).to_dict()
    return result.get("design_solves") or _solves(result), time.process_time() - began


def cost():
    """A design against one probability at the true optimum, with the same method and tolerance."""
    for name, (problem, most, methods) in _CASES.items():
        optimum = dict(zip(problem.study["design"]["variables"], problem.optimum().tolist(), strict=True))
        for method in methods:
            studies = [problem.with_keys(seed, type=method) for seed in range(_SEEDS)]
            _timed(hpcmlmc.run, override(studies[0], optimum))  # which imports what the method needs
            one = np.mean([_timed(hpcmlmc.run, override(study, optimum)) for study in studies], axis=0)
            whole = np.mean([_timed(hpcmlmc.design, study) for study in studies], axis=0)
            label, slow = f"{name}, {method}", np.array([_SOLVE_SECONDS, 1.0])
            figure(f"{label}: solves, against {one[0]:,.0f}", whole[0] / one[0], " times", at_most=most)
            figure(f"{label}: CPU with free solves, against {one[1]:.2g} s", whole[1] / one[1], " times")
            figure(f"{label}: CPU at 1 ms a solve", (whole @ slow) / (one @ slow), " times", at_most=most)


def panel():
    """The shipped sizing of the stiffened panel, against one probability at the design that it finds."""
    study = CONFIGS / "stiffened-sizing.toml"
    whole = command("design", study, "--workers", 1)
    one = command("run", study, "--workers", 1, settings=[f"{k}={v}" for k, v in whole.output["design"].items()])
    print(f"  {whole.output['design']}, with a probability of {whole.output['estimate']:.2g}")
    figure(f"solves, against {_solves(one.output)}", whole.output["design_solves"] / _solves(one.output), " times")
    figure(f"CPU, against {one.cpu:.0f} s", whole.cpu / one.cpu, " times", at_most=4)


BENCHMARKS = {"design": cost, "design-panel": panel}
