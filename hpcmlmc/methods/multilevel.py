"""The adaptive loop of Dodwell et al. (2021), Algorithm 1, which all sampling methods with levels share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hpcmlmc._errors import RunError
from hpcmlmc.methods.allocation import MOST_BIAS, doublings, stride, within_budget
from hpcmlmc.methods.budget import OutOfSolves
from hpcmlmc.methods.forecast import forecast
from hpcmlmc.methods.hierarchy import Chain, Form, Hierarchy, Stream, chain_of
from hpcmlmc.methods.outputs import Levels
from hpcmlmc.methods.telescope import Telescope
from hpcmlmc.runtime.blocks import is_quick, round_up
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.sampling.sobol import REPLICATES

HOPELESS = 10**11
"""Samples beyond which a run with no budget does not set out."""

PATIENCE = 600.0
"""The declared seconds after which a run with no budget gives up, if it has seen nothing to go by."""

_NEGLIGIBLE = 0.1  # the share of the tolerance that a bias may take if the corrections are not seen to fall


@dataclass
class Loop:
    hierarchy: Hierarchy
    forms: tuple[Form, ...] = ("all-levels",)  # to choose from by predicted cost, starting with the first
    single: tuple[int, float] | None = None  # one level to sample alone, and its bias
    data: dict[int, Stream] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.form = self.forms[0]
        self.options, model = self.hierarchy.options, self.hierarchy.model
        if model.max_level == 0:
            self.single = 0, 0.0
        self.max_level = self.single[0] if self.single else model.max_level
        self.latest: Telescope | None = None
        self.discarded = 0  # samples of streams that had to start again
        self.sobol = self.hierarchy.draws.sobol
        self.warmup = self._whole(max(self.options.warmup, self.hierarchy.fewest_samples(alone=False)))
        self.patience = self.options.max_samples or int(np.clip(PATIENCE / self._cheapest(), 1e4, 1e7))
        """Samples after which a run that has seen nothing to go by gives up."""

    @property
    def min_level(self) -> int:
        """The coarsest level on which the run may end."""
        return self.max_level if self.single else self.hierarchy.least_level

    def _cheapest(self) -> float:
        screened = getattr(self.hierarchy, "unscreened", True) is None
        return 1e-6 if screened else self.hierarchy.model.cost(self.single[0] if self.single else 0)

    def _whole(self, count: float) -> int:
        return max(REPLICATES, 1 << (math.ceil(count) - 1).bit_length()) if self.sobol else round_up(count)

    def run(self) -> Result:
        """Sample until the tolerance is met, or until there is a reason why it cannot be."""
        try:
            return self._run()
        except OutOfSolves as reason:
            return (
                self.latest.result("short", str(reason))
                if self.latest
                else Result(state="short", warnings=(str(reason),))
            )

    def _run(self) -> Result:
        chain: Chain = (self.max_level,) if self.single else chain_of(self.form, 1)
        wanted = self._start(chain)
        while True:
            self.hierarchy.review(self.data, wanted)
            if self._discard_outdated():
                wanted = self._start(chain)
            now = self.latest = self._sample(chain, self._within_solves(wanted))
            tolerance = self.options.tolerance(now.estimate)
            distrust = self.hierarchy.distrust(self.data, chain)
            sampled = now.safe_error <= self._sampling_share(now, tolerance) and not distrust
            if now.finest >= self.min_level:
                if not self.single and now.trend.evidence == "denied":
                    return now.result("short", 'No finer level would help. Ask for one level, by "mc" with a level.')
                if sampled and now.bias <= self._allowed_bias(now, tolerance):
                    if self.hierarchy.unknown_part(self.data, chain, now.estimate) > tolerance:
                        return now.result(
                            "short", "The skipped samples could move the estimate by more than the tolerance."
                        )
                    return now.result("converged")
            self.hierarchy.runner.publish(
                now.result(),
                partial(forecast, now, self.max_level, self.warmup) if now.finest >= self.min_level else None,
            )

            step = self._next(now, sampled, distrust)
            if isinstance(step, str):
                return now.result("short", step)
            chain, wanted = step[0], self._affordable(step[1])
            if min(wanted.values()) < 2 or all(count <= self._have(level) for level, count in wanted.items()):
                spent = f"The budget of {self.options.max_samples or HOPELESS:,} samples (method.max_samples) ran out."
                if max(wanted.values()) >= self.hierarchy.most_samples:
                    spent = f"This quantity keeps its samples, and {max(wanted.values()):,} a level is the most it may."
                return now.result("short", spent, *list(distrust.values())[:1])

    def _start(self, chain: Chain) -> dict[int, int]:
        """The counts with which the streams of a chain begin, for those that have not begun."""
        fewest = self._whole(self.hierarchy.fewest_samples(alone=True))
        counts = dict.fromkeys(chain, self.warmup) | {chain[0]: max(self.warmup, fewest)}
        wanted = self._affordable({level: self._have(level) or count for level, count in counts.items()})
        if min(wanted.values()) < 2:
            return {level: self._have(level) or 2 for level in chain}
        return wanted

    def _sampler(self, level: int) -> Levels:
        return self.hierarchy.sampler(level, alone=level == 0 or bool(self.single))

    def _discard_outdated(self) -> bool:
        """Drop the streams whose samplers a review has changed, and say whether there were any."""
        outdated = [level for level, stream in self.data.items() if stream.sampler.key != self._sampler(level).key]
        self.discarded += sum(self.data.pop(level).summary.samples for level in outdated)
        return bool(outdated)

    def _have(self, level: int) -> int:
        return self.data[level].summary.samples if level in self.data else 0

    def _affordable(self, wanted: dict[int, int]) -> dict[int, int]:
        have = {level: self._have(level) for level in self.data}
        wanted = {level: int(min(count, self.hierarchy.most_samples)) for level, count in wanted.items()}
        budget = (self.options.max_samples or HOPELESS) - self.discarded
        return within_budget(have, wanted, budget, self.sobol, is_quick(self.hierarchy.model))

    def _within_solves(self, wanted: dict[int, int]) -> dict[int, int]:
        """The counts, with all increases cut in proportion if they might take more solves than are left."""
        budget = self.hierarchy.runner
        if budget.limit is None:
            return wanted
        each = {n: len(self.hierarchy.solves(self.data, n, alone=n == 0 or bool(self.single))) for n in wanted}
        have = {level: self._have(level) for level in wanted}
        more = {level: max(count - have[level], 0) for level, count in wanted.items()}
        if (needed := sum(each[level] * more[level] for level in wanted)) <= max(budget.left, 0):
            return wanted
        room = sum(have.values()) + int(sum(more.values()) * budget.left / needed)
        counts = within_budget(have, wanted, room, self.sobol, is_quick(self.hierarchy.model))
        if min(counts.values()) < 2 or counts == have:
            raise OutOfSolves(budget.exhausted)
        return counts

    def _sample(self, chain: Chain, wanted: Mapping[int, int]) -> Telescope:
        samplers = {level: self._sampler(level) for level in wanted}
        bias = self.single[1] if self.single else None

        def read(summaries: Mapping[str, Summary]) -> Telescope | None:
            found = {n: Stream(s, summaries[s.key]) for n, s in samplers.items() if s.key in summaries}
            data = self.data | {n: stream for n, stream in found.items() if stream.summary[0].count > 1}
            return Telescope(self.hierarchy, data, chain, self.form, bias) if set(chain) <= set(data) else None

        def assess(summaries: Mapping[str, Summary]) -> Result | None:
            return telescope.result() if (telescope := read(summaries)) else None

        summaries = self.hierarchy.runner.sample({samplers[n]: count for n, count in wanted.items()}, assess)
        now = read({sampler.key: summary for sampler, summary in summaries.items()})
        if now is None:
            raise RunError("The model failed on all, or all but one, of a level's samples, or gave infinite outputs.")
        if not math.isfinite(now.safe_error):
            raise RunError("The model's outputs are too large for their variance to be computed. Rescale them.")
        self.data = dict(now.data)
        self.hierarchy.runner.exhibit("outputs", partial(self.hierarchy.outputs, now.data, chain))
        return now

    def _bias_share(self, now: Telescope, tolerance: float) -> float:
        """Eq. 6, unless there is no finer level: then the bias takes what it must, and sampling makes up for it."""
        share = math.sqrt(1 - self.options.theta)
        return tolerance * (max(share, MOST_BIAS) if now.finest == self.max_level else share)

    def _allowed_bias(self, now: Telescope, tolerance: float) -> float:
        return min(self._bias_share(now, tolerance), math.inf if now.shows_bias else _NEGLIGIBLE * tolerance)

    def _sampling_share(self, now: Telescope, tolerance: float) -> float:
        if self.single and self.single[1] == 0:
            return tolerance
        bias = now.bias if now.bias <= self._bias_share(now, tolerance) else 0.0
        return math.sqrt(min(self.options.theta * tolerance**2, tolerance**2 - bias**2))

    def _next(self, now: Telescope, sampled: bool, distrust: dict[int, str]) -> tuple[Chain, dict[int, int]] | str:
        """The next round's chain and sample counts, or the reason why there is no point in one."""
        # A relative tolerance rests on a noisy estimate. Plan for the loosest that it may turn out to be.
        tolerance = self.options.tolerance(now.estimate)
        loosest = self.options.tolerance(abs(now.estimate) + 2 * now.std_error)
        counts = {level: self._have(level) for level in now.chain}
        can_refine = now.finest < self.max_level

        if now.finest < self.min_level or (can_refine and now.least_bias > self._bias_share(now, loosest) > 0):
            return self._refine(now, counts)
        if sampled:  # so the bias is too large, or seems so for its noise
            allowed = self._bias_share(now, tolerance)
            curable = now.least_bias <= allowed and (
                now.trend.evidence != "flat" or now.least_bias <= _NEGLIGIBLE * tolerance
            )
            noisy = now.noisy_streams(self._allowed_bias(now, tolerance) / 3) if curable else set()
            if noisy:
                return now.chain, counts | {level: 2 * self._have(level) for level in noisy}
            return self._refine(now, counts) if can_refine else self._out_of_levels(now)

        unresolved = self.options.rel_tol is not None and abs(now.estimate) <= 2 * now.std_error
        spent = max(counts[level] for level in distrust or now.chain[:1])
        if (distrust or unresolved) and not self.options.max_samples and spent >= self.patience:
            why = [*distrust.values(), "The estimate cannot be told from zero, so no relative tolerance can be met."][0]
            return f"{why} Gave up after {spent:,} samples: set method.max_samples to go on."
        if not can_refine and now.least_bias > 10 * loosest > 0 and now.safe_error < now.least_bias / 10:
            return self._out_of_levels(now)  # more samples would not change the error

        chain = self._cheaper_chain(now)
        for aim in (loosest, tolerance):
            if (target := self._sampling_share(now, aim)) > 0:
                need, known = now.needs(chain, target).sum(), now.terms[0].is_well_known and not unresolved
                if self.sobol:  # whose error may fall as fast as the samples to the power 3/2
                    need = self._have(now.chain[0]) * (now.std_error / target) ** (2 / 3)
                if need > HOPELESS and known and not self.options.max_samples:
                    return f"The tolerance would take about {need:.1e} samples. Set method.max_samples to set out."
                counts = self._more(now, chain, target)
                if any(count > 1.1 * self._have(level) for level, count in counts.items()):
                    break
        stalled = all(count <= self._have(level) for level, count in counts.items())
        for level in (set(distrust) & set(chain)) or chain[: stalled or bool(distrust)]:
            counts[level] = max(counts[level], self._whole(2 * self._have(level)))
        if unresolved or distrust:
            limit = self._whole(self.patience)
            counts = {level: min(count, max(limit, 2 * self._have(level))) for level, count in counts.items()}
        return chain, counts

    def _more(self, now: Telescope, chain: Chain, target: float) -> dict[int, int]:
        terms, costs, have = now.plan(chain)
        have = np.maximum(have, self.warmup)
        if self.sobol:
            counts = doublings(np.array([term.unit_variance for term in terms]), costs, have, target**2)
            return {level: int(count) for level, count in zip(chain, counts, strict=True)}
        needs = now.needs(chain, target)
        return {n: stride(int(has), need, term) for n, has, need, term in zip(chain, have, needs, terms, strict=True)}

    def _cheaper_chain(self, now: Telescope) -> Chain:
        """The chain of the form that has the least cost still to pay, which becomes the run's form."""
        if self.single or len(self.forms) == 1:
            return now.chain
        chains = {form: chain for form in self.forms if (chain := chain_of(form, now.finest))[0] in self.data}
        # All forms are held to the tolerance of the best estimate. Each one's own would let them take turns for ever.
        best = min((now.plan(chain)[0] for chain in chains.values()), key=lambda terms: sum(t.safe for t in terms))
        target = self._sampling_share(now, self.options.tolerance(sum(term.mean for term in best)))
        if target > 0:
            costs = {form: now.cost_to_go(chain, target) for form, chain in chains.items()}
            if min(costs.values()) < 0.85 * costs[self.form]:  # a change must be worth more than the noise
                self.form = min(costs, key=costs.__getitem__)
        return chains[self.form]

    def _refine(self, now: Telescope, counts: dict[int, int]) -> tuple[Chain, dict[int, int]]:
        level = now.finest + 1
        chain = chain_of(self.form, level)
        start = self.warmup if now.finest in chain else max(self.warmup, self._whole(counts[now.finest] / 4))
        return chain, {n: counts.get(n, start) for n in chain}

    def _out_of_levels(self, now: Telescope) -> str:
        hint = "" if self.hierarchy.model.error_ratio else ", or declare model.error_ratio if it is known"
        sizes = [term.seen for _, term in now.corrections[self.hierarchy.base :]]
        if len(sizes) > 1 and sizes[-1] > 1.5 * sizes[-2] > 0:
            return f"The corrections grow, to {sizes[-1]:.3g} on the last level. Do the levels go from coarse to fine?"
        if not now.shows_bias:
            return f"The levels up to {now.finest}, which is model.max_level, are not seen to converge."
        return (
            f"The bias on level {now.finest} is {now.bias:.3g}, which is too much for the tolerance, and there is no "
            f"finer level. Raise model.max_level{hint}."
        )
