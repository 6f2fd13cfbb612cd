"""What has been found in a recording so far, in a form that can be saved and gone on from."""

import time
from collections.abc import Callable

import numpy as np

from bihemi.dsp.conditioning import FRAME_RATE, Preprocessing, condition
from bihemi.dsp.montage import ELECTRODES
from bihemi.hms.clinical.blocks import Block, count_frames
from bihemi.hms.clinical.saved import Arrays
from bihemi.hms.data.labels import CLASSES
from bihemi.hms.members.ensemble import Logits
from bihemi.recordings.recording import OpenRecording

_QUALITY_POINTS = 2000  # about twice the width of the picture in pixels
_SAVING_GAP_SECONDS = 2.0  # within a block, which a large ensemble may take half an hour over


class Findings:
    """The probabilities and the quality of a recording's first blocks, and the logits so far of the next one.

    It goes on from the `saved` arrays, if there are any, and gives its own to `save` as they grow.
    """

    def __init__(
        self, recording: OpenRecording, saved: Arrays | None = None, save: Callable[[Arrays], None] | None = None
    ) -> None:
        self.duration_seconds = recording.file_seconds or recording.spans[-1][1]
        n_bins = max(1, int(min(_QUALITY_POINTS, 4 * self.duration_seconds)))
        saved = saved or {}
        self.n_done = int(saved.get("n_done", 0))  # windows, with those that were skipped for lack of signal
        # Each classified window has the first sample of its stretch, and its own first frame in that stretch.
        self.places = saved.get("places", np.zeros((0, 2), np.int64))
        self.spans = saved.get("spans", np.zeros((0, 2)))
        self.probabilities = saved.get("probabilities", np.zeros((0, len(CLASSES))))
        self._quality_sums = saved.get("quality_sums", np.zeros((len(ELECTRODES), n_bins)))
        self._quality_counts = saved.get("quality_counts", np.zeros(n_bins))
        self.logits: Logits = {}
        if saved:
            self.logits = dict(zip(saved["members"].tolist(), saved["logits"], strict=True))
        self._save = save
        self._saved_at = time.monotonic()

    def _store(self) -> None:
        if self._save is None:
            return
        arrays = {
            "n_done": np.array(self.n_done),
            "places": self.places,
            "spans": self.spans,
            "probabilities": self.probabilities,
            "quality_sums": self._quality_sums,
            "quality_counts": self._quality_counts,
            "members": np.array(list(self.logits), str),
            "logits": np.array(list(self.logits.values())),
        }
        self._save(arrays)
        self._saved_at = time.monotonic()

    def add_logits(self, member_name: str, logits: np.ndarray) -> None:
        """Add one member's logits, (n_windows, 6), for the block that is under way."""
        self.logits[member_name] = logits
        if time.monotonic() - self._saved_at >= _SAVING_GAP_SECONDS:
            self._store()

    def add_block(self, block: Block, starts: np.ndarray, probabilities: np.ndarray, step_frames: int) -> None:
        """Add a finished block, whose windows at `starts` have these probabilities, (n_windows, 6)."""
        places = np.column_stack([np.full(len(starts), block.segment.start), block.first_frame + starts])
        spans = np.reshape([block.span(start, step_frames) for start in starts.tolist()], (-1, 2))
        self.places = np.concatenate([self.places, places])
        self.spans = np.concatenate([self.spans, spans])
        self.probabilities = np.concatenate([self.probabilities, probabilities])
        self.add_quality(block)
        self.n_done += len(block.starts)
        self.logits = {}
        self._store()

    def add_quality(self, block: Block) -> None:
        """Add the quality around a block's windows, without the frames that only mirror a short stretch."""
        block = block.narrowed(block.starts)
        _, quality = condition(block.microvolts, Preprocessing("unfiltered"))
        n_mirrored = max(0, -block.first_frame)
        quality = quality[:, n_mirrored : n_mirrored + count_frames(block.segment)]
        start_seconds = block.segment.start_seconds + max(0, block.first_frame) / FRAME_RATE
        seconds = start_seconds + np.arange(quality.shape[1]) / FRAME_RATE
        n_bins = len(self._quality_counts)
        bins_per_second = n_bins / self.duration_seconds
        bins = (seconds * bins_per_second).astype(int).clip(0, n_bins - 1)
        self._quality_counts += np.bincount(bins, minlength=n_bins)
        self._quality_sums += [np.bincount(bins, weights=electrode, minlength=n_bins) for electrode in quality]

    def quality(self) -> np.ndarray:
        """Return each electrode's mean quality in even bins of time, (19, n_bins), with NaN where there was none."""
        return self._quality_sums / np.where(self._quality_counts, self._quality_counts, np.nan)
