"""Fetch, unpack and check the competition's data."""

import logging
import shutil
import zipfile
import zlib
from pathlib import Path

from tqdm import tqdm

from bihemi.delivery.command import RULES, kaggle, show_progress
from bihemi.delivery.names import COMPETITION
from bihemi.errors import BihemiError, listing, one_line
from bihemi.files.atomic import atomic, locked
from bihemi.hms.data.labels import has_table, read_test, read_train
from bihemi.hms.data.prepare import free_bytes
from bihemi.hms.simulator.dataset import is_simulated

log = logging.getLogger(__name__)


def _is_whole_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            file.seek(-4, 2)
            return file.read() == b"PAR1"
    except OSError:
        return False


def _lacking(raw_dir: Path) -> list[str]:
    """The files that the tables name and that are missing or cut short."""
    names = []
    for split, read in (("train", read_train), ("test", read_test)):
        if not has_table(raw_dir, split):
            return [f"{split}.csv"]
        rows = read(raw_dir)
        names += [
            f"{split}_{kind}s/{n}.parquet" for kind in ("eeg", "spectrogram") for n in rows[f"{kind}_id"].unique()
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
            for item, target in tqdm(wanted, desc="unpack", unit="file", mininterval=1):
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


def download(raw_dir: Path) -> None:
    if is_simulated(raw_dir):
        raise BihemiError(f"{raw_dir}: it holds simulated data; point RAW_DATA_DIR at another folder")
    with locked(raw_dir):
        if not _lacking(raw_dir):
            log.info("%s is already complete", raw_dir)
            return
        raw_dir.mkdir(exist_ok=True)
        log.info("downloading the competition's data; unpacked it is about 26 GB")
        reply = kaggle(["competitions", "download", COMPETITION, "-p", raw_dir], on_line=show_progress)
        archive = raw_dir / f"{COMPETITION}.zip"
        if reply.code or not archive.exists():
            raise reply.error(RULES if reply.http("403") or reply.says("rules") else "run this again to continue")
        _unpack(archive, raw_dir)
        if lacking := _lacking(raw_dir):
            raise BihemiError(f"{archive}: it lacks {listing(lacking, 3)}; delete it and run this again")
        archive.unlink()
