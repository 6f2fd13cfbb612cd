import numpy as np
import polars as pl
import pytest
import torch

from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.inputs.electrodes import pack
from bihemi.hms.learning import pretraining
from bihemi.hms.learning.unlabelled import Piece
from bihemi.hms.members.member import find_members
from bihemi.hms.recipe import load_recipe
from bihemi.models.contrastive import PooledProjector, Projector
from bihemi.storage.arrays import write_array
from bihemi.storage.tensors import read_header, read_tensors
from tests.helpers import brain, errors, write_edf

SMALL = ("--recipe", "seqclr-small")


def header(path):
    return read_header(path, "encoder", 1)


@pytest.mark.slow
def test_pretrain_train_blend_and_rehearse_in_a_row(trained, cli):
    settings = trained()
    options = ("--settings", settings.file)
    cli("pretrain", *SMALL, "--epochs", 4, "--set", "pretrain.batch_size=32", *options)
    encoder = settings.model_dir / "encoders/seqclr-small.safetensors"
    assert header(encoder)["history"][-1]["loss"] < header(encoder)["history"][0]["loss"]
    result = cli("train", *SMALL, "--folds", "0,1", "--epochs", 1, "--set", "model.frozen=true", *options)
    assert "patients of validation fold 0" in result.err
    member = next(member for member in find_members(settings.model_dir) if member.recipe.name == "seqclr-small")
    assert all(
        torch.equal(member.load().encoder.state_dict()[name], tensor) for name, tensor in read_tensors(encoder).items()
    )
    assert member.group in cli("blend", *options).out
    result = cli("kaggle", "rehearse", "--recipe", "seqclr-small", "--recipe", "eeg1d-small", *options)
    assert "8 valid rows" in result.out
    assert member.name in result.err


def test_eeg1d_starts_from_an_encoder_that_left_its_fold_out(project, cli):
    settings = project()
    options = ("--recipe", "eeg1d-small", "--epochs", 1, "--settings", settings.file)
    cli("pretrain", "--leave-out-fold", 1, *options)
    encoder = settings.model_dir / "encoders/eeg1d-small-without-fold1.safetensors"
    assert set(header(encoder)["patients"]) == set(
        labels_with_folds(settings).filter(pl.col("fold") != 1)["patient_id"]
    )
    result = cli("train", "--folds", 1, "--set", "weights=pretrained", "--set", "learning_rate=1e-9", *options)
    assert "warning" not in result.err
    stem = find_members(settings.model_dir)[0].load().encoder[0][0].weight
    assert torch.allclose(stem, read_tensors(encoder)["0.0.weight"], atol=1e-6)
    assert (
        "no pretrained encoder for fold 0"
        in errors(cli("train", "--folds", 0, "--set", "weights=pretrained", *options, ok=False))[0]
    )


def test_a_folder_of_recordings_resumes_and_keeps_earlier_encoders(project, cli, tmp_path, monkeypatch):
    (tmp_path / "ward/bed 2").mkdir(parents=True)
    write_edf(tmp_path / "ward/a.edf", brain(30, 256), 256)
    write_edf(tmp_path / "ward/bed 2/b.bdf", brain(20, 500, seed=1), 500, bdf=True)
    (tmp_path / "ward/notes.csv").write_text("bed,note\n2,quiet\n")

    def run(name, epochs=3):
        settings = project(tmp_path / "no competition", name=name)
        result = cli("pretrain", tmp_path / "ward", *SMALL, "--epochs", epochs, "--settings", settings.file)
        return result.err, settings.model_dir / "encoders/seqclr-small.safetensors"

    messages, whole = run("whole")
    assert "notes.csv" in messages
    assert header(whole)["recordings"] == ["a.edf", "bed 2/b.bdf"]
    with monkeypatch.context() as patch:
        plan = pretraining.ContrastiveTask.plan
        patch.setattr(
            pretraining.ContrastiveTask, "plan", lambda self, epoch, rng: plan(self, epoch, rng) if epoch < 2 else 1 / 0
        )
        with pytest.raises(ZeroDivisionError):
            run("resumed")
    messages, resumed = run("resumed")
    assert "resuming after epoch 2" in messages
    assert all(torch.equal(tensor, read_tensors(whole)[name]) for name, tensor in read_tensors(resumed).items())
    assert "already pretrained" in run("whole")[0]
    assert len(list(run("whole", epochs=1)[1].parent.glob("*.safetensors"))) == 2


def test_channels_are_differences_of_any_two_present_electrodes(tmp_path):
    signal, quality = np.zeros((19, 4000)), np.zeros((19, 800))
    signal[:4], quality[:3] = np.c_[[0.5, 0.25, 0.125, 0.0]], 1
    write_array(tmp_path / "e.npy", pack(signal, quality))
    task, rng = (
        pretraining.ContrastiveTask(load_recipe("seqclr"), [Piece(tmp_path / "e.npy", 800, "e", None)]),
        np.random.default_rng(0),
    )
    channels, _ = task.batch(np.zeros(100, int), rng)
    assert channels.shape == (100, 4000)
    assert channels.unique().tolist() == [-0.375, -0.25, -0.125, 0.125, 0.25, 0.375]


def test_an_image_model_cannot_be_pretrained(project, cli):
    assert (
        "no channel encoder"
        in errors(cli("pretrain", "--recipe", "canvas2d", "--settings", project().file, ok=False))[0]
    )


@pytest.mark.parametrize("name", ["seqclr-small", "eeg1d-small"])
@pytest.mark.parametrize(("readout", "kind"), [("lstm", Projector), ("pooled", PooledProjector)])
def test_either_projector_teaches_either_encoder(name, readout, kind):
    recipe = load_recipe(name, [f"pretrain.readout={readout}"])
    network, frames = pretraining.build_contrastive(recipe).train(), round(40 * recipe.pretrain.seconds)
    batch = 0.03 * torch.randn(4, frames * recipe.preprocessing.steps_per_frame), torch.ones(4, frames)
    pretraining.ContrastiveTask(recipe, []).loss(network, batch, recipe.pretrain).backward()
    assert isinstance(network.projector, kind)
    assert next(network.encoder.parameters()).grad.abs().max() > 0
