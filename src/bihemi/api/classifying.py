"""Read recordings from Python, and predict with an ensemble."""

import hashlib
import logging
import os
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from bihemi.api import AnyPath
from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ, Preprocessing, condition
from bihemi.dsp.montage import ELECTRODES
from bihemi.dsp.offsets import without_offsets
from bihemi.errors import BihemiError, listing
from bihemi.hms.clinical.events import Event, EventRule, find_events
from bihemi.hms.clinical.saved import SavedWork
from bihemi.hms.data.labels import CLASSES, EEG_OFFSET, SPECTROGRAM_OFFSET, VOTE_COLUMNS
from bihemi.hms.data.standard_form import open_in_standard_form
from bihemi.hms.members.selection import select_ensemble
from bihemi.progress import progress_bar
from bihemi.recordings import in_memory
from bihemi.recordings.recording import OpenRecording, Segment
from bihemi.storage.settings import load_settings
from bihemi.tables.reading import read_table

if TYPE_CHECKING:
    import mne
    import pandas as pd
    import torch

    from bihemi.hms.clinical.timeline import Classifier, Timeline

log = logging.getLogger(__name__)

_PathOrRaw: TypeAlias = "AnyPath | mne.io.BaseRaw"
_Rows: TypeAlias = "pd.DataFrame | pl.DataFrame | AnyPath"

_IDS = ["eeg_id", "spectrogram_id"]
_OFFSETS = [EEG_OFFSET, SPECTROGRAM_OFFSET]
_MOST_BYTES_UP_FRONT = 500e6  # of members' files; a larger ensemble loads only the members that it comes to use


@dataclass(frozen=True)
class Recording:
    """An EEG in the competition's form."""

    path: Path
    microvolts: np.ndarray  # (19, n_times), NaN where a sample or an electrode is missing
    segments: list[Segment]  # (start_seconds, start, stop) of each stretch that was recorded without a pause
    sfreq = SFREQ
    electrodes = ELECTRODES

    @staticmethod
    def from_array(microvolts: ArrayLike, channel_names: Sequence[str], sfreq: float) -> "Recording":
        """Bring samples that are in memory to the competition's form, as `read_recording` does those of a file.

        Args:
            microvolts: (n_chans, n_times), with NaN where a sample is missing.
            channel_names: One for each row, in any of the spellings that a file may have, such as `Fp1` or `FP1-F7`.
            sfreq: The sampling rate in Hz.
        """
        return _read(in_memory.from_array(microvolts, channel_names, sfreq))


def _as_readable(path_or_raw: _PathOrRaw) -> Path | in_memory.InMemory:
    if isinstance(path_or_raw, str | os.PathLike):
        return Path(path_or_raw)
    return in_memory.from_raw(path_or_raw)


def _read(readable: Path | in_memory.InMemory, sfreq: float | None = None, unit: str | None = None) -> Recording:
    with open_in_standard_form(readable, sfreq, unit) as recording:
        return Recording(recording.path, recording.read(0, recording.n_times), recording.segments)


def read_recording(path: _PathOrRaw, *, sfreq: float | None = None, unit: str | None = None) -> Recording:
    """Read a whole recording into memory, as the 19 electrodes in microvolts at 200 Hz.

    Args:
        path: A file; or an `mne.io.Raw`, whose `info["bads"]` become missing electrodes and whose annotations may mark
            pauses.
        sfreq: The rate of a table that has no time column.
        unit: `"nV"`, `"uV"`, `"mV"` or `"V"`, if the file's own unit is wrong. A Raw is taken to hold volts.
    """
    return _read(_as_readable(path), sfreq, unit)


def channel_quality(recording: Recording, *, form: Literal["gof", "lof"] = "gof") -> np.ndarray:
    """Return the channel quality factor (CQF) of each electrode over time, as the networks are given it.

    Args:
        recording: From `read_recording`.
        form: `"gof"` compares an electrode with all the others, and `"lof"` is the local outlier factor.

    Returns:
        (19, n_frames) at 40 frames a second, from 0 for a missing or failing electrode to 1 for a sound one.
    """
    if form not in ("gof", "lof"):
        raise ValueError(f"form must be 'gof' or 'lof', not {form!r}")
    qualities = [np.empty((len(ELECTRODES), 0), np.float32)]  # the result, if no stretch is a frame long
    for segment in recording.segments:
        microvolts = without_offsets(recording.microvolts[:, segment.start : segment.stop])
        if microvolts.shape[1] >= SAMPLES_PER_FRAME:
            _, quality = condition(microvolts, Preprocessing(quality=form))
            qualities.append(quality)
    return np.concatenate(qualities, axis=1)


def _opened(recording: "Recording | _PathOrRaw") -> AbstractContextManager[OpenRecording]:
    """Open a file, a Raw or a `Recording` in the form that the classifier reads."""
    if not isinstance(recording, Recording):
        return open_in_standard_form(_as_readable(recording))

    def read(start: int, stop: int) -> np.ndarray:
        return recording.microvolts[:, start:stop]

    return nullcontext(OpenRecording(recording.path, list(ELECTRODES), SFREQ, recording.segments, read))


def _as_pandas(rows: _Rows) -> "pd.DataFrame":
    """Return the rows of a pandas table, a polars table or a file as a pandas table. An empty one is an error."""
    import pandas as pd

    if isinstance(rows, str | os.PathLike):
        table = read_table(Path(rows), _IDS)
        columns = {name: table.ids(name) for name in [*_IDS, "eeg_sub_id"] if table.has(name)}
        rows = pl.DataFrame(columns | {name: table.finite_numbers(name) for name in _OFFSETS if table.has(name)})
    if isinstance(rows, pl.DataFrame):
        rows = pd.DataFrame(rows.to_dict(as_series=False))  # `to_pandas` needs pyarrow
    if not isinstance(rows, pd.DataFrame):
        raise BihemiError(f"rows: expected a pandas or polars table or a file's path, not {type(rows).__name__}")
    if not len(rows):
        raise BihemiError("rows: the table has no rows; give at least one")
    return rows


def _ids_and_offsets(rows: "pd.DataFrame") -> tuple[str, pl.DataFrame]:
    """Return whose rows these are, "train" or "test", and their checked ids and offsets. A test row's offsets are 0."""
    import pandas as pd

    rows = rows.reset_index(drop="eeg_id" in rows.columns)  # the ids may be in the index
    if any(name in rows.columns for name in ["eeg_sub_id", *_OFFSETS]):
        split = "train"
    else:
        split = "test"
        rows = rows.assign(**dict.fromkeys(_OFFSETS, 0.0))
    # Text becomes numbers. What is absent or is no number becomes NaN.
    numbers = rows.reindex(columns=_IDS + _OFFSETS).astype(object).apply(pd.to_numeric, errors="coerce")
    lacking = [name for name in numbers.columns if not numbers[name].between(0, np.inf, inclusive="left").all()]
    if lacking:
        raise BihemiError(f"rows: {listing(lacking)} must be there, with a number from 0 in every row")
    broken = [name for name in _IDS if (numbers[name] % 1).any()]
    if broken:
        raise BihemiError(f"rows: {listing(broken)} must be a whole number in every row")
    id_columns = {name: numbers[name].to_numpy("int64") for name in _IDS}
    offset_columns = {name: numbers[name].to_numpy(float) for name in _OFFSETS}
    return split, pl.DataFrame(id_columns | offset_columns)


class Ensemble:
    """Trained members and their blend, ready to predict. `load_ensemble` makes one."""

    def __init__(self, classifier: "Classifier") -> None:
        self._classifier = classifier
        self._saved = SavedWork(folder=None)

    def __repr__(self) -> str:
        return f"Ensemble({self._classifier.ensemble.describe()})"

    def _timeline(
        self, recording: "Recording | _PathOrRaw", step_seconds: float, minutes: float | None
    ) -> tuple["Timeline", list[str]]:
        """Return a recording's timeline, and the names of the members that made it."""
        started = time.monotonic()

        from bihemi.hms.clinical.run import Run, RunOptions

        options = RunOptions(step_seconds, minutes, from_python=True)
        files = [Path(recording)] if isinstance(recording, str | os.PathLike) else []
        content = None  # a Raw may have changed in any way, so its probabilities are not kept
        if isinstance(recording, Recording):
            content = hashlib.sha256(np.ascontiguousarray(recording.microvolts).data).hexdigest()
        run = Run(self._classifier, self._saved, options, files, started)
        with _opened(recording) as opened:
            timeline = run.classify(opened, listing([opened.path.name]), content=content)
        run.warn_if_late(started)
        return timeline, [member.name for member in run.classifier.ensemble.members]

    def predict(
        self, recording: "Recording | _PathOrRaw", *, step_seconds: float = 10.0, minutes: float | None = None
    ) -> "pd.DataFrame":
        """Return the probabilities of the six classes over time.

        The ensemble remembers those of a file or a `Recording`, so a second call, or `events`, takes little time.

        Args:
            recording: A `Recording`; or a path or an `mne.io.Raw`, which is then read a block at a time.
            step_seconds: From one window to the next.
            minutes: The time within which the call is to end. It then uses the best members that fit.

        Returns:
            One row per 50 s window, indexed by `start_seconds`, with a column per class. A row describes the middle
            10 s of its window. With `minutes`, `attrs["members"]` names the members that were used.
        """
        import pandas as pd

        timeline, members = self._timeline(recording, step_seconds, minutes)
        index = pd.Index(timeline.start_seconds, name="start_seconds")
        table = pd.DataFrame(timeline.probabilities, index=index, columns=CLASSES)
        if minutes:
            table.attrs["members"] = members
        return table

    def predict_rows(self, rows: _Rows, *, settings: AnyPath | None = None) -> "pd.DataFrame":
        """Return the probabilities for rows of the competition's test.csv, or of its train.csv, which have offsets.

        Members have learnt from most rows of train.csv, so a score on those is no validation.

        Args:
            rows: A pandas or polars table, or the path of a file. It has `eeg_id` and `spectrogram_id`, and for
                train.csv both `*_label_offset_seconds`.
            settings: The file that says where the data is. By default it is ./SETTINGS.json.

        Returns:
            A pandas table of the ids and the six `*_vote` probabilities, with the order and any index of `rows`.
        """
        from bihemi.hms.members.predictor import counting
        from bihemi.hms.prediction.row_windows import RowWindows

        project = load_settings(settings)
        classifier = self._classifier
        rows = _as_pandas(rows)
        split, table = _ids_and_offsets(rows)
        windows = RowWindows(
            project.raw_data_dir, project.clean_data_dir, split, table, classifier.streams, classifier.uses_context
        )
        windows.prepare()
        if windows.problems:
            raise BihemiError("\n".join(windows.problems))
        clips = {}
        for stream in classifier.streams:
            clips[stream] = [windows.clips[row][stream] for row in range(len(rows))]
        with progress_bar("predict") as show:
            advance = counting(show, len(rows) * len(classifier.predictors))
            probabilities = classifier.predict(clips, advance)
        vote_columns = dict(zip(VOTE_COLUMNS, probabilities.T, strict=True))
        return rows.filter(["eeg_id", "eeg_sub_id"]).assign(**vote_columns)

    def evaluate(self, *, settings: AnyPath | None = None) -> "pd.DataFrame":
        """Score the ensemble on the labelled rows of train.csv, as `bihemi evaluate` does.

        Your own members are scored out of fold. If others may have learnt from these rows, there is a warning.

        Args:
            settings: The file that says where the data is. By default it is ./SETTINGS.json.

        Returns:
            One row per class, with its `eegs` and `patients`, and its `auc`, `sensitivity` and `specificity`. Each
            score has a `_low` and a `_high` column, the ends of its 95% interval over patients. What a class lacks the
            examples for is NaN. `attrs` has `kl`, `kl_interval`, `prior_kl`, `confusion`, `is_validation` and `notes`.
        """
        import pandas as pd

        from bihemi.hms.analysis.evaluation import CLASS_SCORES, evaluate

        result = evaluate(load_settings(settings), self._classifier.ensemble, self._classifier.devices)
        if not result.is_validation:
            log.warning("%s", result.notes[0])
        rows = {}
        for name, scores in result.classes.items():
            rows[name] = {"eegs": scores.eegs, "patients": scores.patients}
            for key in CLASS_SCORES:
                values = np.array(getattr(scores, key) or [None] * 3, float)  # in which None becomes NaN
                rows[name].update(zip([key, f"{key}_low", f"{key}_high"], values, strict=True))
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("class")
        summary = result.to_json()
        for key in ("kl", "kl_interval", "prior_kl", "confusion", "is_validation", "notes"):
            table.attrs[key] = summary[key]
        return table

    def events(
        self,
        recording: "Recording | _PathOrRaw",
        *,
        threshold: float = EventRule.threshold,
        min_duration: float = EventRule.min_duration,
        max_gap: float = EventRule.max_gap,
        step_seconds: float = 10.0,
        minutes: float | None = None,
    ) -> "pd.DataFrame":
        """Find when each of the five patterns occurs, as `bihemi classify --events` does.

        Events reach to both ends of the recording and never cross a pause. The defaults are conventions, and were not
        tuned on patients.

        Args:
            recording: As for `predict`.
            threshold: The probability from which a window counts for a pattern.
            min_duration: The seconds that an event must last.
            max_gap: The longest gap, in seconds, that is bridged within one event.
            step_seconds: From one window to the next.
            minutes: As for `predict`.

        Returns:
            One row per event, in order of time: `onset` and `duration` in seconds, `pattern`, and `confidence`, which
            is the pattern's mean probability. `attrs["caution"]` is there if members learnt from simulated EEG alone.
        """
        import pandas as pd

        rule = EventRule(threshold, min_duration, max_gap)
        timeline, members = self._timeline(recording, step_seconds, minutes)
        table = pd.DataFrame(find_events(timeline, rule), columns=Event._fields)
        table = table.astype(Event.__annotations__)  # so that an empty table has the same types
        if timeline.caution:
            table.attrs["caution"] = timeline.caution
        if minutes:
            table.attrs["members"] = members
        return table


def load_ensemble(
    model_dir: AnyPath | None = None,
    *,
    recipes: AnyPath | Sequence[AnyPath] = (),
    device: "str | torch.device" = "auto",
) -> Ensemble:
    """Load the members and the blend that `predict.py` would use.

    Members that take over 500 MB together are read only when they are first used, so their files must stay in place.

    Args:
        model_dir: A MODEL_DIR or a bundle's folder. By default it is the MODEL_DIR of ./SETTINGS.json.
        recipes: The recipe or recipes whose members are used, as `--recipe` names them. Without any, all are used.
        device: `"auto"`, `"cpu"`, `"cuda"`, `"cuda:N"` or a `torch.device`.
    """
    from bihemi.hms.clinical.timeline import Classifier
    from bihemi.training.devices import usable_devices

    folder = load_settings().model_dir if model_dir is None else Path(model_dir)
    if isinstance(recipes, str | os.PathLike):
        recipes = [recipes]
    ensemble = select_ensemble(folder, [str(recipe) for recipe in recipes])
    classifier = Classifier(ensemble, usable_devices(str(device)))
    if sum(member.path.stat().st_size for member in ensemble.members) <= _MOST_BYTES_UP_FRONT:
        classifier.load()
    return Ensemble(classifier)
