"""Short recordings, the 10-minute context, the choice of members, and what is said of them."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import torch
from scipy.special import softmax

import bihemi
from bihemi import progress
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.clinical import plot, timeline
from bihemi.hms.data.cache import read_spectrogram
from bihemi.hms.data.spectrograms import competition_spectrogram
from bihemi.hms.data.standard_form import open_in_standard_form
from bihemi.hms.members.member import Member, find_members, member_name, member_path
from bihemi.hms.members.network import build_network
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.prediction.submission import check_submission
from bihemi.hms.recipe import load_recipe
from bihemi.tables.reading import write_parquet
from bihemi.training.devices import CPU
from tests.helpers import brain, read_eeg


def save(path, microvolts):
    write_parquet(path, pl.DataFrame(dict(zip(ELECTRODES, microvolts.astype(np.float32), strict=True))))
    return path


def classified(cli, settings, *arguments):
    result = cli("classify", *arguments, "--json", "--settings", settings.file)
    return np.array([list(row["probabilities"].values()) for row in json.loads(result.out)]), result.err


def add_untrained(model_dir, name, seed=0):
    torch.manual_seed(seed)
    recipe = load_recipe(name)
    Member(member_path(model_dir, member_name(name, 0, seed)), recipe, name, 0, seed).save(build_network(recipe))


def test_a_short_recording_is_mirrored_in_classify_and_in_predict(trained, cli, tmp_path):
    settings = trained(copy=True)
    add_untrained(settings.model_dir, "vipeegnet-small")
    eeg_id = pl.read_csv(settings.raw_data_dir / "test.csv", glob=False)["eeg_id"][0]
    file = settings.raw_data_dir / f"test_eegs/{eeg_id}.parquet"
    short = read_eeg(file)[:, 3000:7000]
    answers = []
    for microvolts in (np.pad(short, ((0, 0), (3000, 3000)), "reflect"), short):
        found, messages = classified(cli, settings, save(file, microvolts))
        messages += cli("predict", "--settings", settings.file).err
        answers.append([found[0], check_submission(settings.submission_dir / "submission.csv")[0]])
        n_warnings = 2 if microvolts is short else 0
        assert messages.count("only 20 s long; mirrored out to 50 s") == n_warnings
    np.testing.assert_allclose(*answers, atol=1e-3)


@pytest.fixture
def contexts(monkeypatch):
    seen = []
    predict = Predictor.__call__

    def keep_contexts(self, clips, **options):
        seen.extend(clip.spectrogram for clip in clips)
        return predict(self, clips, **options)

    monkeypatch.setattr(Predictor, "__call__", keep_contexts)
    return seen


def test_the_context_is_the_ten_minutes_around_each_window_and_reflected_beyond_the_ends(
    tmp_path, contexts, monkeypatch
):
    add_untrained(tmp_path / "models", "spec2d-small")
    x = (
        np.random.default_rng(0).normal(0, 30, (19, 180_000))
        * np.linspace(1, 6, 180_000)
        * np.linspace(1, 3, 19)[:, None]
    )
    write_parquet(tmp_path / "whole.parquet", competition_spectrogram(x))
    rows = read_spectrogram(tmp_path / "whole.parquet")
    monkeypatch.setattr(timeline, "BLOCK_SECONDS", 250)
    bihemi.load_ensemble(tmp_path / "models").predict(save(tmp_path / "x.parquet", x), step_seconds=125)
    assert len(contexts) == 7
    np.testing.assert_allclose(contexts[3], rows[50:350], atol=0.02)  # the window from 375 s, centred on 400
    np.testing.assert_allclose(contexts[1], np.r_[rows[75:0:-1], rows[:225]], atol=0.02)
    np.testing.assert_allclose(contexts[6], np.r_[rows[237:], rows[-2:-89:-1]], atol=0.02)


def test_a_dc_coupled_recording_is_classified_like_its_twin(trained, tmp_path):
    settings = trained()
    x = brain(80)
    add_untrained(settings.model_dir, "vipeegnet-small")
    x[4, 3000:5000] = np.nan
    drifting = x + np.random.default_rng(0).normal(0, 5000, (19, 1)) * np.linspace(1, 1.02, x.shape[1])
    for name in ("vipeegnet-small", "eeg1d-small"):
        ensemble = bihemi.load_ensemble(settings.model_dir, recipes=[name])
        clean, offset, flat = (ensemble.predict(save(tmp_path / "x.parquet", each)) for each in (x, drifting, x / 100))
        assert np.abs(offset - clean).max(axis=None) < np.abs(flat - clean).max(axis=None) / 10


def test_members_keeps_the_most_valuable(trained, cli, tmp_path):
    settings = trained()
    file = save(tmp_path / "x.parquet", brain(60))
    everyone = classified(cli, settings, file)[0]
    two = classified(cli, settings, file, "--members", 2)[0]
    assert np.array_equal(classified(cli, settings, file, "--members", 99)[0], everyone)
    for member in select_ensemble(settings.model_dir).members[2:]:
        member.path.unlink()
    np.testing.assert_allclose(classified(cli, settings, file)[0], two, atol=1e-9)
    assert np.abs(two - everyone).max() > 1e-3


def test_vipeegnets_members_are_averaged_as_probabilities(tmp_path):
    logits = np.random.default_rng(0).normal(0, 3, (2, 4, 6))
    means = {"vipeegnet-small": softmax(logits, -1).mean(axis=0), "mixnet-small": softmax(logits.mean(axis=0), -1)}
    for name, expected in means.items():
        for seed in (0, 1):
            add_untrained(tmp_path, name, seed)
        found = select_ensemble(tmp_path, [name]).combine({f"{name}/fold0-seed{seed}": logits[seed] for seed in (0, 1)})
        np.testing.assert_allclose(found, expected)


def test_members_that_learnt_from_simulation_say_so_everywhere(trained, cli, tmp_path, caplog, monkeypatch):
    settings = trained()
    file = save(tmp_path / "x.parquet", brain(50))
    figures = []

    def keep_figure(figure):
        figures.append(figure)
        return b""

    monkeypatch.setattr(plot, "png", keep_figure)
    _, messages = classified(cli, settings, file, "--plot", tmp_path / "p.png")
    assert "warning: these members learnt from simulated" in messages
    assert "simulated EEG alone" in figures[0].axes[0].get_title("right")
    first, *others = find_members(settings.model_dir)
    replace(first, simulated=False).save(first.load())
    bihemi.load_ensemble(settings.model_dir)
    assert caplog.messages[-1].startswith("5 of these 6 members learnt from simulated EEG alone")
    for member in others:
        member.path.unlink()
    assert "simulated" not in classified(cli, settings, file)[1]


def test_only_simulated_data_marks_a_member(project, cli):
    settings = project(copy=True)
    (settings.raw_data_dir / "SIMULATED.json").unlink()
    cli("train", "--recipe", "eeg1d-small", "--folds", 0, "--epochs", 1, "--settings", settings.file)
    assert [member.simulated for member in find_members(settings.model_dir)] == [False]


def test_long_work_shows_the_time_left_and_ends_at_its_total(trained, cli, tmp_path, monkeypatch):
    settings = trained()
    x = brain(120)
    x[:, 8000:13_000] = np.nan  # two windows are skipped
    file = save(tmp_path / "x.parquet", x)
    seen = []
    classifier = timeline.Classifier(select_ensemble(settings.model_dir), [CPU])
    with open_in_standard_form(file) as recording:
        classifier(recording, 10, lambda *state: seen.append(state))
    assert seen == sorted(seen)
    assert seen[-1] == (6 * 8, 6 * 8)
    monkeypatch.setattr(progress, "_SHORTEST_GAP_SECONDS", 0)
    for messages in (classified(cli, settings, file)[1], cli("predict", "--settings", settings.file).err):
        assert "%, about " in messages
