"""Tasks on the workers of a Dask cluster.

A Dask task costs milliseconds, so neighbouring tasks go to a worker as one batch. What they put in scratch
stays there, as an input of the batches that name it. Moving, spilling and recovering it are Dask's work.
"""

import itertools
import pickle
import weakref
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any

from . import uploads, worker
from .base import Held, Runner, T, Task
from .batches import Block, Deferred, Message, Remote, Shard, named
from .graph import Graph, Job
from .packing import Packed, pack
from .roster import Roster
from .tree import Tree, add, home_of

_DEPTH = 16  # the most tasks in a batch for each of its worker's threads
_AHEAD = 3  # unfinished batches for each worker: enough to keep it busy, and to show a demand for more
_FETCHING = 4  # batches whose results are on their way to the client at once


@dataclass(eq=False)
class _Batch:
    """On its way from a map to the client."""

    home: str | None
    make: Callable[[], Job] | None
    job: Job | None = None
    report: Job | None = None
    arrival: Any = None
    inputs: Sequence[Job] = ()  # kept while it runs, so that later batches share the selections among them


class Dask(Runner):
    """At most `threads` tasks at a time on each worker, and `limit` bytes, where these are given."""

    remote = True

    def __init__(self, client: Any, threads: int | None = None, limit: int | None = None) -> None:
        self.roster = Roster(client, limit)
        self._client, self._graph, self._limit = client, Graph(client, self.roster), limit
        self._most = threads or max(self.roster.threads.values())
        self._shards: weakref.WeakSet[Shard] = weakref.WeakSet()
        self._calls = 1  # on this cluster at once, when shards were last taken on
        uploads.serve(client)
        self.fit_into(2**62, 0)

    def map(self, function: Callable[..., T], tasks: Iterable[Task], evenly: bool = False) -> Iterator[T]:
        self.roster.refresh()
        packs, make = map(pack, tasks), partial(self._job, _name(function), pack(function))
        if (first := next(packs, None)) is None:
            return
        every = itertools.chain([first], packs)
        if not (evenly or self._home(first)):
            yield from self._results(self._in_turn(make, every), 2 * len(self.roster.threads))
            return
        listed, batches = list(every), []
        for home, run in itertools.groupby(enumerate(self._homes(listed, evenly)), lambda pair: pair[1]):
            for each in _even_runs([listed[number] for number, _ in run], self._depth):
                batches.append(_Batch(home, partial(make, each, home, worker.with_results)))
        yield from self._results(iter(batches), len(batches))

    def total(self, function: Callable[..., Any], tasks: Sequence[Task]) -> Held:
        return self._added(Tree(len(tasks)), self._subtotals(function, tasks, worker.with_total))

    def map_and_total(
        self, function: Callable[..., tuple[T, Any]], tasks: Sequence[Task]
    ) -> tuple[list[T], Held]:
        jobs = self._subtotals(function, tasks, worker.with_both)
        # The results tell each bundle's size, so that its part can then leave without the rest.
        results = list(self._results((_Batch(job.home, None, job) for job in jobs.values()), len(jobs)))
        return results, self._added(Tree(len(tasks)), jobs)

    def map_blocks(self, function: Callable[..., T], blocks: Sequence[Any]) -> Iterator[T]:
        make = partial(self._job, _name(function), pack(function), home=None, ending=worker.with_results)
        jobs = [make([pack((Block(future),))]) for future in self._client.compute(list(blocks))]
        self._graph.submit(jobs)
        return self._results((_Batch(None, None, job) for job in jobs), len(jobs))

    def submit(self, function: Callable[..., Any], *args: Any) -> Held:
        task = pack(args)
        home = self._home(task) or next(iter(self.roster.threads))
        return Remote(self, self._job(_name(function), pack(function), [task], home, worker.with_values))

    def share(self, function: Callable[..., Any], *args: Any) -> Held:
        shared = Deferred(pack((function, args)))
        if any(isinstance(item, Remote) for item in named([shared.call])):
            return shared  # each worker takes the pieces from where they are
        return replace(self.submit(partial(worker.Recipe, function), args), is_shared=True)  # type: ignore[type-var]

    def hold(
        self, loaders: Sequence[Callable[[], Any]], sizes: Sequence[int], places: Sequence[float] = ()
    ) -> list[Held]:
        self._calls = self.roster.calls()
        triples = zip(loaders, sizes, places or _even_places(len(loaders)), strict=True)
        shards = [Shard(pack((load, ())), int(size), place) for load, size, place in triples]
        self._shards.update(shards)
        return list(shards)

    def runs(self, count: int) -> list[range]:
        workers = list(self.roster.threads)
        homes = itertools.groupby(range(count), lambda number: home_of(number / count, workers))
        return [range(run[0], run[-1] + 1) for run in (list(numbers) for _, numbers in homes)]

    def anchor(self, values: Sequence[Held], reloads: Sequence[Callable[[], Any]] = ()) -> None:
        self.roster.refresh()
        workers = list(self.roster.threads)
        by_job: dict[Job, dict[Remote, Any]] = {}
        for value, reload in itertools.zip_longest(values, reloads):
            if isinstance(value, Remote) and (reload or (len(workers) > 1 and not value.job.is_anchor)):
                by_job.setdefault(value.job, {})[value] = reload
        pairs = [self._anchors(job, members, workers) for job, members in by_job.items()]
        anchors, copies = [anchor for anchor, _ in pairs], [copy for _, copy in pairs if copy]
        if self._graph.finish(list(by_job)) and self._graph.finish(anchors) and self._graph.finish(copies):
            for anchor, members in zip(anchors, by_job.values(), strict=True):
                for index, value in enumerate(members):
                    value.job, value.index = anchor, index

    def fit_into(self, room: int, task_bytes: int) -> None:
        self._room, self._task_bytes = room, task_bytes
        self._fitting = room // max(task_bytes, 1)
        window = max(1, min(2 * self._most, self._fitting - 1))
        self.width = min(self._most, window)
        self._depth = max(self.width, min(_DEPTH * self.width, 2 * self._fitting))
        self._spare = max(0, room - (window + 1) * task_bytes)
        kept = self._kept_bytes()
        for shard in list(self._shards):
            if shard.kept and kept[shard.kept.job.home] > self._spare:
                shard.kept = None

    def close(self) -> None:
        self._graph.close()
        self.roster.close()

    def fetch(self, value: Held) -> Any:
        return next(self.map(_same, [(value,)]))

    def _home(self, task: Packed) -> str | None:
        """The worker for the task's shard, or else the one that has most of its inputs."""
        weights = Counter[str | None]()
        if shard := next((item for item in task.beside if isinstance(item, Shard)), None):
            return home_of(shard.place, list(self.roster.threads))
        for item in task.beside:
            if isinstance(item, Remote) and not item.is_shared and item.job.home in self.roster.threads:
                weights[item.job.home] += item.nbytes or 2**40  # a sum, or what was made of one
        return max(weights, key=weights.__getitem__, default=None)

    def _homes(self, tasks: Sequence[Packed], evenly: bool) -> list[str]:
        workers, homes = list(self.roster.threads), []
        for task, place in zip(tasks, _even_places(len(tasks)), strict=True):
            follows = not evenly or any(isinstance(item, Shard) for item in task.beside)
            homes.append((follows and self._home(task)) or home_of(place, workers))
        return homes

    def _in_turn(self, make: Callable[..., Job], tasks: Iterator[Packed]) -> Iterator[_Batch]:
        """Tasks that could run anywhere. Their results may be large, so batches are short."""
        while True:
            self.roster.refresh()
            workers, depth = list(self.roster.threads), max(1, min(_DEPTH // 2, self._fitting // 16))
            if not (wave := list(itertools.islice(tasks, depth * self.width * len(workers)))):
                return
            for home, each in zip(workers, _even_runs(wave, -(-len(wave) // len(workers))), strict=False):
                yield _Batch(home, partial(make, each, home, worker.with_results))

    def _subtotals(self, function: Callable[..., Any], tasks: Sequence[Task], ending: Any) -> dict[Tree, Job]:
        """A job for each subtree that one worker has whole, in order."""
        self.roster.refresh()
        packs, make = list(map(pack, tasks)), partial(self._job, _name(function), pack(function))
        homes, waiting, jobs = self._homes(packs, evenly=True), [Tree(len(packs))], {}
        while waiting:
            tree = waiting.pop()
            span = slice(tree.leaves.start, tree.leaves.stop)
            if len(set(homes[span])) > 1 or len(tree.leaves) > self._depth:
                waiting += reversed(tree.halves())
            else:
                jobs[tree] = make(packs[span], homes[span][0], partial(ending, tree))
        return jobs

    def _added(self, tree: Tree, subtotals: dict[Tree, Job]) -> Held:
        """Two halves meet where the first one is."""
        if tree in subtotals:
            return Remote(self, subtotals[tree])
        return self.submit(add, *(self._added(half, subtotals) for half in tree.halves()))

    def _job(self, name: str, function: Packed, tasks: list[Packed], home: str | None, ending: Any) -> Job:
        self._keep([item for task in tasks for item in task.beside if isinstance(item, Shard)], home)
        return self._batch_job(name, [function, *tasks], home, ending)

    def _batch_job(self, name: str, packs: list[Packed], home: str | None, ending: Any) -> Job:
        message = Message(packs, home, self._budget(home), ending)
        job = Job(name, home, worker.run_batch, message.content, *message.inputs)
        job.needs |= message.needs
        return job

    def _budget(self, home: str | None) -> worker.Budget:
        threads = min(self.width, self.roster.threads.get(home or "", 1))
        return worker.Budget(threads, self._limit, self._room, self._task_bytes)

    def _keep(self, shards: list[Shard], home: str | None) -> None:
        """Have this worker load and keep those that it lacks, as far as there is room."""
        if not (shards := [each for each in shards if not (each.kept and each.kept.job.home == home)]):
            return
        free, chosen = self._spare // self._calls - self._kept_bytes()[home], []
        for shard in dict.fromkeys(shards):
            shard.kept = None
            if shard.nbytes <= free:
                chosen.append(shard)
                free -= shard.nbytes
        if chosen:
            tasks = [pack((Shard(shard.call, 0),)) for shard in chosen]
            job = self._batch_job("load_shards", [pack(_same), *tasks], home, worker.with_values)
            job.nbytes = sum(shard.nbytes for shard in chosen)
            for index, shard in enumerate(chosen):
                shard.kept = Remote(self, job, index, shard.nbytes)

    def _kept_bytes(self) -> Counter[str | None]:
        kept: Counter[str | None] = Counter()
        for shard in list(self._shards):
            if shard.kept:
                kept[shard.kept.job.home] += shard.nbytes
        return kept

    def _anchors(self, job: Job, members: dict[Remote, Any], workers: list[str]) -> tuple[Job, Job | None]:
        """A root with these values of a job and, if they cannot be reloaded, a copy on the next worker."""
        home = job.home if job.home in workers else workers[0]
        sources, everything = [(job.key, [value.index for value in members])], list(range(len(members)))
        anchor, copy = Job("anchor", home, worker.recall), None
        if all(members.values()):
            tasks = [pack((reload,)) for reload in members.values()]
            message = Message([pack(call), *tasks], home, self._budget(home), worker.with_values)
            anchor.call += pickle.dumps(sources), message.content
            anchor.needs = message.needs
        else:
            neighbour = workers[(workers.index(home) + 1) % len(workers)]
            copy = Job("copy", neighbour, worker.recall, pickle.dumps([(anchor.key, everything)]), None)
            anchor.call += pickle.dumps([*sources, (copy.key, everything)]), None
            anchor.is_anchor, anchor.needs = True, frozenset([copy])
        anchor.nbytes = sum(value.nbytes for value in members)
        return anchor, copy

    def _results(self, batches: Iterator[_Batch], window: int) -> Iterator[Any]:
        """The batches' results in order, with at most `window` of them drawn and not yet taken."""
        line: deque[_Batch] = deque()

        def advance() -> None:
            line.extend(itertools.islice(batches, window - len(line)))
            if not all(each.report for each in line):
                self._launch(line)
            for each in itertools.islice(line, _FETCHING):
                each.arrival = each.arrival or (each.report and self._graph.fetch(each.report))

        try:
            advance()
            while line:
                results = self._opened(line[0].job, *self._graph.wait(line[0].arrival, advance))
                line.popleft()
                advance()
                while results:
                    yield results.popleft()
        finally:
            for each in line:  # a traceback would keep them, and so their tasks, alive
                each.inputs = ()
                if each.report:
                    each.report.release()
            line.clear()

    def _launch(self, line: Sequence[_Batch]) -> None:
        """Submit the batches whose workers have room for more."""
        busy = Counter(each.home for each in line if each.report and not each.report.is_done)
        inputs: list[Job] = []
        reports: list[Job] = []
        for each in line:
            if not each.report and (each.job or each is line[0] or busy[each.home] < _AHEAD):
                busy[each.home] += 1
                each.job, each.make = each.make() if each.make else each.job, None
                assert each.job is not None
                each.report, each.inputs = Job("results", each.home, worker.report, each.job), each.job.inputs
                inputs += each.inputs
                reports.append(each.report)
        if reports:  # inputs first: behind a worker's own batch, a selection would keep another waiting
            self._graph.submit([*inputs, *reports])
        for each in line:
            if each.report and each.report.is_done:
                each.inputs = ()

    def _opened(self, job: Any, address: str, results: Packed) -> deque[Any]:
        job.home = address

        def resolve(item: Any) -> Any:
            if not isinstance(item, tuple):
                return item
            job.nbytes += item[1]
            return Remote(self, job, *item)

        return deque(results.open(resolve))


def _even_places(count: int) -> list[float]:
    return [number / count for number in range(count)]


def _even_runs(items: list[T], most: int) -> list[list[T]]:
    count = -(-len(items) // most)
    return [items[n * len(items) // count : (n + 1) * len(items) // count] for n in range(count)]


def _name(function: Any) -> str:
    """For Dask's dashboard."""
    while hasattr(function, "func"):
        function = function.func
    return getattr(function, "__name__", type(function).__name__).strip("_<>").lower()


def _same(value: T) -> T:
    return value
