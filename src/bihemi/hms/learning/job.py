"""Train one member: a recipe on a fold with a seed. It leaves the member, its out-of-fold table and a log."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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
from bihemi.hms.members.network import build_network, load_starting_weights, view_of
from bihemi.hms.members.out_of_fold import write_oof
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.recipe import Recipe
from bihemi.hms.simulator.marker import is_simulated
from bihemi.models.network import WindowNetwork
from bihemi.storage.atomic import locked, write_json
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_header
from bihemi.storage.text import read_json
from bihemi.training.devices import describe
from bihemi.training.gpu_locks import Wanted, claim_device
from bihemi.training.loop import fit
from bihemi.training.run import CHECKPOINT_VERSION

log = logging.getLogger(__name__)

# Given the history once an epoch's checkpoint is safe. If it raises, the job can be taken up from there.
AfterEpoch = Callable[[list[dict[str, Any]]], None]


@dataclass(frozen=True)
class Job:
    settings: Settings
    member: Member  # as it will be, less its scores
    labels_fingerprint: str
    weights: Path | None
    device: Wanted = "auto"
    workers: int = 1
    same_weights: Path | None = None  # a member of another folder whose weights are those that this job would learn
    trial: Trial | None = None  # whose choices are used, on the kind of device that it was made on

    def __str__(self) -> str:
        return self.member.name

    @property
    def checkpoint(self) -> Path:
        return job_files(self.settings, self.member.name)["checkpoint"]

    @property
    def begun(self) -> bool:
        return self.checkpoint.exists() or self.member.path.exists()

    @property
    def trained(self) -> Path | None:
        """The file that holds its weights, if they are learnt. Only the out-of-fold table is then left to make."""
        return next((path for path in (self.member.path, self.same_weights) if path and path.exists()), None)

    @property
    def epochs_done(self) -> int:
        return self.member.recipe.epochs if self.trained else epochs_in(self.checkpoint)

    @property
    def finished(self) -> bool:
        return self.member.path.exists() and self.member.oof_path.exists()


def epochs_in(checkpoint: Path) -> int:
    if not checkpoint.exists():
        return 0
    return len(read_header(checkpoint, "checkpoint", CHECKPOINT_VERSION)["progress"]["history"])


def log_path(settings: Settings, member: Member) -> Path:
    return job_files(settings, member.name)["log"]


def training_entries(
    settings: Settings, labels: pl.DataFrame, view: View
) -> tuple[dict[int, cache.Entry], dict[int, cache.Entry]]:
    """The cache entries of these rows' EEGs and, if the network reads them, of their spectrograms."""
    folders = (settings.raw_data_dir, settings.clean_data_dir, "train")
    eegs = cache.entries_for(*folders, labels["eeg_id"], view.preprocessing)
    return eegs, cache.entries_for(*folders, labels["spectrogram_id"], None) if view.context else {}


def training_clips(settings: Settings, labels: pl.DataFrame, view: View) -> list[Clip]:
    return clips_for(labels, *training_entries(settings, labels, view))


def memory_remedy(recipe: Recipe) -> str:
    first = "--set model.gradient_checkpointing=true or " if recipe.model.get("gradient_checkpointing") is False else ""
    sizes = {"batch_size": recipe.batch_size}
    sizes |= {
        f"stages.{name}.batch_size": each["batch_size"] for name, each in recipe.stages.items() if "batch_size" in each
    }
    changes = {key: max(2, size // 2) for key, size in sizes.items()} | {"accumulate": 2 * recipe.accumulate}
    return first + " ".join(f"--set {key}={value}" for key, value in changes.items()) + ", with this --recipe alone"


def _write_log(job: Job, history: list[dict[str, Any]], scores: object = None) -> None:
    def for_json(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    epochs = [{key: for_json(value) for key, value in epoch.items()} for epoch in history]
    write_json(log_path(job.settings, job.member), {"member": job.member.name, "scores": scores, "epochs": epochs})


def _learn(
    job: Job, labels: pl.DataFrame, device: torch.device, after_epoch: AfterEpoch | None
) -> tuple[WindowNetwork, list[Clip], list[dict[str, Any]]]:
    """Returns the trained network, the clips of all label rows, and the record of each epoch."""
    member = job.member
    recipe, seed = member.recipe, member.seed * N_FOLDS + member.fold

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
    history = fit(
        network,
        VoteTask(recipe, view, labels, clips, (labels["fold"] == member.fold).to_numpy()),
        recipe,
        name=member.name,
        seed=seed,
        device=device,
        checkpoint=job.checkpoint,
        about=member.header,
        on_epoch=on_epoch,
        memory_remedy=memory_remedy(recipe),
    )
    return network, clips, history


def _precision_notes(history: list[dict[str, Any]]) -> tuple[str, ...]:
    firsts = {epoch["precision"]: epoch["epoch"] for epoch in reversed(history) if "precision" in epoch}
    return tuple(
        f"trained in {precision} from epoch {first}, since a less safe precision overflowed"
        for precision, first in reversed(firsts.items())
    )


def _train(job: Job, device: torch.device, after_epoch: AfterEpoch | None) -> Member:
    member, recipe = job.member, job.member.recipe
    labels = labels_with_folds(job.settings)
    if frame_fingerprint(labels) != job.labels_fingerprint:
        raise BihemiError(f"{job}: train.csv or folds.csv changed while the run was going; start it again")
    if job.trained:
        source = read_member(job.trained)
        log.info("%s: its weights are those of %s, so only its out-of-fold table is made", job, source.name)
        network, notes, its_log = source.load(), source.notes, log_path(job.settings, source)
        clips = training_clips(job.settings, labels, view_of(network, recipe))
        history = read_json(its_log)["epochs"] if its_log.exists() else []
    else:
        network, clips, history = _learn(job, labels, device, after_epoch)
        notes = _precision_notes(history)

    is_held_out = (labels["fold"] == member.fold).to_numpy()
    held_out = labels.filter(is_held_out)
    logits = Predictor(network, recipe, [device])([clips[row] for row in np.flatnonzero(is_held_out)])
    probabilities = softmax(logits, axis=1)
    scores = validation_scores(held_out, probabilities)
    if recipe.authors_score != "none":
        scores["authors_kl"] = authors_kl(held_out, logits, recipe.authors_score)
    prior, simulated = class_prior(labels.filter(~is_held_out)), is_simulated(job.settings.raw_data_dir)
    member = replace(member, scores=scores, prior=tuple(prior.tolist()), simulated=simulated, notes=notes)
    warn_if_no_better_than_prior(member, held_out)
    write_oof(member, held_out, probabilities)
    if not member.path.exists():  # otherwise only its table was lost
        _write_log(job, history, scores)
        member.save(network)  # last, because a member marks its job as finished
    job.checkpoint.unlink(missing_ok=True)
    return member


def run_job(job: Job, after_epoch: AfterEpoch | None = None) -> Member:
    """Wait for a device, and finish the job from wherever it stands. Returns its member, with the scores."""
    with locked(job.member.path):
        if job.finished:
            return read_member(job.member.path)
        with claim_device(job.device, job.workers) as device:
            if job.trial and job.trial.device == describe(device):
                # The member keeps this form, since it may be the only one that runs on such a card.
                recipe = with_choices(job.member.recipe, job.trial.choices)
                job = replace(job, member=replace(job.member, recipe=recipe))
            return _train(job, device, after_epoch)
