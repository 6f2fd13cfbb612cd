"""With timm's real hub. Only resnet18 is fetched, and the test is skipped where that fails."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from bihemi.hms.members.member import find_members
from bihemi.storage.tensors import read_tensors
from tests.helpers import start

TRUNK = "resnet18.a1_in1k"
ONLINE = {key: value for key, value in os.environ.items() if key != "HF_HUB_OFFLINE"}


@pytest.fixture(scope="module")
def imagenet():
    """Return the trunk's weights from the hub."""
    code = f"import huggingface_hub as hub; print(hub.hf_hub_download('timm/{TRUNK}', 'model.safetensors'))"
    try:
        done = subprocess.run([sys.executable, "-c", code], env=ONLINE, capture_output=True, text=True, timeout=300)
    except subprocess.TimeoutExpired:
        pytest.skip("timm's hub does not answer")
    if done.returncode:
        pytest.skip("timm's hub cannot be reached")
    return read_tensors(Path(done.stdout.strip()))


@pytest.mark.slow
def test_training_and_the_training_bundle_start_from_the_hubs_weights(imagenet, project, cli):
    settings = project()
    changes = (f"model.trunk={TRUNK}", "weights=hub", "learning_rate=1e-4", "epochs=1")
    options = ["--recipe=spec2d-small", *(f"--set={each}" for each in changes), "--settings", settings.file]
    with start("train", *options, "--folds", 0, env=ONLINE) as process:
        assert "epoch 1/1" in process.stdout.read() and process.wait() == 0
    (member,) = find_members(settings.model_dir)
    trained = read_tensors(member.path)
    name = "layer4.1.conv2.weight"
    assert 0 < (trained[f"trunk.{name}"] - imagenet[name]).abs().max() < 1e-3

    cli("kaggle", "train", *options, "--folds", 1, "--dry-run")  # offline, from the copy that the hub's client keeps
    (bundled,) = settings.submission_dir.glob("training/bundle/weights-*.bin")
    assert torch.equal(read_tensors(bundled)[name], imagenet[name])
    assert "fetched and loaded" in cli("kaggle", "rehearse", "--training", *options).out
