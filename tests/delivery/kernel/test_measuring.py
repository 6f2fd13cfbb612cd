"""The visible run's measurement of the members. The fake cards have their own tests of it."""

import json
import shutil
import time

import polars as pl
import pytest

from bihemi.delivery.kernel import inference, measuring, measuring_process
from bihemi.delivery.names import SUMMARY_FILE
from bihemi.hms.data.labels import EEG_OFFSET, is_high_vote, read_train
from bihemi.hms.data.metrics import validation_scores
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction.submission import check_submission
from tests.helpers import ROOT


def first_member(settings, recipe):
    return select_ensemble(settings.model_dir, [recipe]).members[0]


@pytest.fixture
def run_kernel(trained_once, tmp_path, monkeypatch):
    """Return a function that runs the kernel's code in this process, with `measure` replaced, and gives its summary."""
    ensemble = select_ensemble(trained_once.model_dir, ["eeg1d-small"])
    monkeypatch.setattr(inference, "select_ensemble", lambda *arguments, **options: ensemble)
    monkeypatch.setattr(inference, "_changes", lambda ensemble: [])
    monkeypatch.setattr(inference.logging, "basicConfig", lambda **options: None)

    def run(competition, measure):
        monkeypatch.setattr(inference, "measure", measure)
        manifest = {"id": "a", "push": "b", "hours": 1}
        inference.run(tmp_path, manifest, competition, tmp_path / "work", tmp_path, time.monotonic())
        return json.loads((tmp_path / SUMMARY_FILE).read_text())

    return run


def test_the_submission_and_the_summary_are_safe_before_a_measurement_that_fails(run_kernel, simulated, tmp_path):
    def measure(members, *arguments):
        check_submission(tmp_path / "submission.csv")
        saved = json.loads((tmp_path / SUMMARY_FILE).read_text())
        raise OSError(f"{len(members)} of {len(saved['member_seconds'])} members")

    assert run_kernel(simulated, measure)["measurement"] == {"error": "1 of 2 members"}


@pytest.mark.parametrize("reason", ["no training data", "many rows", "Kaggle's variable"])
def test_neither_a_rehearsal_nor_the_hidden_run_measures(run_kernel, simulated, tmp_path, monkeypatch, reason):
    competition = simulated
    if reason == "no training data":
        competition = shutil.copytree(simulated, tmp_path / "raw", ignore=shutil.ignore_patterns("train_*"))
    elif reason == "many rows":
        monkeypatch.setattr(inference, "HIDDEN_ROWS", 1)
    else:
        monkeypatch.setenv("KAGGLE_IS_COMPETITION_RERUN", "true")
    assert "measurement" not in run_kernel(competition, lambda *arguments: {})


def test_a_process_that_never_ends_is_killed_in_time(trained_once, simulated, tmp_path, monkeypatch):
    (tmp_path / "stuck.py").write_text("import time; time.sleep(600)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(measuring, "_PROCESS", "stuck")
    found = measuring.measure([first_member(trained_once, "eeg1d-small")], simulated, tmp_path, seconds=10.3)
    assert found == {"error": "it did not end in the time allowed"}


@pytest.mark.slow
def test_a_member_that_is_killed_or_hangs_costs_only_its_own_figures(trained_once, simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(measuring, "_PROCESS", "tests.delivery.kernel.misbehaving")
    members = [first_member(trained_once, f"{name}-small") for name in ("eeg1d", "canvas2d", "rawimage")]
    killed, hung, sound = measuring.measure(members, simulated, tmp_path)["members"].values()
    assert "lack of main memory" in killed["error"]
    assert "did not end" in hung["error"]
    assert sound["windows"] >= 2 * sound["batch"] and sound["seconds_a_window"] > 0


def test_the_kl_is_that_of_the_members_own_validation(trained_once, simulated, tmp_path):
    """The rows that it is given are those of the member's fold, whose probabilities training has stored."""
    member = first_member(trained_once, "eeg1d-small")
    labels = read_train(simulated)
    held_out = labels.join(pl.read_parquet(member.oof_path), on=["eeg_id", "eeg_sub_id"], suffix="_predicted")
    rows = held_out.filter(is_high_vote(held_out)).unique("eeg_id", keep="last", maintain_order=True)
    competition = tmp_path / "raw"
    competition.mkdir()
    for folder in ("train_eegs", "train_spectrograms"):
        (competition / folder).symlink_to(simulated / folder)
    rows.select(labels.columns).write_csv(competition / "train.csv")

    sample, reading = measuring_process._read_sample([member], competition, tmp_path, 16)
    figures = measuring_process._measure_member(member, sample, [measuring_process.CPU], 60)
    expected = validation_scores(rows, rows.select(pl.col("^.*_predicted$")).to_numpy())["high_vote_kl"]
    assert reading["rows"] == figures["rows"] == len(rows)
    assert figures["kl"] == pytest.approx(expected, abs=1e-3)


def test_on_the_real_labels_the_rows_are_like_the_test_sets(reference, tmp_path):
    labels = read_train(reference / "hms_labels")
    (tmp_path / "train_eegs").mkdir()
    present = labels["eeg_id"].unique().sort()[::8]
    for eeg_id in present:
        (tmp_path / f"train_eegs/{eeg_id}.parquet").touch()
    rows = measuring_process.choose_rows(labels, tmp_path, 128)
    assert len(rows) == rows["eeg_id"].n_unique() == 128
    assert is_high_vote(rows).all() and set(rows["eeg_id"]) <= set(present)
    assert labels.join(rows, on="eeg_id", how="semi")[EEG_OFFSET].max() == 0
