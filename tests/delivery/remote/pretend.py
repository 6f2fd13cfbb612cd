"""A trainer for two GPUs that needs no torch. What a job does is in its name."""

import json
import os
import time
from dataclasses import dataclass

from bihemi.delivery.remote.orders import job_files
from bihemi.delivery.remote.worker import Outcome, Trainer, cache_folder


@dataclass(frozen=True)
class Pretender(Trainer):
    def devices(self):
        return self.wanted_device.split()

    def train(self, order, device, deadline):
        files, cache = job_files(self.settings, order.name), cache_folder(self.settings, order.stream)
        cache.mkdir(parents=True, exist_ok=True)
        epoch = {"seconds": 1e6 if "slow" in order.name else 0.01, "device": device, "pid": os.getpid()}
        epoch["streams"] = len(list(cache.parent.iterdir()))
        for role in ("checkpoint", "log"):
            files[role].parent.mkdir(parents=True, exist_ok=True)
            files[role].write_text(json.dumps({"epochs": [epoch]}))
        if "hangs" in order.name:
            time.sleep(600)
        if "dies" in order.name:
            os._exit(1)
        return Outcome(f"{order}: failed" if "fails" in order.name else None)
