"""Fetch, unpack and check the competition's data."""

import logging
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path

from bihemi.delivery.laptop.command import RULES, Reply, kaggle
from bihemi.delivery.names import COMPETITION
from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.data.labels import has_table, read_test, read_train
from bihemi.hms.data.prepare import free_bytes
from bihemi.hms.simulator.marker import is_simulated
from bihemi.progress import relayed_bars, with_progress
from bihemi.storage.atomic import atomic, locked

log = logging.getLogger(__name__)


def _is_whole_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            file.seek(-4, 2)
            return file.read() == b"PAR1"
    except OSError:
        return False


def _lacking(raw_dir: Path, small: bool) -> list[str]:
    """The tables that are missing, or else the recordings that they name and that are missing or cut short."""
    if tables := [f"{split}.csv" for split in ("train", "test") if not has_table(raw_dir, split)]:
        return tables
    splits = {"train": read_train(raw_dir), "test": read_test(raw_dir)}
    names = [
        f"{split}_{kind}s/{number}.parquet"
        for split in (["test"] if small else splits)
        for kind in ("eeg", "spectrogram")
        for number in splits[split][f"{kind}_id"].unique(maintain_order=True)
    ]
    return [name for name in names if not _is_whole_parquet(raw_dir / name)]


def _unpack(archive: Path, raw_dir: Path) -> None:
    try:
        with zipfile.ZipFile(archive) as packed:
            wanted = []
            for item in packed.infolist():
                target = raw_dir / item.filename
                if ".." in Path(item.filename).parts or not target.is_relative_to(raw_dir):
                    raise zipfile.BadZipFile(f"{item.filename!r} points outside the folder")
                # What is there is kept, a table that its user edited too, unless it is a recording cut short.
                if not item.is_dir() and (
                    not target.exists() or (target.suffix == ".parquet" and not _is_whole_parquet(target))
                ):
                    wanted.append((item, target))
            if (needed := sum(item.file_size for item, _ in wanted)) > free_bytes(raw_dir):
                raise BihemiError(
                    f"{raw_dir}: unpacking needs {needed / 1e9:.1f} GB free; make room and run this again"
                )
            for item, target in with_progress(wanted, "unpack", len(wanted)):
                with (
                    atomic(target, durable=False) as temporary,
                    packed.open(item) as source,
                    temporary.open("wb") as out,
                ):
                    shutil.copyfileobj(source, out)  # reading to the end checks the CRC
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise BihemiError(
            f"{archive}: the download is damaged ({one_line(error)}); delete it and run this again"
        ) from error


def _failure(reply: Reply) -> BihemiError:
    return reply.error(RULES if reply.http("403") or reply.says("rules") else "run this again to continue")


def download_file(name: str, raw_dir: Path) -> None:
    """By way of an empty folder: it may come zipped or under another name, and half a table must never be read."""
    with tempfile.TemporaryDirectory(prefix=".download-", dir=raw_dir) as scratch:
        reply = kaggle(
            ["competitions", "download", COMPETITION, "-f", name, "-p", scratch], on_line=relayed_bars("download")
        )
        arrived = [path for path in Path(scratch).rglob("*") if path.is_file()]
        if reply.code or len(arrived) != 1:
            raise _failure(reply)
        if arrived[0].suffix == ".zip":
            _unpack(arrived[0], Path(scratch, "unpacked"))
            arrived = [path for path in Path(scratch, "unpacked").rglob("*") if path.is_file()]
        if len(arrived) != 1 or (name.endswith(".parquet") and not _is_whole_parquet(arrived[0])):
            raise BihemiError(f"{raw_dir / name}: the download is damaged; run this again")
        (raw_dir / name).parent.mkdir(exist_ok=True)
        arrived[0].replace(raw_dir / name)


def download(raw_dir: Path, small: bool = False) -> None:
    """Everything; or, if `small`, the tables and the visible test row, which is all that training on Kaggle needs."""
    if is_simulated(raw_dir):
        raise BihemiError(f"{raw_dir}: it holds simulated data; point RAW_DATA_DIR at another folder")
    with locked(raw_dir):
        if not _lacking(raw_dir, small):
            log.info("%s is already complete", raw_dir)
            return
        raw_dir.mkdir(exist_ok=True)
        if small:
            while lacking := _lacking(raw_dir, small):  # the tables first, as they name the rest
                for name in lacking:
                    log.info("downloading %s", name)
                    download_file(name, raw_dir)
            return
        log.info("downloading the competition's data; unpacked it is about 26 GB")
        reply = kaggle(["competitions", "download", COMPETITION, "-p", raw_dir], on_line=relayed_bars("download"))
        archive = raw_dir / f"{COMPETITION}.zip"
        if reply.code or not archive.exists():
            raise _failure(reply)
        _unpack(archive, raw_dir)
        if lacking := _lacking(raw_dir, small):
            raise BihemiError(f"{archive}: it lacks {listing(lacking, 3)}; delete it and run this again")
        archive.unlink()
