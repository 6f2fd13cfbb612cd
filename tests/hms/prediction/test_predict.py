import json
import re
import shutil
from types import SimpleNamespace
from unittest import mock

import numpy as np
import polars as pl
import pytest
import torch
from scipy.special import softmax

from bihemi import BihemiError
from bihemi.ensemble.blend import Blend
from bihemi.hms.data import cache
from bihemi.hms.data.labels import read_test
from bihemi.hms.learning.trial.sample import noise_task
from bihemi.hms.members import predictor
from bihemi.hms.members.ensemble import Component, EnsembleSpec
from bihemi.hms.members.member import find_members
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction import budgeted_run
from bihemi.hms.prediction.submission import check_submission, write_submission
from bihemi.training.devices import CPU
from tests.helpers import errors, read_parquet


def submitted(settings):
    return check_submission(
        settings.submission_dir / "submission.csv", read_test(settings.raw_data_dir)["eeg_id"].to_numpy()
    )


def eeg_files(settings):
    return [
        settings.raw_data_dir / f"test_eegs/{number}.parquet" for number in read_test(settings.raw_data_dir)["eeg_id"]
    ]


def rewrite(path, frame):
    with path.open("wb") as file:
        frame.write_parquet(file)


def test_recipes_weigh_equally_however_many_members_they_have(trained, cli):
    settings, logs = trained(), []
    find_members(settings.model_dir)[0].path.unlink()
    for recipe in ("eeg1d-small", "canvas2d-small", "rawimage-small"):
        cli("predict", "--recipe", recipe, "--settings", settings.file)
        logs.append(np.log(submitted(settings)))
    cli("predict", "--settings", settings.file)
    np.testing.assert_allclose(submitted(settings), softmax(np.mean(logs, axis=0), axis=1), atol=1e-9)


def test_no_members_or_a_damaged_one(project, trained, cli):
    assert "no trained members" in errors(cli("predict", "--settings", project(name="empty").file, ok=False))[0]
    settings = trained()
    path = find_members(settings.model_dir)[0].path
    path.write_bytes(path.read_bytes()[:-100])
    assert f"{path}: not a whole weights file" in errors(cli("predict", "--settings", settings.file, ok=False))[0]


def test_gaps_infinities_a_dead_electrode_and_odd_real_files_are_predicted(reference, trained, cli):
    settings = trained(copy=True)
    files = eeg_files(settings)
    row = pl.int_range(pl.len())
    changes = [pl.when(~row.is_between(3000, 7000)).then(pl.all()), pl.col("C3") / (row % 50), pl.col("T4") * 0]
    for path, change in zip(files, changes, strict=False):
        rewrite(path, read_parquet(path).with_columns(change))
    rewrite(files[3], read_parquet(files[3]).drop("O1")[:4000])
    shutil.copyfile(reference / "hms_odd/mains_hum_eeg.parquet", files[4])
    shutil.copyfile(reference / "hms_odd/csv_text_named.parquet", files[5])
    for path in settings.raw_data_dir.glob("test_spectrograms/*"):
        shutil.copyfile(reference / "hms_odd/null_rows_spectrogram.parquet", path)
    result = cli("predict", "--settings", settings.file)
    assert "8 of 8 rows" in result.out
    assert "no electrode O1; masked" in result.err
    assert "only 20 s long; mirrored" in result.err
    assert len(np.unique(submitted(settings), axis=0)) == 8


def test_an_unreadable_recording_is_an_error_unless_told_to_keep_going(trained, cli):
    settings = trained(copy=True)
    eeg_files(settings)[2].write_bytes(b"PAR1")
    assert str(eeg_files(settings)[2]) in errors(cli("predict", "--settings", settings.file, ok=False))[0]
    assert not (settings.submission_dir / "submission.csv").exists()
    assert "1 of 8 recordings" in cli("predict", "--keep-going", "--settings", settings.file).err
    is_prior = np.isclose(submitted(settings), select_ensemble(settings.model_dir).prior).all(axis=1)
    assert is_prior.nonzero()[0].tolist() == [2]
    for path in eeg_files(settings):
        path.unlink()
    assert "no row was predicted" in errors(cli("predict", "--keep-going", "--settings", settings.file, ok=False))[0]


def test_what_is_wrong_with_many_recordings_is_said_once(trained, cli):
    settings = trained(copy=True)
    for path in eeg_files(settings)[:3]:
        path.unlink()
    for path in eeg_files(settings)[3:]:
        rewrite(path, read_parquet(path).drop("O1"))
    result = cli("predict", "--recipe", "eeg1d-small", "--settings", settings.file, ok=False)
    (error,) = errors(result)
    (warning,) = [line for line in result.err.splitlines() if "no electrode O1" in line]
    assert "3 files are like this" in error and "5 files are like this" in warning


def test_members_go_in_order_of_value(trained_once):
    groups = select_ensemble(trained_once.model_dir).components[0].groups
    order = EnsembleSpec([Component(groups, Blend("geometric", (0.4, 0.6, 0), (0,) * 6))]).members
    assert [member.recipe.name[:3] for member in order] == ["eeg", "can", "eeg", "can"]


@pytest.fixture
def slow_clock(monkeypatch):
    """Time passes only while networks run: a second for each window."""
    clock, batch = SimpleNamespace(now=0.0), predictor.Predictor._batch

    def slow(self, slot, clips):
        clock.now += len(clips)
        return batch(self, slot, clips)

    for module in (budgeted_run, predictor):
        monkeypatch.setattr(
            module, "time", SimpleNamespace(monotonic=lambda: clock.now, perf_counter=lambda: clock.now)
        )
    monkeypatch.setattr(predictor, "GPU_BATCH", 2)
    monkeypatch.setattr(predictor.Predictor, "_batch", slow)
    return clock


def run(settings, ensemble, **options):
    output = settings.submission_dir / "submission.csv"
    return budgeted_run.predict_test_set(
        ensemble, settings.raw_data_dir, settings.clean_data_dir, output, [CPU], **options
    )


@pytest.mark.parametrize(("budget", "members", "rows"), [(5, 1, 4), (21, 2, 8), (39, 4, 8), (100, 6, 8)])
def test_a_budget_is_kept_and_what_finished_is_reweighted(trained, slow_clock, budget, members, rows):
    settings = trained()
    ensemble = select_ensemble(settings.model_dir)
    outcome = run(settings, ensemble, budget_seconds=budget)
    assert slow_clock.now <= budget
    assert (len(outcome.member_seconds), outcome.predicted) == (members, rows)
    hurried = submitted(settings)
    for member in ensemble.members[members:]:
        member.path.unlink()
    run(settings, select_ensemble(settings.model_dir))
    np.testing.assert_allclose(hurried[:rows], submitted(settings)[:rows], atol=1e-6)


def test_each_recording_is_prepared_once_and_each_member_leaves_a_file(trained, monkeypatch):
    settings = trained()
    written = []

    def write_and_read_back(*arguments):
        write_submission(*arguments)
        written.append(submitted(settings))

    build = mock.Mock(wraps=cache.build)
    monkeypatch.setattr(cache, "build", build)
    monkeypatch.setattr(budgeted_run, "write_submission", write_and_read_back)
    run(settings, select_ensemble(settings.model_dir))
    built = [call.args[0].raw_file for call in build.call_args_list]
    assert len(built) == len(set(built)) == 2 * 8  # an EEG for both its streams, and a spectrogram
    assert len(np.unique(written, axis=0)) == 6


def test_devices_share_the_work_and_memory_errors_halve_the_batch(trained_once, monkeypatch):
    recipe = find_members(trained_once.model_dir)[2].recipe
    network, task = noise_task(recipe, 50)
    expected = predictor.Predictor(network, recipe, [CPU])(task.clips)
    forward = predictor.Predictor._forward
    slots = set()

    def cramped(self, slot, clips, precision):
        slots.add(slot)
        if len(clips) > room:
            raise torch.OutOfMemoryError
        return forward(self, slot, clips, precision) * (1 if precision == "fp32" else np.inf)  # as if fp16 overflowed

    monkeypatch.setattr(predictor.Predictor, "_forward", cramped)
    room = 3
    both = predictor.Predictor(network, recipe, [CPU, CPU])
    np.testing.assert_allclose(both(task.clips), expected, atol=1e-5)
    assert slots == {0, 1}
    assert max(both.batch_sizes) <= 3
    room = 0
    with pytest.raises(BihemiError, match="one window does not fit"):
        both(task.clips)


def test_a_blend_from_a_later_release_is_refused(trained, cli):
    settings = trained()
    (settings.model_dir / "blend.json").write_text(json.dumps({"format_version": 99}))
    assert "upgrade bihemi" in errors(cli("predict", "--settings", settings.file, ok=False))[0]


@pytest.mark.parametrize("recipe", ["eeg1d-small", "rawimage-small"])
def test_a_test_eeg_in_volts_gets_a_warning_also_from_the_cache(trained, cli, recipe):
    settings = trained(copy=True)
    path = eeg_files(settings)[1]
    (read_parquet(path) * 1e-6).write_parquet(path)
    for _ in range(2):
        (line,) = re.findall(".*implausible.*", cli("predict", "--recipe", recipe, "--settings", settings.file).err)
        assert path.name in line and "volts" in line
