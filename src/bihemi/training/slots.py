"""Give each job a device to itself, whichever process or Dask worker it lands in."""

import getpass
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from bihemi.training.devices import usable_devices

# Torch's random generator belongs to the process, so two jobs in one worker's threads would disturb each other.
_ONE_JOB_PER_PROCESS = threading.Lock()


def _identity(device: torch.device) -> str:
    """The same for one card in every process, whatever CUDA_VISIBLE_DEVICES says."""
    return str(torch.cuda.get_device_properties(device).uuid)


@contextmanager
def claim_device(wanted: str, jobs_per_gpu: int = 1) -> Iterator[torch.device]:
    """Wait for a GPU of this machine with room for a job. The CPU always has room."""
    with _ONE_JOB_PER_PROCESS:
        devices = usable_devices(wanted)
        if devices[0].type == "cpu":
            yield devices[0]
            return
        prefix = Path(tempfile.gettempdir()) / f"bihemi-{getpass.getuser()}"
        slots = [(gpu, FileLock(f"{prefix}-{_identity(gpu)}-{n}.lock")) for n in range(jobs_per_gpu) for gpu in devices]
        while True:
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
            time.sleep(1)
