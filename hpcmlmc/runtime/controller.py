"""Runs a method for one quantity: it supplies the samples that the method asks for, and holds its answer so far."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from hpcmlmc._errors import StudyError
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime import blocks
from hpcmlmc.runtime.accounting import CostAccounting
from hpcmlmc.runtime.question import Question
from hpcmlmc.runtime.result import Result, State
from hpcmlmc.runtime.sampler import Assess, Expect, LevelRefused, OutOfSolves, Sampler
from hpcmlmc.runtime.solve_budget import Streams, budget_warning
from hpcmlmc.runtime.solves.batch import SolveBatch
from hpcmlmc.runtime.solves.table import Origin
from hpcmlmc.runtime.storage.record import StreamKey
from hpcmlmc.runtime.streams import Demand
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.runtime.supply import SampleSupply, held
from hpcmlmc.runtime.target import Target


class Controller:
    """The `Runner` of a real run. It remembers every finished block, so a method that is run again resumes."""

    def __init__(self, supply: SampleSupply, question: Question, share: float = 1.0) -> None:
        """Begin a quantity, which may use this share of the solves that are left."""
        self.supply, self.question, used = supply, question, supply.count.total
        self._most_solves = used + math.floor(share * (supply.max_solves - used)) if supply.max_solves else math.inf
        self.accounting = CostAccounting(supply.model, supply.context.failures, question.address_of)
        self.history: list[dict[str, Any]] = []
        self.alongside: dict[Sampler, int] = {}  # work that joins the first round which the workers have to do
        self.targets: dict[Hashable, Target] = {}  # of each stream, by its key
        self._published = Result()
        self._remarks: dict[str, Any] = {}
        self._round: dict[Sampler, Demand] = {}
        self._assess: Assess | None = None
        self._artifacts: dict[str, Callable[[], dict[str, Any]]] = {}

    def _demands(self, wanted: Mapping[Sampler, int], target: Target | None) -> dict[Sampler, Demand]:
        demands, target = {}, target or self.question.target
        for sampler, count in wanted.items():
            store = self.supply.store(key := self.question.key_of(sampler, target), sampler)
            origin = Origin(sampler.source, self.question.address_of(sampler), sampler.chooses_points)
            count = blocks.round_up(count, store.large_batches)
            demands[sampler] = Demand(key, store, count, target, origin, self.supply.keeping(sampler))
        return demands

    def solves_left(self) -> float:
        """Return the calls of the model that may still be made."""
        return self._most_solves - self.supply.count.total

    def solves_needed(self, wanted: Mapping[Sampler, int], target: Target | None = None) -> float:
        """Return the calls that a round is expected to add."""
        demands = self._demands(wanted, target).items()
        return sum(self.supply.count.expected(demand.key, sampler, demand.count) for sampler, demand in demands)

    def sample(
        self, wanted: Mapping[Sampler, int], assess: Assess | None = None, target: Target | None = None
    ) -> dict[Sampler, Summary]:
        """Return the summaries that are wanted, once the workers have solved the samples that are missing."""
        left = self.solves_left()
        if left < math.inf and self.solves_needed(wanted, target) > left:
            raise OutOfSolves
        self._round, self._assess = self._demands(wanted, target), assess
        self.targets |= {demand.key: demand.target for demand in self._round.values()}
        have = held(self._round)
        if missing := {s: d for s, d in self._round.items() if s not in have or have[s].samples < d.count}:
            try:
                self.supply.fill(missing | self._demands(self.alongside, None), left)
            except OutOfSolves:  # how far the round came depends on the ranks, so none of it counts
                self._round = {}
                self.supply.count.forfeited += int(left)
                raise
            self.alongside = {}
        streams, self._round = self._streams(), {}
        if self.supply.count.added_by(streams).total() > left:
            self.supply.count.forfeited += int(left)
            raise OutOfSolves
        self.supply.count.enter(streams)
        self.accounting.enter(streams)
        return dict(streams.values())

    def _streams(self) -> Streams:
        """Return what this round has so far."""
        return {self._round[sampler].key: (sampler, summary) for sampler, summary in held(self._round).items()}

    def kept_solves(self) -> Iterator[tuple[Origin, SolveBatch]]:
        """Yield the solves that the run file holds."""
        return self.supply.record.solves.lasting()

    def expect(self, counts: Expect | None) -> None:
        """Let idle workers begin on what the method expects to ask for, if the job is one that works ahead."""

        def outlook(seen: Mapping[StreamKey, Summary]) -> dict[Sampler, Demand]:
            own = {key.sampler: summary for key, summary in seen.items() if key.scope == self.question.scope}
            with suppress(ArithmeticError, ValueError):  # the first few samples may allow for no forecast
                wanted = counts(own) if counts else {}
                return self._demands({s: n for s, n in wanted.items() if self.supply.fits(s)}, None)
            return {}

        self.supply.scheduler.outlook = outlook if counts and self.supply.works_ahead else None

    def remark(self, details: Mapping[str, Any]) -> None:
        """Add these details to every answer from now on."""
        self._remarks |= details

    def attach(self, name: str, make: Callable[[], dict[str, Any]]) -> None:
        """Have the run file hold something for a report."""
        self._artifacts[name] = make

    def artifacts(self) -> dict[str, dict[str, Any]]:
        """Make all that is attached."""
        made = {name: made for name, make in self._artifacts.items() if (made := make())}
        return made | {"output": self.question.output}

    def publish(self, result: Result, forecast: object = None) -> None:
        """Make this the answer so far, and add it to the history."""
        self._published = result
        point = {"estimate": result.estimate, "std_error": result.std_error, "bias": result.bias}
        self.history.append({**point, "levels": len(result.levels), "samples": self.accounting.samples})

    def stop_assessing(self) -> None:
        """Stop assessing the unfinished round, since the method's own code has raised."""
        self._assess = None

    def present(self, state: State = "running") -> Result:
        """Return the last published answer, unless the samples since then give a better one."""
        partial, best, newer = self._streams(), self._published, None
        if self._round and self._assess:
            with suppress(ArithmeticError):  # a round's first few samples are no reason to lose a checkpoint
                newer = self._assess({sampler.key: summary for sampler, summary in partial.values()})
        if newer and not newer.rmse > best.rmse:
            best = newer
        return self._complete(replace(best, state=state), partial)

    def _complete(self, result: Result, partial: Streams) -> Result:
        result, labels = self.accounting.annotate(result, partial), self.question.labels
        diagnostics = capabilities_of(self.supply.model).diagnostics
        used = [row.level for row in result.levels if row.samples] or [row.level for row in result.levels]
        details, notes = diagnostics(used[-1]) if used and diagnostics else ({}, [])
        if rows := result.details.get("conditions"):
            pairs = zip(self.question.conditions, rows, strict=True)
            details = details | {"conditions": [{"condition": words} | row for words, row in pairs]}
        return replace(
            result,
            quantity=labels.quantity,
            method=result.method or labels.method,
            solver=labels.solver,
            warnings=(*result.warnings, *notes),
            details=result.details | self._remarks | details,
        )

    def answer(self, method: Callable[["Controller"], Result]) -> Result:
        """Return the method's result, or the answer so far if a level does not fit in memory or the budget ends."""
        try:
            result = method(self)
        except LevelRefused as refusal:
            if math.isnan(self._published.estimate):
                raise StudyError(str(refusal)) from None
            return self._short(str(refusal))
        except OutOfSolves:
            return self._short(budget_warning(self.supply.max_solves))
        self.publish(result)
        self.accounting.check_skipped()
        return self._complete(result, {})

    def _short(self, reason: str) -> Result:
        result = self.present("short")
        return replace(result, warnings=(*result.warnings, reason))
