"""Fetch, unpack and check the competition's data."""

import logging
import os
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path

from bihemi.delivery.laptop.command import ACCEPT_RULES, Reply, kaggle_with_retries
from bihemi.delivery.names import COMPETITION
from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.data.labels import has_table, read_test, read_train
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.hms.data.prepare import free_bytes
from bihemi.hms.simulator.marker import is_simulated
from bihemi.progress import relayed_bars, with_progress
from bihemi.storage.atomic import atomic, locked

log = logging.getLogger(__name__)


def _is_whole_parquet(path: Path) -> bool:
    """Return whether the file exists and ends with the mark that closes every parquet file."""
    try:
        with path.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            return file.read() == b"PAR1"
    except OSError:
        return False


def _missing_files(raw_dir: Path, small: bool) -> list[str]:
    """Return the tables that are missing, or else the recordings that they name and that are missing or cut short."""
    missing_tables = [f"{split}.csv" for split in ("train", "test") if not has_table(raw_dir, split)]
    if missing_tables:
        return missing_tables
    tables = {"train": read_train(raw_dir), "test": read_test(raw_dir)}
    splits = ["test"] if small else ["train", "test"]
    names = []
    for split in splits:
        for kind in ("eeg", "spectrogram"):
            ids = tables[split][f"{kind}_id"].unique(maintain_order=True)
            names += [f"{split}_{kind}s/{number}.parquet" for number in ids]
    return [name for name in names if not _is_whole_parquet(raw_dir / name)]


def _items_to_unpack(packed: zipfile.ZipFile, raw_dir: Path) -> list[zipfile.ZipInfo]:
    """Return the archive's files that are not in `raw_dir` yet, or that are there as a recording cut short.

    Whatever else is there is kept, since it may be a table that its user has edited.
    """
    wanted = []
    for item in packed.infolist():
        target = raw_dir / item.filename
        if ".." in Path(item.filename).parts or not target.is_relative_to(raw_dir):
            raise zipfile.BadZipFile(f"{item.filename!r} points outside the folder")
        if item.is_dir():
            continue
        is_there = _is_whole_parquet(target) if target.suffix == ".parquet" else target.exists()
        if not is_there:
            wanted.append(item)
    return wanted


def _unpack(archive: Path, raw_dir: Path) -> None:
    try:
        with zipfile.ZipFile(archive) as packed:
            wanted = _items_to_unpack(packed, raw_dir)
            needed = sum(item.file_size for item in wanted)
            if needed > free_bytes(raw_dir):
                raise BihemiError(
                    f"{raw_dir}: unpacking needs {needed / 1e9:.1f} GB free; make room and run this again"
                )
            for item in with_progress(wanted, "unpack", len(wanted)):
                with (
                    atomic(raw_dir / item.filename, durable=False) as temporary,
                    packed.open(item) as content,
                    temporary.open("wb") as out,
                ):
                    shutil.copyfileobj(content, out)  # reading to the end checks the CRC
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise BihemiError(
            f"{archive}: the download is damaged ({one_line(error)}); delete it and run this again"
        ) from error


def _failure(reply: Reply) -> BihemiError:
    if reply.http("403") or reply.says("rules"):
        return reply.error(ACCEPT_RULES)
    return reply.error("run this again to continue")


def _files_in(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def download_file(name: str, raw_dir: Path) -> None:
    """Download one file of the competition into `raw_dir`.

    It goes to an empty folder first, since it may come zipped or renamed, and half a table must never be read.
    """
    with tempfile.TemporaryDirectory(prefix=".download-", dir=raw_dir) as scratch:
        command = ["competitions", "download", COMPETITION, "-f", name, "-p", scratch]
        reply = kaggle_with_retries(command, on_line=relayed_bars("download"))
        arrived = _files_in(Path(scratch))
        if reply.code or len(arrived) != 1:
            raise _failure(reply)
        if arrived[0].suffix == ".zip":
            _unpack(arrived[0], Path(scratch, "unpacked"))
            arrived = _files_in(Path(scratch, "unpacked"))
        target = raw_dir / name
        if len(arrived) != 1 or (name.endswith(".parquet") and not _is_whole_parquet(arrived[0])):
            raise BihemiError(f"{target}: the download is damaged; run this again")
        target.parent.mkdir(exist_ok=True)
        arrived[0].replace(target)


def _download_small(raw_dir: Path) -> None:
    """Download file by file. The first round fetches the tables, which name the recordings for the second."""
    missing = _missing_files(raw_dir, small=True)
    while missing:
        for name in missing:
            log.info("downloading %s", name)
            download_file(name, raw_dir)
        missing = _missing_files(raw_dir, small=True)


def _download_all(raw_dir: Path) -> None:
    log.info("downloading the competition's data; unpacked it is about 26 GB")
    reply = kaggle_with_retries(
        ["competitions", "download", COMPETITION, "-p", raw_dir], on_line=relayed_bars("download")
    )
    archive = raw_dir / f"{COMPETITION}.zip"
    if reply.code or not archive.exists():
        raise _failure(reply)
    _unpack(archive, raw_dir)
    missing = _missing_files(raw_dir, small=False)
    if missing:
        raise BihemiError(f"{archive}: it lacks {listing(missing, 3)}; delete it and run this again")
    archive.unlink()


def download(raw_dir: Path, small: bool = False) -> None:
    """Download the competition's data into `raw_dir`, unless it is all there.

    If `small`, only the tables and the visible test row are fetched, which is all that training on Kaggle needs.
    """
    if is_simulated(raw_dir):
        raise BihemiError(f"{raw_dir}: it holds simulated data; point RAW_DATA_DIR at another folder")
    if is_own_recordings(raw_dir):
        raise BihemiError(f"{raw_dir}: it holds your own recordings; point RAW_DATA_DIR at another folder")
    with locked(raw_dir):
        if not _missing_files(raw_dir, small):
            log.info("%s is already complete", raw_dir)
            return
        raw_dir.mkdir(exist_ok=True)
        if small:
            _download_small(raw_dir)
        else:
            _download_all(raw_dir)
