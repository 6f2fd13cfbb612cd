"""One run of a classifier over some recordings: in the time that is given, from where an earlier run stopped."""

import logging
import math
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from polars.exceptions import PanicException

from bihemi.errors import BihemiError, counted, one_line
from bihemi.hms.clinical.blocks import count_windows, frames_of_step
from bihemi.hms.clinical.budget import Budget, Workload, estimate_seconds
from bihemi.hms.clinical.costs import reading_seconds
from bihemi.hms.clinical.findings import Findings
from bihemi.hms.clinical.saved import SavedWork, recording_stamps
from bihemi.hms.clinical.timeline import Classifier, Timeline
from bihemi.hms.data.electrodes import open_electrodes
from bihemi.hms.data.standard_form import open_in_standard_form
from bihemi.hms.members.changed_code import refuse_changed
from bihemi.models.hemispheric import reads_context
from bihemi.progress import progress_bar
from bihemi.recordings.recording import OpenRecording

log = logging.getLogger(__name__)

_LONG_SECONDS = 300  # a run that will take longer says so first
_FEW_PREDICTIONS = 100  # so many windows of single members take less than that, and are not worth measuring
_TIMING_SHARE = 0.03  # of the time, after which the other files' windows are only counted, and their reading not timed
_COUNTING_SHARE = 0.15  # of the time, after which the files that have been counted stand for the rest
_COUNTING_SECONDS = 5.0  # the same for a mere estimate


class MembersError(BihemiError):
    """The members cannot be chosen or loaded, so no recording can be classified."""


@dataclass(frozen=True)
class RunOptions:
    """What the user has asked of a run."""

    step_seconds: float = 10.0
    minutes: float | None = None
    sfreq: float | None = None
    unit: str | None = None
    from_python: bool = False  # then messages name arguments instead of flags, and the code has been checked

    def __post_init__(self) -> None:
        frames_of_step(self.step_seconds)
        if self.minutes is not None and not 0 < self.minutes < math.inf:
            raise BihemiError(f"a time of {self.minutes:g} minutes is not possible; give a number above 0")


class _Diverter(logging.Handler):
    """Keeps the warnings that are about a file, and gives every other message to `onward` at once."""

    def __init__(self, held: list[str], onward: logging.Logger) -> None:
        super().__init__()
        self._held = held
        self._onward = onward

    def emit(self, record: logging.LogRecord) -> None:
        names_a_file = isinstance(record.args, tuple) and any(isinstance(each, Path) for each in record.args[:1])
        is_from_reader = record.name.startswith(("bihemi.recordings", "bihemi.tables", "bihemi.hms.data"))
        if record.levelno == logging.WARNING and (names_a_file or is_from_reader):
            self._held.append(record.getMessage())
        else:
            self._onward.handle(record)


@contextmanager
def held_file_warnings() -> Iterator[list[str]]:
    """Meanwhile the warnings about files go into the list that is yielded. Progress and the rest are not held back."""
    logger = logging.getLogger("bihemi")
    onward = logging.Logger(logger.name)
    onward.handlers = logger.handlers
    onward.propagate = logger.propagate
    onward.parent = logger.parent
    held: list[str] = []
    logger.handlers = [_Diverter(held, onward)]
    logger.propagate = False
    try:
        yield held
    finally:
        logger.handlers = onward.handlers
        logger.propagate = onward.propagate


class Run:
    """Classifies recordings in turn, all with the same members, and saves its work as it goes.

    Args:
        classifier: It has all the members that may be used.
        saved: Where earlier runs have left their work, and where this one leaves its own.
        options: The step, the time allowed, and how files are read.
        files: The files that will be given, in order. There are none for a recording in memory.
        started: The `time.monotonic` from which the minutes count.
    """

    def __init__(
        self, classifier: Classifier, saved: SavedWork, options: RunOptions, files: Sequence[Path], started: float
    ) -> None:
        self.classifier = classifier  # with only the chosen members, once they are chosen
        self._saved = saved
        self._options = options
        self._files = list(files)
        self._started = started
        self._step_frames = frames_of_step(options.step_seconds)
        self._is_planned = False

    def _key(self, recordings: object) -> list[object]:
        """Return all that decides the probabilities of these recordings, besides the code."""
        return [recordings, self.classifier.identity, self._step_frames, self._options.sfreq, self._options.unit]

    def _workload(self, recording: OpenRecording, n_done: int, timing_ends: float, counting_ends: float) -> Workload:
        """Return the work on this recording and the later files. The two limits are values of `time.monotonic`.

        Until `timing_ends` a later file's reading is timed, and until `counting_ends` its windows are counted.
        """
        with_context = any(reads_context(member.recipe.model) for member in self.classifier.ensemble.members)
        time_reading = partial(reading_seconds, step_frames=self._step_frames, with_context=with_context)
        window_seconds = time_reading(recording)
        n_own = count_windows(recording, self._step_frames) - n_done
        own_seconds = n_own * window_seconds

        later_files = self._files[self._files.index(recording.path) + 1 :] if recording.path in self._files else []
        random.Random(0).shuffle(later_files)  # so that the first of them can stand for all
        counts: list[int] = []
        seconds = 0.0
        for file in later_files:
            started = time.monotonic()
            if counts and started > counting_ends:
                break
            n_windows = 0
            with held_file_warnings(), suppress(Exception, PanicException):  # a file's faults are said in its turn
                if started < timing_ends:
                    with open_in_standard_form(file, self._options.sfreq, self._options.unit) as later:
                        seconds += time.monotonic() - started
                        window_seconds = time_reading(later) or window_seconds
                else:
                    with open_electrodes(file, self._options.sfreq, self._options.unit) as (later, _):
                        seconds += time.monotonic() - started
                n_windows = count_windows(later, self._step_frames)
            counts.append(n_windows)
            seconds += n_windows * window_seconds
        scale = len(later_files) / max(1, len(counts))
        n_later = round(scale * sum(counts))
        return Workload(n_own + n_later, max([n_own, *counts]), self._step_frames, own_seconds + scale * seconds)

    def _choose_members(self, recording: OpenRecording, content: object, minutes: float) -> None:
        """Narrow the classifier to the members that fit, or to those that the same command has chosen before."""
        from_python = self._options.from_python
        all_files = sorted(recording_stamps(file, []) for file in self._files)
        key = ["members", self._key(all_files or content), float(minutes)]
        earlier = self._saved.load(key) if content else {}
        if earlier:
            chosen = self.classifier.only(earlier["members"].tolist())
            if not from_python:
                refuse_changed(chosen.ensemble.members)
        else:
            now = time.monotonic()
            seconds = 60 * minutes
            work = self._workload(recording, 0, now + _TIMING_SHARE * seconds, now + _COUNTING_SHARE * seconds)
            budget = Budget(self.classifier, work, self._started, seconds, check=not from_python)
            names = [member.name for member in budget.choose()]
            if not names:
                step_name = "a step_seconds of" if from_python else "--step"
                raise budget.refusal(step_name, self._options.step_seconds)
            self._saved.save(key, {"members": np.array(names)})
            chosen = self.classifier.only(names)
        names = sorted(member.name for member in chosen.ensemble.members)
        total = counted(len(self.classifier.ensemble.members), "member")
        log.info("for %g minutes, every window gets %d of %s: %s", minutes, len(names), total, ", ".join(names))
        self.classifier = chosen

    def _warn_if_long(self, recording: OpenRecording, n_done: int) -> None:
        n_members = len(self.classifier.ensemble.members)
        is_last = not self._files or recording.path == self._files[-1]
        if not n_members or (is_last and n_members * count_windows(recording, self._step_frames) < _FEW_PREDICTIONS):
            return
        work = self._workload(recording, n_done, -math.inf, time.monotonic() + _COUNTING_SECONDS)
        if n_members * work.n_windows < _FEW_PREDICTIONS:
            return
        if estimate_seconds(self.classifier, work, in_batches=False) <= _LONG_SECONDS:
            return
        seconds = estimate_seconds(self.classifier, work, in_batches=True)
        if seconds > _LONG_SECONDS:
            duration = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
            option = "minutes=N" if self._options.from_python else "--minutes N"
            work_text = f"{counted(work.n_windows, 'window')} with {counted(n_members, 'member')}"
            log.warning("%s will take about %s; %s takes the best members that fit", work_text, duration, option)

    def _findings(self, recording: OpenRecording, content: object) -> Findings:
        """Return what earlier runs have found in the recording. The first that has any windows decides the members."""
        n_windows = count_windows(recording, self._step_frames)
        minutes = self._options.minutes
        if minutes and n_windows and not self._is_planned:
            self._choose_members(recording, content, minutes)
            self._is_planned = True
        findings = Findings(recording)
        if content:
            key = self._key([content, np.array(recording.segments).tolist()])
            findings = Findings(recording, self._saved.load(key), partial(self._saved.save, key))
        if findings.n_done or findings.logits:
            log.info("%s: %d of %d windows are taken from an earlier run", recording.path, findings.n_done, n_windows)
        if findings.n_done < n_windows:
            if not self._is_planned:
                self._warn_if_long(recording, findings.n_done)
                self._is_planned = True
            self.classifier.load()
        return findings

    def classify(self, recording: OpenRecording, title: str, *, content: object = None) -> Timeline:
        """Return the timeline of one of the files or of a recording in memory, and show the progress under `title`.

        The work on a recording in memory is saved only if it is given a `content`, which is a hash of its samples.
        """
        if self._files:
            content = recording_stamps(recording.path, [Path(file) for file in recording.named_files])
        try:
            findings = self._findings(recording, content)
        except BihemiError as error:
            if str(error).startswith(str(recording.path)):  # then it is this file that cannot be read
                raise
            raise MembersError(str(error)) from error
        except MemoryError as error:
            raise MembersError(f"{one_line(error)}; close other programs, or use fewer members") from error
        with progress_bar(title) as show:
            return self.classifier(recording, self._options.step_seconds, show, findings)

    def warn_if_late(self, started: float) -> None:
        """Warn if more than the minutes that were given have passed since `started`, a value of `time.monotonic`."""
        minutes = (time.monotonic() - started) / 60
        if self._options.minutes and minutes > self._options.minutes:
            message = "it took %.2f minutes, and not %g, since the work went more slowly than it was measured to"
            log.warning(message, minutes, self._options.minutes)
