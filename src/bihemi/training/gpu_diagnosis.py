"""Why a graphics card that is in the machine cannot be used, and what cures it."""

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
_MOST_CAPABILITY_OF_12_6 = 9.0


class Card(NamedTuple):
    name: str
    driver: int
    capability: float | None  # old drivers do not say


def _listed_card() -> Card | None:
    if not (program := shutil.which("nvidia-smi")):
        return None
    for fields in ("name,driver_version,compute_cap", "name,driver_version"):
        try:
            command = [program, f"--query-gpu={fields}", "--format=csv,noheader"]
            lines = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout.splitlines()
            name, driver, *capability = lines[0].split(", ")
            return Card(name, int(driver.partition(".")[0]), float(capability[0]) if capability else None)
        except (OSError, subprocess.SubprocessError, ValueError, IndexError):
            continue
    return None


def _is_on_the_bus() -> bool:
    try:
        found = [[(each / name).read_text() for name in ("vendor", "class")] for each in PCI_DEVICES.iterdir()]
    except OSError:
        return False
    return any(vendor.startswith("0x10de") and kind.startswith("0x03") for vendor, kind in found)


def _install(build: str) -> str:
    torch_pin, vision_pin = (version(name).partition("+")[0] for name in ("torch", "torchvision"))
    packages = f"torch=={torch_pin} torchvision=={vision_pin}"
    return f"`pip install --force-reinstall {packages} --index-url https://download.pytorch.org/whl/{build}`"


def why_no_gpu() -> str | None:
    """For a machine on which torch has no working GPU. None if it has no NVIDIA card, or they are hidden on purpose."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    if (card := _listed_card()) is None:
        if torch.cuda.device_count():
            return f"the GPU fails its first operation; if it is older than Turing, run {_install('cu126')}"
        if not _is_on_the_bus():
            return None
        return (
            "an NVIDIA card is present but no driver answers; install driver 580 or later, and in Docker add --gpus all"
        )
    capability, needs_new = card.capability or 7.5, (card.capability or 0) > _MOST_CAPABILITY_OF_12_6
    cure = f"run {_install('cu130' if needs_new else 'cu126')}"
    if card.driver < (least := _LEAST_DRIVER[13 if needs_new else 12]):
        cure = f"install driver {least} or later, then {cure}"
    if capability < _LEAST_CAPABILITY[12]:
        return f"{card.name} is too old for any build of this PyTorch; use `bihemi kaggle train` or --device cpu"
    if not torch.version.cuda:
        return f"{card.name} is present, but this PyTorch is built without CUDA; {cure}"
    major = min(max(int(torch.version.cuda.partition(".")[0]), 12), 13)
    if capability < _LEAST_CAPABILITY[major]:
        needed = f"PyTorch for CUDA {torch.version.cuda} needs {_LEAST_CAPABILITY[major]} (Turing) or more"
        return f"{card.name} has compute capability {capability}, and {needed}; {cure}"
    if card.driver < _LEAST_DRIVER[major]:
        needed = f"PyTorch for CUDA {torch.version.cuda} needs {_LEAST_DRIVER[major]} or later"
        return f"{card.name} has driver {card.driver}, and {needed}; upgrade the driver, or {cure}"
    if needs_new and major == 12:
        return f"{card.name} is too new for PyTorch for CUDA {torch.version.cuda}; {cure}"
    return (
        f"{card.name} is present but fails in PyTorch; check with nvidia-smi that it is free, and CUDA_VISIBLE_DEVICES"
    )
