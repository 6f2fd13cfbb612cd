"""Train one member: a recipe on a fold with a seed. It leaves the member, its out-of-fold table and a log."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch
from scipy.special import softmax

from bihemi.errors import BihemiError
from bihemi.hms.data import cache
from bihemi.hms.data.cache import clips_for
from bihemi.hms.data.folds import N_FOLDS, labels_with_folds
from bihemi.hms.data.labels import class_prior, frame_fingerprint
from bihemi.hms.data.metrics import validation_scores
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.learning.review import authors_kl, log_epoch, warn_if_no_better_than_prior
from bihemi.hms.learning.trial.results import Trial, with_choices
from bihemi.hms.learning.vote_task import VoteTask
from bihemi.hms.members.member import Member, job_files, read_member
from bihemi.hms.members.network import build_network, load_starting_weights, network_with, view_of
from bihemi.hms.members.out_of_fold import write_oof
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.recipe import Recipe
from bihemi.hms.simulator.marker import is_simulated
from bihemi.models.network import WindowNetwork
from bihemi.storage.atomic import locked, write_json
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_header, read_tensors
from bihemi.storage.text import read_json
from bihemi.training.devices import describe
from bihemi.training.gpu_locks import WantedDevices, claim_device
from bihemi.training.loop import fit
from bihemi.training.run import CHECKPOINT_VERSION

log = logging.getLogger(__name__)

# This is called with the history once an epoch's checkpoint is safe. If it raises, the job can be taken up from there.
AfterEpoch = Callable[[list[dict[str, Any]]], None]


@dataclass(frozen=True)
class Job:
    """A job holds all that a process needs to train one member. Its properties read its progress from the disk."""

    settings: Settings
    member: Member  # as it will be, less its scores
    labels_hash: str  # of the labels and folds that it was planned for
    weights: Path | None  # the file of its starting weights, if they come from one
    device: WantedDevices = "auto"
    workers: int = 1  # how many jobs share the machine's devices
    same_weights: Path | None = None  # a member of another folder whose weights are those that this job would learn
    trial: Trial | None = None  # whose choices are used, on the kind of device that it was made on
    start: Member | None = None  # the member in `weights`, if the job fine-tunes a whole one

    def __str__(self) -> str:
        return self.member.name

    @property
    def checkpoint(self) -> Path:
        """Return the path at which its training is saved after each epoch."""
        return job_files(self.settings, self.member.name)["checkpoint"]

    @property
    def begun(self) -> bool:
        """Return whether it has a checkpoint or a member."""
        return self.checkpoint.exists() or self.member.path.exists()

    @property
    def trained_file(self) -> Path | None:
        """Return the file that holds its weights, or None if they are yet to be learnt.

        With such a file, only the out-of-fold table is left to make.
        """
        if self.member.path.exists():
            return self.member.path
        if self.same_weights and self.same_weights.exists():
            return self.same_weights
        return None

    @property
    def epochs_done(self) -> int:
        """Return how many of its epochs need no more training."""
        return self.member.recipe.epochs if self.trained_file else epochs_in(self.checkpoint)

    @property
    def finished(self) -> bool:
        """Return whether its member is stored, and its out-of-fold table if it is to have one."""
        return self.member.path.exists() and (self.member.has_seen_its_fold or self.member.oof_path.exists())

    @property
    def is_fine_tuning(self) -> bool:
        """Return whether it starts from a whole member, by `--from` or by `weights=FILE`."""
        return self.start is not None


def epochs_in(checkpoint: Path) -> int:
    """Return the number of finished epochs in a checkpoint, which is 0 if there is no such file."""
    if not checkpoint.exists():
        return 0
    header = read_header(checkpoint, "checkpoint", CHECKPOINT_VERSION)
    return len(header["progress"]["history"])


def log_path(settings: Settings, member: Member) -> Path:
    """Return the path of the JSON file that holds the member's scores and a record of each epoch."""
    return job_files(settings, member.name)["log"]


def training_entries(
    settings: Settings, labels: pl.DataFrame, view: View
) -> tuple[dict[int, cache.Entry], dict[int, cache.Entry]]:
    """Return the cache entries of these rows' EEGs and of their spectrograms, each by its id.

    There are none of spectrograms unless the network reads them.
    """
    entries_for = partial(cache.entries_for, settings.raw_data_dir, settings.clean_data_dir, "train")
    eegs = entries_for(labels["eeg_id"], view.preprocessing)
    spectrograms = entries_for(labels["spectrogram_id"], None) if view.context else {}
    return eegs, spectrograms


def training_clips(settings: Settings, labels: pl.DataFrame, view: View) -> list[Clip]:
    """Return a clip for each label row, which says where in the cache its window lies."""
    eegs, spectrograms = training_entries(settings, labels, view)
    return clips_for(labels, eegs, spectrograms)


def memory_remedy(recipe: Recipe) -> str:
    """Return the options that an error suggests when the recipe runs out of memory.

    They halve each batch, and gather twice as many batches for an update.
    """
    sizes = {"batch_size": recipe.batch_size}
    for name, stage in recipe.stages.items():
        if "batch_size" in stage:
            sizes[f"stages.{name}.batch_size"] = stage["batch_size"]
    options = [f"--set {key}={max(2, size // 2)}" for key, size in sizes.items()]
    options.append(f"--set accumulate={2 * recipe.accumulate}")
    remedy = " ".join(options) + ", with this --recipe alone"
    if recipe.model.get("gradient_checkpointing") is False:
        return f"--set model.gradient_checkpointing=true or {remedy}"
    return remedy


def run_job(job: Job, after_epoch: AfterEpoch | None = None) -> Member:
    """Wait for a device, finish the job from wherever it stands, and return its member with the scores."""
    with locked(job.member.path):
        if job.finished:
            return read_member(job.member.path)
        with claim_device(job.device, job.workers) as device:
            if job.trial and job.trial.device == describe(device):
                # The member keeps this form, since it may be the only one that runs on such a card.
                recipe = with_choices(job.member.recipe, job.trial.choices)
                job = replace(job, member=replace(job.member, recipe=recipe))
            return _finish(job, device, after_epoch)


class _Trained(NamedTuple):
    """A trained network comes with what is needed to score and store it."""

    network: WindowNetwork
    history: list[dict[str, Any]]  # a record of each epoch
    notes: tuple[str, ...]  # on anything unusual in its training


def _finish(job: Job, device: torch.device, after_epoch: AfterEpoch | None) -> Member:
    """Learn the job's weights or load them, score the network on its fold, and store the member."""
    labels = labels_with_folds(job.settings)
    if frame_fingerprint(labels) != job.labels_hash:
        raise BihemiError(f"{job}: train.csv or folds.csv changed while the run was going; start it again")
    held_out = labels.filter(fold=job.member.fold)
    scores_before = _scores_before(job, held_out, device)
    stored = job.trained_file
    trained = _reuse(job, stored) if stored else _learn(job, labels, device, after_epoch)

    prior = class_prior(labels.filter(pl.col("fold") != job.member.fold))
    simulated = is_simulated(job.settings.raw_data_dir) and (job.start is None or job.start.simulated)
    member = replace(job.member, prior=tuple(prior.tolist()), simulated=simulated, notes=trained.notes)
    if not member.has_seen_its_fold:
        probabilities, scores = _validate(job, trained.network, held_out, device)
        member = replace(member, scores=scores, scores_before=scores_before)
        warn_if_no_better_than_prior(member, held_out)
        write_oof(member, held_out, probabilities)
    if not member.path.exists():  # otherwise only its table was lost
        _write_log(job, trained.history, member.scores)
        member.save(trained.network)  # last, because a member marks its job as finished
    job.checkpoint.unlink(missing_ok=True)
    return member


def _validate(
    job: Job, network: WindowNetwork, held_out: pl.DataFrame, device: torch.device
) -> tuple[np.ndarray, dict[str, float | None]]:
    """Return the network's probabilities, (n_rows, 6), for the label rows of the job's fold, and their scores."""
    recipe = job.member.recipe
    clips = training_clips(job.settings, held_out, view_of(network, recipe))
    logits = Predictor(network, recipe, [device])(clips)
    probabilities = softmax(logits, axis=1)
    scores = validation_scores(held_out, probabilities)
    if recipe.authors_score != "none":
        scores["authors_kl"] = authors_kl(held_out, logits, recipe.authors_score)
    return probabilities, scores


def _scores_before(job: Job, held_out: pl.DataFrame, device: torch.device) -> dict[str, float | None]:
    """Log and return the scores of the member that the job starts from. There are none if it has seen the fold."""
    if job.start is None or job.member.has_seen_its_fold:
        return {}
    network = network_with(job.member.recipe, read_tensors(job.start.path))
    _, scores = _validate(job, network, held_out, device)
    values = ", ".join(f"{key} {score:.3f}" for key, score in scores.items() if score is not None)
    log.info("%s: before fine-tuning, %s has %s", job, job.start.name, values)
    return scores


def _reuse(job: Job, path: Path) -> _Trained:
    """Load the network from the member at `path`, which has the weights that the job would learn."""
    stored = read_member(path)
    log.info("%s: its weights are those of %s, so only its out-of-fold table is made", job, stored.name)
    network = stored.load()
    its_log = log_path(job.settings, stored)
    history = read_json(its_log)["epochs"] if its_log.exists() else []
    return _Trained(network, history, stored.notes)


def _learn(job: Job, labels: pl.DataFrame, device: torch.device, after_epoch: AfterEpoch | None) -> _Trained:
    """Train the job's network on all rows outside its fold, going on from its checkpoint if it has one."""
    member = job.member
    recipe = member.recipe
    seed = member.seed * N_FOLDS + member.fold  # so that the folds of one seed do not start alike

    def on_epoch(history: list[dict[str, Any]]) -> None:
        _write_log(job, history)
        log_epoch(member, history)
        if after_epoch:
            after_epoch(history)

    torch.manual_seed(seed)
    network = build_network(recipe)
    load_starting_weights(network, recipe, job.weights)
    view = view_of(network, recipe)
    clips = training_clips(job.settings, labels, view)
    is_held_out = (labels["fold"] == member.fold).to_numpy()
    history = fit(
        network,
        VoteTask(recipe, view, labels, clips, is_held_out, validates=not member.has_seen_its_fold),
        recipe,
        name=member.name,
        seed=seed,
        device=device,
        checkpoint=job.checkpoint,
        about=member.header,
        on_epoch=on_epoch,
        memory_remedy=memory_remedy(recipe),
    )
    return _Trained(network, history, _precision_notes(history))


def _precision_notes(history: list[dict[str, Any]]) -> tuple[str, ...]:
    """Return a note on each safer precision that training changed to. Only the records of such epochs name one."""
    first_epochs: dict[str, int] = {}
    for record in history:
        if "precision" in record:
            first_epochs.setdefault(record["precision"], record["epoch"])
    return tuple(
        f"trained in {precision} from epoch {epoch}, since a less safe precision overflowed"
        for precision, epoch in first_epochs.items()
    )


def _write_log(job: Job, history: list[dict[str, Any]], scores: object = None) -> None:
    """Write the job's log, with null for each value of an epoch that is not finite, since JSON has no such numbers."""

    def for_json(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    epochs = [{key: for_json(value) for key, value in record.items()} for record in history]
    write_json(log_path(job.settings, job.member), {"member": job.member.name, "scores": scores, "epochs": epochs})
