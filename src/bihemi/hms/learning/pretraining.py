"""Pretrain an encoder with SeqCLR, which teaches it that two augmented views of one channel are the same channel."""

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
    """This network is a channel encoder with a projector on top, which is needed only for pretraining."""

    def __init__(self, network: ChannelNetwork, options: Pretraining) -> None:
        super().__init__()
        self.encoder = network.encoder.requires_grad_(True)
        self.encode = network.encode_channels
        width = network.encoder_width
        self.projector = PooledProjector(width) if options.readout == "pooled" else Projector(width, options.projector)

    def forward(self, signal: Tensor, quality: Tensor) -> Tensor:
        """Return a vector for each channel, from its signal, (batch, steps), and its quality, (batch, frames)."""
        return self.projector(self.encode(signal, quality))


class ContrastiveTask:
    """This is the training loop's `Task` for pretraining on channels that are drawn from unlabelled recordings."""

    def __init__(self, recipe: Recipe, pieces: list[Piece]) -> None:
        self.options = recipe.pretrain
        self.stream = recipe.preprocessing
        self.pieces = pieces
        self.n_frames = round(self.options.seconds * FRAME_RATE)

    def plan(self, epoch: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Return the numbers of each step's pieces. Each is drawn in proportion to its length, and at least twice."""
        per_window = self.options.channels_per_window
        n_draws = [max(2, round(per_window * piece.n_frames / WINDOW_FRAMES)) for piece in self.pieces]
        drawn = np.repeat(np.arange(len(self.pieces)), n_draws)
        return shuffled_batches(drawn, self.options.batch_size, rng)

    def channel(self, piece: Piece, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
        """Return a random channel of the piece: its signal in millivolts, (steps,), and its quality, (frames,).

        This is SeqCLR's channel recombination: the difference of any two electrodes that are present throughout a
        random stretch. A stretch without two such electrodes gives None.
        """
        signal, quality = unpack(open_array(piece.path), self.stream)
        start = rng.integers(piece.n_frames - self.n_frames + 1)
        end = start + self.n_frames
        quality = quality[:, start:end]
        present = np.flatnonzero(quality.all(axis=1))
        if len(present) < 2:
            return None
        pair = rng.choice(present, 2, replace=False)
        steps = self.stream.steps_per_frame
        first, second = signal[pair, start * steps : end * steps].astype(np.float32)
        limit = self.stream.limit_millivolts
        difference = (first - second).clip(-limit, limit)
        joint_quality = (quality[pair] / np.float32(QUALITY_STEPS)).prod(axis=0)
        return difference, joint_quality

    def batch(self, item: np.ndarray, rng: np.random.Generator) -> Batch | None:
        """Return the signals and the qualities of a channel from each piece, or None if fewer than two give one."""
        drawn = [self.channel(self.pieces[index], rng) for index in item]
        channels = [channel for channel in drawn if channel is not None]
        if len(channels) < 2:
            return None
        signals, qualities = zip(*channels, strict=True)
        return torch.from_numpy(np.stack(signals)), torch.from_numpy(np.stack(qualities))

    def loss(self, model: ContrastiveNetwork, batch: Batch, stage: object) -> Tensor:
        """Make two random views of each channel, and return the contrastive loss of telling which belong together."""
        signal, quality = (tensor.repeat(2, 1) for tensor in batch)
        microvolts = 1000 * signal
        views = random_view(microvolts, FRAME_RATE * self.stream.steps_per_frame) / 1000
        # The real quality is the same in both views, and would give the answer away. Each view borrows another's.
        quality = quality[torch.randperm(len(quality), device=quality.device)]
        return nt_xent(model(views, quality), self.options.temperature)

    def validate(self, model: ContrastiveNetwork, device: torch.device) -> dict[str, float]:
        """Return no scores, since pretraining has no labels to score by."""
        return {}


def build_contrastive(recipe: Recipe) -> ContrastiveNetwork:
    """Return the recipe's encoder with a projector, both with random weights. Raise if it cannot be pretrained."""
    network = build_network(recipe)
    if not isinstance(network, ChannelNetwork):
        raise BihemiError(f"recipe {recipe.name}: its model has no channel encoder; use a seqclr or an eeg1d recipe")
    n_frames = round(recipe.pretrain.seconds * FRAME_RATE)
    try:
        with torch.no_grad():
            signal = torch.zeros(1, n_frames * recipe.preprocessing.steps_per_frame)
            network.eval().encode_channels(signal, torch.ones(1, n_frames))
    except RuntimeError:
        raise BihemiError(f"recipe {recipe.name}: pretrain.seconds is too short for its encoder; raise it") from None
    return ContrastiveNetwork(network, recipe.pretrain)


def pretrain(
    settings: Settings,
    recipe: Recipe,
    pieces: list[Piece],
    *,
    fold: int | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Path:
    """Train the encoder that `recipe` starts from, without the patients of `fold`, and return the path of its file.

    An interrupted run is resumed, and a finished one is not repeated.
    """
    path = encoder_path(settings.model_dir, recipe, fold)
    origin = _origin(recipe, pieces, seed, fold)
    if fold is not None:
        pieces = _outside_fold(settings, pieces, fold)
    pieces = _long_enough(pieces, recipe.pretrain.seconds)
    seen = {
        "patients": sorted({piece.patient for piece in pieces if piece.patient is not None}),
        "recordings": sorted({piece.recording for piece in pieces}),
    }
    checkpoint = settings.checkpoint_dir / f"{path.stem}-{origin}-{fingerprint(seen)}.checkpoint"

    def on_epoch(history: list[dict[str, float]]) -> None:
        log.info("%s: epoch %d/%d, loss %.3f", path.stem, len(history), recipe.pretrain.epochs, history[-1]["loss"])

    with locked(path):
        earlier = read_header(path, "encoder", ENCODER_VERSION) if path.exists() else None
        if earlier and earlier["origin"] == origin and earlier["patients"] == seen["patients"]:
            log.info("%s: already pretrained", path.stem)
            return path
        with claim_device(device) as claimed:
            torch.manual_seed(seed)
            network = build_contrastive(recipe)
            history = fit(
                network,
                ContrastiveTask(recipe, pieces),
                recipe.pretrain,
                name=path.stem,
                seed=seed,
                device=claimed,
                checkpoint=checkpoint,
                on_epoch=on_epoch,
                memory_remedy=f"--set pretrain.batch_size={max(2, recipe.pretrain.batch_size // 2)}",
            )
        if earlier:
            kept = path.replace(path.with_stem(f"{path.stem}-{earlier['origin']}"))
            log.info("the earlier encoder is kept as %s", kept)
        header = {"origin": origin, "recipe": asdict(recipe), "left_out_fold": fold, "history": history, **seen}
        write_tensors(path, network.encoder.state_dict(), "encoder", ENCODER_VERSION, header)
        checkpoint.unlink(missing_ok=True)
    return path


def _origin(recipe: Recipe, pieces: list[Piece], seed: int, fold: int | None) -> str:
    """Return the fingerprint of a pretraining. Encoders that differ only in which fold they leave out share it."""
    options = changed_values(replace(recipe.pretrain, compile=False, loader_workers=-1))
    model = {key: value for key, value in model_changes(recipe).items() if key != "frozen"}
    data = [(piece.recording, piece.path.name, piece.patient) for piece in pieces]
    return fingerprint([options, model, changed_values(recipe.preprocessing), data, seed, fold is None])


def _outside_fold(settings: Settings, pieces: list[Piece], fold: int) -> list[Piece]:
    """Return the pieces that are not known to be of the fold's patients."""
    held_out = set(labels_with_folds(settings).filter(fold=fold)["patient_id"])
    if not held_out:
        raise BihemiError(f"--leave-out-fold: fold {fold} has no patients in {settings.clean_data_dir}/folds.csv")
    unknown = {piece.recording for piece in pieces if piece.patient is None}
    if unknown:
        log.warning(
            "%d recordings are not in train.csv, so it is not known whether they belong to fold %d", len(unknown), fold
        )
    return [piece for piece in pieces if piece.patient not in held_out]


def _long_enough(pieces: list[Piece], seconds: float) -> list[Piece]:
    """Return the pieces that last at least `seconds`, and warn of the recordings that have none."""
    kept = [piece for piece in pieces if piece.n_frames >= round(seconds * FRAME_RATE)]
    if not kept:
        raise BihemiError(f"no readable recording is {seconds:g} s long; give others, or lower --set pretrain.seconds")
    too_short = {piece.recording for piece in pieces} - {piece.recording for piece in kept}
    if too_short:
        log.warning("%d recordings are shorter than pretrain.seconds (%g) and are left out", len(too_short), seconds)
    return kept
