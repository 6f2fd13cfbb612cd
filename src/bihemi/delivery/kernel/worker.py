"""What a process of the kernel does on its GPU: a trial or a training job. Only these processes import torch."""

import logging
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from bihemi.delivery.job_spec import LOG_PREFIX, JobSpec
from bihemi.delivery.kernel.disk import cache_folder
from bihemi.dsp.conditioning import Preprocessing
from bihemi.errors import BihemiError
from bihemi.hms.data.prepare import prepare
from bihemi.hms.learning.trial.results import Form, Trial, with_choices
from bihemi.hms.members.member import job_files
from bihemi.storage.atomic import locked
from bihemi.storage.settings import Settings
from bihemi.training.parallel import SPAWN, run_jobs

log = logging.getLogger(__name__)

TIME_MARGIN = 1.2  # a piece of work is begun only if this many times its expected length is left


class _OutOfTime(BihemiError):
    """The checkpoint is safe, and the next piece of work would not fit."""


@dataclass(frozen=True)
class Outcome:
    """What a process reports when a trial or a training job has ended."""

    error: str | None = None
    seconds: float = 0.0  # of training and of predicting the held-out rows
    prepare_seconds: float = 0.0
    trial: Trial | None = None
    warnings: tuple[str, ...] = ()  # the laptop shows them again at the end, when the log has scrolled away


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return f"{LOG_PREFIX}{self.formatTime(record, '%H:%M:%S')} {level}{record.getMessage()}"


def log_to_stdout() -> None:
    """Send this process's log to stdout, with the prefix by which the laptop finds its lines."""
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_Formatter())
    logging.basicConfig(handlers=[handler])
    logging.getLogger("bihemi").setLevel(logging.INFO)


def _outcome_of(work: Callable[[JobSpec], Outcome], job: JobSpec) -> Outcome:
    """Do the work, and return its outcome with the warnings that it logged. An error becomes part of the outcome."""
    log_to_stdout()
    warnings = BufferingHandler(sys.maxsize)
    warnings.setLevel(logging.WARNING)
    logging.getLogger("bihemi").addHandler(warnings)
    ((_, result),) = run_jobs(work, [job], scheduler=SPAWN)
    logging.getLogger("bihemi").removeHandler(warnings)
    outcome = Outcome(error=str(result)) if isinstance(result, BihemiError) else result
    return replace(outcome, warnings=tuple(record.getMessage() for record in warnings.buffer))


def _limit_threads(device: str) -> None:
    """Limit torch to a quarter of the cores, which are shared with the other GPU's job and the loaders of both."""
    import torch

    if device != "cpu":
        torch.set_num_threads(max(1, (os.cpu_count() or 1) // 4))


@dataclass(frozen=True)
class Worker:
    """The work that the scheduler hands to its processes, with what all jobs of a run have in common."""

    settings: Settings
    bundle: Path
    labels_hash: str
    wanted_device: str
    streams: tuple[Preprocessing, ...] = ()  # that the first job caches beside its own, so that each EEG is read once

    def devices(self) -> dict[str, str]:
        """Return the description of each device that works, by its name, such as "cuda:0"."""
        from bihemi.training.devices import describe, usable_devices

        log_to_stdout()
        return {str(device): describe(device) for device in usable_devices(self.wanted_device)}

    def _file(self, name: str | None) -> Path | None:
        return self.bundle / name if name else None

    def _try(self, device: str, form: Form, job: JobSpec) -> Outcome:
        import torch

        from bihemi.hms.data.folds import labels_with_folds
        from bihemi.hms.learning.trial.trying import try_recipe

        _limit_threads(device)
        recipe = with_choices(job.member.recipe, form)
        labels = labels_with_folds(self.settings)
        trial = try_recipe(self.settings, recipe, labels, self._file(job.weights), torch.device(device))
        return Outcome(trial=trial)

    def try_recipe(self, job: JobSpec, device: str, form: Form) -> Outcome:
        """Run the trial of one form of the job's recipe."""
        return _outcome_of(partial(self._try, device, form), job)

    def _train(self, device: str, trial: Trial, deadline: float, cutoff: float, job: JobSpec) -> Outcome:
        from bihemi.hms.learning.job import Job, run_job

        def stop_in_time(history: list[dict[str, Any]]) -> None:
            if len(history) < job.epochs:
                next_piece = "another epoch"
                epochs_here = history[job.epochs_done :]  # the earlier ones ran on other machines
                seconds = max(epoch["seconds"] for epoch in epochs_here)
                limit = deadline
            else:
                next_piece = "its out-of-fold pass"
                seconds = job.seconds(trial)[-1]
                limit = cutoff  # it finishes the member, so it may go on past the deadline
            if time.monotonic() + TIME_MARGIN * seconds > limit:
                raise _OutOfTime(f"{job}: stopping here, as {next_piece} would not fit in this run")

        _limit_threads(device)
        began = time.monotonic()
        with locked(self.settings.clean_data_dir / "train"):
            others = [stream for stream in self.streams if not cache_folder(self.settings, stream).exists()]
            prepare(self.settings, [job.stream, *others], context=job.uses_context, with_test=False, scheduler=SPAWN)
        prepared = time.monotonic()
        member = replace(job.member, path=job_files(self.settings, job.name)["member"])
        local_job = Job(
            self.settings,
            member,
            self.labels_hash,
            self._file(job.weights),
            device,
            same_weights=self._file(job.same_weights),
            trial=trial,
        )
        try:
            run_job(local_job, stop_in_time)
        except _OutOfTime as reason:
            log.info("%s", reason)
        return Outcome(seconds=time.monotonic() - prepared, prepare_seconds=prepared - began)

    def train(self, job: JobSpec, device: str, trial: Trial, deadline: float, cutoff: float) -> Outcome:
        """Cache the job's stream, and train until the job is finished or its next piece of work would end too late."""
        return _outcome_of(partial(self._train, device, trial, deadline, cutoff), job)
