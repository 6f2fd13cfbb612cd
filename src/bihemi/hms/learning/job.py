"""Train one member: a recipe on a fold with a seed. It leaves the member, its out-of-fold table and a log."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
import torch
from scipy.special import softmax

from bihemi.errors import BihemiError
from bihemi.hms.data import cache
from bihemi.hms.data.cache import clips_for
from bihemi.hms.data.folds import N_FOLDS, with_folds
from bihemi.hms.data.labels import class_prior, frame_fingerprint, read_train
from bihemi.hms.data.metrics import validation_scores
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.learning.authors_scores import authors_kl
from bihemi.hms.learning.job_files import job_files
from bihemi.hms.learning.vote_task import VoteTask
from bihemi.hms.members.member import Member, read_member
from bihemi.hms.members.networks import build_network, view_of
from bihemi.hms.members.out_of_fold import write_oof
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.hms.members.starting_weights import load_starting_weights
from bihemi.hms.simulator.marker import is_simulated
from bihemi.storage.atomic import locked, write_json
from bihemi.storage.settings import Settings
from bihemi.training.gpu_locks import claim_device
from bihemi.training.loop import fit

log = logging.getLogger(__name__)

# Given the history once an epoch's checkpoint is safe. If it raises, the job can be taken up from there.
AfterEpoch = Callable[[list[dict[str, float]]], None]


@dataclass(frozen=True)
class Job:
    settings: Settings
    member: Member  # as it will be, less its scores
    labels_fingerprint: str
    weights: Path | None
    device: str = "auto"
    workers: int = 1

    def __str__(self) -> str:
        return self.member.name

    @property
    def checkpoint(self) -> Path:
        return job_files(self.settings, self.member.name)["checkpoint"]

    @property
    def finished(self) -> bool:
        return self.member.path.exists() and self.member.oof_path.exists()


def log_path(settings: Settings, member: Member) -> Path:
    return job_files(settings, member.name)["log"]


def labels_with_folds(settings: Settings) -> pl.DataFrame:
    return with_folds(read_train(settings.raw_data_dir), settings.clean_data_dir)


def training_clips(settings: Settings, labels: pl.DataFrame, view: View) -> list[Clip]:
    folders = (settings.raw_data_dir, settings.clean_data_dir, "train")
    eegs = cache.entries_for(*folders, labels["eeg_id"], view.preprocessing)
    return clips_for(labels, eegs, cache.entries_for(*folders, labels["spectrogram_id"], None) if view.context else {})


def memory_remedy(recipe: Recipe) -> str:
    first = "--set model.gradient_checkpointing=true or " if recipe.model.get("gradient_checkpointing") is False else ""
    sizes = {"batch_size": recipe.batch_size}
    sizes |= {
        f"stages.{name}.batch_size": each["batch_size"] for name, each in recipe.stages.items() if "batch_size" in each
    }
    changes = {key: max(2, size // 2) for key, size in sizes.items()} | {"accumulate": 2 * recipe.accumulate}
    return first + " ".join(f"--set {key}={value}" for key, value in changes.items()) + ", with this --recipe alone"


def _train(job: Job, device: torch.device, after_epoch: AfterEpoch | None) -> Member:
    member, recipe = job.member, job.member.recipe
    labels = labels_with_folds(job.settings)
    if frame_fingerprint(labels) != job.labels_fingerprint:
        raise BihemiError(f"{job}: train.csv or folds.csv changed while the run was going; start it again")
    held_out = (labels["fold"] == member.fold).to_numpy()
    history: list[dict[str, float]] = []

    def write_log(records: list[dict[str, float]], scores: object = None) -> None:
        epochs = [{key: value if math.isfinite(value) else None for key, value in each.items()} for each in records]
        write_json(log_path(job.settings, member), {"member": member.name, "scores": scores, "epochs": epochs})

    def on_epoch(records: list[dict[str, float]]) -> None:
        write_log(records)
        values = ", ".join(
            f"{key} {value:.3f}" for key, value in records[-1].items() if key not in ("epoch", "seconds")
        )
        log.info("%s: epoch %d/%d, %s, %.0f s", job, len(records), recipe.epochs, values, records[-1]["seconds"])
        if after_epoch:
            after_epoch(records)

    seed = member.seed * N_FOLDS + member.fold
    torch.manual_seed(seed)
    network = member.load() if member.path.exists() else build_network(recipe)
    clips = training_clips(job.settings, labels, view_of(network, recipe))
    if not member.path.exists():  # otherwise only its out-of-fold table was lost
        load_starting_weights(network, recipe, job.weights)
        task = VoteTask(recipe, view_of(network, recipe), labels, clips, held_out)
        history = fit(
            network,
            task,
            recipe,
            name=member.name,
            seed=seed,
            device=device,
            checkpoint=job.checkpoint,
            on_epoch=on_epoch,
            memory_remedy=memory_remedy(recipe),
        )

    logits = Predictor(network, recipe, [device])([clips[row] for row in np.flatnonzero(held_out)])
    probabilities = softmax(logits, axis=1)
    scores = validation_scores(labels.filter(held_out), probabilities)
    if recipe.authors_score != "none":
        scores["authors_kl"] = authors_kl(labels.filter(held_out), logits, recipe.authors_score)
    prior = tuple(class_prior(labels.filter(~held_out)).tolist())
    member = replace(member, scores=scores, prior=prior, simulated=is_simulated(job.settings.raw_data_dir))
    write_oof(member, labels.filter(held_out), probabilities)
    if history:
        write_log(history, scores)
        member.save(network)  # last, because a member marks its job as finished
    job.checkpoint.unlink(missing_ok=True)
    return member


def run_job(job: Job, after_epoch: AfterEpoch | None = None) -> Member:
    with locked(job.member.path):
        if job.finished:
            return read_member(job.member.path)
        with claim_device(job.device, job.workers) as device:
            return _train(job, device, after_epoch)
