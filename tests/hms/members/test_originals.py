"""Five more models against what their authors' code computed, to the tolerances of its float32 arithmetic."""

import functools
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
import torch
from safetensors.torch import load_file
from scipy.special import softmax

from bihemi.hms.data.cache import read_eeg, read_spectrogram
from bihemi.hms.inputs import cut_windows, encode
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.learning.vote_task import row_weights, vote_loss
from bihemi.hms.members.member import find_members
from bihemi.hms.members.network import build_network, view_of
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction.submission import check_submission
from bihemi.hms.recipe import load_recipe
from bihemi.models.network import TYPICAL_MILLIVOLTS
from bihemi.tables.reading import write_parquet
from tests.helpers import ROOT, errors, make_project, read_parquet, weights_by_member

PROBABILITY_TOLERANCES = {"spec2d": 1e-3, "ablation2d": 5e-4, "vipeegnet": 1e-4, "mixnet": 5e-4, "squeezeformer": 5e-4}


def close(found, expected, tolerance):
    np.testing.assert_allclose(torch.as_tensor(found).detach(), expected, atol=tolerance, rtol=0)


@pytest.fixture(scope="module")
def recorded(reference):
    return functools.cache(lambda name: dict(np.load(reference / f"recorded/{name}/outputs.npz")))


@pytest.fixture(scope="module")
def settings(reference, recorded, tmp_path_factory, cli):
    """The eight recorded windows, each cut out as a test recording; and the five recorded weights as members."""
    made, places = make_project(tmp_path_factory.mktemp("originals"), "raw"), recorded("spec2d")
    for number, split in enumerate(places["split"]):
        for kind, start, length in (
            ("eeg", 200 * places["offset_seconds"][number], 10_000),
            ("spectrogram", places["spectrogram_offset_seconds"][number] // 2, 300),
        ):
            whole = read_parquet(reference / f"hms/{split}_{kind}s/{places[f'{kind}_id'][number]}.parquet")
            write_parquet(made.raw_data_dir / f"test_{kind}s/{number}.parquet", whole.slice(start, length))
    pl.DataFrame({"spectrogram_id": range(8), "eeg_id": range(8)}).write_csv(made.raw_data_dir / "test.csv")
    for name in PROBABILITY_TOLERANCES:
        cli(
            "import-weights",
            reference / f"recorded/{name}/weights.safetensors",
            "--recipe",
            name,
            "--settings",
            made.file,
        )
    return made


def windows_for(settings, network, recipe, numbers):
    clips = [
        Clip(
            encode(read_eeg(settings.raw_data_dir / f"test_eegs/{number}.parquet"), recipe.preprocessing),
            0,
            read_spectrogram(settings.raw_data_dir / f"test_spectrograms/{number}.parquet"),
            alone=True,
        )
        for number in numbers
    ]
    return cut_windows(clips, view_of(network, recipe))


def imported(settings, name):
    """The network, its recipe and the first window."""
    (member,) = select_ensemble(settings.model_dir, [name]).members
    network = member.load()
    return network, member.recipe, windows_for(settings, network, member.recipe, [0])


def loss_of(recipe, logits, votes, epoch=0):
    counts = torch.tensor(votes, dtype=torch.float32)[:, None]
    weights = row_weights(counts.sum(dim=-1) / 28, recipe.loss, epoch / recipe.epochs)
    return vote_loss(logits, counts / counts.sum(dim=-1, keepdim=True), weights, recipe.loss)


def gradient_norm(parameters):
    return torch.nn.utils.get_total_norm([each.grad for each in parameters if each.grad is not None]).item()


@pytest.mark.parametrize(
    ("name", "changes", "count"),
    [
        ("spec2d", [], 3_721_851),
        ("vipeegnet", [], 12_830_928),
        ("mixnet", [], 10_368_991),
        ("squeezeformer", [], 717_027),
        ("ablation2d", [], 3_868_845),
        ("ablation2d", ["layout=mean-tiling", "mapping=none"], 3_868_845),
        ("ablation2d", ["similarity=false"], 3_866_604),
        ("ablation2d", ["cqm=none"], 3_868_557),
        ("ablation2d", ["layout=mean-stacking"], 3_869_997),
        ("ablation2d", ["layout=mean-stacking", "similarity=false"], 3_867_756),
        ("ablation2d", ["layout=mean-stacking", "cqm=none"], 3_869_133),
    ],
    ids=str,
)
def test_parameter_counts(name, changes, count):
    network = build_network(load_recipe(name, [f"model.{change}" for change in changes]))
    assert sum(parameter.numel() for parameter in network.parameters()) == count


@pytest.mark.parametrize(("name", "tolerance"), PROBABILITY_TOLERANCES.items())
def test_probabilities_from_parquet_through_the_cache(settings, recorded, cli, name, tolerance):
    cli("predict", "--recipe", name, "--settings", settings.file)
    close(check_submission(settings.submission_dir / "submission.csv"), recorded(name)["probabilities"], tolerance)


@pytest.mark.slow
def test_the_script_and_the_kernel_give_the_five_together(settings, recorded, cli, tmp_path):
    alone = make_project(tmp_path, settings.raw_data_dir, copy=True)
    (alone.raw_data_dir / "test.csv").write_text("spectrogram_id,eeg_id\n6,6\n")  # it reaches every clip
    alone.model_dir.parent.mkdir()
    alone.model_dir.symlink_to(settings.model_dir)
    subprocess.run([sys.executable, ROOT / "predict.py"], cwd=tmp_path, check=True, capture_output=True)
    cli("kaggle", "rehearse", "--settings", alone.file)
    expected = softmax(np.mean([np.log(recorded(name)["probabilities"][6:7]) for name in PROBABILITY_TOLERANCES], 0))
    for file in ("submission.csv", "rehearsal/working/submission.csv"):
        close(check_submission(alone.submission_dir / file), expected, 2e-4)


def test_spec2d(settings, recorded):
    network, _, window = imported(settings, "spec2d")
    close(network.images(window)[0], recorded("spec2d")["image"], 0.005)
    close(network(window), recorded("spec2d")["logits"][:1], 0.005)


@pytest.mark.parametrize("layout", ["canvas", "mean-stacking", "mean-tiling"])
def test_ablation2d(settings, recorded, layout):
    network, _, window = imported(settings, "ablation2d")
    if layout == "canvas":
        close(network(window)[:, 0], recorded("ablation2d")["logits"][:1], 0.003)
    image = build_network(load_recipe("ablation2d", [f"model.layout={layout}"])).images(window)
    close(image[0, :, :, ::3, ::3], recorded("ablation2d")[f"image_{layout.removeprefix('mean-')}"], 0.005)


def test_vipeegnet(settings, recorded):
    (network, recipe, window), expected = imported(settings, "vipeegnet"), recorded("vipeegnet")
    by_chain = window.signal[0].unflatten(1, (2, 4)).transpose(0, 1).flatten(0, 2)
    close(1000 * by_chain, expected["derivations"], 1e-3)
    close(network.images(window)[0, ..., ::3], expected["image"], 1e-3)
    logits = network(windows_for(settings, network, recipe, range(8)))
    close(logits[:, 0], expected["logits"], 1e-3)
    (loss := loss_of(recipe, logits, expected["votes"])).backward()
    parts = [network.parameters(), [network.filters], network.trunk.parameters(), network.head.parameters()]
    assert [loss.item(), *map(gradient_norm, parts)] == pytest.approx(
        np.r_[expected["loss"], expected["grad_norm"], expected["grad_norm_parts"]], rel=1e-3
    )
    for stage, rates in zip(recipe.in_stages(), (expected["lr_stage1"], expected["lr_stage2"]), strict=True):
        for batch in (0, 99):
            assert [stage.rate(epoch, batch, 100) for epoch in range(stage.epochs)] == pytest.approx(rates, rel=1e-3)


def alternating(window):
    return window.signal[0].transpose(0, 1).flatten(0, 1) / TYPICAL_MILLIVOLTS


@pytest.mark.slow
def test_mixnet(settings, recorded):
    (network, recipe, window), expected = imported(settings, "mixnet"), recorded("mixnet")
    close(alternating(window), expected["filtered"], 1e-4)
    close(network.images(window)[0, :, ::5, ::3], expected["image"], 0.02)
    with torch.no_grad():
        for centre, logits in zip(expected["zoom_centres"], expected["zoom_logits"], strict=True):
            close(network(window._replace(centre=torch.tensor([centre])))[0, 0], logits, 3e-3)
    total = 0
    for number in range(8):
        logits = network(windows_for(settings, network, recipe, [number]))
        close(logits[0, 0], expected["logits"][number], 3e-3)
        (loss := loss_of(recipe, logits, expected["votes"][number : number + 1]) / 8).backward()
        total += loss.item()
    assert total == pytest.approx(expected["loss"], abs=3e-3)
    assert gradient_norm(network.parameters()) == pytest.approx(expected["grad_norm"], rel=2e-3)


def test_squeezeformer(settings, recorded):
    (network, recipe, window), expected = imported(settings, "squeezeformer"), recorded("squeezeformer")
    close(alternating(window), expected["filtered"], 1e-4)
    close(network.stem_features(window)[0, ..., ::5], expected["stem"], 1e-4)
    close(network.sequence(window)[0], expected["sequence"], 1e-4)
    logits = network(windows_for(settings, network, recipe, range(8)))
    close(logits[:, 0], expected["logits"], 3e-3)
    losses = torch.stack([loss_of(recipe, logits, expected["votes"], epoch) for epoch in (0, *expected["loss_epochs"])])
    close(losses, [expected["loss"], *expected["later_losses"]], 3e-3)
    losses[0].backward()
    assert gradient_norm(network.parameters()) == pytest.approx(expected["grad_norm"], rel=2e-3)


@pytest.mark.parametrize("name", ["spec2d", "ablation2d", "mixnet", "squeezeformer"])
def test_the_originals_pth_files_import_alike(settings, reference, project, cli, tmp_path, name):
    tensors = load_file(reference / f"recorded/{name}/weights.safetensors")
    content = {"checkpoint": tensors, "epoch": 7, "loss": np.float32(0.3)}
    if "2d" not in name:
        optimizer = torch.optim.Adam([torch.zeros(1, requires_grad=True)])
        content = {"model": {f"module.{key}": tensor for key, tensor in tensors.items()}, "epoch": 7}
        content["scheduler"] = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: np.cos(step)).state_dict()
        content |= {"optimizer": optimizer.state_dict(), "scaler": torch.amp.GradScaler("cpu").state_dict()}
    torch.save(content, tmp_path / "last.pth")
    other = project()
    cli("import-weights", tmp_path / "last.pth", "--recipe", name, "--settings", other.file)
    assert weights_by_member(other.model_dir).items() <= weights_by_member(settings.model_dir).items()
    assert "--recipe" in errors(cli("import-weights", tmp_path / "last.pth", "--settings", other.file, ok=False))[0]


def test_a_checkpoint_can_be_given_another_filter_order(reference, project, cli):
    settings, file = project(), reference / "recorded/squeezeformer/weights.safetensors"
    cli("import-weights", file, "--recipe", "squeezeformer", "--set", "bandpass.order=2", "--settings", settings.file)
    assert find_members(settings.model_dir)[0].recipe.bandpass.order == 2
