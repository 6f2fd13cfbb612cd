"""A recording gets the same probabilities however it was saved and read, and they agree with `predict`."""

import json

import edfio
import numpy as np
import polars as pl
import pytest
import torch
from scipy.signal import resample

import bihemi
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.clinical import timeline
from bihemi.hms.data import standard_form
from bihemi.hms.members.member import find_members
from bihemi.hms.prediction.submission import check_submission
from tests.helpers import brain, errors, make_project, pause_edf, read_eeg, write_edf, write_parquet

NEW_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
HOSPITAL = [f"EEG {NEW_NAMES.get(name, name).upper()}-REF" for name in ELECTRODES]


@pytest.fixture(scope="module")
def settings(tmp_path_factory, simulated, cli):
    """Return a project whose members are trained enough to tell recordings apart, so that agreement means something."""
    made = make_project(tmp_path_factory.mktemp("classify"), simulated)
    recipes = ["--recipe", "eeg1d-small", "--recipe", "canvas2d-small", "--recipe", "rawimage-small"]
    cli("train", *recipes, "--folds", 0, "--epochs", 12, "--set", "batch_size=4", "--settings", made.file)
    return made


@pytest.fixture(scope="module")
def ensemble(settings):
    return bihemi.load_ensemble(settings.model_dir)


def test_one_real_eeg_in_every_form(reference, settings, cli, tmp_path):
    original = reference / "hms/test_eegs/3911565283.parquet"
    x = read_eeg(original).astype(float)
    order = np.random.default_rng(0).permutation(19)
    pl.DataFrame(dict(zip(ELECTRODES, x, strict=True))).write_csv(
        tmp_path / "eeg.csv", separator=";", decimal_comma=True
    )
    files = [original, tmp_path / "eeg.csv", reference / "hms_odd/csv_text_named.parquet"]
    for sfreq in (256, 500):
        fast = resample(x, 50 * sfreq, axis=1)
        files.append(
            write_edf(tmp_path / f"{sfreq}.edf", fast[order] / 1000, sfreq, np.array(HOSPITAL)[order].tolist(), "mV")
        )
    files.append(write_edf(tmp_path / "eeg.bdf", fast + 3e4, 500, bdf=True))
    records = json.loads(
        cli("classify", *files, reference / "iiic/seizure_2.parquet", "--json", "--settings", settings.file).out
    )
    assert [(record["file"], record["start_seconds"]) for record in records[:-1]] == [(str(file), 0) for file in files]
    assert list(records[0]["probabilities"]) == ["seizure", "lpd", "gpd", "lrda", "grda", "other"]
    *same, other = np.array([list(record["probabilities"].values()) for record in records])
    assert np.ptp(same, axis=0).max() < 0.02
    assert np.abs(other - same[0]).max() > 0.05


def test_real_edf_files_are_classified_or_refused_with_their_cause(reference, settings, cli):
    result = cli("classify", *sorted((reference / "edf").iterdir()), "--csv", "--settings", settings.file, ok=False)
    done = {file.rpartition("/")[2] for file in pl.read_csv(result.out.encode())["file"]}
    assert done == {"MB0400FU.EDF", "Subject00_2.edf", "chb01_03_NonSeizure.edf", "chb01_03_Seizure.edf"}
    causes = ["annotations only", "only 1 of the 19 electrodes", "only 2 s long"]
    assert all(cause in line for cause, line in zip(causes, errors(result), strict=True))
    assert "EEG Fpz-Cz" in errors(result)[1]


def test_it_agrees_with_predict(settings, cli):
    cli("predict", "--recipe", "eeg1d-small", "--settings", settings.file)
    first = pl.read_csv(settings.raw_data_dir / "test.csv")["eeg_id"][0]
    frame = bihemi.load_ensemble(settings.model_dir, recipes=["eeg1d-small"]).predict(
        settings.raw_data_dir / f"test_eegs/{first}.parquet"
    )
    np.testing.assert_allclose(frame, check_submission(settings.submission_dir / "submission.csv")[:1], atol=2e-3)


def test_blocks_do_not_show(ensemble, tmp_path, monkeypatch):
    x = brain(200, 256) * np.linspace(0.5, 8, 200 * 256)
    path = write_edf(tmp_path / "eeg.edf", x, 256)
    whole = ensemble.predict(bihemi.read_recording(path))
    assert whole.index.tolist() == list(range(0, 151, 10))
    assert np.ptp(whole.to_numpy(), axis=0).max() > 0.02
    monkeypatch.setattr(timeline, "BLOCK_SECONDS", 30)
    monkeypatch.setattr(standard_form, "_MOST_SAMPLES_AT_ONCE", 7001)
    np.testing.assert_allclose(ensemble.predict(path), whole, atol=1e-3)


def test_pauses_are_not_joined_and_short_stretches_are_padded(ensemble, settings, cli, tmp_path):
    x = brain(72) * np.where(np.arange(72 * 200) < 12 * 200, 5, 1)
    path = write_edf(tmp_path / "$paused$.edf", x, 200, annotations=[edfio.EdfAnnotation(0, None, "room for stamps")])
    pause_edf(path, 12, 100, 72)
    frame = ensemble.predict(path)
    assert frame.index.tolist() == [0, 112, 122]
    apart = [ensemble.predict(write_parquet(tmp_path / "part", part)) for part in np.split(x, [2400], axis=1)]
    np.testing.assert_allclose(frame, np.vstack(apart), atol=2e-3)
    table = cli("classify", path, "--plot", tmp_path / "plot.png", "--settings", settings.file).out
    assert len(table.splitlines()) == 4
    assert (tmp_path / "plot.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(("x", "message"), [(brain(9), "only 9 s long"), (brain(60) * np.nan, "all missing")])
def test_too_little_is_refused(ensemble, tmp_path, x, message):
    with pytest.raises(bihemi.BihemiError, match=message):
        ensemble.predict(write_parquet(tmp_path / "eeg", x))


def test_a_member_loads_with_nothing_else_at_hand(settings, tmp_path):
    member = find_members(settings.model_dir)[0]
    (tmp_path / "renamed.safetensors").write_bytes(member.path.read_bytes())
    assert member.group in repr(bihemi.load_ensemble(tmp_path))
    assert torch.equal(find_members(tmp_path)[0].load().head.pool.exponent, member.load().head.pool.exponent)
