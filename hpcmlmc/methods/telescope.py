"""A telescoping sum as it stands: its estimate, its errors, and what it would take to make them smaller."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.allocation import top_up
from hpcmlmc.methods.hierarchy import Chain, Data, Form, Hierarchy, pairs
from hpcmlmc.methods.terms import Term
from hpcmlmc.runtime.result import Level, Result, State
from hpcmlmc.stats.trend import DENIED, Trend


@dataclass(frozen=True)
class Telescope:
    hierarchy: Hierarchy
    data: Data
    chain: Chain
    form: Form
    known_bias: float | None = None  # of a single level, which has no corrections to tell it

    @property
    def finest(self) -> int:
        return self.chain[-1]

    @property
    def coarsest(self) -> int:
        return 0 if self.known_bias is None else self.finest

    @cached_property
    def terms(self) -> list[Term]:
        return [self.hierarchy.term(self.data, coarse, fine) for coarse, fine in pairs(self.chain)]

    @cached_property
    def estimate(self) -> float:
        return self.hierarchy.estimate(self.data, self.chain, self.terms)

    @property
    def std_error(self) -> float:
        return math.sqrt(sum(term.error for term in self.terms))

    @property
    def safe_error(self) -> float:
        return math.sqrt(sum(term.safe for term in self.terms))

    @cached_property
    def corrections(self) -> list[tuple[int, Term]]:
        """Of levels 1, 2, and so on, each with the stream that it is known from."""
        return [self.hierarchy.correction(self.data, level) for level in range(self.coarsest + 1, self.finest + 1)]

    @cached_property
    def likely_ratio(self) -> float:
        return self.hierarchy.ratio(self.data, self.finest)

    @cached_property
    def trend(self) -> Trend:
        if getattr(self.hierarchy.model, "diverges", False):
            return DENIED
        return self.hierarchy.trend(self.data, self.finest, self.likely_ratio)

    @property
    def ratio(self) -> float:
        """That the bias rests on."""
        return self.trend.ceiling_ratio if self.bias >= self.trend.ceiling else self.trend.ratio

    @property
    def shows_bias(self) -> bool:
        return self.known_bias is not None or self.trend.bounds_bias

    @cached_property
    def _scales(self) -> list[float]:
        return self.hierarchy.bias_scales(self.data, self.estimate, [term for _, term in self.corrections])

    def bias_from(self, sizes: list[float], ratio: float | None = None) -> float:
        if self.known_bias is not None:
            return self.known_bias
        if self.finest == self.hierarchy.base == self.hierarchy.model.max_level:
            return 0.0
        sizes = [size * scale for size, scale in zip(sizes, self._scales, strict=True)]
        sizes = sizes[self.hierarchy.base :] or sizes
        trend = replace(self.trend, ratio=ratio or self.trend.ratio)
        return trend.bias(sizes, self.hierarchy.options.r, bool(self.hierarchy.extrapolation))

    @cached_property
    def bias(self) -> float:
        """From corrections one standard error larger than seen, since a run tends to stop when they seem small."""
        return self.bias_from([term.size + math.sqrt(term.error) for _, term in self.corrections])

    @property
    def least_bias(self) -> float:
        """The bias if each correction were two standard errors smaller, and noise did not hide their fall."""
        sizes = [max(term.seen - 2 * math.sqrt(term.error), 0.0) for _, term in self.corrections]
        return self.bias_from(sizes, min(self.likely_ratio, self.trend.hope) if self.known_bias is None else None)

    def noisy_streams(self, allowed: float) -> set[int]:
        """The streams whose sampling error alone puts more than `allowed` into the bias."""
        errors = np.diag([max(math.sqrt(term.error), term.size - term.seen) for _, term in self.corrections])
        return {
            stream
            for (stream, _), own in zip(self.corrections, errors, strict=True)
            if self.bias_from(list(own)) > allowed
        }

    def plan(self, chain: Chain) -> tuple[list[Term], Array, Array]:
        """For this chain or another to the same level: the terms as far as known, their costs, and their samples."""
        terms = [
            self.hierarchy.term(self.data, coarse, fine)
            if coarse is None or chain == self.chain or coarse != fine - 1
            else self.hierarchy.correction(self.data, fine)[1]
            for coarse, fine in pairs(chain)
        ]
        costs = [self.hierarchy.cost(self.data, level, level == self.coarsest) for level in chain]
        have = [self.data[level].summary.samples if level in self.data else 0 for level in chain]
        return terms, np.array(costs), np.array(have, dtype=float)

    def needs(self, chain: Chain, target: float) -> Array:
        """The samples by term that would bring the sampling error to `target`."""
        terms, costs, have = self.plan(chain)
        return top_up(np.array([term.unit_variance for term in terms]), costs, have, target**2)

    def cost_to_go(self, chain: Chain, target: float) -> float:
        _, costs, have = self.plan(chain)
        return float((self.needs(chain, target) - have) @ costs)

    def result(self, state: State = "running", *reasons: str) -> Result:
        hierarchy, data, chain = self.hierarchy, self.data, self.chain
        details, warnings = hierarchy.report(data, chain)
        details |= hierarchy.conclusions(data, chain, self.estimate, self.std_error, self.bias)
        rows = []
        for level in range(self.coarsest, self.finest + 1):
            own = level in chain and (level == self.coarsest or level - 1 in chain)
            rows.append((level, self.terms[chain.index(level)] if own else hierarchy.part(data, self.finest, level)))
        if self.corrections:
            details["error_ratio"] = self.ratio
            if self.finest <= hierarchy.base:
                warnings.append(f"Level {self.finest} refines no other level, so the bias leaves out its own error.")
            elif self.bias >= 1e-3 * self.std_error:
                warnings += self.trend.warnings(self.bias, hierarchy.model.error_ratio)
                if self.finest == hierarchy.base + 1 == hierarchy.model.max_level and not hierarchy.model.error_ratio:
                    warnings.append("The bias rests on one correction and an assumed rate. Raise model.max_level.")
        if hierarchy.selective and self.corrections:
            details["form"] = self.form
        if self.std_error > 0 and (variance := hierarchy.plain_variance(data, chain, self.estimate)) > 0:
            details["plain_cost"] = variance / self.std_error**2 * hierarchy.model.cost(self.finest)
        return Result(
            estimate=self.estimate,
            std_error=self.std_error,
            bias=self.bias,
            interval=hierarchy.interval(data, chain, self.estimate, self.std_error, self.bias),
            tolerance=hierarchy.options.tolerance(self.estimate),
            state=state,
            levels=tuple(Level(level, term.samples, 0, term.mean, term.variance) for level, term in rows),
            warnings=(*reasons, *warnings),
            details=details,
        )
