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
    return stream_folder(settings.clean_data_dir / "train", stream)


def _streams(jobs: Sequence[JobSpec]) -> list[Stream]:
    """In the order in which these jobs need them."""
    return list(dict.fromkeys(stream for job in jobs for stream in (job.stream, *[None] * job.uses_context)))


class Disk:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.cached: dict[Stream, int] = {}  # the bytes of each stream that has been begun, once it is whole

    def _size(self, stream: Stream) -> int:
        return estimate_bytes(needs_of(self.settings, "train", read_train(self.settings.raw_data_dir), stream))

    def _room(self) -> float:
        """For the whole cache. The file system may show more than the kernel is allowed to fill."""
        written = sum(path.stat().st_size for path in self.settings.clean_data_dir.glob("train/*/*.npy"))
        return min(DISK_BYTES, written + free_bytes(self.settings.clean_data_dir)) - _RESERVE_BYTES

    def streams_for_one_pass(self, jobs: Sequence[JobSpec]) -> tuple[Preprocessing, ...]:
        """The EEG streams of all these jobs if the disk holds their whole cache, and otherwise none."""
        fits = sum(map(self._size, _streams(jobs))) <= self._room()
        return tuple(stream for stream in _streams(jobs) if stream and fits)

    def make_room(self, job: JobSpec, running: Sequence[JobSpec], waiting: Sequence[JobSpec]) -> None:
        """Before `job` starts, delete as many streams as its own need the room of: first those needed last or never."""
        if not (new := [stream for stream in _streams([job]) if stream not in self.cached]):
            return
        self.cached |= {stream: self._size(stream) for stream in new}
        in_use, to_come, room = _streams([job, *running]), _streams(waiting), self._room()
        spare = [each for each in self.cached if each not in in_use]
        spare.sort(key=lambda each: to_come.index(each) if each in to_come else len(to_come))
        while spare and sum(self.cached.values()) > room:
            stream = spare.pop()
            log.info("deleting %s from the cache, as the disk needs the room", cache_folder(self.settings, stream).name)
            shutil.rmtree(cache_folder(self.settings, stream), ignore_errors=True)
            del self.cached[stream]
