"""A Git LFS pointer or a web page is named as such, whichever reader meets it."""

import gzip

import pytest

from bihemi.errors import BihemiError
from bihemi.hms.adoption.locations import DamagedArchiveError, local_location
from bihemi.hms.members.member import read_member
from bihemi.recordings.folders import find_recordings
from bihemi.recordings.formats.registry import FORMATS, identify
from bihemi.storage.text import first_bytes, read_text
from bihemi.storage.unpickling import read_content
from bihemi.tables.reading import read_table

POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'5' * 64}\nsize 3602524\n"
FAILED = [
    (POINTER.encode(), "Git LFS pointer"),
    (POINTER.replace("\n", "\r\n").encode("utf-16"), "Git LFS pointer"),
    (b"\n\n\n<!DOCTYPE html><html><body>Sign in</body></html>", "web page"),
    ("<!-- a proxy -->\n<HTML lang=en>".encode("utf-8-sig"), "web page"),
    (b'<?xml version="1.0"?>\n<Error><Code>AccessDenied</Code></Error>', "web page"),
]


@pytest.mark.parametrize(("content", "cause"), FAILED)
def test_every_reader_names_it(tmp_path, content, cause):
    file = tmp_path / "file"
    file.write_bytes(content)
    for read in (read_content, read_member, read_text, identify, lambda path: read_table(path, ["eeg_id"])):
        with pytest.raises(BihemiError, match=f"file: it is a {cause}"):
            read(file)
    with pytest.raises(DamagedArchiveError, match=cause):  # so that `adopt` fetches it anew
        local_location(file)


def test_a_page_that_came_gzipped_is_named(tmp_path):
    (tmp_path / "train.csv").write_bytes(gzip.compress(b"<html><body>404</body></html>"))
    with pytest.raises(BihemiError, match="web page"):
        read_table(tmp_path / "train.csv", ["eeg_id"])


def test_a_search_of_a_folder_keeps_them_so_that_each_is_named(tmp_path):
    suffixes = {form.suffixes[0] for form in FORMATS if form.sought and not form.is_folder}
    for suffix in suffixes:
        (tmp_path / f"a{suffix}").write_text(POINTER)
    assert find_recordings(tmp_path, lambda name: False) == sorted(tmp_path.iterdir())


@pytest.mark.parametrize("start", [b"version,html\n1,2", b'<?xml version="1.0"?><header>', b"<time>,<Fp1>"])
def test_other_text_is_no_failed_download(tmp_path, start):
    (tmp_path / "file").write_bytes(start)
    assert first_bytes(tmp_path / "file", 5) == start[:5]
