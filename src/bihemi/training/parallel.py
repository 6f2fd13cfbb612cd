"""Run independent jobs in this process, in several, or on a Dask cluster."""

import logging
import multiprocessing
import os
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from typing import Any, TypeVar

from bihemi.errors import BihemiError, JobError, one_line
from bihemi.log import log_to_stderr

log = logging.getLogger(__name__)

J = TypeVar("J")
R = TypeVar("R")

# This `scheduler` runs jobs on this machine with the standard library alone, since a kernel cannot count on joblib.
SPAWN = "spawn"
_KILLED = "its process was killed, most likely for lack of memory; free some"


def _attempt(function: Callable[[J], R], index: int, job: J, parent: int) -> tuple[int, R | BihemiError]:
    """Run one job, and return its index with its result or its error. `parent` is the id of the process that asks."""
    if os.getpid() != parent:
        log_to_stderr()
    try:
        return index, function(job)
    except BihemiError as error:
        return index, type(error)(*error.args)  # without its traceback, which holds the job's memory
    except OSError as error:
        cause = f"{one_line(error)}; check free space and permissions"
        if error.filename:
            return index, BihemiError(f"{error.filename}: {cause}")
        return index, JobError(str(job), cause)
    except Exception as error:  # a bug: its traceback is worth having, and the other jobs are still worth running
        log.warning("%s", traceback.format_exc())
        return index, JobError(str(job), f"failed with {type(error).__name__}: {one_line(error)}")


def _end_with_parent() -> None:
    """Start a thread that ends this worker process as soon as its parent has ended."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def spawned_pool(workers: int) -> ProcessPoolExecutor:
    """Return a pool of fresh processes, which may have children of their own, and which do not outlive this one."""
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_with_parent)


def _call_spawned(calls: list[tuple[Any, ...]], workers: int) -> Iterator[tuple[int, Any]]:
    """Call `_attempt` with each tuple of arguments, through the standard library, and yield results as they come."""
    if workers == 1:
        for call in calls:
            yield _attempt(*call)
        return
    with spawned_pool(workers) as pool:
        # The futures get no name, so that each result is freed once it is used.
        for future in as_completed([pool.submit(_attempt, *call) for call in calls]):
            yield future.result()


def _call_with_joblib(calls: list[tuple[Any, ...]], workers: int) -> Iterator[tuple[int, Any]]:
    """Call `_attempt` with each tuple of arguments, through joblib, and return the results as they come."""
    from joblib import Parallel, delayed

    parallel = Parallel(workers, return_as="generator_unordered", batch_size=1)
    return parallel(delayed(_attempt)(*call) for call in calls)


def run_in_own_process(function: Callable[[J], R], job: J, seconds: float) -> R | BihemiError:
    """Return the job's result or error from a process of its own, which may die, and is ended after `seconds`."""
    from joblib.externals.loky import ProcessPoolExecutor as FreshProcesses

    pool = FreshProcesses(1, timeout=seconds)  # should this process be killed, that one does not wait for ever
    answer = pool.submit(_attempt, function, 0, job, os.getpid())
    try:
        _, result = answer.result(seconds)
        return result
    except BrokenExecutor:
        return JobError(str(job), _KILLED)
    except TimeoutError:
        return JobError(str(job), f"its process gave no answer in {seconds:g} s, and was ended")
    finally:
        pool.shutdown(kill_workers=not answer.done())


def _connect(scheduler: str) -> Any:
    """Return a client of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise BihemiError('--scheduler needs Dask; run pip install ".[dask]" in the checkout') from None
    try:
        return Client(scheduler, timeout=20)
    except (OSError, ValueError) as error:
        raise BihemiError(f"{scheduler}: no Dask scheduler answers ({one_line(error)}); check the address") from error


def run_jobs(
    function: Callable[[J], R], jobs: Sequence[J], *, workers: int = 1, scheduler: str | None = None
) -> Iterator[tuple[J, R | BihemiError]]:
    """Yield each job with its result or its error, as they finish. One job's failure never stops the others.

    `workers=0` uses every core. Jobs must be safe to run twice, since one whose process dies is started again.
    """
    pending = dict(enumerate(jobs))
    call_all = _call_spawned if scheduler == SPAWN else _call_with_joblib

    def run(indices: list[int], n_jobs: int) -> Iterator[tuple[J, R | BihemiError]]:
        calls = [(function, index, pending[index], os.getpid()) for index in indices]
        for index, result in call_all(calls, n_jobs):
            yield pending.pop(index), result

    if not pending:
        return
    # A worker that has grown, as one that imported torch has, is replaced between jobs. That is no cause for alarm.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    try:
        if scheduler == SPAWN:
            n_cores = os.cpu_count() or 1
            yield from run(list(pending), min(workers or n_cores, len(pending)))
            return
        from joblib import cpu_count, parallel_config

        if scheduler:
            with _connect(scheduler), parallel_config(backend="dask"):
                yield from run(list(pending), -1)  # -1 uses all of the cluster's workers
        else:
            yield from run(list(pending), min(workers or cpu_count(), len(pending)))
    except BrokenExecutor:
        log.warning("a worker process died; running the remaining jobs one at a time")
        for index in list(pending):
            try:
                yield from run([index], 2)  # with one worker it would run in this process, and might kill it
            except BrokenExecutor:
                job = pending.pop(index)
                yield job, JobError(str(job), _KILLED)
    except Exception as error:
        if type(error).__name__ != "KilledWorker":
            raise
        raise BihemiError(f"{scheduler}: a job keeps killing its workers; give them more memory") from error


def results_or_raise(outcomes: Iterator[tuple[J, R | BihemiError]]) -> list[tuple[J, R]]:
    """Wait for every job, and return each with its result. If any failed, raise one error with a line for each."""
    done: list[tuple[J, R]] = []
    failures = []
    for job, result in outcomes:
        if isinstance(result, BihemiError):
            failures.append(str(result))
        else:
            done.append((job, result))
    if failures:
        raise BihemiError("\n".join(dict.fromkeys(failures)))
    return done
