"""Run independent tasks in this process, on all cores, on the user's executor or on a Dask cluster."""

import multiprocessing
import pickle
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import TypeVar

from perishopt.instances.errors import InstanceError, brief
from perishopt.parallel import executors, serialisation
from perishopt.parallel.executors import WorkerError
from perishopt.parallel.serialisation import PickledBatch

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Advance = Callable[[int], None]

MOST_JOBS = 1024
# A worker takes a second or two to import and compile, which less work than this cannot repay.
WORTHWHILE_SECONDS = 4.0
MOST_RESTARTS = 2
LARGEST_BATCH, BATCHES_A_WORKER = 16, 8
MOST_TASKS_AT_ONCE = 128


@contextmanager
def workers(
    executor: Executor | None = None, jobs: int | None = None, scheduler: str | None = None
) -> Iterator["Pool"]:
    """A pool for any number of `map` calls. Leaving the block stops the workers that it started.

    Args:
        executor: any `concurrent.futures` executor, or a Dask client. It is left running.
        jobs: the number of processes. By default all cores, once there is enough work to repay starting them.
        scheduler: the address of a Dask scheduler.
    """
    _check_options(executor, jobs, scheduler)
    remote = None
    if executor is not None:
        remote = executors.wrap(executor)
    elif scheduler is not None:
        remote = executors.connect(scheduler)
    pool = Pool(remote, jobs)
    try:
        yield pool
    finally:
        pool.close()


def _check_options(executor: object, jobs: object, scheduler: object) -> None:
    if jobs is not None and (
        isinstance(jobs, bool) or not isinstance(jobs, Integral) or not 0 < int(jobs) <= MOST_JOBS
    ):
        raise InstanceError(
            f"jobs: must be a whole number from 1 to {MOST_JOBS}, not {brief(jobs)}. Leave it out to use all cores."
        )
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InstanceError(f"scheduler: must be an address such as tcp://127.0.0.1:8786, not {brief(scheduler)}.")
    if executor is not None and scheduler is not None:
        raise InstanceError("executor and scheduler both say where to run. Give one of them.")


class Pool:
    """Workers that live, with their compiled models, until the pool closes. Make one with `workers`."""

    def __init__(self, remote: executors.Workers | None, jobs: int | None) -> None:
        self._workers, self._jobs = remote, jobs
        self._seconds_here = 0.0
        self._laws: serialisation.PickledLaws | None = None

    @property
    def size(self) -> int:
        """How many workers there are, or will be once there is enough work."""
        if self._workers is not None:
            return self._workers.size
        if multiprocessing.current_process().daemon:  # such a process may not have children
            return 1
        return int(self._jobs or executors.cores())

    def map(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task], progress: bool | str | None = False
    ) -> list[Outcome]:
        """`function(task)` for each task, in order. `progress` shows a bar on a terminal; text labels it.

        A task may run twice, if its worker dies. An exception in a task is raised here.
        """
        todo = list(tasks)
        with progress_bar(progress, len(todo)) as advance:
            results = [] if self._workers else self._run_here(function, todo, advance)
            if len(results) < len(todo):
                self._workers = self._workers or executors.Processes(self.size)
                results += self._run_on(self._workers, function, todo[len(results) :], advance)
        return results

    def map_batches(
        self,
        function: Callable[[Sequence[Task]], list[Outcome]],
        tasks: Sequence[Task],
        progress: bool | str | None = False,
    ) -> list[Outcome]:
        """Like `map`, for a function that takes many tasks at once and is faster so."""
        rounds = -(-len(tasks) // (MOST_TASKS_AT_ONCE * self.size))
        count = min(max(rounds, 1 if self.size == 1 else 3) * self.size, len(tasks))
        batches = [tasks[len(tasks) * place // count : len(tasks) * (place + 1) // count] for place in range(count)]
        return [outcome for outcomes in self.map(function, batches, progress) for outcome in outcomes]

    def close(self) -> None:
        """Stop the workers that the pool started."""
        if self._workers is not None:
            self._workers.close()

    def _run_here(self, function: Callable[[Task], Outcome], tasks: Sequence[Task], advance: Advance) -> list[Outcome]:
        """Run the first tasks, until it pays to start workers for the rest."""
        results: list[Outcome] = []
        alone, pace = self.size == 1, 0.0
        for task in tasks:
            left = len(tasks) - len(results)
            # The first task also imports and compiles, so it says little about the others.
            expected = self._seconds_here + pace * (left if len(results) > 1 else 1)
            if not alone and left > 1 and (self._jobs or expected > WORTHWHILE_SECONDS):
                break
            start = time.perf_counter()
            results.append(function(task))
            pace = time.perf_counter() - start
            self._seconds_here += pace
            advance(1)
        return results

    def _run_on(
        self, remote: executors.Workers, function: Callable[[Task], Outcome], tasks: Sequence[Task], advance: Advance
    ) -> list[Outcome]:
        length = max(1, min(LARGEST_BATCH, len(tasks) // (BATCHES_A_WORKER * remote.size)))
        batches = {first: tasks[first : first + length] for first in range(0, len(tasks), length)}
        done: dict[int, list[Outcome]] = {}
        for restarts in range(MOST_RESTARTS + 1):
            try:
                for first, results in self._gather(remote, function, {k: batches[k] for k in batches if k not in done}):
                    done[first] = results
                    advance(len(results))
                break
            except (BrokenExecutor, CancelledError) as error:
                if restarts == MOST_RESTARTS or not remote.restart():
                    raise _lost(error) from error
        return [result for first in batches for result in done[first]]

    def _gather(
        self, remote: executors.Workers, function: Callable[[Task], Outcome], batches: dict[int, Sequence[Task]]
    ) -> Iterator[tuple[int, list[Outcome]]]:
        """The results of each batch as they arrive. Whatever ends the wait also cancels the rest."""
        shares_memory = isinstance(remote.executor, ThreadPoolExecutor)
        if self._laws is None:
            self._laws = serialisation.own_laws()
        pending: dict[Future[list[Outcome] | bytes], int] = {}
        finished: SimpleQueue[Future[list[Outcome] | bytes]] = SimpleQueue()
        future: Future[list[Outcome] | bytes]
        try:
            for first, batch in batches.items():
                if shares_memory:
                    future = remote.executor.submit(lambda tasks: list(map(function, tasks)), batch)
                else:
                    future = remote.executor.submit(PickledBatch.run, PickledBatch(function, batch, self._laws))
                pending[future] = first
                future.add_done_callback(finished.put)
            while pending:
                try:
                    future = finished.get(timeout=1)
                except Empty:
                    remote.check()
                    continue
                if type(error := future.exception()).__name__ == "KilledWorker":  # Dask gave up on the task
                    raise BrokenExecutor from error
                outcomes = future.result()
                yield pending.pop(future), pickle.loads(outcomes) if isinstance(outcomes, bytes) else outcomes
        finally:
            remote.cancel(pending)


def _lost(error: Exception) -> WorkerError:
    if isinstance(error, CancelledError):
        return WorkerError("The executor or cluster cancelled the work. Check that it is still running.")
    return WorkerError(
        "A worker process died and its work could not be redone; it may have run out of memory. "
        "Try fewer workers, or jobs=1 (--jobs 1) to see what goes wrong."
    )


@contextmanager
def progress_bar(progress: bool | str | None, total: int) -> Iterator[Advance]:
    """A bar on standard error that leaves no trace, and stays out of logs and pipes."""
    if not progress or total < 2 or sys.stderr is None or not sys.stderr.isatty():
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    console = Console(stderr=True, force_jupyter=False)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(progress if isinstance(progress, str) else "Solving", total=total)
        yield lambda count: bar.advance(task, count)
