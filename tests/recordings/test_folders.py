"""What a search of a folder finds, and what it passes over."""

import gzip

import numpy as np
import polars as pl
import pytest

from bihemi import BihemiError
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.data.electrodes import is_electrode
from bihemi.recordings.folders import find_recordings
from tests.helpers import brain
from tests.recordings.writers import write_brainvision, write_records

X = brain(2, 100).round()
HEADER = ",".join(ELECTRODES) + "\n"


def rows(x):
    return "".join(",".join(map(str, row)) + "\n" for row in x.T)


def edf(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_records(path, X, 2)


def test_links_are_followed_and_each_recording_is_found_once(tmp_path, caplog):
    ward, own = tmp_path / "ward", edf(tmp_path / "ward/z/own.edf")
    edf(tmp_path / "disk/far.edf")
    edf(tmp_path / "not asked for.edf")
    links = {"a": "z", "b": "../disk", "c": "../disk", "alias.edf": own, "z/back": "..", "up": "..", "b/again": ward}
    for name, target in (links | {"itself": "itself", "unplugged": "../gone"}).items():
        (ward / name).symlink_to(target)
    assert find_recordings(ward) == [ward / "b/far.edf", own]
    assert "links that lead nowhere: itself, unplugged" in caplog.text


def test_two_bids_names_of_one_annexed_file_are_two_recordings(tmp_path):
    content = edf(tmp_path / ".git/annex/object")
    for name in ("latest.edf", "sub-1_eeg.edf", "sub-2_eeg.edf"):
        (tmp_path / name).symlink_to(content)
    assert [path.name for path in find_recordings(tmp_path, is_electrode)] == ["sub-1_eeg.edf", "sub-2_eeg.edf"]


NOTES = {
    "one.csv": "# version = 1\n#\nchannel,start_time,stop_time,label\n" + "FP1-F7,0.0,60.0,bckg\n" * 30,
    "summary.txt": "Rate: 256 Hz\n" + "".join(f"Channel {n}: {name}\n" for n, name in enumerate(ELECTRODES)),
    "read me.TXT": f'T3 and T5 were "loose, at times\nChannels: {", ".join(ELECTRODES)}\n'.encode("utf-16"),
    "seconds.tsv.gz": gzip.compress("".join(f"{n}\t{n % 2}\n" for n in range(500)).encode()),
    "votes.csv": "eeg_id,patient,a,b,c,d,e,f\n" + rows(np.arange(800).reshape(8, 100)),
    "spread.csv": f'onset,channels\n12,"{HEADER.strip()}"\n',
    "report.md": "Calm.",
    "labels.xlsx": b"PK\x03\x04",
}


def test_notes_and_labels_are_passed_over_by_name(tmp_path, caplog):
    pl.DataFrame({"file": ["eeg"], "onset": [3.0]}).write_parquet(tmp_path / "labels.parquet")
    with pytest.raises(BihemiError, match="holds no recording"):
        find_recordings(tmp_path, is_electrode)
    for name, content in NOTES.items():
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    assert [write_brainvision(tmp_path, X, 100)] == find_recordings(tmp_path, is_electrode)
    assert all(name in caplog.text for name in [*NOTES, "labels.parquet"]) and "eeg." not in caplog.text


RECORDINGS = {
    "sound.txt": "Exported on: Monday\n" + (HEADER + rows(X)).replace(",", " "),
    "header alone.csv": HEADER,
    "words for samples.csv": HEADER + "the export failed\n",
    "two electrodes.csv": "time,Fp1,F3\n0,1,2\n",
    "no header.csv": rows(X + 1000),
    "four unnamed channels.csv": "a,b,c,d\n" + rows(brain(2)[:4]),
    "a headband with an offset.csv": "TP9,AF7,AF8,TP10\n" + rows(brain(2)[:4] + 800),
    "empty.csv": "",
    "blank.csv": "\n\n",
    "zeros.csv": bytes(999),
    "cut.csv.gz": gzip.compress((HEADER + rows(X)).encode())[:40],
    "cut.parquet": b"PAR1" + bytes(99),
    "pointer.parquet": "version https://git-lfs.github.com/spec/v1\n",
    "page.csv": "<!DOCTYPE html>\n<title>Not found</title>",
    "text.edf": "Not found",
    "text.edf.gz": "Not found",
    "sub-1_eeg.csv": "Not found",
}


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_damaged_recording_is_not_taken_for_notes(tmp_path, name):
    content = RECORDINGS[name]
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    assert find_recordings(tmp_path, is_electrode) == [tmp_path / name]
