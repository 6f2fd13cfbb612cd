"""Run commands on the two fake T4s of `fake/`, in processes of their own, as a user's would run."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.helpers import ROOT

RUN = Path(__file__).with_name("fake") / "run"
_HEADERS = ("nvidia/cu13/include", "triton/backends/nvidia/include")

needs_fake_cards = pytest.mark.skipif(
    not shutil.which("gcc") or not all(Path(sysconfig.get_path("purelib"), each).is_dir() for each in _HEADERS),
    reason="the fake GPUs need gcc and torch's build for CUDA 13",
)


def card_variables():
    """Return the variables that give the cards to a process and to all that it starts."""
    environment = os.environ | {"FAKE_GPU_PYTHON": sys.executable}
    names = ["LD_PRELOAD", "FAKE_GPU_FOLDER"]
    values = subprocess.run([RUN, "printenv", *names], env=environment, capture_output=True, text=True, check=True)
    return dict(zip(names, values.stdout.splitlines(), strict=True))


def start_on_cards(*arguments, **variables):
    """Start Python with these arguments. `variables` are added to its environment, such as FAKE_GPUS=1."""
    environment = {key: value for key, value in os.environ.items() if key != "CUDA_VISIBLE_DEVICES"}
    environment |= card_variables() | {key: str(value) for key, value in variables.items()}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def on_cards(*arguments, ok=True, **variables):
    """Run Python to its end, and return all that it printed."""
    process = start_on_cards(*arguments, **variables)
    printed = process.communicate(timeout=1800)[0]
    assert (process.returncode == 0) == ok and "Traceback" not in printed, printed
    return printed


def cards_by_process(log):
    """Return the cards on which each process had memory, from the file that FAKE_GPU_LOG named."""
    found = {}
    for line in log.read_text().splitlines():
        process, card = map(int, line.split())
        found.setdefault(process, set()).add(card)
    return list(found.values())
