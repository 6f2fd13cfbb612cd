"""From the test set to submission.csv, within a time limit. predict.py and the Kaggle kernel both run this."""

import logging
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl
import torch

from bihemi.dsp.conditioning import FRAME_RATE, WINDOW_FRAMES, Preprocessing, mirror_to_window
from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.data import cache
from bihemi.hms.data.labels import read_test
from bihemi.hms.inputs import encode_all, kind_of
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.members.lineup import Lineup
from bihemi.hms.members.member import Member
from bihemi.hms.members.predictor import OnProgress, Predictor, counting
from bihemi.hms.prediction.submission import write_submission
from bihemi.storage.arrays import open_array
from bihemi.training.devices import CPU, usable_devices

log = logging.getLogger(__name__)

SHORTEST_SECONDS = 10
_MOST_THREADS = 8
_READING_SHARE = 0.8  # of a tight budget: one member on every row is worth more than all members on some


@dataclass
class Outcome:
    rows: int
    predicted: int = 0  # the others got the training prior
    unreadable: int = 0
    prepare_seconds: float = 0.0
    member_seconds: dict[str, float] = field(default_factory=dict)  # of the members in the submission
    left_out: list[str] = field(default_factory=list)  # for lack of time, or because they failed
    failed: list[str] = field(default_factory=list)


def _ready(*entries: cache.Entry) -> int:
    """Cache what is missing of one test file's entries, and return its length."""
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


class _TestSet:
    """The test rows, each preprocessed once for all members."""

    def __init__(
        self, raw_dir: Path, clean_dir: Path, rows: pl.DataFrame, streams: list[Preprocessing], context: bool
    ) -> None:
        self.eegs = {
            stream: cache.entries_for(raw_dir, clean_dir, "test", rows["eeg_id"], stream) for stream in streams
        }
        self.spectrograms = (
            cache.entries_for(raw_dir, clean_dir, "test", rows["spectrogram_id"], None) if context else {}
        )
        self.ids = rows.select("eeg_id", "spectrogram_id").rows()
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
        if frames < WINDOW_FRAMES:
            log.warning("%s: only %g s long; mirrored out to 50 s", source, frames / FRAME_RATE)
            recordings = encode_all(mirror_to_window(cache.read_eeg(source)), entries)
        self.clips[row] = {stream: Clip(each, 0, context_path, alone=True) for stream, each in recordings.items()}

    def prepare(self, deadline: float) -> None:
        def in_time(row: int) -> None:
            if row == 0 or time.monotonic() < deadline:
                self._prepare_row(row)

        for entries in (*self.eegs.values(), self.spectrograms):
            cache.remove_stale(list(entries.values()))
        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
            list(pool.map(in_time, range(len(self.ids))))

    def report(self, keep_going: bool) -> None:
        problems = list(
            dict.fromkeys(found[row] for found in (self.bad_eegs, self.bad_spectrograms) for row in sorted(found))
        )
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


def _member_logits(
    member: Member, clips: list[Clip], devices: list[torch.device], deadline: float, on_rows: Callable[[int], object]
) -> tuple[np.ndarray, float]:
    """And the seconds that they took, without the loading, which does not grow with the test set.

    A GPU that fails stays failed, so it is taken out of `devices`; the CPU is the last resort.
    """
    predictor, started = Predictor(member.load(), member.recipe, devices), time.perf_counter()
    try:
        return predictor(clips, deadline, on_rows), time.perf_counter() - started
    except RuntimeError as error:
        still = [device for device in usable_devices() if device in devices] or [CPU]
        if still == devices or devices == [CPU]:
            raise
        log.warning("a GPU failed (%s); going on with %s", one_line(error), listing(still))
    devices[:] = still
    return _member_logits(member, clips, devices, deadline, on_rows)


def predict_test_set(
    lineup: Lineup,
    raw_dir: Path,
    clean_dir: Path,
    output: Path,
    devices: Sequence[torch.device],
    *,
    budget_seconds: float = math.inf,
    keep_going: bool = False,
    on_progress: OnProgress | None = None,
) -> Outcome:
    """Run the members in order of value, and put a valid `output` in place after each.

    A member that would overrun the budget is left out, and the others take its weight. With `keep_going`, an
    unreadable recording gets the training prior and a member that fails is left out.
    """
    deadline = time.monotonic() + budget_seconds
    rows, members = read_test(raw_dir), lineup.members
    streams = list(dict.fromkeys(member.recipe.preprocessing for member in members))
    context = any(member.load().uses_context for member in {member.group: member for member in members}.values())
    preparing = time.monotonic()
    test_set = _TestSet(raw_dir, clean_dir, rows, streams, context)
    test_set.prepare(preparing + _READING_SHARE * (deadline - preparing))
    test_set.report(keep_going)
    outcome = Outcome(len(rows), unreadable=len(test_set.bad_eegs), prepare_seconds=time.monotonic() - preparing)

    readable = np.array(sorted(test_set.clips), int)
    logits: dict[str, np.ndarray] = {}
    group_seconds: dict[str, float] = {}
    working = list(devices)
    advance = counting(on_progress, len(members) * len(readable))
    for member in members if len(readable) else []:
        began = time.monotonic()
        if began + group_seconds.get(member.group, 0) > deadline:
            continue
        try:
            clips = [test_set.clips[row][member.recipe.preprocessing] for row in readable]
            result, seconds = _member_logits(member, clips, working, deadline, advance)
        except Exception as error:
            if not keep_going:
                raise
            log.warning("%s failed and is left out: %s", member.name, one_line(error))
            outcome.failed.append(member.name)
            continue
        group_seconds[member.group] = time.monotonic() - began
        reached = np.isfinite(result).all(axis=1)
        if not reached.all() and (logits or not reached.any()):
            break
        if not reached.all():
            log.warning("time ran out in the first member; %d more rows get the training prior", (~reached).sum())
            readable, result = readable[reached], result[reached]
        logits[member.name], outcome.member_seconds[member.name] = result, seconds
        probabilities = np.tile(lineup.prior, (len(rows), 1))
        probabilities[readable] = lineup.combine(logits)
        write_submission(output, rows["eeg_id"].to_numpy(), probabilities)
        log.info("%s: %d rows in %.1f s, %.1f a second", member.name, len(readable), seconds, len(readable) / seconds)
        if not reached.all():
            break
    if not logits:
        cause = (
            "no member finished a row; see the warnings, or allow more time" if len(readable) else "no EEG is readable"
        )
        raise BihemiError(f"{raw_dir}: no row was predicted ({cause})")
    outcome.predicted = len(readable)
    outcome.left_out = [member.name for member in members if member.name not in logits]
    if outcome.left_out:
        log.warning("%d of %d members are left out; the others take their weight", len(outcome.left_out), len(members))
    return outcome
