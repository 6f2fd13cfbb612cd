"""Folders and archives as downloads leave them: each is read, or its fault is named."""

import io
import tarfile
import zipfile

import numpy as np
import pytest
import torch

from bihemi.errors import BihemiError, WriteError
from bihemi.hms.adoption.locations import each_file, local_location, no_checkpoints_cause


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "download/a").mkdir(parents=True)
    for fold in range(3):
        weights = torch.from_numpy(np.random.default_rng(fold).normal(size=30_000))
        torch.save({"w": weights}, tmp_path / f"download/a/check{fold}.pth")
    return tmp_path / "download"


def packed(folder, kind):
    content, files = io.BytesIO(), sorted(folder.glob("a/*"))
    if kind.startswith("zip"):
        with zipfile.ZipFile(content, "w", int(kind[3:] or 0)) as archive:
            for file in files:
                archive.write(file, f"a/{file.name}")
    else:
        with tarfile.open(fileobj=content, mode=f"w:{kind[4:]}") as archive:
            for file in files:
                archive.add(file, f"a/{file.name}")
    return bytearray(content.getvalue())


def read(folder, content):
    path = folder.with_name("archive")
    path.write_bytes(content)
    names = local_location(path).matching("a/*check*")
    return [file.read_bytes() for _, file in each_file(path, names, folder.with_name("scratch"))]


@pytest.mark.parametrize("kind", ["zip", "zip8", "zip12", "zip14", "tar.gz", "tar.bz2", "tar.xz"])
def test_an_archive_is_read_and_damage_anywhere_in_it_is_named(folder, kind):
    content = packed(folder, kind)
    assert read(folder, content) == [path.read_bytes() for path in sorted(folder.glob("a/*"))]
    for share in (0.3, 0.9):
        at = int(share * len(content))
        for damaged in (content[:at], content[:at] + bytes(40) + content[at + 40 :]):
            with pytest.raises(BihemiError, match="archive: it is not a whole zip or tar") as raised:
                read(folder, damaged)
            assert not isinstance(raised.value, WriteError)


@pytest.mark.parametrize(("kind", "more"), [("zip", 0), ("tar", 0), ("tar", 100)])
def test_an_archive_that_is_cut_between_two_files_is_named(folder, kind, more):
    content = packed(folder, kind)
    if kind == "zip":
        end = zipfile.ZipFile(io.BytesIO(content)).infolist()[2].header_offset
    else:
        end = tarfile.open(fileobj=io.BytesIO(content)).getmembers()[2].offset
    with pytest.raises(BihemiError, match="cut short"):
        read(folder, content[: end + more])


@pytest.mark.parametrize(
    ("field", "value", "cause"), [(8, 1, "it has a password"), (10, 9, "compressed with Deflate64")]
)
def test_a_zip_that_python_cannot_open_is_named(folder, field, value, cause):
    content = packed(folder, "zip8")
    content[content.rindex(b"PK\x01\x02") + field] = value
    with pytest.raises(BihemiError, match=f"{cause}.*unpack it"):
        read(folder, content)


def test_what_systems_add_is_passed_over_and_links_are_followed_but_not_in_a_circle(folder):
    for name in ("check0.pth:Zone.Identifier", "._check0.pth"):
        (folder / "a" / name).write_text("[ZoneTransfer]")
    (folder / "b").symlink_to(folder / "a")
    (folder / "a/up").symlink_to(folder)
    assert local_location(folder).matching("*check*") == [f"{name}/check{n}.pth" for name in "ab" for n in range(3)]


def test_further_archives_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as archive:
        archive.writestr("cfg_1.tar.gz", "x")
    assert "further archives (cfg_1.tar.gz)" in no_checkpoints_cause([local_location(tmp_path / "outer.zip")], ["a/*"])
