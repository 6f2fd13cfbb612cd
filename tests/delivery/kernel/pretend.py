"""A worker for two GPUs that needs no torch. What a job or its trial does is in its name."""

import json
import os
import time
from dataclasses import dataclass, replace

from bihemi.delivery.kernel.disk import cache_folder
from bihemi.delivery.kernel.worker import Outcome, Worker
from bihemi.hms.learning.trial.results import Pace, Trial
from bihemi.hms.members.member import job_files

TRIAL = Trial("T4", True, 32, "fp16", Pace(100, 100), 0, 1, 1, 9, 0, 0)


@dataclass(frozen=True)
class Pretender(Worker):
    """A worker that writes the files of one epoch, with what it saw, and trains nothing."""

    def devices(self):
        return dict.fromkeys(self.wanted_device.split(), "T4")

    def try_recipe(self, job, device, form):
        """The job's name has what the default form does, and any other form says so itself."""
        what = form.get("does", job.group)
        if what == "stuck":
            time.sleep(600)
        if what == "dies":
            os._exit(1)
        pace = Pace(200, 100) if what == "quick" else TRIAL.pace
        return Outcome("unfit: out of memory") if what == "unfit" else Outcome(trial=replace(TRIAL, pace=pace))

    def train(self, job, device, trial, deadline, cutoff):
        files = job_files(self.settings, job.name)
        cache = cache_folder(self.settings, job.stream)
        cache.mkdir(parents=True, exist_ok=True)
        epoch = {"seconds": 1e6 if "slow" in job.name else 0.01, "device": device, "pid": os.getpid()}
        epoch["streams"] = len(list(cache.parent.iterdir()))
        epoch["form"] = trial.choices
        epoch["one_pass"] = len(self.streams)
        epoch["tried"] = list(json.loads((self.bundle / "working/bihemi-run.json").read_text())["trials"])
        for role in ("checkpoint", "log"):
            files[role].parent.mkdir(parents=True, exist_ok=True)
            files[role].write_text(json.dumps({"epochs": [epoch] * (job.epochs_done + 1)}))
        if "hangs" in job.name:
            time.sleep(600)
        if "dies" in job.name:
            os._exit(1)
        return Outcome(f"{job}: failed" if "fails" in job.name else None)
