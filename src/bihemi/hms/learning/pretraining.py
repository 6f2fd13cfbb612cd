"""SeqCLR: teach an encoder that two augmented views of one channel are the same channel."""

import logging
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from bihemi.dsp.conditioning import FRAME_RATE, WINDOW_FRAMES
from bihemi.errors import BihemiError
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.inputs.electrodes import QUALITY_STEPS, unpack
from bihemi.hms.learning.unlabelled import Piece
from bihemi.hms.members.network import ENCODER_VERSION, build_network, encoder_path
from bihemi.hms.recipe import Pretraining, Recipe, model_changes
from bihemi.models.contrastive import PooledProjector, Projector, nt_xent
from bihemi.models.network import ChannelNetwork
from bihemi.models.views import random_view
from bihemi.storage.arrays import open_array
from bihemi.storage.atomic import locked
from bihemi.storage.fingerprint import fingerprint
from bihemi.storage.settings import Settings
from bihemi.storage.tensors import read_header, write_tensors
from bihemi.training.config import changed_values
from bihemi.training.gpu_locks import claim_device
from bihemi.training.loop import Batch, fit, shuffled_batches

log = logging.getLogger(__name__)


class ContrastiveNetwork(nn.Module):
    def __init__(self, network: ChannelNetwork, options: Pretraining) -> None:
        super().__init__()
        self.encoder, self.encode = network.encoder.requires_grad_(True), network.encode_channels
        width = network.encoder_width
        self.projector = PooledProjector(width) if options.readout == "pooled" else Projector(width, options.projector)

    def forward(self, signal: Tensor, quality: Tensor) -> Tensor:
        return self.projector(self.encode(signal, quality))


class ContrastiveTask:
    def __init__(self, recipe: Recipe, pieces: list[Piece]) -> None:
        self.options, self.stream, self.pieces = recipe.pretrain, recipe.preprocessing, pieces
        self.n_frames = round(self.options.seconds * FRAME_RATE)

    def plan(self, epoch: int, rng: np.random.Generator) -> list[np.ndarray]:
        draws = [
            max(2, round(self.options.channels_per_window * piece.n_frames / WINDOW_FRAMES)) for piece in self.pieces
        ]
        return shuffled_batches(np.repeat(np.arange(len(self.pieces)), draws), self.options.batch_size, rng)

    def channel(self, piece: Piece, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
        """Channel recombination: the difference of any two electrodes that are present throughout a random stretch."""
        signal, quality = unpack(open_array(piece.path), self.stream)
        start, steps = rng.integers(piece.n_frames - self.n_frames + 1), self.stream.steps_per_frame
        quality = quality[:, start : start + self.n_frames]
        present = np.flatnonzero(quality.all(axis=1))
        if len(present) < 2:
            return None
        pair = rng.choice(present, 2, replace=False)
        first, second = signal[pair, start * steps : (start + self.n_frames) * steps].astype(np.float32)
        limit = self.stream.limit_millivolts
        return (first - second).clip(-limit, limit), (quality[pair] / np.float32(QUALITY_STEPS)).prod(axis=0)

    def batch(self, item: np.ndarray, rng: np.random.Generator) -> Batch | None:
        channels = [channel for index in item if (channel := self.channel(self.pieces[index], rng))]
        return tuple(torch.from_numpy(np.stack(part)) for part in zip(*channels, strict=True)) if channels[1:] else None

    def loss(self, model: ContrastiveNetwork, batch: Batch, stage: object) -> Tensor:
        signal, quality = (tensor.repeat(2, 1) for tensor in batch)
        views = random_view(1000 * signal, FRAME_RATE * self.stream.steps_per_frame) / 1000
        # The real quality is the same in both views, and would give the answer away. Each view borrows another's.
        quality = quality[torch.randperm(len(quality), device=quality.device)]
        return nt_xent(model(views, quality), self.options.temperature)

    def validate(self, model: ContrastiveNetwork, device: torch.device) -> dict[str, float]:
        return {}


def build_contrastive(recipe: Recipe) -> ContrastiveNetwork:
    network = build_network(recipe)
    if not isinstance(network, ChannelNetwork):
        raise BihemiError(f"recipe {recipe.name}: its model has no channel encoder; use a seqclr or an eeg1d recipe")
    try:
        with torch.no_grad():
            frames = round(recipe.pretrain.seconds * FRAME_RATE)
            network.eval().encode_channels(
                torch.zeros(1, frames * recipe.preprocessing.steps_per_frame), torch.ones(1, frames)
            )
    except RuntimeError:
        raise BihemiError(f"recipe {recipe.name}: pretrain.seconds is too short for its encoder; raise it") from None
    return ContrastiveNetwork(network, recipe.pretrain)


def _usable(settings: Settings, recipe: Recipe, pieces: list[Piece], fold: int | None) -> list[Piece]:
    if fold is not None:
        held_out = set(labels_with_folds(settings).filter(fold=fold)["patient_id"])
        if not held_out:
            raise BihemiError(f"--leave-out-fold: fold {fold} has no patients in {settings.clean_data_dir}/folds.csv")
        if unknown := len({piece.recording for piece in pieces if piece.patient is None}):
            log.warning(
                "%d recordings are not in train.csv, so it is not known whether they belong to fold %d", unknown, fold
            )
        pieces = [piece for piece in pieces if piece.patient not in held_out]
    seconds = recipe.pretrain.seconds
    long_enough = [piece for piece in pieces if piece.n_frames >= round(seconds * FRAME_RATE)]
    if not long_enough:
        raise BihemiError(f"no readable recording is {seconds:g} s long; give others, or lower --set pretrain.seconds")
    if short := {piece.recording for piece in pieces} - {piece.recording for piece in long_enough}:
        log.warning("%d recordings are shorter than pretrain.seconds (%g) and are left out", len(short), seconds)
    return long_enough


def pretrain(
    settings: Settings,
    recipe: Recipe,
    pieces: list[Piece],
    *,
    fold: int | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Path:
    """Train and store the encoder that `recipe` starts from, without the patients of `fold`. Resumes if it can."""
    path = encoder_path(settings.model_dir, recipe, fold)
    options = changed_values(replace(recipe.pretrain, compile=False, loader_workers=-1))
    data = [(piece.recording, piece.path.name, piece.patient) for piece in pieces]
    model = {key: value for key, value in model_changes(recipe).items() if key != "frozen"}
    origin = fingerprint([options, model, changed_values(recipe.preprocessing), data, seed, fold is None])
    pieces = _usable(settings, recipe, pieces, fold)
    whom = {
        "patients": sorted({piece.patient for piece in pieces if piece.patient is not None}),
        "recordings": sorted({piece.recording for piece in pieces}),
    }
    checkpoint = settings.checkpoint_dir / f"{path.stem}-{origin}-{fingerprint(whom)}.checkpoint"

    def on_epoch(history: list[dict[str, float]]) -> None:
        log.info("%s: epoch %d/%d, loss %.3f", path.stem, len(history), recipe.pretrain.epochs, history[-1]["loss"])

    with locked(path):
        earlier = read_header(path, "encoder", ENCODER_VERSION) if path.exists() else None
        if earlier and (earlier["origin"], earlier["patients"]) == (origin, whom["patients"]):
            log.info("%s: already pretrained", path.stem)
            return path
        with claim_device(device) as place:
            torch.manual_seed(seed)
            network, task = build_contrastive(recipe), ContrastiveTask(recipe, pieces)
            history = fit(
                network,
                task,
                recipe.pretrain,
                name=path.stem,
                seed=seed,
                device=place,
                checkpoint=checkpoint,
                on_epoch=on_epoch,
                memory_remedy=f"--set pretrain.batch_size={max(2, recipe.pretrain.batch_size // 2)}",
            )
        if earlier:
            kept = path.replace(path.with_stem(f"{path.stem}-{earlier['origin']}"))
            log.info("the earlier encoder is kept as %s", kept)
        header = {"origin": origin, "recipe": asdict(recipe), "left_out_fold": fold, "history": history, **whom}
        write_tensors(path, network.encoder.state_dict(), "encoder", ENCODER_VERSION, header)
        checkpoint.unlink(missing_ok=True)
    return path
