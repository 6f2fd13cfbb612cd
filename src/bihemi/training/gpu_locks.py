"""Give each job a device to itself, whichever process or Dask worker it lands in."""

import getpass
import itertools
import logging
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from bihemi.training.devices import usable_devices

log = logging.getLogger(__name__)

# Torch's random generator belongs to the process, so two jobs in one worker's threads would disturb each other.
_ONE_JOB_PER_PROCESS = threading.Lock()


def _identity(device: torch.device) -> str:
    """The same for one card in every process, whatever CUDA_VISIBLE_DEVICES says."""
    return str(torch.cuda.get_device_properties(device).uuid)


@cache
def _devices(wanted: str) -> list[torch.device]:
    """Probed once in each process: a card that is busy or has failed later must not send jobs to the CPU."""
    return usable_devices(wanted)


def plan_workers(wanted: str, workers: int | None, on_cpu: int) -> tuple[str, int]:
    """The device that jobs should ask for, and how many run at once: by default one per GPU, or else `on_cpu`."""
    devices = _devices(wanted)
    if devices[0].type == "cpu":
        return "cpu", workers or on_cpu
    return wanted.replace("auto", "cuda"), workers or len(devices)


@contextmanager
def claim_device(wanted: str, workers: int = 1) -> Iterator[torch.device]:
    """Wait for a GPU of this machine that has room, when `workers` jobs are spread over them. The CPU always has."""
    with _ONE_JOB_PER_PROCESS:
        devices = _devices(wanted)
        if devices[0].type == "cpu":
            yield devices[0]
            return
        prefix, places = Path(tempfile.gettempdir()) / f"bihemi-{getpass.getuser()}", range(-(-workers // len(devices)))
        slots = [(gpu, FileLock(f"{prefix}-{_identity(gpu)}-{n}.lock")) for n in places for gpu in devices]
        for attempt in itertools.count():
            for gpu, lock in slots:
                try:
                    held = lock.acquire(blocking=False)
                except Timeout:
                    continue
                with held:
                    try:
                        yield gpu
                    finally:
                        torch.cuda.empty_cache()
                return
            if attempt == 5:
                log.info("waiting for a GPU that another job is using")
            time.sleep(1)
