"""The finished samples of one stream, merged in an order that does not depend on when they finished."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from hpcmlmc.runtime.blocks import span
from hpcmlmc.runtime.sampler import DeferredSolve
from hpcmlmc.runtime.summary import Summary


@dataclass
class OpenBlock:
    """A block that waits for solves that are tasks of their own."""

    stop: int
    settled: Summary
    deferred: dict[int, DeferredSolve]
    late: dict[int, Summary] = field(default_factory=dict)


class SummaryStore:
    """Merges a stream's blocks along a binary tree up to whole spans, and then the spans from the left.

    A node merges as soon as its sibling is there, so the ledger holds little more than one summary a span.
    """

    def __init__(self, large_batches: bool = False) -> None:
        self.large_batches = large_batches
        self.nodes: dict[int, Summary] = {}  # by first index
        self.open: dict[int, OpenBlock] = {}
        self._prefix: Summary | None = None

    def add(self, start: int, summary: Summary) -> None:
        """Add the summary of a finished range, and merge it with its siblings."""
        while (size := summary.samples) < span(start, self.large_batches):
            sibling = self.nodes.get(start ^ size)
            if sibling is None or sibling.samples != size:
                break
            del self.nodes[start ^ size]
            summary = sibling + summary if start & size else summary + sibling
            start &= ~size
        self.nodes[start] = summary

    def add_block(self, start: int, stop: int, settled: Summary, deferred: list[DeferredSolve]) -> None:
        """Add a block, which stays open while some of its samples are deferred."""
        if deferred:
            self.open[start] = OpenBlock(stop, settled, {sample.index: sample for sample in deferred})
        else:
            self.add(start, settled)

    def add_late(self, start: int, index: int, summary: Summary, deferred: list[DeferredSolve]) -> None:
        """Record a solve of the sample `index` in the open block at `start`. It may be deferred again."""
        block = self.open[start]
        block.late[index] = block.late[index] + summary if index in block.late else summary
        if deferred:
            block.deferred[index] = deferred[0]
            return
        del block.deferred[index]
        if not block.deferred:
            del self.open[start]
            self.add(start, sum((block.late[i] for i in sorted(block.late)), block.settled))

    def drop_unsolved(self) -> None:
        """Forget the ranges that hold a failed solve, which leaves gaps to be filled."""
        self.nodes = {start: node for start, node in self.nodes.items() if not node.unsolved}
        self.open = {
            start: block
            for start, block in self.open.items()
            if not any(piece.unsolved for piece in (block.settled, *block.late.values()))
        }
        self._prefix = None

    def gaps(self, stop: int, taken: Iterable[tuple[int, int]] = ()) -> list[tuple[int, int]]:
        """Return the ranges below `stop` that no finished or open block covers, and that are not `taken`."""
        covered = [*taken, *((start, start + node.samples) for start, node in self.nodes.items())]
        covered += [(start, block.stop) for start, block in self.open.items()]
        gaps, reached = [], 0
        for start, end in [*sorted(covered), (stop, stop)]:
            if reached < min(start, stop):
                gaps.append((reached, min(start, stop)))
            reached = max(reached, end)
        return gaps

    def prefix(self, stop: int) -> Summary | None:
        """Merge the whole spans that follow each other from the first sample on, up to `stop`."""
        total = self._prefix if self._prefix and self._prefix.samples <= stop else None
        reached = total.samples if total else 0
        while (
            (node := self.nodes.get(reached))
            and node.samples == span(reached, self.large_batches)
            and reached + node.samples <= stop
        ):
            total = total + node if total else node
            reached = total.samples
        self._prefix = total
        return total

    def pieces(self) -> list[Summary]:
        """Return every summary that is held, whether or not it is part of the prefix."""
        partial = [piece for block in self.open.values() for piece in (block.settled, *block.late.values())]
        return [*self.nodes.values(), *partial]
