"""What a process of the kernel does on its GPU. Only these processes import torch."""

import logging
import os
import sys
import time
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from bihemi.delivery.job_spec import JobSpec
from bihemi.dsp.conditioning import Preprocessing
from bihemi.errors import BihemiError
from bihemi.hms.data.cache import stream_folder
from bihemi.hms.data.prepare import prepare
from bihemi.hms.learning.job_files import job_files
from bihemi.storage.atomic import locked
from bihemi.storage.settings import Settings
from bihemi.training.parallel import SPAWN, run_jobs

LOG_PREFIX = "bihemi "  # by which the laptop picks our lines out of Kaggle's log
EPOCH_MARGIN = 1.2


class _OutOfTime(BihemiError):
    """The checkpoint is safe, and another epoch would not fit."""


@dataclass(frozen=True)
class Outcome:
    error: str | None = None
    seconds: float = 0.0  # of training and of predicting the held-out rows
    prepare_seconds: float = 0.0


def log_to_stdout() -> None:
    logging.basicConfig(stream=sys.stdout, format=f"{LOG_PREFIX}%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("bihemi").setLevel(logging.INFO)


def cache_folder(settings: Settings, stream: Preprocessing) -> Path:
    return stream_folder(settings.clean_data_dir / "train", stream)


@cache
def _prepare(settings: Settings, stream: Preprocessing, context: bool) -> None:
    with locked(cache_folder(settings, stream)):
        prepare(settings, [stream], context=context, with_test=False, scheduler=SPAWN)


@dataclass(frozen=True)
class Trainer:
    settings: Settings
    bundle: Path
    labels_fingerprint: str
    wanted_device: str

    def devices(self) -> list[str]:
        from bihemi.training.devices import usable_devices

        log_to_stdout()
        return list(map(str, usable_devices(self.wanted_device)))

    def _train(self, device: str, deadline: float, job: JobSpec) -> Outcome:
        import torch

        from bihemi.hms.learning.job import Job, run_job

        def stop_in_time(history: list[dict[str, float]]) -> None:
            slowest = max(epoch["seconds"] for epoch in history[job.epochs_done :])  # the rest ran on other machines
            if len(history) < job.epochs and time.monotonic() + EPOCH_MARGIN * slowest > deadline:
                raise _OutOfTime

        if device != "cpu":  # the few cores are shared with the other GPU's job, and with both loaders
            torch.set_num_threads(max(1, (os.cpu_count() or 1) // 4))
        began = time.monotonic()
        _prepare(self.settings, job.stream, job.uses_context)
        prepared = time.monotonic()
        member = replace(job.member, path=job_files(self.settings, job.name)["member"])
        weights = self.bundle / job.weights if job.weights else None
        try:
            run_job(Job(self.settings, member, self.labels_fingerprint, weights, device), stop_in_time)
        except _OutOfTime:
            logging.getLogger(__name__).info("%s: stopping here, as another epoch would not fit", job.name)
        return Outcome(None, time.monotonic() - prepared, prepared - began)

    def train(self, job: JobSpec, device: str, deadline: float) -> Outcome:
        """Prepare the job's stream, and train until it is finished or the next epoch would end after `deadline`."""
        log_to_stdout()
        ((_, result),) = run_jobs(partial(self._train, device, deadline), [job], scheduler=SPAWN)
        return Outcome(str(result)) if isinstance(result, BihemiError) else result
