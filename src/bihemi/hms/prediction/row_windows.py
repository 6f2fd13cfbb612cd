"""The windows of a table of the competition's rows, each preprocessed once for all members."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import FRAME_RATE, WINDOW_FRAMES, Preprocessing, mirror_to_window
from bihemi.errors import BihemiError, one_line
from bihemi.hms.data import cache
from bihemi.hms.data.amplitude import warn_if_implausible
from bihemi.hms.inputs import cut_windows, encode_all, kind_of
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.members.member import Member
from bihemi.recordings.repeats import merged, merged_warnings
from bihemi.storage.arrays import open_array

log = logging.getLogger(__name__)

SHORTEST_SECONDS = 10
_MOST_THREADS = 8


def _cache_and_check(entries: list[cache.Entry]) -> int:
    """Cache what is missing of one raw file's entries, and return its length in frames or rows.

    An EEG that is too short or has no samples is an error.
    """
    missing = [entry for entry in entries if cache.cached_length(entry) is None]
    if missing:
        cache.build(*missing)
    length = cache.cached_length(entries[0])
    if length is None:
        length = 0
    for entry in entries:
        stream = entry.preprocessing
        if stream is None:
            continue
        if length < SHORTEST_SECONDS * FRAME_RATE:
            raise BihemiError(f"{entry}: only {length / FRAME_RATE:g} s long, under the {SHORTEST_SECONDS} s needed")
        if kind_of(stream.stream).starts_empty(open_array(entry.path), stream):
            raise BihemiError(f"{entry}: every sample is missing")
    return length


def _try_to_cache(entries: list[cache.Entry], row: int, problems: dict[int, str]) -> int | None:
    """Cache one raw file's entries and return its length, or note the row's problem and return None."""
    try:
        return _cache_and_check(entries)
    except BihemiError as error:
        problems[row] = str(error)
    except Exception as error:  # whatever is in one hidden file, it must not cost the submission
        problems[row] = f"{entries[0]}: {type(error).__name__}: {one_line(error)}"
    return None


def _warn_of_unit(raw_file: Path, clip: Clip, stream: Preprocessing) -> None:
    """Warn if a window is not of the size of EEG in microvolts. It is cut for this, so a cached one is judged too."""
    millivolts = cut_windows([clip], View(stream, (0, WINDOW_FRAMES), context=False)).signal.numpy()
    typical = 1000 * float(np.median(millivolts.std(axis=-1)))
    warn_if_implausible(raw_file, typical, cache.SCALE_REMEDY)


class RowWindows:
    """This finds the window of each row of a table in the cache. After `prepare`, `clips` has the readable ones.

    Args:
        raw_dir: The folder of the competition's data.
        clean_dir: The folder of the cache.
        split: Whose files the rows name: "train" or "test".
        rows: A table with the ids and offsets of train.csv.
        streams: The streams of the EEG that the members read.
        context: Whether any member reads the 10-minute spectrogram.
    """

    def __init__(
        self,
        raw_dir: Path,
        clean_dir: Path,
        split: str,
        rows: pl.DataFrame,
        streams: list[Preprocessing],
        context: bool,
    ) -> None:
        self.is_test = split == "test"
        self.eegs = {stream: cache.entries_for(raw_dir, clean_dir, split, rows["eeg_id"], stream) for stream in streams}
        self.spectrograms: dict[int, cache.Entry] = {}
        if context:
            self.spectrograms = cache.entries_for(raw_dir, clean_dir, split, rows["spectrogram_id"], None)
        for stream in cache.streams_to_cache(streams, context):
            cache.clear_if_code_changed(cache.stream_folder(clean_dir / split, stream), stream)
        self.ids = rows.select("eeg_id", "spectrogram_id").rows()
        self.starts = cache.clips_for(rows, self.eegs[streams[0]], {})  # where in its files each window begins
        self.clips: dict[int, dict[Preprocessing, Clip]] = {}  # by row, for the readable ones
        self.bad_eegs: dict[int, str] = {}  # the problem, by row
        self.bad_spectrograms: dict[int, str] = {}

    def _prepare_row(self, row: int) -> None:
        """Cache a row's files, and note its clip in each stream or else its problem."""
        eeg_id, spectrogram_id = self.ids[row]
        context_path = None
        context = self.spectrograms.get(spectrogram_id)
        if context and _try_to_cache([context], row, self.bad_spectrograms):
            context_path = context.path

        entries = {stream: by_id[eeg_id] for stream, by_id in self.eegs.items()}
        frames = _try_to_cache(list(entries.values()), row, self.bad_eegs)
        if frames is None:
            return
        first_stream = next(iter(entries))
        raw_file = entries[first_stream].raw_file
        clip = self.starts[row]._replace(spectrogram=context_path, alone=self.is_test)
        if clip.start_frame and frames < clip.start_frame + WINDOW_FRAMES:
            self.bad_eegs[row] = f"{raw_file}: it ends before its window at {clip.start_frame / FRAME_RATE:g} s does"
            return

        encoded: Mapping[Preprocessing, Path | np.ndarray] = {stream: entry.path for stream, entry in entries.items()}
        if frames < WINDOW_FRAMES:
            log.warning("%s: only %g s long; mirrored out to 50 s", raw_file, frames / FRAME_RATE)
            encoded = encode_all(mirror_to_window(cache.read_eeg(raw_file)), entries)
        self.clips[row] = {stream: clip._replace(eeg=eeg) for stream, eeg in encoded.items()}
        judged_stream = next(iter(encoded))
        _warn_of_unit(raw_file, self.clips[row][judged_stream], judged_stream)

    def prepare(self, has_time: Callable[[], bool] = lambda: True) -> None:
        """Read the first row, and the others for as long as there is time."""

        def in_time(row: int) -> None:
            if row == 0 or has_time():
                self._prepare_row(row)

        for entries in [*self.eegs.values(), self.spectrograms]:
            cache.remove_stale(list(entries.values()))
        with merged_warnings(), ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
            list(pool.map(in_time, range(len(self.ids))))

    @property
    def problems(self) -> list[str]:
        """Return each kind of problem once, with a count of its files. Those of EEGs come first, in the rows' order."""
        of_eegs = [self.bad_eegs[row] for row in sorted(self.bad_eegs)]
        of_spectrograms = [self.bad_spectrograms[row] for row in sorted(self.bad_spectrograms)]
        return merged(of_eegs + of_spectrograms)

    def report(self, keep_going: bool) -> None:
        """Raise if a file is unreadable, or with `keep_going` warn of it. Rows left for lack of time get a warning."""
        problems = self.problems
        if problems and not keep_going:
            raise BihemiError("\n".join(f"{problem} (--keep-going predicts without it)" for problem in problems))
        for problem in problems[:20]:
            log.warning("%s", problem)
        if self.bad_eegs:
            log.warning(
                "%d of %d recordings are unreadable and get the training prior", len(self.bad_eegs), len(self.ids)
            )
        if self.bad_spectrograms:
            log.warning("%d spectrograms are unreadable; their context is masked", len(self.bad_spectrograms))
        n_unread = len(self.ids) - len(self.clips) - len(self.bad_eegs)
        if n_unread:
            log.warning("no time to read %d recordings; they get the training prior", n_unread)


def windows_for(
    members: Sequence[Member], raw_dir: Path, clean_dir: Path, split: str, rows: pl.DataFrame
) -> RowWindows:
    """Return the windows of these rows, yet to be prepared, in whatever form any of the members reads them."""
    streams = list(dict.fromkeys(member.recipe.preprocessing for member in members))
    one_of_each_group = {member.group: member for member in members}.values()
    context = any(member.load().uses_context for member in one_of_each_group)
    return RowWindows(raw_dir, clean_dir, split, rows, streams, context)
