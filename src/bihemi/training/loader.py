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
PATIENCE_SECONDS = 120.0
_GRACE_SECONDS = 2.0
_AHEAD = 2  # batches per worker


def _serve(make: MakeBatch, orders: Connection, results: Connection, parents_ends: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what an interruption means
    for end in parents_ends:  # inherited; while they are open here, the parent's death would go unnoticed
        end.close()
    torch.set_num_threads(1)
    with suppress(Exception):  # the parent then makes that batch itself, and meets the error if it is the batch's
        shared = True
        while True:
            batch = make(orders.recv())
            if shared:
                try:
                    results.send(batch)
                    continue
                except (RuntimeError, OSError):
                    shared = False
            results.send(None if batch is None else [tensor.numpy() for tensor in batch])


class _Worker:
    def __init__(self, make: MakeBatch, device: torch.device) -> None:
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        (orders, self.orders), (self.results, results) = context.Pipe(duplex=False), context.Pipe(duplex=False)
        self.process = context.Process(target=_serve, args=(make, orders, results, [self.orders, self.results]))
        self.process.daemon = True
        self.process.start()
        orders.close()
        results.close()
        self.ready: queue.SimpleQueue[Batch | str | None] = queue.SimpleQueue()
        self.device = device
        self.receiver = threading.Thread(target=self._receive, daemon=True)

    def _receive(self) -> None:
        try:
            if pin := self.device.type == "cuda":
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
                self.ready.put(tuple(each.pin_memory() for each in batch) if batch and pin else batch)
        except Exception:  # an ended pipe, or half a message
            self.ready.put("died")
        finally:
            self.results.close()

    def order(self, step: int) -> None:
        with suppress(OSError):  # `ready` reports its death
            self.orders.send(step)


def _stop(workers: list[_Worker]) -> None:
    """Closed orders end a sound worker, which then removes its temporary files."""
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
    """`make(0)`, `make(1)` and so on. Close the generator to end its workers."""
    if multiprocessing.current_process().daemon:  # such as a Dask worker, which may not have children
        n_workers = 0
    workers: list[_Worker] = []
    step, fault = 1, None
    if n_steps:
        yield make(0)  # whatever that imports or compiles, the workers inherit
    try:
        try:
            workers.extend(_Worker(make, device) for _ in range(min(n_workers, n_steps - 1)))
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
    for rest in range(step, n_steps):
        batch = make(rest)
        if fault and rest == step:
            log.warning("a loader worker %s; the rest of this epoch is loaded without workers", fault)
        yield batch
