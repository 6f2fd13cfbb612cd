"""Against what the fourth-place code itself computed."""

import pickletools
import subprocess
import sys
import zipfile

import numpy as np
import polars as pl
import pytest
import torch
from safetensors.torch import load_file
from scipy.special import softmax

from bihemi.hms.data.labels import EEG_OFFSET, SPECTROGRAM_OFFSET
from bihemi.hms.inputs import cut_windows
from bihemi.hms.learning.job import training_clips
from bihemi.hms.learning.vote_task import row_weights, vote_loss
from bihemi.hms.members.member import find_members
from bihemi.hms.members.network import build_network, view_of
from bihemi.hms.prediction.submission import check_submission
from bihemi.hms.recipe import load_recipe
from bihemi.models.network import Windows
from tests.helpers import ROOT, errors, weights_by_member


@pytest.fixture
def recorded(reference):
    return np.load(reference / "recorded/network.npz")


@pytest.fixture
def imported(reference, project, cli):
    settings = project(reference / "hms")
    cli("import-weights", reference / "recorded/weights.safetensors", "--settings", settings.file)
    return settings


def windows_of(recorded):
    return Windows(*torch.tensor(recorded["network_input"]).unbind(2), torch.zeros(8, 0))


def test_parameter_counts():
    network = build_network(load_recipe("eeg1d"))
    assert [sum(p.numel() for p in part.parameters()) for part in (network.encoder, network)] == [863_504, 873_647]


def test_logits(imported, recorded):
    with torch.no_grad():
        logits = find_members(imported.model_dir)[0].load()(windows_of(recorded))
    np.testing.assert_allclose(logits, recorded["logits"], atol=1e-3, rtol=0)


def test_losses_and_gradients(imported, recorded):
    network, counts = find_members(imported.model_dir)[0].load().train(), torch.tensor(recorded["votes"])
    logits, totals = network(windows_of(recorded)), counts.sum(dim=-1)
    for index, weights in enumerate(
        [totals / 28, row_weights(totals / 28, load_recipe("eeg1d").loss, 0, high_votes_only=True)]
    ):
        loss = vote_loss(logits, counts / totals[..., None], weights)
        norm = torch.nn.utils.get_total_norm(torch.autograd.grad(loss, network.parameters(), retain_graph=True))
        assert [loss.item(), norm.item()] == pytest.approx(
            [recorded["loss"][index], recorded["grad_norm"][index]], rel=0.005
        )


def test_probabilities_from_parquet_through_the_cache_and_the_scripts(imported, recorded):
    for script in ("prepare_data.py", "predict.py"):
        subprocess.run([sys.executable, ROOT / script], cwd=imported.file.parent, check=True, capture_output=True)
    expected = softmax(recorded["logits"].mean(axis=1), axis=1)
    np.testing.assert_allclose(check_submission(imported.submission_dir / "submission.csv"), expected[:1], atol=0.002)

    member = find_members(imported.model_dir)[0]
    network = member.load()
    rows = pl.DataFrame(
        {
            "eeg_id": recorded["eeg_id"],
            EEG_OFFSET: recorded["offset_seconds"],
            "spectrogram_id": 0,
            SPECTROGRAM_OFFSET: 0,
        }
    )
    view = view_of(network, member.recipe)
    with torch.no_grad():
        logits = network(cut_windows(training_clips(imported, rows[1:], view), view))
    np.testing.assert_allclose(logits.mean(dim=1).softmax(dim=1), expected[1:], atol=0.002)


@pytest.mark.parametrize("module", [b"numpy._core", b"numpy.core"])
def test_a_pth_checkpoint_with_a_numpy_loss_imports_alike(imported, reference, project, cli, tmp_path, module):
    content = {
        "checkpoint": load_file(reference / "recorded/weights.safetensors"),
        "epoch": 23,
        "loss": np.float64(0.3),
    }
    torch.save(content, tmp_path / "new.pth")
    with zipfile.ZipFile(tmp_path / "new.pth") as new, zipfile.ZipFile(tmp_path / "model.pth", "w") as out:
        for name in new.namelist():
            data = new.read(name)
            out.writestr(name, data.replace(b"numpy._core", module) if name.endswith(".pkl") else data)
    settings = project(name="other")
    cli("import-weights", tmp_path / "model.pth", "--settings", settings.file)
    assert weights_by_member(settings.model_dir) == weights_by_member(imported.model_dir)


def test_checkpoints_that_do_not_fit_or_would_run_code_are_refused(project, cli, tmp_path):
    for content, cause in (({"w": torch.ones(1)}, "lacks encoder"), ({"w": pickletools.dis}, "Python objects")):
        torch.save(content, tmp_path / "model.pth")
        (line,) = errors(cli("import-weights", tmp_path / "model.pth", "--settings", project().file, ok=False))
        assert "model.pth" in line
        assert cause in line


def test_other_weights_never_replace_an_imported_member(imported, reference, cli, tmp_path):
    tensors, before = load_file(reference / "recorded/weights.safetensors"), weights_by_member(imported.model_dir)
    torch.save({"checkpoint": tensors | {"head.mlp.3.bias": torch.ones(12)}}, tmp_path / "model.pth")
    assert "already there" in cli("import-weights", tmp_path / "model.pth", "--settings", imported.file, ok=False).err
    assert weights_by_member(imported.model_dir) == before
