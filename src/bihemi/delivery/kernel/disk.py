"""Keep the kernel's cache within its disk. The default ensemble's fits whole, so usually nothing is deleted."""

import logging
import shutil
from collections.abc import Sequence
from pathlib import Path

from bihemi.delivery.job_spec import JobSpec
from bihemi.delivery.names import DISK_BYTES
from bihemi.dsp.conditioning import Preprocessing
from bihemi.hms.data.cache import stream_folder
from bihemi.hms.data.labels import read_train
from bihemi.hms.data.prepare import estimate_bytes, free_bytes, needs_of
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)

Stream = Preprocessing | None  # None stands for the competition's spectrograms
_RESERVE_BYTES = 6e9  # for the output, checkpoints and a compiler's files


def cache_folder(settings: Settings, stream: Stream) -> Path:
    """Return the folder in which the cache holds this stream of the training set."""
    return stream_folder(settings.clean_data_dir / "train", stream)


def _streams(jobs: Sequence[JobSpec]) -> list[Stream]:
    """Return the streams that these jobs read, each once, in the order in which they are first needed."""
    streams: list[Stream] = []
    for job in jobs:
        streams.append(job.stream)
        if job.uses_context:
            streams.append(None)
    return list(dict.fromkeys(streams))


class Disk:
    """The kernel's disk, with a count of the room that each stream of the cache takes."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.cached: dict[Stream, int] = {}  # the bytes of each stream that has been begun, once it is whole

    def _size(self, stream: Stream) -> int:
        labels = read_train(self.settings.raw_data_dir)
        return estimate_bytes(needs_of(self.settings, "train", labels, stream))

    def _room(self) -> float:
        """Return the bytes that the whole cache may take. The file system may show more than a kernel may fill."""
        written = sum(path.stat().st_size for path in self.settings.clean_data_dir.glob("train/*/*.npy"))
        return min(DISK_BYTES, written + free_bytes(self.settings.clean_data_dir)) - _RESERVE_BYTES

    def streams_for_one_pass(self, jobs: Sequence[JobSpec]) -> tuple[Preprocessing, ...]:
        """Return the EEG streams of all these jobs if the disk holds their whole cache, and otherwise none."""
        streams = _streams(jobs)
        if sum(self._size(stream) for stream in streams) > self._room():
            return ()
        return tuple(stream for stream in streams if stream is not None)

    def make_room(self, job: JobSpec, running: Sequence[JobSpec], waiting: Sequence[JobSpec]) -> None:
        """Delete streams that are not in use until those of `job` fit. The first to go are needed last, or never."""
        new = [stream for stream in _streams([job]) if stream not in self.cached]
        if not new:
            return
        self.cached |= {stream: self._size(stream) for stream in new}
        room = self._room()
        in_use = _streams([job, *running])
        needed_later = _streams(waiting)
        unused = [stream for stream in self.cached if stream not in in_use]
        unused.sort(key=lambda stream: needed_later.index(stream) if stream in needed_later else len(needed_later))
        while unused and sum(self.cached.values()) > room:
            stream = unused.pop()
            folder = cache_folder(self.settings, stream)
            log.info("deleting %s from the cache, as the disk needs the room", folder.name)
            shutil.rmtree(folder, ignore_errors=True)
            del self.cached[stream]
