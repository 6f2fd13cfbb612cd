"""An ensemble from Python: within a time, with what it remembers, and with a notebook's usual values."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import bihemi
from bihemi.api import classifying
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.members.member import Member
from tests.helpers import brain, write_edf
from tests.hms.clinical.timed_members import add_member, timed_members


@pytest.fixture
def settings(project):
    return project()


@pytest.fixture
def clock(settings):
    with timed_members(settings.model_dir) as clock:
        yield clock


def test_minutes_keep_the_time_and_load_only_what_is_used(settings, clock, tmp_path, monkeypatch):
    monkeypatch.setattr(classifying, "_MOST_BYTES_UP_FRONT", 0)
    loaded = set()
    load = Member.load
    monkeypatch.setattr(Member, "load", lambda member: loaded.add(member.name) or load(member))
    ensemble = bihemi.load_ensemble(settings.model_dir)
    assert not loaded
    file = write_edf(tmp_path / "night.edf", brain(340), 200)
    table = ensemble.predict(file, step_seconds=np.int64(2), minutes=np.int64(3))
    assert 0.8 * 180 <= clock.now <= 180
    assert loaded == set(table.attrs["members"])
    assert len(loaded) < 8
    clock.windows = 0
    events = ensemble.events(file, threshold=0.01, step_seconds=2, minutes=3)
    assert (len(events), clock.windows) == (5, 0)
    assert events.attrs["members"] == table.attrs["members"]
    with pytest.raises(bihemi.BihemiError, match=r"not even one member.*allow"):
        ensemble.predict(file, minutes=0.01)
    add_member(settings.model_dir, "canvas2d-small", 3, seed=1)
    with pytest.raises(bihemi.BihemiError, match="has changed since the ensemble was loaded"):
        ensemble.predict(file, step_seconds=100)


def test_a_recording_is_remembered_until_its_samples_change(settings, clock, caplog):
    ensemble = bihemi.load_ensemble(settings.model_dir)
    recording = bihemi.Recording.from_array(brain(200), ELECTRODES, np.int64(200))
    clock.slowness = 20
    first = ensemble.predict(recording)
    assert "minutes=N" in caplog.text
    clock.windows = 0
    assert ensemble.predict(recording).equals(first)
    assert clock.windows == 0
    recording.microvolts[:, 20000:] *= 3
    assert not ensemble.predict(recording).equals(first)
    assert not settings.clean_data_dir.exists()


@pytest.mark.parametrize("split", ["train", "test"])
def test_predict_rows_takes_any_kind_of_table(settings, clock, tmp_path, split):
    ensemble = bihemi.load_ensemble(settings.model_dir, recipes="eeg1d-small", device=torch.device("cpu"))
    rows = pd.read_csv(settings.raw_data_dir / f"{split}.csv")[:3]
    expected = ensemble.predict_rows(rows, settings=settings.file)
    rows.to_csv(tmp_path / "rows.csv", index=False, sep=";", decimal=",")
    as_polars = pl.DataFrame(rows.to_dict("list"))
    as_polars.write_parquet(tmp_path / "rows.parquet")
    for given in (as_polars, tmp_path / "rows.csv", str(tmp_path / "rows.parquet")):
        pd.testing.assert_frame_equal(ensemble.predict_rows(given, settings=settings.file), expected)
    for given in (rows.astype(str), rows.astype("string"), as_polars.cast(pl.String)):
        found = ensemble.predict_rows(given, settings=settings.file)
        assert found.iloc[:, -6:].equals(expected.iloc[:, -6:])
    refused = [
        (rows[:0], "no rows"),
        (as_polars[:0], "no rows"),
        ([], "expected a pandas or polars table"),
        (rows.assign(eeg_id="abc"), "eeg_id must be there"),
        (rows.assign(eeg_id=rows["eeg_id"] + 0.5), "eeg_id must be a whole number"),
    ]
    for given, message in refused:
        with pytest.raises(bihemi.BihemiError, match=message):
            ensemble.predict_rows(given, settings=settings.file)
