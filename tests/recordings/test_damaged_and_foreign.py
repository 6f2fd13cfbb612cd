"""Readers that crash, the two kinds of `.cnt`, and formats that are not read."""

import os
import signal
import struct

import mne
import numpy as np
import pytest
from scipy.io import savemat

import bihemi
from bihemi import BihemiError
from bihemi.recordings.folders import find_recordings
from bihemi.recordings.isolation import _workers
from tests.helpers import brain
from tests.recordings.writers import read, write_ant, write_eeglab, write_fif, write_neuroscan, write_records

X = brain(12, 100).round()


@pytest.mark.parametrize("offset", [864, 886])  # the count of samples, and the place of the events
def test_a_damaged_neuroscan_header_is_named(tmp_path, offset):
    content = bytearray((path := write_neuroscan(tmp_path, X, 100)).read_bytes())
    np.testing.assert_allclose(read(path)[1], X, atol=1e-3)
    struct.pack_into("<i", content, offset, 0 if offset == 864 else 10**8)
    path.write_bytes(content)
    with pytest.raises(BihemiError, match="eeg.cnt: its Neuroscan header is damaged"):
        read(path)


def test_a_crash_in_a_reader_costs_only_its_file(tmp_path, monkeypatch):
    (tmp_path / "damaged.cnt").write_bytes(b"RIFF\xff\xff\0\0CNT " + bytes(range(256)))
    with pytest.raises(BihemiError, match="damaged.cnt: .*reader"):
        read(tmp_path / "damaged.cnt")
    path = write_ant(tmp_path, X, 100)
    with monkeypatch.context() as patch:  # while the file is open
        patch.setattr(
            "bihemi.recordings.from_contents.check_size",
            lambda *_: _workers[os.getpid()].process.send_signal(signal.SIGSEGV),
        )
        with pytest.raises(BihemiError, match="eeg.cnt: its reader crashed"):
            read(path)
    monkeypatch.chdir(tmp_path)
    np.testing.assert_array_equal(read(path.relative_to(tmp_path))[1], X)


def test_a_warning_comes_back_from_the_other_process(tmp_path, caplog):
    path = write_eeglab(tmp_path, X, 100)
    (tmp_path / "eeg.fdt").write_bytes((tmp_path / "eeg.fdt").read_bytes()[:-100])
    assert read(path)[0].n_times == 1198
    assert "its end is torn off" in caplog.text


def test_ants_pauses(tmp_path):
    path, segments = write_ant(tmp_path, X, 100), tmp_path / "eeg.seg"
    segments.write_text("NumberSegments=      3\n43831.5 0.0 300\n43831.5 63.25 700\n")
    first, second, third = read(path)[0].segments
    assert (first, second[1:], third[1:]) == ((0, 0, 200), (200, 500), (500, 1200))
    assert third.start_seconds - second.start_seconds == pytest.approx(63.25)
    for text in ("NumberSegments= 3\n43831.5 0.0 300\n", "NumberSegments= 2\n43831.5 0.0 1200\n"):
        segments.write_text(text)
        with pytest.raises(BihemiError, match="eeg.seg: its segments do not fit"):
            read(path)
    segments.unlink()
    (tmp_path / "eeg.evt").unlink(missing_ok=True)
    (tmp_path / "eeg.trg").write_text("0.01 76\n3.99 0 9001\n4.00 0 9002\n6.99 0 9001\n8.00 0 9002\n")
    assert read(path)[0].segments == [(0, 0, 400), (4, 400, 700), (8, 800, 1200)]
    # As MNE's reader gives it, which itself crashes on a file without a patient, such as this one.
    raw = mne.io.read_raw(write_fif(tmp_path, X, 100, notes=[(3.99, 0, "9001"), (4, 0, "9002")]), verbose="error")
    raw.load_data(verbose="error").annotations.append(raw.first_time + 6.99, 1.01, "BAD_disconnection")
    raw.filenames = [path]
    assert bihemi.read_recording(raw).segments == bihemi.read_recording(path).segments


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.hea", b"x 19 100 1200\nx.dat 16\n", "WFDB.*EDF"),
        ("x.TRC", b"\0" * 99, "Micromed.*EDF"),
        ("renamed", b"* MICROMED  Brain-Quick file *\0", "Micromed"),
        ("x.e", b"\1" + b"\0" * 99, "Nicolet.*EDF"),
        ("x.npz", b"PK\3\4\0\0", "NumPy.*from_array"),
        ("x.h5", b"\x89HDF\r\n\x1a\n\0", "HDF5.*from_array"),
        ("x.xlsx", b"PK\3\4\0\0", "workbook.*CSV"),
    ],
)
def test_a_foreign_format_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(BihemiError, match=f"{name}: this is .*{message}"):
        read(tmp_path / name)


def test_bare_samples_are_named_by_their_header(tmp_path):
    savemat(tmp_path / "x.mat", {"val": X})
    np.int16(X).tofile(tmp_path / "x.dat")
    with pytest.raises(BihemiError, match="MATLAB.*from_array"):
        read(tmp_path / "x.mat")
    (tmp_path / "x.hea").write_text("x 19 100 1200\n")
    for name in ("x.mat", "x.dat"):
        with pytest.raises(BihemiError, match="WFDB"):
            read(tmp_path / name)


def test_a_folders_foreign_recordings_are_not_passed_over_in_silence(tmp_path, caplog):
    (tmp_path / "x.trc").write_bytes(b"\0" * 99)
    with pytest.raises(BihemiError, match="x.trc: this is Micromed"):
        find_recordings(tmp_path)
    assert [write_records(tmp_path / "y.edf", X, 12)] == find_recordings(tmp_path)
    assert "left out x.trc, in Micromed's format" in caplog.text
    with pytest.raises(BihemiError, match="it is a folder"):
        read(tmp_path)
