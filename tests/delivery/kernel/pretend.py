"""A trainer for two GPUs that needs no torch. What a job does is in its name."""

import json
import os
import time
from dataclasses import dataclass

from bihemi.delivery.kernel.worker import Outcome, Trainer, cache_folder
from bihemi.hms.learning.job_files import job_files


@dataclass(frozen=True)
class Pretender(Trainer):
    def devices(self):
        return self.wanted_device.split()

    def train(self, job, device, deadline):
        files, cache = job_files(self.settings, job.name), cache_folder(self.settings, job.stream)
        cache.mkdir(parents=True, exist_ok=True)
        epoch = {"seconds": 1e6 if "slow" in job.name else 0.01, "device": device, "pid": os.getpid()}
        epoch["streams"] = len(list(cache.parent.iterdir()))
        for role in ("checkpoint", "log"):
            files[role].parent.mkdir(parents=True, exist_ok=True)
            files[role].write_text(json.dumps({"epochs": [epoch]}))
        if "hangs" in job.name:
            time.sleep(600)
        if "dies" in job.name:
            os._exit(1)
        return Outcome(f"{job}: failed" if "fails" in job.name else None)
