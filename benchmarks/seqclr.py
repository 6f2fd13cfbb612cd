"""Does pretraining help? A linear probe on frozen features, with patients held out of the pretraining too.

The patients fall into three folds. Fold 0 is for choosing settings (--validation); the other two are reported.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
import torch
from scipy import stats
from sklearn.linear_model import LogisticRegression

from benchmarks.measure import settings_in
from benchmarks.reference import reference_folder
from benchmarks.siena import CLIP_SECONDS
from bihemi import read_recording
from bihemi.cli.options import print_table
from bihemi.dsp.conditioning import FRAME_RATE, SFREQ, WINDOW_FRAMES
from bihemi.ensemble.auc import mean_auc
from bihemi.ensemble.splits import balanced_folds
from bihemi.hms.data.labels import read_train, votes
from bihemi.hms.inputs import cut_windows, encode
from bihemi.hms.inputs.clips import Clip, View
from bihemi.hms.learning.pretraining import pretrain
from bihemi.hms.learning.unlabelled import Piece, competition_pieces, folder_pieces
from bihemi.hms.members.network import build_network, load_starting_weights
from bihemi.hms.recipe import Recipe, load_recipe
from bihemi.hms.simulator.dataset import simulate
from bihemi.models.contrastive import time_statistics
from bihemi.models.network import central_span
from bihemi.storage.arrays import write_array
from bihemi.storage.settings import Settings, load_settings

N_SEEDS, DRAWS_PER_SEED, SHARES = 5, 10, (0.1, 1.0)
N_SIMULATED = 1000


@dataclass(frozen=True)
class Study:
    labelled: list[Piece]
    classes: np.ndarray
    unlabelled: list[Piece]

    @property
    def folds(self) -> np.ndarray:
        patients = [piece.patient for piece in self.labelled]
        _, patient, sizes = np.unique(patients, return_inverse=True, return_counts=True)
        return balanced_folds(sizes, 3)[patient]


def siena(settings: Settings, recipe: Recipe) -> Study:
    source, pieces = reference_folder("siena"), []
    table = pl.read_csv(source / "labels.csv")
    for number, (file, patient) in enumerate(table["file", "patient"].iter_rows()):
        path, clip = settings.clean_data_dir / f"{number}.npy", read_recording(source / file).microvolts
        write_array(path, encode(clip[:, : CLIP_SECONDS * SFREQ], recipe.preprocessing))
        pieces.append(Piece(path, CLIP_SECONDS * FRAME_RATE, file, int(patient[2:])))
    healthy = folder_pieces(settings, reference_folder("healthy"), recipe.preprocessing, SFREQ, "uV")
    return Study(pieces, table["seizure"].to_numpy(), healthy)


def competition(settings: Settings, recipe: Recipe) -> Study:
    """Each EEG's first window, and the class that most of its voters chose."""
    first = read_train(settings.raw_data_dir).unique("eeg_id", keep="first", maintain_order=True)
    return Study(competition_pieces(settings, recipe.preprocessing), votes(first).argmax(axis=1), [])


def frozen_features(recipe: Recipe, encoder: Path | None, seed: int, pieces: Iterable[Piece]) -> np.ndarray:
    """Statistics over time of each derivation's features; then their mean and spread over the derivations."""
    torch.manual_seed(seed)  # so the random encoder is the one that the pretraining started from
    network, rows = build_network(recipe).eval(), []
    load_starting_weights(network, replace(recipe, weights="pretrained" if encoder else "random"), encoder)
    view = View(recipe.preprocessing, central_span(CLIP_SECONDS), False)
    for piece in pieces:
        start = min(0, (piece.n_frames - WINDOW_FRAMES) // 2)  # a short clip goes in the window's middle
        windows = cut_windows([Clip(piece.path, start)], view)
        signal, quality = windows.signal.flatten(0, 2), windows.quality.flatten(0, 2)
        present = quality.any(dim=1) | ~quality.any()
        with torch.no_grad():
            statistics = time_statistics(network.encode_channels(signal[present], quality[present])).numpy()
        rows.append(np.r_[statistics.mean(axis=0), statistics.std(axis=0)])
    return np.array(rows)


def probe(x: np.ndarray, classes: np.ndarray, held_out: np.ndarray, share: float, draw: int) -> float:
    """The held-out AUC, as a mean over the classes, after learning from `share` of each class's other labels."""
    rng, kinds = np.random.default_rng(draw), np.unique(classes)
    groups = (rng.permutation(np.flatnonzero((classes == kind) & ~held_out)) for kind in kinds)
    rows = np.concatenate([group[: max(1, round(share * len(group)))] for group in groups])
    x = (x - x[~held_out].mean(axis=0)) / (x[~held_out].std(axis=0) + 1e-9)
    model = LogisticRegression(max_iter=1000).fit(x[rows], classes[rows])
    return mean_auc(1.0 * (classes[held_out, None] == kinds), model.predict_proba(x[held_out]))


def one_seed(settings: Settings, recipe: Recipe, study: Study, folds: list[int], seed: int) -> np.ndarray:
    """AUCs, (shares, random or pretrained), as means over the folds and the draws, which both encoders share."""
    random, aucs = frozen_features(recipe, None, seed, study.labelled), []
    draws = range(seed * DRAWS_PER_SEED, (seed + 1) * DRAWS_PER_SEED)
    for fold in folds:
        held_out = study.folds == fold
        seen = [study.labelled[row] for row in np.flatnonzero(~held_out)] + study.unlabelled
        pretrained = frozen_features(recipe, pretrain(settings, recipe, seen, seed=seed), seed, study.labelled)
        aucs += [
            [[probe(x, study.classes, held_out, share, draw) for x in (random, pretrained)] for share in SHARES]
            for draw in draws
        ]
    return np.mean(aucs, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=["siena", "simulated"])
    parser.add_argument("--folder", type=Path, help=f"for simulated: where its {N_SIMULATED} EEGs are, or are to go")
    parser.add_argument("--validation", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a change to seqclr-small")
    options, started = parser.parse_args(), time.process_time()
    logging.getLogger("bihemi").setLevel(logging.ERROR)  # every Siena file lacks O1 and O2
    recipe, folds = load_recipe("seqclr-small", options.set), [0] if options.validation else [1, 2]
    with tempfile.TemporaryDirectory() as scratch:
        settings = load_settings(settings_in(Path(scratch), (options.folder or Path(scratch, "raw")).resolve()))
        if options.data == "simulated" and not (settings.raw_data_dir / "train.csv").exists():
            simulate(settings.raw_data_dir, N_SIMULATED)
        study = (siena if options.data == "siena" else competition)(settings, recipe)
        aucs = np.array([one_seed(settings, recipe, study, folds, seed) for seed in range(N_SEEDS)])
    rows = []
    for share, (random, pretrained) in zip(SHARES, aucs.transpose(1, 2, 0), strict=True):
        # Draws that share an encoder are not independent, so the interval counts seeds.
        low, high = stats.ttest_rel(pretrained, random).confidence_interval()
        rows.append([f"{share:.0%}", random.mean(), pretrained.mean(), (pretrained - random).mean(), low, high])
    print_table(["labels", "random", "pretrained", "gain", "95% from", "to"], rows, 3)
    print(f"{(time.process_time() - started) / 60:.1f} minutes of processor time")


if __name__ == "__main__":
    main()
