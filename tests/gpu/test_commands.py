"""The commands on fake GPUs, where torch's own CUDA code runs: its start, allocator, autocast and scaler."""

import json
import re
import shutil

import numpy as np
import pytest

from bihemi.hms.learning.job import epochs_in
from bihemi.hms.members.member import find_members
from bihemi.hms.prediction.submission import check_submission
from tests.erp.test_erp import write_sessions
from tests.gpu.cards import cards_by_process, needs_fake_cards, on_cards, start_on_cards
from tests.helpers import make_project, wait_for, weights_by_member

pytestmark = [pytest.mark.slow, needs_fake_cards]

BIHEMI = ("-m", "bihemi")
ONE_FORM = ("--set", "model.memory_layout=channels-last")  # so that a recipe has one trial
BRIEFLY = ("--folds", 0, "--epochs", 3, "--set", "batch_size=4", *ONE_FORM)


def trials(settings):
    """Return the stored trial of each recipe, by its name."""
    records = [json.loads(path.read_text()) for path in settings.logs_dir.glob("trials/*")]
    return {record["recipe"]: record["trial"] for record in records}


def submission(settings):
    """Return the probabilities in the project's submission.csv."""
    return check_submission(settings.submission_dir / "submission.csv")


@pytest.fixture(scope="module")
def two_cards(tmp_path_factory, simulated):
    """Return a project in which a 1D and a 2D model were trained side by side."""
    folder = tmp_path_factory.mktemp("cards")
    settings = make_project(folder, simulated)
    recipes = ("--recipe", "eeg1d-small", "--recipe", "vipeegnet-small")
    on_cards("train.py", *recipes, *BRIEFLY, "--settings", settings.file, FAKE_GPU_LOG=folder / "log")
    return settings


@pytest.fixture
def on_the_cpu(two_cards, cli):
    """Return what those members predict on the CPU."""
    cli("predict", "--settings", two_cards.file)
    return submission(two_cards)


def test_train_tries_each_recipe_in_fp16_and_a_job_takes_no_memory_on_the_other_card(two_cards):
    assert {member.recipe.name for member in find_members(two_cards.model_dir)} == trials(two_cards).keys()
    for trial in trials(two_cards).values():
        assert trial["device"].startswith("Fake Tesla T4") and trial["precision"] == "fp16"
        assert trial["moved_share"] > 0.9 and trial["cpu_distance"] < 0.02 and 1e6 < trial["peak_bytes"] < 1e9
    probe, *others = cards_by_process(two_cards.file.with_name("log"))
    assert probe == {0, 1} and set(map(frozenset, others)) == {frozenset({0}), frozenset({1})}


def test_predict_and_classify_agree_with_the_cpu(two_cards, on_the_cpu, cli, tmp_path):
    on_cards("predict.py", "--settings", two_cards.file, FAKE_GPU_LOG=tmp_path / "log")
    assert cards_by_process(tmp_path / "log") == [{0, 1}]
    assert 0 < np.abs(submission(two_cards) - on_the_cpu).max() < 0.02
    arguments = ("classify", min(two_cards.raw_data_dir.glob("test_eegs/*")), "--json", "--settings", two_cards.file)
    (found,) = json.loads(re.search(r"(?ms)^\[.*\]$", on_cards(*BIHEMI, *arguments))[0])
    assert found["probabilities"] == pytest.approx(json.loads(cli(*arguments).out)[0]["probabilities"], abs=0.02)


@pytest.mark.parametrize(
    ("fault", "warning"),
    [
        ({"FAKE_GPU_FAILS": "0:0"}, "cuda:0 cannot be used"),
        ({"FAKE_GPU_FAILS": "0:0", "FAKE_GPUS": 1}, "no GPU works; using the CPU"),
        ({"FAKE_GPU_FAILS": "0:3", "FAKE_GPUS": 1}, "a GPU failed"),
    ],
)
def test_prediction_outlives_a_card_that_fails(two_cards, on_the_cpu, fault, warning):
    assert warning in on_cards("predict.py", "--settings", two_cards.file, **fault)
    np.testing.assert_allclose(submission(two_cards), on_the_cpu, atol=0.02)


def test_a_killed_job_resumes_to_the_same_weights(two_cards, project):
    settings = project()
    shutil.copytree(two_cards.logs_dir / "trials", settings.logs_dir / "trials")
    arguments = ("train.py", "--recipe", "eeg1d-small", *BRIEFLY, "--settings", settings.file)
    with start_on_cards(*arguments, FAKE_GPUS=1) as process:
        wait_for(lambda: any(map(epochs_in, settings.checkpoint_dir.glob("*/*.checkpoint"))), process)
        process.kill()
    printed = on_cards(*arguments, FAKE_GPUS=1)
    assert "resuming after epoch" in printed and "trying" not in printed
    assert weights_by_member(settings.model_dir).items() <= weights_by_member(two_cards.model_dir).items()


def test_a_job_that_runs_out_of_memory_still_ends_in_a_member(project):
    settings = project()
    recipe = ("--recipe", "squeezeformer-small", "--set", "model.seconds=50")
    options = (*recipe, "--folds", 0, "--epochs", 1, "--set", "batch_size=8", *ONE_FORM, "--settings", settings.file)
    printed = on_cards("train.py", *options, FAKE_GPUS=1, FAKE_GPU_GIB=0.17)
    assert printed.count("going on with more gradient checkpointing") >= 2  # in the trial, and in the job
    assert "batch size now" in printed and len(find_members(settings.model_dir)) == 1
    assert "batch size now" in on_cards("predict.py", "--settings", settings.file, FAKE_GPUS=1, FAKE_GPU_GIB=0.06)
    assert len(submission(settings)) == 8


def test_when_the_default_form_fails_another_is_taken_for_training_and_prediction(project):
    settings = project()
    options = ("--recipe", "squeezeformer-small", "--set", "batch_size=2", "--settings", settings.file)
    fault = {"FAKE_GPUS": 1, "FAKE_GPU_NO_ENGINE": 1}
    printed = on_cards(*BIHEMI, "doctor", *options, **fault)
    assert re.search("the default form: fails .*unable to find an engine", printed) and "Fake Tesla T4" in printed
    assert trials(settings)["squeezeformer-small"]["choices"] == {"memory_layout": "contiguous"}
    assert "trying" not in on_cards("train.py", *options, "--folds", 0, "--epochs", 1, **fault)
    assert "warning" not in on_cards("predict.py", "--settings", settings.file, **fault)


def test_what_overflows_in_fp16_is_trained_in_bf16_where_the_card_has_that_and_predicted_in_fp32(project):
    settings = project()
    options = (
        "--recipe",
        "eeg1d-small",
        *BRIEFLY,
        "--epochs",
        1,
        "--set",
        "model.gain=1e7",
        "--settings",
        settings.file,
    )
    assert "again in bf16 instead of fp16" in on_cards("train.py", *options, FAKE_GPUS=1, FAKE_GPU_MAJOR=8)
    assert trials(settings)["eeg1d-small"]["precision"] == "bf16"
    assert np.isfinite(find_members(settings.model_dir)[0].scores["vote_weighted_kl"])


def test_training_says_why_a_card_is_idle_and_never_falls_back_from_one_that_was_asked_for(project):
    options = ("train.py", "--recipe", "eeg1d-small", *BRIEFLY, "--epochs", 1, "--settings", project().file)
    assert "--device cuda:1: no such working" in on_cards(*options, "--device=cuda:1", ok=False, FAKE_GPU_FAILS="1:0")
    printed = on_cards(*options, FAKE_GPUS=1, FAKE_GPU_FAILS="0:0")
    assert "the GPU fails its first operation" in printed and "training 1 member on cpu" in printed


def test_pretrain_learns_with_the_recurrent_encoder_and_projector(project):
    settings = project()
    keys = ("model.encoder=recurrent", "model.unit_width=4", "pretrain.readout=lstm", "pretrain.seconds=1")
    options = ("--recipe", "seqclr-small", *(f"--set={key}" for key in keys), "--settings", settings.file)
    printed = on_cards(*BIHEMI, "pretrain", *options, "--epochs", 1, "--set", "pretrain.channels_per_window=1")
    assert re.search(r"epoch 1/1, loss \d", printed) and list(settings.model_dir.glob("encoders/*.safetensors"))


def test_an_erp_network_learns_on_a_card(project, tmp_path):
    options = ("--set", 'models=["plnet"]', "--epochs", 12, "--set", "batch_size=16", "--settings", project().file)
    printed = on_cards(*BIHEMI, "erp", write_sessions(tmp_path / "study"), *options, "--json", FAKE_GPUS=1)
    assert float(re.search(r'"auc": ([\d.]+)', printed)[1]) > 0.7
