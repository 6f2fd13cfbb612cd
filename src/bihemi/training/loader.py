"""Make batches ahead of time in worker processes, none of which can hang or end the run.

Torch's DataLoader waits for ever for a batch that did not fit in shared memory, or for a worker that stopped in the
middle of a message. Here a batch depends on its number alone, so this process can always make it instead.
"""

import logging
import multiprocessing
import queue
import signal
import sys
import threading
from collections.abc import Callable, Generator
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import torch
import torch.multiprocessing  # teaches pipes to pass tensors through shared memory
from torch import Tensor

from bihemi.errors import one_line
from bihemi.log import warn_once

log = logging.getLogger(__name__)

Batch = tuple[Tensor, ...]
MakeBatch = Callable[[int], Batch | None]
PATIENCE_SECONDS = 120.0  # how long a worker may take over a batch
_GRACE_SECONDS = 2.0  # how long it may take to end
_AHEAD = 2  # batches per worker


def _serve(make: MakeBatch, orders: Connection, results: Connection, parents_ends: list[Connection]) -> None:
    """Make the batch of each step that is ordered, until the orders end. This is what a worker process runs.

    Batches are sent as tuples of tensors through shared memory or, once that has failed, as lists of arrays.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what an interruption means
    for end in parents_ends:  # inherited; while they are open here, the parent's death would go unnoticed
        end.close()
    torch.set_num_threads(1)
    with suppress(Exception):  # the parent then makes that batch itself, and meets the error if it is the batch's
        use_shared_memory = True
        while True:
            batch = make(orders.recv())
            if use_shared_memory:
                try:
                    results.send(batch)
                    continue
                except (RuntimeError, OSError):
                    use_shared_memory = False
            results.send(None if batch is None else [tensor.numpy() for tensor in batch])


class _Worker:
    """A worker is a process that makes batches, with a thread in this one that receives them.

    The thread puts them into `ready` in the order in which they were ordered. A text there says what went wrong.
    """

    def __init__(self, make: MakeBatch, device: torch.device) -> None:
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        childs_orders, self.orders = context.Pipe(duplex=False)
        self.results, childs_results = context.Pipe(duplex=False)
        arguments = (make, childs_orders, childs_results, [self.orders, self.results])
        self.process = context.Process(target=_serve, args=arguments)
        self.process.daemon = True
        self.process.start()
        childs_orders.close()
        childs_results.close()
        self.ready: queue.SimpleQueue[Batch | str | None] = queue.SimpleQueue()
        self.device = device
        self.receiver = threading.Thread(target=self._receive, daemon=True)

    def _receive(self) -> None:
        on_gpu = self.device.type == "cuda"
        try:
            if on_gpu:
                torch.cuda.set_device(self.device)  # or pinning would take memory on the first GPU, from another job
            while True:
                batch = self.results.recv()
                if isinstance(batch, list):
                    warn_once(
                        log,
                        "shared memory (/dev/shm) is too small for the loader's batches, so they take a slower way; "
                        "give it more, in Docker with --shm-size=2g",
                    )
                    batch = tuple(map(torch.from_numpy, batch))
                if batch and on_gpu:
                    batch = tuple(tensor.pin_memory() for tensor in batch)
                self.ready.put(batch)
        except Exception:  # an ended pipe, or half a message
            self.ready.put("died")
        finally:
            self.results.close()

    def order(self, step: int) -> None:
        """Ask the process for the batch of this step."""
        with suppress(OSError):  # `ready` reports its death
            self.orders.send(step)


def _stop(workers: list[_Worker]) -> None:
    """End the workers. A sound one ends when its orders are closed, and removes its files; any other is killed."""
    for worker in workers:
        worker.orders.close()
    for worker in reversed(workers):  # a later one holds the earlier ones' pipes open
        worker.process.join(_GRACE_SECONDS)
        worker.process.kill()
        worker.process.join(_GRACE_SECONDS)
    for worker in workers:
        if worker.receiver.is_alive():
            worker.receiver.join(_GRACE_SECONDS)


def load_ahead(
    make: MakeBatch, n_steps: int, n_workers: int, device: torch.device
) -> Generator[Batch | None, None, None]:
    """Yield `make(0)`, `make(1)` and so on for `n_steps` steps. Close the generator to end its workers.

    The workers take the steps in turn. Once one of them fails, this process makes the remaining batches itself.
    """
    if multiprocessing.current_process().daemon:  # such as a Dask worker, which may not have children
        n_workers = 0
    workers: list[_Worker] = []
    step = 1  # the next one that is due from a worker
    fault = None
    if n_steps:
        yield make(0)  # whatever that imports or compiles, the workers inherit
    try:
        try:
            for _ in range(min(n_workers, n_steps - 1)):
                workers.append(_Worker(make, device))
        except OSError as error:
            warn_once(log, f"a loader worker could not start ({one_line(error)}); going on with {len(workers)}")
        for worker in workers:  # only now, so that no thread is running at a fork
            worker.receiver.start()
        ahead = _AHEAD * len(workers)
        for early in range(1, min(1 + ahead, n_steps)):
            workers[early % len(workers)].order(early)
        while workers and step < n_steps:
            worker = workers[step % len(workers)]
            try:
                batch = worker.ready.get(timeout=PATIENCE_SECONDS)
            except queue.Empty:
                batch = f"gave nothing for {PATIENCE_SECONDS:g} s"
            if isinstance(batch, str):
                fault = batch
                break
            if step + ahead < n_steps:
                worker.order(step + ahead)
            step += 1
            yield batch
    finally:
        _stop(workers)
    for later_step in range(step, n_steps):
        batch = make(later_step)
        if fault and later_step == step:  # only now is it clear that the worker was at fault, and not the batch
            log.warning("a loader worker %s; the rest of this epoch is loaded without workers", fault)
        yield batch
