"""Keep every GPU at work: first on the trials of untried recipes, then on the jobs in their order.

Each runs in a process that can be ended, so one that fails or hangs costs only itself.
"""

import logging
import math
import os
import shutil
import signal
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from bihemi.delivery.job_spec import JobSpec
from bihemi.delivery.kernel.disk import Disk
from bihemi.delivery.kernel.output import Output
from bihemi.delivery.kernel.worker import TIME_MARGIN, Outcome, Worker
from bihemi.delivery.names import MOST_OUTPUT_BYTES
from bihemi.errors import BihemiError
from bihemi.hms.learning.trial.results import (
    Form,
    Trial,
    best_trial,
    form_name,
    hung_after_seconds,
    log_trial,
    trial_key,
)
from bihemi.hms.members.member import job_files
from bihemi.storage.text import read_json
from bihemi.training.config import restore
from bihemi.training.parallel import spawned_pool

log = logging.getLogger(__name__)

_PUBLISH_SECONDS = 600  # between two copies of a running job's files into the output
# A job's output is at most this many times the size of its network. A checkpoint is up to four times that size, and is
# there twice while it is replaced. The member adds one more.
_COPIES = 9


class _Process:
    """A process that works on one device, and that can be killed."""

    def __init__(self) -> None:
        self.pool = spawned_pool(1)
        self.pid = self.pool.submit(os.getpid).result()

    def kill(self) -> None:
        """End the process. That is safe at any moment, since a job's files are whole or absent."""
        with suppress(OSError):
            os.kill(self.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        self.pool.shutdown(wait=False)


class _Work(NamedTuple):
    """A trial or a training job that is running on a device."""

    job: JobSpec
    device: str
    form: Form | None = None  # that is tried; None for training
    ends_at: float = math.inf  # when a trial is taken to hang

    @property
    def is_trial(self) -> bool:
        return self.form is not None


class Scheduler:
    """The main process of the training kernel, which hands out the work and publishes its results.

    No epoch is begun that would end after `deadline`, but for each GPU's first. At `cutoff` all work is ended. Both
    are values of `time.monotonic()`.
    """

    def __init__(self, worker: Worker, jobs: Sequence[JobSpec], output: Output, deadline: float, cutoff: float) -> None:
        self.worker = worker
        self.output = output
        self.deadline = deadline
        self.cutoff = cutoff
        self.disk = Disk(worker.settings)
        self.waiting = list(jobs)
        self.untried: list[tuple[JobSpec, Form]] = []  # the trials that are yet to start
        self.running: dict[Future[Outcome], _Work] = {}
        self.processes: dict[str, _Process] = {}  # by device
        self.have_trained: set[str] = set()  # the devices on which a job has started
        self.tried: dict[str, list[tuple[Form, Trial | BihemiError]]] = {}  # by group, the default form first
        self.trials: dict[str, Trial] = {}  # by group, once all its forms are tried
        self.epoch_seconds: dict[str, float] = {}  # the slowest of each group
        self.prepare_seconds = 0.0  # the longest that a job has taken to cache its stream

    def _find_devices(self) -> dict[str, str]:
        """Return the description of each working device. Another process looks, so that this one loads no torch."""
        process = _Process()
        self.processes["cpu"] = process
        try:
            devices = process.pool.submit(self.worker.devices).result(self.cutoff - time.monotonic())
        except (BihemiError, BrokenExecutor, TimeoutError) as error:
            cause = str(error).partition(";")[0] or "no answer"
            raise BihemiError(
                f"the kernel got no working GPU ({cause}); "
                "Kaggle gives GPUs only to accounts with a verified phone number"
            ) from error
        if "cpu" not in devices:
            self.processes.pop("cpu").kill()  # it holds memory on every card
        return devices

    def _queue_trials(self, description: str) -> None:
        """Queue the default form of each recipe, unless an earlier run has tried it on a device of this description."""
        for job in self.waiting:
            if job.trial and job.trial["device"] == description:
                self.trials[job.group] = restore(Trial, job.trial)
            elif job.group not in self.tried:
                self.tried[job.group] = []
                self.untried.append((job, {}))

    def _submit(self, work: _Work, function: Callable[..., Outcome], *arguments: Any) -> None:
        if work.device not in self.processes:
            self.processes[work.device] = _Process()
        future = self.processes[work.device].pool.submit(function, work.job, work.device, *arguments)
        self.running[future] = work

    def _start_trial(self, device: str) -> bool:
        """Start the next trial on this device, and return whether there was one.

        Once a recipe has a form that works, another is tried only if even a hang would end before the deadline.
        """
        while self.untried:
            job, form = self.untried.pop(0)
            ends_at = time.monotonic() + hung_after_seconds(job.member.recipe)
            has_working_form = any(isinstance(result, Trial) for _, result in self.tried[job.group])
            if ends_at < self.deadline or not has_working_form:
                log.info("%s: trying it on %s, with %s", job.member.recipe.name, device, form_name(form))
                self._submit(_Work(job, device, form, ends_at), self.worker.try_recipe, form)
                return True
            if job not in self._being_tried():
                self._end_trials(job)
        return False

    def _being_tried(self) -> list[JobSpec]:
        """Return the jobs that have a trial running or queued."""
        running = [work.job for work in self.running.values() if work.is_trial]
        queued = [job for job, _ in self.untried]
        return running + queued

    def _being_trained(self) -> list[JobSpec]:
        return [work.job for work in self.running.values() if not work.is_trial]

    def _has_room(self, job: JobSpec) -> bool:
        """Return whether the output can hold this job's files beside those of the running ones."""
        network_bytes = job.n_bytes + sum(work.job.n_bytes for work in self.running.values())
        return self.output.n_bytes + _COPIES * network_bytes < MOST_OUTPUT_BYTES

    def _has_time(self, job: JobSpec) -> bool:
        """Return whether the job's next epoch, or after the last one its out-of-fold pass, ends by the deadline."""
        if job.group not in self.trials:
            return True  # it keeps its place until its trial has ended
        seconds = job.seconds(self.trials[job.group])[job.epochs_done]
        if job.epochs_done < job.epochs:
            seconds = self.epoch_seconds.get(job.group, seconds)
        preparing = 0 if job.stream in self.disk.cached else self.prepare_seconds
        return time.monotonic() + preparing + TIME_MARGIN * seconds < self.deadline

    def _next_job(self, device: str) -> JobSpec | None:
        """Return the first waiting job for which there is room and time. A device's first job needs only the room."""
        is_first = device not in self.have_trained
        for job in self.waiting:
            if self._has_room(job) and (is_first or self._has_time(job)):
                return job
        return None

    def _restore_progress(self, job: JobSpec) -> None:
        """Copy the checkpoint or member that the bundle has for this job to where training looks for it."""
        for role, name in job.files.items():
            target = job_files(self.worker.settings, job.name)[role]
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.worker.bundle / name, target)

    def _start_job(self, device: str) -> None:
        job = self._next_job(device)
        if job is None or job.group not in self.trials:  # its trials are still running on the other GPU
            return
        if not self.have_trained:
            self.worker = replace(self.worker, streams=self.disk.streams_for_one_pass(self.waiting))
        self.waiting.remove(job)
        self.have_trained.add(device)
        self.disk.make_room(job, self._being_trained(), self.waiting)
        self._restore_progress(job)
        log.info("%s: starting on %s, with %d more jobs waiting", job, device, len(self.waiting))
        self._submit(_Work(job, device), self.worker.train, self.trials[job.group], self.deadline, self.cutoff)

    def _publish_job(self, job: JobSpec, outcome: Outcome, **report: Any) -> None:
        """Publish the job's files and report, and note how long its work took for the choice of later jobs."""
        files = job_files(self.worker.settings, job.name)
        epochs = read_json(files["log"])["epochs"][job.epochs_done :] if files["log"].exists() else []
        seconds = [epoch["seconds"] for epoch in epochs]
        if seconds:
            self.epoch_seconds[job.group] = max(self.epoch_seconds.get(job.group, 0), *seconds)
        self.prepare_seconds = max(self.prepare_seconds, outcome.prepare_seconds)
        report |= {"first_epoch": job.epochs_done, "epochs": len(seconds), "error": outcome.error}
        self.output.publish(job.name, files, seconds=max(outcome.seconds, math.fsum(seconds)), **report)

    def _publish_trial(self, job: JobSpec, result: Trial | BihemiError) -> None:
        report: dict[str, Any] = {"key": trial_key(job.member.recipe), "trial": None, "error": None}
        if isinstance(result, Trial):
            report["trial"] = asdict(result)
        else:
            report["error"] = str(result)
        self.output.update(trials=self.output.summary["trials"] | {job.group: report})

    def _end_trials(self, job: JobSpec) -> None:
        """Take the best form of the job's recipe. If no form works, drop all jobs of that recipe."""
        name = job.member.recipe.name
        best = best_trial(self.tried[job.group])
        if isinstance(best, Trial):
            self.trials[job.group] = best
            log_trial(name, best)
            self.output.add_warnings(f"{name}: {concern}" for concern in best.concerns)
        else:
            log.error("%s; this recipe is passed over", best)
            self.waiting = [each for each in self.waiting if each.group != job.group]

    def _note_trial(self, job: JobSpec, form: Form, outcome: Outcome) -> None:
        """Record the best form so far. The default form's trial is followed by those of the others."""
        result = outcome.trial or BihemiError(outcome.error)
        self.tried[job.group].append((form, result))
        self._publish_trial(job, best_trial(self.tried[job.group]))
        is_default_form = not form
        if is_default_form and self.output.summary["devices"] != ["cpu"]:
            self.untried += [(job, other) for other in job.other_forms]
        if job not in self._being_tried():
            self._end_trials(job)

    def _collect(self, future: Future[Outcome]) -> None:
        """Record the outcome of work that has ended, or of a trial that is overdue."""
        work = self.running.pop(future)
        try:
            outcome = future.result(timeout=0)
        except BrokenExecutor:
            outcome = Outcome(f"{work.job}: its process was killed, most likely for lack of memory; lower batch_size")
        except TimeoutError:
            outcome = Outcome(f"{work.job.member.recipe.name}: its trial hung, and was ended")
        if outcome.error:
            self.processes.pop(work.device).kill()  # after a CUDA error, a process can do nothing more
        self.output.add_warnings(outcome.warnings)
        if work.form is not None:
            self._note_trial(work.job, work.form, outcome)
            return
        if outcome.error:
            log.error("%s", outcome.error)
        self._publish_job(work.job, outcome)
        for path in job_files(self.worker.settings, work.job.name).values():
            path.unlink(missing_ok=True)  # the output counts towards the same disk

    def _keep_busy(self, devices: list[str]) -> None:
        """Give each idle device its next work and collect what has ended, until nothing is left or the cutoff."""
        while time.monotonic() < self.cutoff:
            for device in devices:
                is_busy = any(work.device == device for work in self.running.values())
                if is_busy:
                    continue
                if not self._start_trial(device):
                    self._start_job(device)
            if not self.running:
                return
            first_overdue_at = min(work.ends_at for work in self.running.values())
            wake_at = min(self.cutoff, first_overdue_at)
            wait(self.running, timeout=min(wake_at - time.monotonic(), _PUBLISH_SECONDS), return_when=FIRST_COMPLETED)
            for future, work in list(self.running.items()):
                if future.done() or time.monotonic() >= work.ends_at:
                    self._collect(future)
                elif not work.is_trial:
                    self._publish_job(work.job, Outcome())

    def run(self, *, trials_only: bool = False) -> None:
        """Run the trials and then the jobs. However this ends, the output has what every job has reached."""
        try:
            devices = self._find_devices()
            self.output.update(devices=list(devices))
            self._queue_trials(next(iter(devices.values())))
            if trials_only:
                self.waiting = []
            self._keep_busy(list(devices))
        finally:
            for process in self.processes.values():
                process.kill()
            for job in self._being_trained():
                self._publish_job(job, Outcome(), cut_off=True)
        for job in self._being_tried():
            if not self.tried[job.group]:
                self._publish_trial(job, BihemiError(f"{job.member.recipe.name}: the run ended before its trial did"))
