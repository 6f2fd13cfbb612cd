import numpy as np
import pytest

from bihemi import BihemiError
from bihemi.erp.reading import Reading, join, read_sessions, read_trials
from tests.helpers import brain
from tests.recordings.writers import write_brainvision, write_eeglab, write_fif, write_records, write_table

X, NAMES = (5 * brain(30, 100)[:3]).round(), ["Fz", "Cz", "Pz"]
EVENTS = [(second, 1 + second % 2) for second in (*range(1, 13), *range(17, 28))]
LINE = np.zeros(3000, int)
for second, code in EVENTS:
    LINE[100 * second : 100 * second + 3] = code


def same(trials, expected):
    assert (trials.channels, trials.is_target.tolist()) == (NAMES, [code == 2 for _, code in EVENTS])
    assert [onset for _, onset in trials.origins] == [onset for _, onset in expected.origins]
    np.testing.assert_allclose(trials.microvolts, expected.microvolts, atol=1e-3)


def edf(path, pause=0, x=X):
    stamps, notes = [t + pause * (t >= 15) for t in range(30)], [(t + pause * (t >= 15), code) for t, code in EVENTS]
    return write_records(path, x, 30, NAMES, stamps=stamps, notes=notes)


def bids(folder, stem, columns="onset\tduration\ttrial_type\tvalue"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{stem}_events.tsv").write_text("\n".join([columns, *(f"{t}\tn/a\t{' ab'[c]}\t{c}" for t, c in EVENTS)]))
    (folder / f"{stem}_channels.tsv").write_text("name\ttype\nFz\tEEG\nCz\tEEG\nPz\tEEG\nLeft\tHEOG\n")
    return write_records(folder / f"{stem}_eeg.edf", [*X, X[0]], 30, [*NAMES, "Left"])


@pytest.mark.parametrize("name", ["erp_paused", "erp_biosemi", "erp_bids"])
def test_field_studies_read_like_their_twin(reference, name):
    odd, twin = (join(read_sessions(reference / "field" / each, Reading())) for each in (name, "erp_twin"))
    assert (len(odd.is_target), odd.channels) == (160, twin.channels) and (odd.is_target == twin.is_target).all()
    np.testing.assert_allclose(odd.microvolts, twin.microvolts, atol=0.5 if "paused" in name else 0)


def test_trigger_channels_mark_stimuli(tmp_path):
    expected = read_trials(edf(tmp_path / "twin.edf"), Reading())
    status = LINE + 0xFF00 + (np.arange(3000) // 701 % 2 << 16) - (1 << 23)
    for path in (
        write_records(tmp_path / "a.bdf", [*X, X[0], status], 30, [*NAMES, "EXG1", "Status"]),
        write_records(tmp_path / "a.edf", [*X, np.repeat(LINE, 2)], 30, [*NAMES, "Trigger"]),
        write_fif(tmp_path, np.vstack([X, LINE * 1e6]), 100, [*NAMES, "STI 014"], kinds=["eeg"] * 3 + ["stim"]),
        write_table(tmp_path / "a.csv", [*X, X[0]], {"Time": np.arange(3000) * 10, "Status": LINE}, [*NAMES, "Fz imp"]),
    ):
        same(read_trials(path, Reading()), expected)
    path = write_records(tmp_path / "b.edf", [*X, LINE], 30, [*NAMES, "DC1"])
    same(read_trials(path, Reading(marker_column="dc1")), expected)
    np.testing.assert_allclose(
        read_trials(tmp_path / "a.edf", Reading(unit="mV")).microvolts / 1000, expected.microvolts, atol=1e-3
    )


def test_stimuli_after_a_pause_keep_their_place(tmp_path):
    expected = read_trials(edf(tmp_path / "twin.edf", 100), Reading())
    assert expected.origins[-1][1] == 127
    time, segment = (
        np.arange(3000) / 100 + 100 * (np.arange(3000) >= 1500),
        "New Segment,,1501,1,0,20210101000145000000",
    )
    markers = [segment, *(f"Stimulus,S  {code},{100 * t + 1},1,0" for t, code in EVENTS)]
    stamps = [t + 100 * (t >= 15) for t in range(30)]
    bids(tmp_path / "eeg", "sub-1").unlink()
    for path in (
        write_brainvision(tmp_path, X, 100, NAMES, markers),
        write_brainvision(tmp_path / "eeg", X, 100, NAMES, [segment]).rename(tmp_path / "eeg/sub-1_eeg.vhdr"),
        write_records(tmp_path / "a.bdf", [*X, LINE], 30, [*NAMES, "Status"], stamps=stamps),
        *(write_table(tmp_path / name, X, {"time": time, "Marker": LINE}, NAMES) for name in ("a.csv", "a.parquet")),
    ):
        same(read_trials(path, Reading()), expected)
    with pytest.raises(BihemiError, match="runs at 100 Hz, not 128"):
        read_trials(tmp_path / "a.csv", Reading(sfreq=128))


def test_trials_in_a_dead_stretch_are_left_out(tmp_path):
    x = X.copy()
    x[:, 450:750] = 0
    onsets = [onset for _, onset in read_trials(edf(tmp_path / "a.edf", x=x), Reading()).origins]
    assert onsets == [t for t, _ in EVENTS if not 4 <= t <= 7]


@pytest.mark.parametrize("parts", [("sub-1/ses-1", "sub-1/ses-2"), ("sub-1", "sub-2"), ("sub-1", "sub-1")])
def test_a_bids_study_has_a_session_per_session_subject_or_run(tmp_path, caplog, parts):
    expected, root = read_trials(edf(tmp_path / "twin.edf"), Reading()), tmp_path / "study"
    stems = [f"{part.replace('/', '_')}_task-odd_run-{run}" for run, part in enumerate(parts)]
    paths = [bids(root / part / "eeg", stem) for part, stem in zip(parts, stems, strict=True)]
    bids(root / "derivatives/sub-1/eeg", "sub-1")
    (root / "dataset_description.json").write_text("{}")
    (root / "participants.tsv").write_text("participant_id\nsub-1\n")
    paths[1].with_name(f"{stems[1]}_events.tsv").rename(root / "task-odd_events.tsv")
    write_records(paths[0].with_name("sub-1_task-rest_eeg.edf"), X, 30, NAMES)
    for reading in (Reading(), Reading("b", "a")):
        sessions = read_sessions(root, reading)
        assert [session.origins[0][0] for session in sessions] == paths and "left out" in caplog.text
        for session in sessions:
            same(session, expected)


def test_bids_onsets_count_stored_samples_unless_only_the_clock_fits_them(tmp_path, caplog):
    expected, events = read_trials(edf(tmp_path / "twin.edf", 10), Reading()), tmp_path / "sub-1_events.tsv"
    bids(tmp_path, "sub-1")
    cut = write_records(tmp_path / "sub-1_eeg.edf", X, 30, NAMES, stamps=range(30), notes=[("15\x1510", "boundary")])
    eeglab = write_eeglab(tmp_path, X, 100, NAMES, [("boundary", 1500.5, 1000), ("x", 9, 0)])
    eeglab = eeglab.rename(tmp_path / "sub-1_eeg.set")
    events.write_text(events.read_text() + "\n31\t0\tend\t99\n")
    for path in (cut, eeglab):
        same(read_trials(path, Reading()), expected)
    assert not caplog.text
    events.write_text("onset\tvalue\n" + "".join(f"{t + 10 * (t >= 15)}\t{code}\n" for t, code in EVENTS))
    same(read_trials(eeglab, Reading()), expected)
    assert "taken to count pauses" in caplog.text


@pytest.mark.parametrize("table", ["", "onset\tduration\tvalue\n", "onset\tvalue\nn/a\tn/a\n"])
def test_an_events_table_without_events_is_passed_over(tmp_path, table):
    (tmp_path / "sub-1_events.tsv").write_text(table)
    same(read_trials(edf(tmp_path / "sub-1_eeg.edf"), Reading()), read_trials(edf(tmp_path / "twin.edf"), Reading()))


def test_trials_know_every_file_that_they_depend_on(tmp_path):
    markers = [f"Stimulus,S  {code},{100 * t + 1},1,0" for t, code in EVENTS]
    header = write_brainvision(tmp_path, X, 100, NAMES, markers).rename(tmp_path / "sub-1_eeg.vhdr")
    bids(tmp_path, "sub-1").unlink()
    assert sorted(read_trials(header, Reading()).files) == sorted(tmp_path.iterdir())
    single = edf(tmp_path / "single.edf")
    assert read_trials(single, Reading()).files == [single]


def test_a_channel_that_one_recording_marks_as_bad_is_left_out_of_all(tmp_path, caplog):
    files = [bids(tmp_path / f"sub-{n}/eeg", f"sub-{n}") for n in (1, 2, 3)]
    whole = read_trials(files[0], Reading())
    files[1].with_name("sub-2_channels.tsv").write_text("name\ttype\tstatus\nCz\tEEG\tbad\nLeft\tEOG\tgood\n")
    for session in read_sessions(tmp_path, Reading()):
        assert session.channels == ["Fz", "Pz"]
        np.testing.assert_array_equal(session.microvolts, whole.microvolts[:, [0, 2]])
    assert "sub-2_eeg.edf: it marks Cz as bad" in caplog.text
    with pytest.raises(BihemiError, match="the model needs Cz, marked as bad"):
        read_trials(files[1], Reading(), NAMES)


def test_a_channel_that_is_there_twice_counts_once_or_is_refused(tmp_path):
    def twice(second):
        return write_records(tmp_path / "a.edf", [*X, second], 30, [*NAMES, "Cz"], stamps=range(30), notes=EVENTS)

    same(read_trials(twice(X[1]), Reading()), read_trials(edf(tmp_path / "twin.edf"), Reading()))
    with pytest.raises(BihemiError, match="same electrode twice"):
        read_trials(twice(X[0]), Reading(), NAMES)
