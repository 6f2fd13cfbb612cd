"""One run's work: a job on each GPU, in a process that can be ended, for as long as time and room allow."""

import logging
import math
import os
import shutil
import signal
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from typing import Any

from bihemi.delivery.job_spec import JobSpec
from bihemi.delivery.kernel.output import Output
from bihemi.delivery.kernel.worker import EPOCH_MARGIN, Outcome, Trainer, cache_folder
from bihemi.delivery.names import MOST_OUTPUT_BYTES
from bihemi.errors import BihemiError
from bihemi.hms.learning.job_files import job_files
from bihemi.storage.text import read_json
from bihemi.training.parallel import spawned_pool

log = logging.getLogger(__name__)

_PUBLISH_SECONDS = 600
_COPIES = 9  # a checkpoint is up to four times its network, and is there twice while it is replaced; and the member


class _Process:
    def __init__(self) -> None:
        self.pool = spawned_pool(1)
        self.pid = self.pool.submit(os.getpid).result()

    def kill(self) -> None:
        """Safe at any moment, as a job's files are whole or absent."""
        with suppress(OSError):
            os.kill(self.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        self.pool.shutdown(wait=False)


def _in_turn(jobs: Sequence[JobSpec]) -> list[JobSpec]:
    """Stream by stream, so that the disk holds few at a time; and what was begun comes first."""
    begun_first = sorted(jobs, key=lambda job: not job.files)
    streams = [job.stream for job in begun_first]
    return sorted(begun_first, key=lambda job: streams.index(job.stream))


class Scheduler:
    """No epoch is begun that would end after `deadline`, but for each GPU's first. At `cutoff` all is ended."""

    def __init__(
        self, trainer: Trainer, jobs: Sequence[JobSpec], output: Output, deadline: float, cutoff: float
    ) -> None:
        self.trainer, self.output, self.deadline, self.cutoff = trainer, output, deadline, cutoff
        self.waiting, self.started = _in_turn(jobs), list[JobSpec]()
        self.running: dict[Future[Outcome], tuple[str, JobSpec]] = {}
        self.processes: dict[str, _Process] = {}
        self.epoch_seconds: dict[str, float] = {}  # the slowest of each group
        self.prepare_seconds = 0.0

    def _find_devices(self) -> list[str]:
        self.processes["cpu"] = process = _Process()
        try:
            devices = process.pool.submit(self.trainer.devices).result(self.cutoff - time.monotonic())
        except (BihemiError, BrokenExecutor, TimeoutError) as error:
            raise BihemiError(
                f"the kernel got no working GPU ({str(error).partition(';')[0] or 'no answer'}); "
                "Kaggle gives GPUs only to accounts with a verified phone number"
            ) from error
        if devices != ["cpu"]:
            self.processes.pop("cpu").kill()  # it holds memory on every card
        return devices

    def _has_room(self, job: JobSpec) -> bool:
        coming = job.n_bytes + sum(other.n_bytes for _, other in self.running.values())
        return self.output.n_bytes + _COPIES * coming < MOST_OUTPUT_BYTES

    def _has_time(self, job: JobSpec) -> bool:
        epoch = self.epoch_seconds.get(job.member.group, max(self.epoch_seconds.values(), default=0))
        preparing = 0 if any(job.stream == other.stream for other in self.started) else self.prepare_seconds
        return time.monotonic() + preparing + EPOCH_MARGIN * epoch < self.deadline

    def _start_next(self, device: str, first: bool = False) -> None:
        job = next((each for each in self.waiting if self._has_room(each) and (first or self._has_time(each))), None)
        if job is None:
            return
        needed = {each.stream for each in (*self.waiting, *(other for _, other in self.running.values()))}
        for stream in {each.stream for each in self.started} - needed:
            shutil.rmtree(cache_folder(self.trainer.settings, stream), ignore_errors=True)
        self.waiting.remove(job)
        self.started.append(job)
        for role, name in job.files.items():
            target = job_files(self.trainer.settings, job.name)[role]
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.trainer.bundle / name, target)
        log.info("%s: starting on %s, with %d more jobs waiting", job, device, len(self.waiting))
        if device not in self.processes:
            self.processes[device] = _Process()
        future = self.processes[device].pool.submit(self.trainer.train, job, device, self.deadline)
        self.running[future] = device, job

    def _publish(self, job: JobSpec, outcome: Outcome, **report: Any) -> None:
        files = job_files(self.trainer.settings, job.name)
        epochs = read_json(files["log"])["epochs"][job.epochs_done :] if files["log"].exists() else []
        if seconds := [epoch["seconds"] for epoch in epochs]:
            self.epoch_seconds[job.member.group] = max(self.epoch_seconds.get(job.member.group, 0), *seconds)
        self.prepare_seconds = max(self.prepare_seconds, outcome.prepare_seconds)
        report |= {"epochs": len(seconds), "seconds": max(outcome.seconds, math.fsum(seconds)), "error": outcome.error}
        self.output.publish(job.name, files, **report)

    def _collect(self, future: Future[Outcome]) -> str:
        device, job = self.running.pop(future)
        try:
            outcome = future.result()
        except BrokenExecutor:
            outcome = Outcome(f"{job}: its process was killed, most likely for lack of memory; lower batch_size")
        if outcome.error:
            log.error("%s", outcome.error)
            self.processes.pop(device).kill()  # after a CUDA error, a process can do nothing more
        self._publish(job, outcome)
        for path in job_files(self.trainer.settings, job.name).values():
            path.unlink(missing_ok=True)  # the output counts towards the same disk
        return device

    def run(self) -> None:
        try:
            devices = self._find_devices()
            self.output.update(devices=devices)
            for device in devices:
                self._start_next(device, first=True)
            while self.running and (left := self.cutoff - time.monotonic()) > 0:
                for future in wait(self.running, min(left, _PUBLISH_SECONDS), FIRST_COMPLETED).done:
                    self._start_next(self._collect(future))
                for _, job in self.running.values():
                    self._publish(job, Outcome())
        finally:
            for process in self.processes.values():
                process.kill()
            for _, job in self.running.values():
                self._publish(job, Outcome(), cut_off=True)
