"""Give each job a device to itself, whichever process or Dask worker it lands in."""

import getpass
import itertools
import logging
import math
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from bihemi.errors import BihemiError
from bihemi.training.devices import CPU, usable_devices
from bihemi.training.parallel import run_in_own_process

log = logging.getLogger(__name__)

Devices = tuple[torch.device, ...]  # that are known to work
WantedDevices = str | Devices  # as --device gives it, or as `plan_workers` does
_PROBE_SECONDS = 300

# Torch's random generator belongs to the process, so two jobs in one worker's threads would disturb each other.
_ONE_JOB_PER_PROCESS = threading.Lock()


def _identity(device: torch.device) -> str:
    """Return a name that is the same for one card in every process, whatever CUDA_VISIBLE_DEVICES says."""
    return str(torch.cuda.get_device_properties(device).uuid)


@cache
def working_devices(wanted: WantedDevices) -> Devices:
    """Return the devices that work among the wanted ones.

    They are probed once in each process, since a card that is busy or has failed later must not send jobs to the CPU.
    A process keeps some hundred megabytes on each card that it has used, so several are probed by one that then ends.
    """
    if not isinstance(wanted, str):
        return wanted
    if wanted not in ("auto", "cuda") or torch.cuda.device_count() < 2:
        return tuple(usable_devices(wanted))
    found = run_in_own_process(usable_devices, wanted, _PROBE_SECONDS)
    if isinstance(found, BihemiError):
        raise found
    return tuple(found)


def plan_workers(wanted: WantedDevices, workers: int | None, on_cpu: int) -> tuple[Devices, int]:
    """Return the devices that jobs should ask for, and how many jobs run at once.

    Unless `workers` gives that number, it is one for each GPU, or `on_cpu` where there is none.
    """
    devices = working_devices(wanted)
    if not workers:
        workers = on_cpu if devices == (CPU,) else len(devices)
    return devices, workers


def _slots(gpus: Devices, workers: int) -> list[tuple[torch.device, FileLock]]:
    """Return a lock for each job that a GPU has room for, in the order in which to try them.

    Every GPU's first slot comes before any second one, and the GPU that this process used last comes first.
    """
    last_used_first = sorted(gpus, key=lambda gpu: gpu.index != torch.cuda.current_device())
    prefix = Path(tempfile.gettempdir()) / f"bihemi-{getpass.getuser()}"
    slots = []
    for number in range(math.ceil(workers / len(gpus))):
        for gpu in last_used_first:
            slots.append((gpu, FileLock(f"{prefix}-{_identity(gpu)}-{number}.lock")))
    return slots


@contextmanager
def claim_device(wanted: WantedDevices, workers: int = 1) -> Iterator[torch.device]:
    """Wait for a GPU of this machine that has room, and hold it until the block ends. The CPU always has room.

    `workers` is the number of jobs that are spread over the machine's GPUs.
    """
    with _ONE_JOB_PER_PROCESS:
        devices = working_devices(wanted)
        if devices == (CPU,):
            yield CPU
            return
        slots = _slots(devices, workers)
        for attempt in itertools.count():
            for gpu, lock in slots:
                try:
                    held = lock.acquire(blocking=False)
                except Timeout:
                    continue
                with held:
                    torch.cuda.set_device(gpu)
                    try:
                        yield gpu
                    finally:
                        torch.cuda.empty_cache()
                return
            if attempt == 5:
                log.info("waiting for a GPU that another job is using")
            time.sleep(1)
