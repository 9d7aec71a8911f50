"""Which blocks to compute together.

Given a whole sweep, Dask reads each shot once and keeps a running sum for every tile: the whole scan is in
memory, and no block is finished until the end. Given one block at a time, it reads every shot again for each.
So blocks go in batches, as small as they can be while the work that later batches repeat stays small.
Shared results that are small, or dear and not too large, are held instead of being repeated.
"""

from __future__ import annotations

import math
import statistics
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

from daskseis.cluster.graph import Block, Graph, Key, kind

# Seconds for a kind of task that has not run yet.
_UNKNOWN, _TRIFLE = 0.5, 0.002
_TRIFLES = ("getitem", "rechunk", "concatenate", "transpose", "astype", "array", "shuffle", "stack", "take")
_SHORTEST_BATCH, _LONG_BATCH = 1.0, 600.0
# Shares of the memory of all workers. Two batches overlap, and the workers need room for themselves.
_FOR_SUMS, _FOR_OUTPUT, _FOR_HOLDING = 0.3, 0.25, 0.2


@dataclass
class Batch:
    """Tasks to submit together. They end in `blocks` to store, or in results to `hold` for later batches."""

    keys: list[Key]
    blocks: list[Block] = field(default_factory=list)
    hold: list[Key] = field(default_factory=list)
    share: float = 0.0
    """Its part of all the work that is planned."""


class Planner:
    """Cuts the blocks that are left into batches, one at a time, learning from the durations of tasks."""

    def __init__(self, graphs: Iterator[Graph], blocks: list[Block], block_bytes: int) -> None:
        self.left, self.block_bytes = deque(blocks), block_bytes
        self.held: set[Key] = set()
        self._durations: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=25))
        self._costs: dict[str, float] = {}
        self._graphs, self._count = graphs, len(blocks)
        self._coming: Future[Graph] | None = None
        self._open(next(graphs))

    def _open(self, graph: Graph) -> None:
        """Go on to the next part of the job's graph."""
        self.graph, self._coming = graph, None
        self._part = deque(graph.blocks)
        ends = (piece.key for block in graph.blocks for piece in block.pieces)
        self._unplanned = set(graph.ancestors(ends, self.held) if self.held else graph.last_user)
        work = sum(_guess(kind(key)) for key in self._unplanned)
        self._share = len(graph.blocks) / self._count / work if work else 0.0
        self._streams = any(kind(key).endswith("_sum") for key in graph.last_user)
        own = (key for key in graph.last_user if key not in graph.shared)
        self._inputs = {each for key in own for each in graph.dependencies(key) if each in graph.shared}
        self._inputs.update(p.key for block in graph.blocks for p in block.pieces if p.key in graph.shared)

    def look_ahead(self) -> None:
        """Start making the graph's next part in the background, so that the workers need not wait for it."""
        if self._coming is None and len(self.left) > len(self._part):
            pool = ThreadPoolExecutor(1)
            self._coming = pool.submit(next, self._graphs)
            pool.shutdown(wait=False)

    def learn(self, name: str, seconds: float) -> None:
        """Note how long a task of one kind took."""
        self._durations[name].append(seconds)
        self._costs.pop(name, None)

    def cost(self, key: Key) -> float:
        """A task's expected seconds. The median passes over the first tasks, which compile their kernels."""
        name = kind(key)
        if name not in self._costs:
            seen = self._durations.get(name)
            self._costs[name] = max(statistics.median_low(seen), 1e-4) if seen else _guess(name)
        return self._costs[name]

    def release(self) -> list[Key]:
        """Stop holding the results that no block that is left needs, and list them."""
        first = self.left[0].number if self.left else math.inf
        kept = self._inputs if len(self.left) > len(self._part) else ()  # The next part may need them too.
        spent = [key for key in self.held if self.graph.last_user.get(key, -1) < first and key not in kept]
        self.held.difference_update(spent)
        return spent

    def next(self, threads: int, memory: float) -> Batch:
        """The next batch for workers with these `threads` and bytes of `memory` in all."""
        if not self._part:
            self._open(self._coming.result() if self._coming else next(self._graphs))
        batch = self._choose(threads, memory)
        for _ in batch.blocks:
            self.left.popleft()
            self._part.popleft()
        self.held.update(batch.hold)
        fresh = self._unplanned.intersection(batch.keys)
        self._unplanned -= fresh
        batch.share = sum(_guess(kind(key)) for key in fresh) * self._share
        return batch

    def _choose(self, threads: int, memory: float) -> Batch:
        if self.graph.indivisible:
            return Batch(list(self.graph.last_user), list(self._part))
        if inputs := self._worth_holding(memory):
            return Batch(self.graph.ancestors(inputs, self.held), hold=inputs)
        batch, sums = self._grow(threads, memory)
        if sums > _FOR_SUMS * memory and len(ends := self._sum_ends(batch.keys)) > 1:
            # One block has too many running sums, as the best of many velocities does: form a few at a time.
            ends = ends[: max(1, int(len(ends) * _FOR_SUMS * memory / sums))]
            return Batch(self.graph.ancestors(ends, self.held), hold=ends)
        return batch

    def _worth_holding(self, memory: float) -> list[Key]:
        if len(self._part) < 2:
            return []
        first = self._part[0]
        inputs = [
            key for key in self._inputs if key not in self.held and self.graph.last_user[key] > first.number
        ]
        size = sum(self.graph.nbytes(key) or self.block_bytes for key in (*inputs, *self.held))
        if not inputs or size > _FOR_HOLDING * memory:
            return []
        if size > 4 * self.block_bytes:
            keys = self.graph.needs(first, self.held)
            again = [key for key in keys if self.graph.last_user[key] > first.number]
            measured = all(kind(key) in self._durations or _guess(kind(key)) == _TRIFLE for key in again)
            if not measured or sum(map(self.cost, again)) < 0.1 * sum(map(self.cost, keys)):
                return []
        return sorted(inputs, key=str)

    def _grow(self, threads: int, memory: float) -> tuple[Batch, float]:
        """The fewest blocks that keep the workers busy and waste little, and the bytes of their sums."""
        graph, batch = self.graph, Batch([])
        keys: set[Key] = set()
        users: Counter[Key] = Counter()
        repeated: dict[int, float] = defaultdict(float)
        work = waste = sums = output = 0.0
        enough = False
        for block in self._part:
            fresh = graph.needs(block, keys, self.held)
            for key in fresh:
                repeated[graph.last_user[key]] += self.cost(key)
            added = sum(map(self.cost, fresh))
            # Work is wasted if a later block needs it again. A block that is its last user saves it.
            change = added - repeated.pop(block.number, 0)
            more = self._running_sums(fresh, users)
            full = more > max(sums, _FOR_SUMS * memory) or output > _FOR_OUTPUT * memory
            if batch.blocks and (full or (enough and change >= -0.1 * added)):
                break
            keys.update(fresh)
            batch.keys += fresh
            batch.blocks.append(block)
            work, waste, sums, output = work + added, waste + change, max(sums, more), output + block.nbytes
            # Before any timing, inputs count as dear as the beams that read them, which they seldom are.
            # And a long batch is much to lose when the job is stopped.
            lenient = (self._streams and not self._durations) or work > _LONG_BATCH * threads
            busy = len(keys) >= 2 * threads and work >= _SHORTEST_BATCH * threads
            enough = busy and waste <= (0.55 if lenient else 0.1) * work
        return batch, sums

    def waiting_bytes(self, batch: Batch) -> float:
        """About how many bytes of a batch's results wait for others at the worst moment.

        Sums stream over their inputs. A task that gathers from many, as a transpose does, waits for them all.
        """
        users: Counter[Key] = Counter()
        sums = self._running_sums(batch.keys, users)
        gathering = [key for key in batch.keys if not kind(key).endswith("_sum")]
        if any(sum(1 for _ in self.graph.dependencies(key)) > 4 for key in gathering):
            sizes: Counter[str] = Counter()
            for key in gathering:
                sizes[kind(key)] += self.graph.nbytes(key)
            return max(sums, *sizes.values())
        return sums

    def _running_sums(self, keys: Iterable[Key], users: Counter[Key]) -> float:
        """Bytes held while these tasks stream over their inputs; `users` counts the bytes made from each.

        Each user of an input adds to a sum of its own, a tree with about two results waiting on each level.
        """
        widest = count = 0
        for key in keys:
            count += 1
            size = min(self.graph.nbytes(key), self.block_bytes)
            for each in self.graph.dependencies(key):
                users[each] += size
                widest = max(widest, users[each] if users[each] > size else 0)
        return widest * 2 * 2 * math.log(count + 4, 4)  # A beam is summed in two parts.

    def _sum_ends(self, keys: list[Key]) -> list[Key]:
        """The last task of each tree of sums over the inputs, among `keys`."""
        first = next((kind(key) for key in keys if kind(key).endswith("_sum")), None)
        folds = [key for key in keys if kind(key) == first]
        inner = {each for key in folds for each in self.graph.dependencies(key)}
        return [key for key in folds if key not in inner]


def _guess(name: str) -> float:
    return _TRIFLE if name.startswith(_TRIFLES) or name.endswith("_sum") else _UNKNOWN
