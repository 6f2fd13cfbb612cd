from datetime import datetime

import numpy as np
import polars as pl
import pytest

from bihemi import BihemiError
from bihemi.recordings import from_table
from bihemi.recordings.time_column import detection, row_layout
from bihemi.recordings.time_column.names import is_time_name
from bihemi.tables import reading as tables
from tests.recordings.writers import read, write_table

ROWS = np.arange(256 * 40)
STEADY = ROWS / 256
PAUSED = STEADY + 3600 * (ROWS >= 256 * 15)
NOISE = np.random.default_rng(0).normal(size=len(ROWS))


def dates(seconds, form=None, zone=None, start=datetime(2020, 1, 31, 23, 59, 50)):
    stamps = pl.select(pl.lit(start) + pl.Series(np.int64(seconds * 1e6)).cast(pl.Duration("us"))).to_series()
    stamps = stamps.dt.replace_time_zone("UTC").dt.convert_time_zone(zone) if zone else stamps
    return stamps.dt.to_string(form) if form else stamps


CLOCKS = {
    "seconds": lambda t: {"time": t},
    "bare milliseconds": lambda t: {"Time": 1000 * t},
    "whole milliseconds": lambda t: {"Time [ms]": np.int64(1000 * t)},
    "thousands commas": lambda t: {"Time (ms)": [f"{1000 * each:,.0f}" for each in t]},
    "thousands points": lambda t: {"Time (ms)": [f"{1000 * each:,.0f}".replace(",", ".") for each in t]},
    "both marks": lambda t: {"time": [f"{each:,.3f}".translate({44: ".", 46: ","}) for each in t + 970]},
    "microseconds": lambda t: {"t (\u00b5s)": 1e6 * t},
    "minutes": lambda t: {"Elapsed time, min": t / 60},
    "unix seconds": lambda t: {"Timestamp": (1.7e9 + t).round(3)},
    "unix milliseconds": lambda t: {"timeStamp": np.int64(1.7e12 + 1000 * t)},
    "unix nanoseconds": lambda t: {"ts": np.int64(1e9 * t) + 17 * 10**17},
    "a spreadsheet's days": lambda t: {"Date/Time": 45000.5 + t / 86400},
    "hundredths": lambda t: {"sec": t.round(2)},
    "whole seconds": lambda t: {"time": np.floor(t + 0.4)},
    "single precision": lambda t: {"time": np.float32(t + 70_000)},
    "once a second": lambda t: {"time": np.where(ROWS % 256, np.nan, t)},
    "jitter": lambda t: {"time": t + 0.004 * NOISE},
    "rounded jitter": lambda t: {"time": (t + 0.0008 * NOISE).round(3)},
    "late stamps": lambda t: {"time": np.maximum.accumulate(t + 0.004 * NOISE**2)},
    "packets": lambda t: {"time": t[ROWS // 32 * 32] + 0.01 * NOISE[ROWS // 32]},
    "bunches": lambda t: {"time": t[ROWS // 128 * 128] + 2e-5 * (ROWS % 128)},
    "slow bunches": lambda t: {"time": t[ROWS // 16 * 16] + 1e-3 * (ROWS % 16)},
    "dates": lambda t: {"recorded": dates(t)},
    "an unusual name": lambda t: {"Acquisition time after trigger": 1000 * t},
    "an unnamed index": lambda t: {"": dates(t)},
    "an unnamed index of seconds": lambda t: {"__index_level_0__": t},
    "the day first": lambda t: {"Date and time": dates(t, "%d.%m.%Y %H:%M:%S%.3f")},
    "the month first": lambda t: {"time": dates(t, "%m/%d/%y %I:%M:%S%.6f %p")},
    "a named month": lambda t: {"time": dates(t, "%d-%b-%Y %H:%M:%S:%3f")},
    "summer time": lambda t: {"time": dates(t, "%+", "Europe/Paris", datetime(2020, 3, 29, 0, 59, 50))},
    "time of day": lambda t: {"Time (hh:mm:ss)": dates(t).dt.time()},
    "a column of dates": lambda t: {"Date": dates(t).dt.date(), "Time": dates(t, "%H:%M:%S,%3f")},
    "the date last": lambda t: {"Time and date": dates(t, "'[%H:%M:%S%.3f %d/%m/%Y]'")},
    "a unit under any name": lambda t: {"Aika [ms]": 1000 * t},
    "a first column in any language": lambda t: {"\u0412\u0440\u0435\u043c\u044f": t},
    "an unnamed index of milliseconds": lambda t: {"__index_level_0__": 1000 * t},
    "a column of a second's parts": lambda t: {"Time": dates(t, "%T"), "ms": np.int64(1000 * (t % 1))},
    "no colons": lambda t: {"Time": dates(t, "%H%M%S%.3f", start=datetime(2020, 1, 31, 10, 59, 55))},
    "a date and no colons": lambda t: {"Time": dates(t, "%Y%m%d%H%M%S%.3f")},
    "a coarse and a fine one": lambda t: {"Clock": dates(t, "%H:%M"), "Seconds": t},
}


def opened(folder, columns, suffix="csv", rows=ROWS, **options):
    return read(write_table(folder / f"eeg.{suffix}", [np.float64(rows)], columns), **options)


@pytest.mark.parametrize("kind", CLOCKS)
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_clock_gives_the_rate_and_the_pauses(tmp_path, monkeypatch, caplog, kind, suffix):
    recording, x = opened(tmp_path, CLOCKS[kind](STEADY), suffix)
    assert (recording.sfreq, recording.segments, caplog.text) == (256, [(0, 0, len(ROWS))], "")
    # The pause falls on the edge of a block, and near that of a chunk.
    monkeypatch.setattr(row_layout, "ROWS_AT_ONCE", 1280)
    monkeypatch.setattr(detection, "ROWS_AT_ONCE", 1280)
    monkeypatch.setattr(from_table, "ROWS_AT_ONCE", 1920)
    monkeypatch.setattr(tables, "_CHUNK_CHARACTERS", 60_000)
    recording, x = opened(tmp_path, CLOCKS[kind](PAUSED), suffix)
    assert recording.sfreq == 256
    np.testing.assert_allclose(recording.segments, [(0, 0, 3840), (3615, 3840, len(ROWS))], atol=0.01, rtol=0)
    np.testing.assert_array_equal(x[0], ROWS)


@pytest.mark.parametrize("sfreq", [50, 128, 173.61, 240, 300, 400, 480, 512, 1000, 1024, 2048])
def test_stamps_rounded_to_milliseconds(tmp_path, caplog, sfreq):
    recording = opened(tmp_path, {"time": (ROWS / sfreq).round(3)})[0]
    assert (recording.sfreq, recording.segments, caplog.text) == (pytest.approx(sfreq), [(0, 0, len(ROWS))], "")


def test_durations_and_pauses_of_days(tmp_path):
    seconds = STEADY + 3 * 86_400 * (ROWS >= 5120)
    durations = pl.Series(np.int64(seconds * 1e6)).cast(pl.Duration("us"))
    written = [f"{int(t // 86_400)} days 00:00:{t % 86_400:09.6f}" for t in seconds]
    for column, suffix in ((durations, "parquet"), (written, "csv"), (dates(seconds, "%d/%m/%Y %T%.f"), "csv")):
        assert opened(tmp_path, {"time": column}, suffix)[0].segments[1] == (3 * 86_400 + 20, 5120, len(ROWS))


def test_many_pauses_do_not_change_the_rate(tmp_path):
    recording = opened(tmp_path, {"time": (STEADY + 5 * (ROWS // 512)).round(3)})[0]
    assert recording.sfreq == 256 and [segment.start_seconds for segment in recording.segments] == list(
        range(0, 140, 7)
    )


def test_lost_rows_are_missing_and_repeated_ones_are_dropped(tmp_path, caplog):
    lost = [500, 520, *range(3000, 3100)]
    rows = np.sort(np.r_[np.delete(ROWS, lost), 7000, 9000])
    recording, x = opened(tmp_path, {"time": rows / 256}, rows=rows)
    np.testing.assert_array_equal(x[0], np.where(np.isin(ROWS, lost), np.nan, ROWS))
    assert len(recording.segments) == 1 and "102 rows are lost" in caplog.text and "2 rows repeat" in caplog.text


def test_one_wrong_stamp_is_no_pause_and_a_restart_is_one(tmp_path, caplog):
    recording = opened(tmp_path, {"time": np.where(ROWS == 777, 9999, STEADY)})[0]
    assert (recording.sfreq, len(recording.segments)) == (256, 1) and "1 stamps are out of order" in caplog.text
    assert opened(tmp_path, {"time": STEADY % 25})[0].segments == [(0, 0, 6400), (25, 6400, len(ROWS))]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("column", "sfreq", "message"),
    [
        (STEADY, 250, "runs at 256 Hz, not 250; give --sfreq 256"),
        (ROWS * 2, 200, "runs at 500 Hz, not 200"),
        (ROWS, None, "unit of its column time, which goes up by 1 a row, cannot be told"),
        (STEADY / 60, None, "cannot be told"),
        ([f"row {row}" for row in ROWS], None, "is no time that is known"),
        (STEADY[::-1], None, "not in the order"),
        (STEADY[NOISE.argsort()], 256, "not in the order"),
        (np.minimum(STEADY, 15 + STEADY / 2), None, "does not keep one rate"),
    ],
)
def test_a_clock_that_cannot_be_followed_is_an_error(tmp_path, suffix, column, sfreq, message):
    with pytest.raises(BihemiError, match=message):
        opened(tmp_path, {"time": column}, suffix, sfreq=sfreq)


@pytest.mark.parametrize("column", [ROWS, STEADY, 1000 * STEADY, STEADY / 60, ROWS % 256, ["noon"] * len(ROWS)])
def test_an_explicit_rate_settles_the_unit(tmp_path, column):
    recording = opened(tmp_path, {"time": column}, sfreq=256)[0]
    assert (recording.sfreq, recording.segments) == (256, [(0, 0, len(ROWS))])


def test_other_columns_are_no_clocks(tmp_path):
    assert not any(
        map(is_time_name, ["T3", "EEG.T7", "reaction time", "Sample Index", "Time (samples)", "EKG", "S1", "date"])
    )
    assert (
        opened(tmp_path, {"": 2 * ROWS, "reaction time": NOISE[ROWS // 300], "tags": [[1]] * len(ROWS)}, "parquet")[
            0
        ].sfreq
        == 200
    )


@pytest.mark.parametrize("form", ["%-m/%-d/%Y %H:%M", "%I:%M %p", "%H:%M"])
def test_stamps_that_a_spreadsheet_cut_to_minutes(tmp_path, form):
    rows = np.arange(128 * 300)
    recording = opened(tmp_path, {"Time": dates(rows / 128, form)}, rows=rows)[0]
    assert (recording.sfreq, recording.segments) == (128, [(0, 0, len(rows))])


def test_minutes_and_seconds_and_a_real_pause_of_forty_seconds(tmp_path):
    assert opened(tmp_path, {"Time": dates(STEADY, "%M:%S")})[0].sfreq == 256
    recording = opened(tmp_path, {"time": STEADY + 45 + 40 * (STEADY >= 15)})[0]
    assert recording.segments[1] == (55, 3840, len(ROWS))


@pytest.mark.parametrize("column", [ROWS // 500, 3 * ROWS, 36 + STEADY / 100 + NOISE / 100])
def test_a_first_column_that_rises_need_not_be_a_clock(tmp_path, caplog, column):
    assert (opened(tmp_path, {"extra": column})[0].sfreq, caplog.text) == (200, "")


def test_an_index_that_may_be_milliseconds_gets_a_warning(tmp_path, caplog):
    assert opened(tmp_path, {"__index_level_0__": 4 * ROWS})[0].sfreq == 200
    assert "its index goes up by 4 a row" in caplog.text
