"""A card that is present and unusable, played by a fake nvidia-smi."""

import os

import pytest
import torch

from bihemi.training import gpu_diagnosis
from tests.helpers import errors


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def with_card(line, cuda="13.0"):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{line}'" if line else "#!/bin/sh\nexit 9")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setattr(torch.version, "cuda", cuda)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(gpu_diagnosis, "PCI_DEVICES", tmp_path / "pci")
    if torch.cuda.device_count():
        pytest.skip("torch has a GPU here")
    return with_card


@pytest.mark.parametrize(
    ("line", "cuda", "cause", "cure"),
    [
        ("NVIDIA RTX 3090, 535.104.05, 8.6", "13.0", "has driver 535", "whl/cu126"),
        ("Tesla V100, 580.65.06, 7.0", "13.0", "compute capability 7.0", "whl/cu126"),
        ("GTX 1080, 470.57.02", "13.0", "has driver 470", "install driver 525 or later, then run `pip install"),
        ("RTX 5090, 570.86.10, 12.0", "13.0", "has driver 570", "install driver 580"),
        ("RTX 5090, 580.65.06, 12.0", "12.6", "too new", "whl/cu130"),
        ("Tesla T4, 580.65.06, 7.5", None, "built without CUDA", "pip install --force-reinstall torch=="),
        ("Tesla K80, 470.57.02, 3.7", "13.0", "too old for any build", "kaggle train"),
        ("Tesla T4, 580.65.06, 7.5", "13.0", "fails in PyTorch", "CUDA_VISIBLE_DEVICES"),
    ],
)
def test_the_cause_and_the_cure(machine, line, cuda, cause, cure):
    machine(line, cuda)
    assert all(words in gpu_diagnosis.why_no_gpu() for words in (line.partition(",")[0], cause, cure))


def test_no_card_a_hidden_one_and_one_without_a_driver(machine, tmp_path, monkeypatch):
    machine(None)
    assert gpu_diagnosis.why_no_gpu() is None
    (tmp_path / "pci/1").mkdir(parents=True)
    (tmp_path / "pci/1/vendor").write_text("0x10de\n")
    (tmp_path / "pci/1/class").write_text("0x030200\n")
    assert "no driver answers" in gpu_diagnosis.why_no_gpu()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert gpu_diagnosis.why_no_gpu() is None


def test_doctor_fails_and_train_warns_before_it_starts(machine, project, cli, monkeypatch):
    machine("NVIDIA RTX 3090, 535.104.05, 8.6")
    monkeypatch.setattr("bihemi.delivery.laptop.doctor.Doctor.kaggle_command", lambda self: "")
    options, cause = ("--recipe", "eeg1d-small", "--settings", project().file), gpu_diagnosis.why_no_gpu()
    assert f"FAIL devices: {cause}" in cli("doctor", *options, ok=False).out
    assert "FAIL" not in cli("doctor", *options, "--device", "cpu").out
    assert cause in errors(cli("train", *options, "--device", "cuda", ok=False))[0]
    before, _, _ = cli("train", *options, "--folds", 0, "--epochs", 1).err.partition("epoch 1/1")
    assert f"warning: {cause}\nwarning: training on the CPU instead, for about " in before
