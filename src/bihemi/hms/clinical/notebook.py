"""The notebook interface. `bihemi` exports these names; docs/api.md shows them at work."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from bihemi.dsp.conditioning import SAMPLES_PER_FRAME, SFREQ, Preprocessing, condition
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.data.recordings import open_recording
from bihemi.hms.members.lineup import load_lineup
from bihemi.recordings.source import Segment, Source
from bihemi.storage.settings import load_settings

if TYPE_CHECKING:
    import pandas as pd

    from bihemi.hms.clinical.timeline import Classifier


@dataclass(frozen=True)
class Recording:
    """An EEG in the competition's form."""

    path: Path
    microvolts: np.ndarray  # (19, n_times), NaN where a sample or an electrode is missing
    segments: list[Segment]  # (start_seconds, start, stop) of each stretch that was recorded without a pause
    sfreq = SFREQ
    electrodes = ELECTRODES


def read_recording(path: str | os.PathLike[str], *, sfreq: float | None = None, unit: str | None = None) -> Recording:
    """Read a recording into memory. `sfreq` is for tables without a time column; `unit` overrides the file's."""
    with open_recording(Path(path), sfreq, unit) as source:
        return Recording(source.path, source.read(0, source.n_times), source.segments)


def channel_quality(recording: Recording, *, form: Literal["gof", "lof"] = "gof") -> np.ndarray:
    """The CQF of each electrode, (19, n_frames) at 40 Hz, from 0 (missing or failing) to 1."""
    if form not in ("gof", "lof"):
        raise ValueError(f"form must be 'gof' or 'lof', not {form!r}")
    pieces = [recording.microvolts[:, start:stop] for _, start, stop in recording.segments]
    qualities = [condition(x, Preprocessing(quality=form))[1] for x in pieces if x.shape[1] >= SAMPLES_PER_FRAME]
    return np.concatenate([np.empty((len(ELECTRODES), 0), np.float32), *qualities], axis=1)


class Ensemble:
    """Trained members and their blend; made by `load_ensemble`."""

    def __init__(self, classifier: "Classifier") -> None:
        self._classifier = classifier

    def __repr__(self) -> str:
        return f"Ensemble({self._classifier.lineup.describe()})"

    def predict(self, recording: Recording | str | os.PathLike[str], *, step_seconds: float = 10.0) -> "pd.DataFrame":
        """One row per 50 s window, indexed by `start_seconds`, with a column per class. A path is streamed."""
        import pandas as pd

        with (
            nullcontext(_as_source(recording))
            if isinstance(recording, Recording)
            else open_recording(Path(recording)) as source
        ):
            timeline = self._classifier(source, step_seconds)
        return pd.DataFrame(timeline.probabilities, pd.Index(timeline.start_seconds, name="start_seconds"), CLASSES)


def _as_source(recording: Recording) -> Source:
    return Source(
        recording.path, list(ELECTRODES), SFREQ, recording.segments, lambda a, b: recording.microvolts[:, a:b]
    )


def load_ensemble(
    model_dir: str | os.PathLike[str] | None = None, *, recipes: Sequence[str] = (), device: str = "auto"
) -> Ensemble:
    """What `predict.py` would use, from a MODEL_DIR or a bundle's folder; by default that of ./SETTINGS.json."""
    from bihemi.hms.clinical.timeline import Classifier
    from bihemi.training.devices import usable_devices

    folder = load_settings().model_dir if model_dir is None else Path(model_dir)
    lineup = load_lineup(folder, [recipes] if isinstance(recipes, str) else recipes)
    return Ensemble(Classifier(lineup, usable_devices(device)))
