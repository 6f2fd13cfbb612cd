"""Find the devices that really work, choose their precision, and tell how much memory there is."""

import logging
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from bihemi.errors import BihemiError, one_line
from bihemi.training.gpu_diagnosis import why_no_gpu

log = logging.getLogger(__name__)

CPU = torch.device("cpu")
DTYPES = {"fp32": torch.float32, "fp16": torch.float16, "bf16": torch.bfloat16}
_OUT_OF_MEMORY = (
    "out of memory",
    "can't allocate memory",
    "cannot allocate memory",
    "not enough memory",
    "bad_alloc",
    "alloc_failed",
    "allocation_failed",
    "unable to find an engine",  # without room for a workspace, cuDNN finds no algorithm
    "could not create a primitive",  # nor does oneDNN
)


def _failure(device: torch.device) -> str | None:
    """Return the error of a small operation on the device, or None if it works.

    A card that this build of torch no longer supports looks available, and fails on its first operation.
    """
    try:
        ones = torch.ones(1, 1, 8, 8, device=device, dtype=torch.float16)
        torch.conv2d(ones, ones).item()
    except (RuntimeError, AssertionError) as error:
        return one_line(error)
    return None


def usable_devices(wanted: str = "auto") -> list[torch.device]:
    """Return the devices that work among those that --device asks for.

    `auto` gives every GPU that works, or else the CPU. `cuda` and `cuda:N` never fall back, and raise instead.
    """
    if wanted == "cpu":
        return [CPU]
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    working = []
    for gpu in gpus:
        if wanted in ("auto", "cuda", str(gpu)):
            failure = _failure(gpu)
            if failure:
                log.warning("%s cannot be used: %s", gpu, failure)
            else:
                working.append(gpu)
    if working:
        return working
    if wanted != "auto":
        cause = why_no_gpu() if wanted in ("cuda", "cuda:0") else None
        raise BihemiError(f"--device {wanted}: no such working device; {cause or 'use auto, cpu, cuda or cuda:N'}")
    if gpus:
        log.warning("no GPU works; using the CPU")
    return [CPU]


def describe(device: torch.device) -> str:
    """Return what a measurement of speed holds for, such as `Tesla T4 (15 GB), torch 2.10.0`."""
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
    """Return the precision to compute in, followed by the safer ones to which `auto` may change."""
    return _automatic_precisions(device) if wanted == "auto" else [wanted]


def autocast(device: torch.device, precision: str = "auto") -> AbstractContextManager[object]:
    """Return a context manager within which the device computes in this precision."""
    dtype = DTYPES[precisions(device, precision)[0]]
    kind = "cuda" if device.type == "cuda" else "cpu"
    if dtype == torch.float32:
        return torch.autocast(kind, enabled=False)
    return torch.autocast(kind, dtype=dtype)


@contextmanager
def default_torch_state() -> Iterator[None]:
    """Compute as a fresh process does, whatever the caller has set, and restore the caller's settings afterwards.

    That means new tensors in float32 on the CPU, gradients on, no autocast, and no rounding to bf16 inside oneDNN.
    """
    with ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        if torch.get_default_device() != CPU:
            stack.enter_context(CPU)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        for name in ("matmul", "conv", "rnn"):
            operator = getattr(torch.backends.mkldnn, name)
            if operator.fp32_precision in ("bf16", "tf32"):
                stack.callback(setattr, operator, "fp32_precision", operator.fp32_precision)
                operator.fp32_precision = "ieee"
        yield


@contextmanager
def gpu_settings(*, benchmark: bool) -> Iterator[None]:
    """Keep float32 from being rounded to TF32, and restore the caller's settings afterwards.

    With `benchmark`, cuDNN times its algorithms for each new shape and takes the quickest. All these settings hold for
    the whole process, so enter this before starting threads, and not within them.
    """
    backends: Any = torch.backends  # its type hints lack these switches
    cudnn = backends.cudnn
    operators = [cudnn.conv, cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul]
    with ExitStack() as stack:
        stack.callback(setattr, cudnn, "benchmark", cudnn.benchmark)
        cudnn.benchmark = benchmark
        for operator in operators:
            stack.callback(setattr, operator, "fp32_precision", operator.fp32_precision)
        # Torch has two older switches for the same, which its compiler reads. Reading one raises an error while it
        # disagrees with `fp32_precision`. So they are set too, unless the caller has already made them disagree.
        with suppress(RuntimeError):
            stack.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        with suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for operator in operators:
            operator.fp32_precision = "ieee"
        yield


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether the error says, or can mean, that a GPU or the computer has run out of memory."""
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return any(words in str(error).lower() for words in _OUT_OF_MEMORY)


def peak_process_bytes() -> int | None:
    """Return the most main memory that this process has held, or None off Linux."""
    return _bytes_in(Path("/proc/self/status"), "VmHWM")  # getrusage would count its parent's too


def available_memory_bytes() -> int:
    """Return the main memory that is free or holds only cached files, within a container's limit.

    Off Linux it is a guess.
    """
    available = _bytes_in(Path("/proc/meminfo"), "MemAvailable")
    if available is None:
        available = 3 * 2**30
    limit_file = Path("/sys/fs/cgroup/memory.max")
    limit = limit_file.read_text().strip() if limit_file.exists() else "max"
    return min(available, int(limit)) if limit.isdigit() else available


def _bytes_in(path: Path, key: str) -> int | None:
    """Return the size that one of Linux's status files gives under `key`, or None without that file or key."""
    if not path.exists():
        return None
    found = re.search(rf"{key}:\s*(\d+) kB", path.read_text())
    return 1024 * int(found[1]) if found else None
