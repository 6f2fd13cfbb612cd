"""Which devices really work, and how to use them well."""

import logging
import re
from contextlib import AbstractContextManager
from pathlib import Path

import torch

from bihemi.errors import BihemiError, one_line
from bihemi.training.gpu_diagnosis import why_no_gpu

log = logging.getLogger(__name__)

CPU = torch.device("cpu")
DTYPES = {"fp32": torch.float32, "fp16": torch.float16, "bf16": torch.bfloat16}


def _failure(device: torch.device) -> str | None:
    """A card that this build of torch no longer supports looks available and fails on its first operation."""
    try:
        ones = torch.ones(1, 1, 8, 8, device=device, dtype=torch.float16)
        torch.conv2d(ones, ones).item()
    except (RuntimeError, AssertionError) as error:
        return one_line(error)
    return None


def usable_devices(wanted: str = "auto") -> list[torch.device]:
    """`auto` gives every GPU that works, else the CPU. `cuda` and `cuda:N` never fall back."""
    if wanted == "cpu":
        return [CPU]
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    working = []
    for gpu in gpus:
        if wanted in ("auto", "cuda", str(gpu)):
            if failure := _failure(gpu):
                log.warning("%s cannot be used: %s", gpu, failure)
            else:
                working.append(gpu)
    if not working and wanted != "auto":
        cause = why_no_gpu() if wanted in ("cuda", "cuda:0") else None
        raise BihemiError(f"--device {wanted}: no such working device; {cause or 'use auto, cpu, cuda or cuda:N'}")
    if gpus and not working:
        log.warning("no GPU works; using the CPU")
    return working or [CPU]


def describe(device: torch.device) -> str:
    """What a measurement of speed holds for, such as `Tesla T4 (15 GB), torch 2.10.0`."""
    if device.type != "cuda":
        return f"CPU, torch {torch.__version__}"
    card = torch.cuda.get_device_properties(device)
    return f"{card.name} ({card.total_memory / 2**30:.0f} GB), torch {torch.__version__}"


def _automatic_precisions(device: torch.device) -> list[str]:
    if device.type != "cuda":
        return ["fp32"]
    has_bf16 = torch.cuda.get_device_capability(device)[0] >= 8  # from Ampere on; a T4 can only imitate it
    return ["fp16", "bf16", "fp32"] if has_bf16 else ["fp16", "fp32"]


def precisions(device: torch.device, wanted: str) -> list[str]:
    """The precision to compute in, followed by the safer ones to which `auto` may change."""
    return _automatic_precisions(device) if wanted == "auto" else [wanted]


def autocast(device: torch.device, precision: str = "auto") -> AbstractContextManager[object]:
    dtype = DTYPES[precisions(device, precision)[0]]
    kind = "cuda" if device.type == "cuda" else "cpu"
    return torch.autocast(kind, dtype=None if dtype == torch.float32 else dtype, enabled=dtype != torch.float32)


def is_out_of_memory(error: BaseException) -> bool:
    """Also for the errors of cuDNN and cuBLAS that can mean it: without room for a workspace, no algorithm is found."""
    words = ("out of memory", "can't allocate memory", "alloc_failed", "allocation_failed", "unable to find an engine")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(word in str(error).lower() for word in words)


def peak_process_bytes() -> int | None:
    """The most main memory that this process has held, on Linux. getrusage would count its parent's too."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(peak[1]) if peak else None


def available_memory_bytes() -> int:
    """The main memory that is free or holds only cached files, within a container's limit. Off Linux, a guess."""
    info, limit = Path("/proc/meminfo"), Path("/sys/fs/cgroup/memory.max")
    found = re.search(r"MemAvailable:\s*(\d+) kB", info.read_text()) if info.exists() else None
    available = 1024 * int(found[1]) if found else 3 * 2**30
    allowed = limit.read_text().strip() if limit.exists() else "max"
    return min(available, int(allowed)) if allowed.isdigit() else available
