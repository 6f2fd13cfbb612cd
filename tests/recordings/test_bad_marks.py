"""Stretches that are marked as bad, in a file or in BIDS's events.tsv."""

import edfio
import mne
import numpy as np
import pytest

from bihemi import BihemiError
from bihemi.recordings.in_memory import from_raw
from tests.helpers import brain, write_edf
from tests.recordings.writers import FORMATS, read, write_brainvision, write_eeglab, write_fif, write_persyst
from tests.recordings.writers import write_records as write_plain_edf

X = brain(10, 100).round()
PAUSED = [0, 1, 2, 3, 64, 65, 66, 67, 68, 69]


def missing(source):
    """The seconds of stored samples from and to which every electrode is missing. The rest must be as written."""
    x = read(source)[1]
    gone = np.isnan(x).all(axis=0)
    np.testing.assert_allclose(x[:, ~gone], X[:, : len(gone)][:, ~gone], atol=0.5)
    return (np.flatnonzero(np.diff(gone, prepend=False, append=False)).reshape(-1, 2) / 100).tolist()


def edf(folder, marks, name="eeg.edf"):
    return write_edf(folder / name, X, 100, annotations=[edfio.EdfAnnotation(*mark) for mark in marks])


def with_events(path, content):
    (path.parent / "sub-1_events.tsv").write_bytes(content.encode() if isinstance(content, str) else content)
    return path.rename(path.with_stem("sub-1_eeg"))


def tsv(marks):
    return "onset\tduration\ttrial_type\n" + "".join("\t".join(map(str, mark)) + "\n" for mark in marks)


MARKED = {
    "edf": edf,
    "fif": lambda folder, marks: write_fif(folder, X, 100, notes=marks),
    "raw": lambda folder, marks: from_raw(mne.io.read_raw(write_fif(folder, X, 100, notes=marks), verbose="error")),
    "vhdr": lambda folder, marks: write_brainvision(
        folder, X, 100, markers=[f"Comment,{text},{100 * t + 1},{100 * length},0" for t, length, text in marks]
    ),
    "set": lambda folder, marks: write_eeglab(
        folder, X, 100, events=[(text, 100 * t + 1, 100 * length) for t, length, text in marks]
    ),
    "lay": lambda folder, marks: write_persyst(
        folder, X, 100, tail="[Comments]\n" + "".join(f"{t},{length},0,100,{text}\n" for t, length, text in marks)
    ),
    "events": lambda folder, marks: with_events(FORMATS["edf"](folder, X, 100), tsv(marks)),
    "events of a table": lambda folder, marks: with_events(FORMATS["parquet"](folder, X, 100), tsv(marks)),
    "both": lambda folder, marks: with_events(edf(folder, marks), tsv(marks)),
}


@pytest.mark.filterwarnings("ignore:Limited 1 annotation")
@pytest.mark.parametrize("form", MARKED)
def test_marks_may_overlap_and_run_past_the_end(tmp_path, caplog, form):
    marks = [(1, 3, "BAD_movement"), (2, 1, "bad_blink"), (3, 2, "Bad eye"), (6, 1, "badge"), (8, 9, "BAD_")]
    assert missing(MARKED[form](tmp_path, marks)) == [[1, 5], [8, 10]]
    (message,) = [record.message for record in caplog.records if record.name != "mne"]
    assert "left out 6 s" in message and "BAD_movement" in message and "badge" not in message


def test_brainvisions_own_word_counts(tmp_path):
    assert missing(write_brainvision(tmp_path, X, 100, markers=["Bad Interval,UserDefined,201,300,0"])) == [[2, 5]]


@pytest.mark.parametrize(
    "content",
    [
        tsv([(2.5, 2, "BAD_x")]).replace("\n", "\r\n").encode("utf-16"),
        "\ufeffOnset;Duration;Trial Type\n2,5;2,0; bad_x \n\nn/a;n/a;note",
        'value,duration,onset,trial_type,stim_file\n"BAD_x",2,2.5,n/a,n/a\n1,1,7,face,bad_dog.png\n',
        "onset\tduration\tanswer\tremark\n0\t1\tbad\n2.5\t2\tn/a\tBAD_x\n",
        "onset\tduration\teventType\n0\t10\tbckg\n2.5\t2\tBAD_x\n",
    ],
)
def test_the_events_may_be_saved_in_any_way(tmp_path, content):
    assert missing(with_events(FORMATS["edf"](tmp_path, X, 100), content)) == [[2.5, 4.5]]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("", ""),
        ("no\ttable\n1\t2\t3\n", ""),
        (bytes(range(256)), "go unseen"),
        (tsv([(2, "n/a", "BAD_x")]), "BAD_x has no duration"),
        (tsv([(2000, 500, "BAD_x")]), "outside the recording"),
    ],
)
def test_events_that_leave_nothing_out(tmp_path, caplog, content, warning):
    assert missing(with_events(FORMATS["edf"](tmp_path, X, 100), content)) == []
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


def test_a_mark_without_an_onset_is_refused(tmp_path):
    with pytest.raises(BihemiError, match="events.tsv, line 2: a bad stretch has no onset"):
        read(with_events(FORMATS["edf"](tmp_path, X, 100), tsv([("n/a", 2, "BAD_x")])))


@pytest.mark.parametrize("form", ["edf", "events", "both"])
def test_a_skip_is_a_pause_wherever_it_is_marked(tmp_path, caplog, form):
    recording = read(MARKED[form](tmp_path, [(0, 1, "BAD_ACQ_SKIP"), (3, 2, "bad_acq_skip"), (9, 5, "BAD_ACQ_SKIP")]))[
        0
    ]
    assert (recording.segments, recording.file_seconds) == ([(1, 100, 300), (5, 500, 900)], 10)
    assert "left out 4 s" in caplog.text


@pytest.mark.parametrize(("onset", "duration", "expected"), [(3, 62, [3, 5]), (30, 36, [4, 6]), (65, 1, [5, 6])])
def test_marks_beside_a_pause_follow_the_clock(tmp_path, onset, duration, expected):
    own = write_plain_edf(tmp_path / "a.edf", X, 10, stamps=PAUSED, notes=[(f"{onset}\x15{duration}", "BAD_x")])
    listed = with_events(write_plain_edf(tmp_path / "b.edf", X, 10, stamps=PAUSED), tsv([(onset, duration, "BAD_x")]))
    assert missing(own) == missing(listed) == [expected]
