"""The windows of a table of the competition's rows, each preprocessed once for all members."""

import logging
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp.conditioning import FRAME_RATE, WINDOW_FRAMES, Preprocessing, mirror_to_window
from bihemi.errors import BihemiError, one_line
from bihemi.hms.data import cache
from bihemi.hms.data.standard_form import warn_if_implausible
from bihemi.hms.inputs import cut_windows, encode_all, kind_of
from bihemi.hms.inputs.clips import Clip, View
from bihemi.storage.arrays import open_array

log = logging.getLogger(__name__)

SHORTEST_SECONDS = 10
_MOST_THREADS = 8


def _ready(*entries: cache.Entry) -> int:
    """Cache what is missing of one file's entries, and return its length."""
    if missing := [entry for entry in entries if cache.cached_length(entry) is None]:
        cache.build(*missing)
    length = cache.cached_length(entries[0]) or 0
    for entry in entries:
        if not (stream := entry.preprocessing):
            continue
        if length < SHORTEST_SECONDS * FRAME_RATE:
            raise BihemiError(f"{entry}: only {length / FRAME_RATE:g} s long, under the {SHORTEST_SECONDS} s needed")
        if kind_of(stream.stream).starts_empty(open_array(entry.path), stream):
            raise BihemiError(f"{entry}: every sample is missing")
    return length


class RowWindows:
    """`rows` have the ids and offsets of train.csv, and `split` says whose files those are: "train" or "test"."""

    def __init__(
        self,
        raw_dir: Path,
        clean_dir: Path,
        split: str,
        rows: pl.DataFrame,
        streams: list[Preprocessing],
        context: bool,
    ) -> None:
        folders, self.is_test = (raw_dir, clean_dir, split), split == "test"
        self.eegs = {stream: cache.entries_for(*folders, rows["eeg_id"], stream) for stream in streams}
        self.spectrograms = cache.entries_for(*folders, rows["spectrogram_id"], None) if context else {}
        for stream in (*streams, *[None] * context):
            cache.clear_if_code_changed(cache.stream_folder(clean_dir / split, stream), stream)
        self.ids = rows.select("eeg_id", "spectrogram_id").rows()
        self.places = cache.clips_for(rows, self.eegs[streams[0]], {})  # where in its files each window begins
        self.clips: dict[int, dict[Preprocessing, Clip]] = {}  # by row, for the readable ones
        self.bad_eegs: dict[int, str] = {}
        self.bad_spectrograms: dict[int, str] = {}

    def _prepare_row(self, row: int) -> None:
        def attempt(problems: dict[int, str], *entries: cache.Entry) -> int | None:
            try:
                return _ready(*entries)
            except BihemiError as error:
                problems[row] = str(error)
            except Exception as error:  # whatever is in one hidden file, it must not cost the submission
                problems[row] = f"{entries[0]}: {type(error).__name__}: {one_line(error)}"
            return None

        eeg, spectrogram = self.ids[row]
        context = self.spectrograms.get(spectrogram)
        context_path = context.path if context and attempt(self.bad_spectrograms, context) else None
        entries = {stream: by_id[eeg] for stream, by_id in self.eegs.items()}
        if (frames := attempt(self.bad_eegs, *entries.values())) is None:
            return
        source = next(iter(entries.values())).source
        recordings: Mapping[Preprocessing, Path | np.ndarray] = {stream: each.path for stream, each in entries.items()}
        place = self.places[row]._replace(spectrogram=context_path, alone=self.is_test)
        if place.start_frame and frames < place.start_frame + WINDOW_FRAMES:
            self.bad_eegs[row] = f"{source}: it ends before its window at {place.start_frame / FRAME_RATE:g} s does"
            return
        if frames < WINDOW_FRAMES:
            log.warning("%s: only %g s long; mirrored out to 50 s", source, frames / FRAME_RATE)
            recordings = encode_all(mirror_to_window(cache.read_eeg(source)), entries)
        self.clips[row] = {stream: place._replace(eeg=each) for stream, each in recordings.items()}
        stream, clip = next(iter(self.clips[row].items()))
        millivolts = cut_windows([clip], View(stream, (0, WINDOW_FRAMES), context=False)).signal.numpy()
        typical = 1000 * float(np.median(millivolts.std(axis=-1)))
        warn_if_implausible(source, typical, "the competition's EEGs hold microvolts, so convert it if it holds volts")

    def prepare(self, has_time: Callable[[], bool] = lambda: True) -> None:
        """Read the first row, and the others for as long as there is time."""

        def in_time(row: int) -> None:
            if row == 0 or has_time():
                self._prepare_row(row)

        for entries in (*self.eegs.values(), self.spectrograms):
            cache.remove_stale(list(entries.values()))
        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
            list(pool.map(in_time, range(len(self.ids))))

    @property
    def problems(self) -> list[str]:
        by_row = (found[row] for found in (self.bad_eegs, self.bad_spectrograms) for row in sorted(found))
        return list(dict.fromkeys(by_row))

    def report(self, keep_going: bool) -> None:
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
        if late := len(self.ids) - len(self.clips) - len(self.bad_eegs):
            log.warning("no time to read %d recordings; they get the training prior", late)
