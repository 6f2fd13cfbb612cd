"""Tell why a graphics card that is in the machine cannot be used, and what cures it."""

import os
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import torch

PCI_DEVICES = Path("/sys/bus/pci/devices")
_LEAST_DRIVER = {12: 525, 13: 580}  # by CUDA's major version
_LEAST_CAPABILITY = {12: 5.0, 13: 7.5}  # of PyTorch's builds; 7.5 is Turing
_MOST_CAPABILITY_OF_12_6 = 9.0  # newer cards need the build for CUDA 13
_NVIDIA_VENDOR = "0x10de"
_DISPLAY_CLASS = "0x03"


class Card(NamedTuple):
    """This is a graphics card as nvidia-smi describes it."""

    name: str
    driver: int  # its major version
    capability: float | None  # its compute capability, which old drivers do not tell


def _listed_card() -> Card | None:
    """Return the first card that nvidia-smi lists, or None if that program is missing or fails."""
    program = shutil.which("nvidia-smi")
    if not program:
        return None
    for fields in ("name,driver_version,compute_cap", "name,driver_version"):
        try:
            command = [program, f"--query-gpu={fields}", "--format=csv,noheader"]
            answer = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
            name, driver, *rest = answer.stdout.splitlines()[0].split(", ")
            capability = float(rest[0]) if rest else None
            return Card(name, _major(driver), capability)
        except (OSError, subprocess.SubprocessError, ValueError, IndexError):
            continue
    return None


def _major(version_text: str) -> int:
    return int(version_text.partition(".")[0])


def _is_on_the_bus() -> bool:
    """Return whether Linux lists an NVIDIA graphics card, which it does even without a driver."""
    try:
        found = [((path / "vendor").read_text(), (path / "class").read_text()) for path in PCI_DEVICES.iterdir()]
    except OSError:
        return False
    return any(vendor.startswith(_NVIDIA_VENDOR) and kind.startswith(_DISPLAY_CLASS) for vendor, kind in found)


def _install(build: str) -> str:
    """Return the command that installs the present versions of torch and torchvision in a build such as cu126."""
    packages = " ".join(f"{name}=={version(name).partition('+')[0]}" for name in ("torch", "torchvision"))
    return f"`pip install --force-reinstall {packages} --index-url https://download.pytorch.org/whl/{build}`"


def why_no_gpu() -> str | None:
    """Return the cause and its remedy, on a machine where torch has no working GPU.

    It is None if the machine has no NVIDIA card, or its cards are hidden on purpose.
    """
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    card = _listed_card()
    if card is not None:
        return _why_unusable(card)
    if torch.cuda.device_count():
        return f"the GPU fails its first operation; if it is older than Turing, run {_install('cu126')}"
    if not _is_on_the_bus():
        return None
    return "an NVIDIA card is present but no driver answers; install driver 580 or later, and in Docker add --gpus all"


def _why_unusable(card: Card) -> str:
    """Return why torch cannot use a card whose driver answers, and the remedy."""
    capability = card.capability or _LEAST_CAPABILITY[13]  # a card that does not tell is not blamed for its age
    needs_cuda_13 = capability > _MOST_CAPABILITY_OF_12_6
    cure = f"run {_install('cu130' if needs_cuda_13 else 'cu126')}"
    least_driver = _LEAST_DRIVER[13 if needs_cuda_13 else 12]
    if card.driver < least_driver:
        cure = f"install driver {least_driver} or later, then {cure}"

    if capability < _LEAST_CAPABILITY[12]:
        return f"{card.name} is too old for any build of this PyTorch; use `bihemi kaggle train` or --device cpu"
    if not torch.version.cuda:
        return f"{card.name} is present, but this PyTorch is built without CUDA; {cure}"
    major = 13 if _major(torch.version.cuda) >= 13 else 12  # the nearest one whose needs are known
    if capability < _LEAST_CAPABILITY[major]:
        needed = f"PyTorch for CUDA {torch.version.cuda} needs {_LEAST_CAPABILITY[major]} (Turing) or more"
        return f"{card.name} has compute capability {capability}, and {needed}; {cure}"
    if card.driver < _LEAST_DRIVER[major]:
        needed = f"PyTorch for CUDA {torch.version.cuda} needs {_LEAST_DRIVER[major]} or later"
        return f"{card.name} has driver {card.driver}, and {needed}; upgrade the driver, or {cure}"
    if needs_cuda_13 and major == 12:
        return f"{card.name} is too new for PyTorch for CUDA {torch.version.cuda}; {cure}"
    return (
        f"{card.name} is present but fails in PyTorch; check with nvidia-smi that it is free, and CUDA_VISIBLE_DEVICES"
    )
