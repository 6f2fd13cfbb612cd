"""Score adopted weights on a few labelled rows. They have learnt from those, so a right recipe is far below the prior.

That is no validation. It finds a wrong filter, scale or order of derivations, which no tensor's shape shows.
"""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import softmax

from bihemi.dsp.conditioning import WINDOW_FRAMES
from bihemi.ensemble.blend import kl_divergence
from bihemi.ensemble.fitting import standard_error
from bihemi.errors import BihemiError
from bihemi.hms.data import cache
from bihemi.hms.data.labels import (
    EEG_OFFSET,
    SPECTROGRAM_OFFSET,
    class_prior,
    has_table,
    is_high_vote,
    read_train,
    shares,
    votes,
)
from bihemi.hms.inputs.clips import Clip, clip_at
from bihemi.hms.members.member import Member
from bihemi.hms.members.network import network_with
from bihemi.hms.members.predictor import Predictor, counting
from bihemi.hms.recipe import Recipe
from bihemi.progress import progress_bar, with_progress
from bihemi.storage.tensors import read_tensors
from bihemi.training.devices import usable_devices

log = logging.getLogger(__name__)

N_ROWS = 36
# Of the class prior's KL. On patients that they have not seen, the published models have about 0.3 of it.
MOST_SHARE_OF_PRIOR = 0.6
_SHORT_SECONDS = 100  # an EEG whose last window begins before this is a small download


class Check(NamedTuple):
    """The scores of one member on the check's rows. It is stored as a list, so the order of its fields is fixed."""

    kls: list[float]  # as each of the candidate recipes
    chosen: int  # the candidate that fits
    prior_kl: float
    n_rows: int

    @property
    def passed(self) -> bool:
        """Whether the member is far enough below the class prior."""
        return self.kls[self.chosen] <= MOST_SHARE_OF_PRIOR * self.prior_kl


class Checker:
    """Scores members on the competition's files in `raw_dir`.

    A file that is not there is downloaded into `spare_dir` when it is first needed, by `fetch(name, folder)`.
    """

    def __init__(self, raw_dir: Path, spare_dir: Path, fetch: Callable[[str, Path], None]) -> None:
        self.raw_dir = raw_dir
        self.spare_dir = spare_dir
        self.fetch = fetch

    def _file(self, name: str) -> Path:
        if (self.raw_dir / name).exists():
            return self.raw_dir / name
        if not (self.spare_dir / name).exists():
            self.spare_dir.mkdir(parents=True, exist_ok=True)
            try:
                self.fetch(name, self.spare_dir)
            except BihemiError as error:
                raise BihemiError(f"the check needs {name}, and --no-check does without it: {error}") from error
        return self.spare_dir / name

    @cached_property
    def labels(self) -> pl.DataFrame:
        """All rows of train.csv."""
        if has_table(self.raw_dir, "train"):
            return read_train(self.raw_dir)
        return read_train(self._file("train.csv").parent)

    @cached_property
    def rows(self) -> pl.DataFrame:
        """The rows to score: high-vote ones, of as many EEGs and patients as possible. Their EEGs are fetched now."""
        here = [path.stem for path in self.raw_dir.glob("train_eegs/*.parquet")]
        marked = self.labels.with_columns(
            absent=~pl.col("eeg_id").cast(pl.String).is_in(here),
            long=pl.col(EEG_OFFSET).max().over("eeg_id") > _SHORT_SECONDS,
        )
        high = marked.filter(is_high_vote(marked))
        if not len(high):
            raise BihemiError(f"{self.raw_dir}: train.csv has no high-vote row to check on; give --no-check")
        shuffled = high[np.random.default_rng(0).permutation(len(high))]
        cheapest_first = shuffled.sort("absent", "long", maintain_order=True)
        rank_in_eeg = pl.int_range(pl.len()).over("eeg_id")
        rank_in_patient = pl.int_range(pl.len()).over("patient_id")
        rows = cheapest_first.sort(rank_in_eeg, "absent", rank_in_patient, maintain_order=True).head(N_ROWS)
        eegs = rows["eeg_id"].unique(maintain_order=True)
        for eeg in with_progress(eegs, "get the check's EEGs", len(eegs), at_once=False):
            self._file(f"train_eegs/{eeg}.parquet")
        return rows

    def _clip(self, row: dict[str, float], recipe: Recipe, uses_context: bool) -> Clip:
        path = self._file(f"train_eegs/{row['eeg_id']}.parquet")
        encoded = cache.encode_file(path, recipe.preprocessing)
        context = None
        if uses_context:
            context = cache.read_spectrogram(self._file(f"train_spectrograms/{row['spectrogram_id']}.parquet"))
        clip = clip_at(encoded, row[EEG_OFFSET], context, row[SPECTROGRAM_OFFSET], alone=True)
        if cache.n_frames(encoded, recipe.preprocessing) < clip.start_frame + WINDOW_FRAMES:
            raise BihemiError(f"{path}: it ends before its window at {row[EEG_OFFSET]:g} s does; download it again")
        return clip

    def _losses(self, member: Member, recipe: Recipe) -> np.ndarray:
        network = network_with(recipe, read_tensors(member.path))
        clips = [self._clip(row, recipe, network.uses_context) for row in self.rows.iter_rows(named=True)]
        with progress_bar(f"check {recipe.name}") as show:
            logits = Predictor(network, recipe, usable_devices())(clips, on_rows=counting(show, len(clips)))
        return kl_divergence(shares(votes(self.rows)), softmax(logits, axis=1))

    def check(self, member: Member, candidate_recipes: Sequence[Recipe]) -> Check:
        """Score the member's weights as each of these recipes. The first stands unless another is clearly better."""
        losses = np.array([self._losses(member, recipe) for recipe in candidate_recipes])
        prior_kl = kl_divergence(shares(votes(self.rows)), class_prior(self.labels)).mean()
        first = Check(losses.mean(axis=1).tolist(), 0, float(prior_kl), len(self.rows))
        best = int(np.argmin(first.kls))
        gain = losses[0] - losses[best]
        is_clear = gain.mean() > standard_error(gain, self.rows["eeg_id"].to_numpy())
        return first._replace(chosen=best) if is_clear or not first.passed else first
