"""Does pretraining help? The Siena clips in three folds of patients, who are left out of the pretraining too."""

import itertools
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import torch
from scipy.special import softmax
from sklearn.metrics import roc_auc_score

from benchmarks.measure import settings_in
from benchmarks.siena import convert
from bihemi.cli.options import print_table
from bihemi.ensemble.splits import balanced_folds
from bihemi.files.atomic import write_text
from bihemi.files.settings import Settings, load_settings
from bihemi.hms.data.clips import Clip
from bihemi.hms.data.labels import read_train
from bihemi.hms.learning.job import labels_with_folds, training_clips
from bihemi.hms.learning.pretraining import pretrain
from bihemi.hms.learning.unlabelled import competition_pieces
from bihemi.hms.learning.vote_task import VoteTask
from bihemi.hms.members.networks import build_network, view_of
from bihemi.hms.members.predictor import Predictor
from bihemi.hms.members.recipe_loading import load_recipe
from bihemi.hms.members.starting_weights import load_starting_weights
from bihemi.training.devices import CPU
from bihemi.training.grid import results_or_raise, run_jobs
from bihemi.training.loop import fit

FOLDS, SEEDS = range(3), range(3)
EPOCHS = {0.1: 40, 1.0: 8}  # by the share of labels; a tenth of the labels is one step an epoch
CONDITIONS = list(itertools.product(EPOCHS, (True, False), ("random", "pretrained")))


class QuietTask(VoteTask):
    def validate(self, model: object, device: torch.device) -> dict[str, float]:
        return {}


def one_fold(settings: Settings, job: tuple[int, int]) -> dict[tuple[float, bool, str], np.ndarray]:
    """The held-out clips' seizure probabilities under every condition."""
    seed, fold = job
    base = load_recipe("seqclr-small", [f"name=seed{seed}", "pretrain.channels_per_window=16"])
    encoder = pretrain(settings, base, competition_pieces(settings, base.preprocessing), fold=fold, seed=seed)
    everything, results = labels_with_folds(settings), {}
    for share, frozen, weights in CONDITIONS:
        rank = pl.int_range(pl.len()).shuffle(seed).over("seizure_vote")
        drawn = everything.filter(pl.col("fold") != fold).filter(rank < share * pl.len().over("seizure_vote"))
        labels = pl.concat([drawn, everything.filter(fold=fold)]).sort("eeg_id")
        recipe = replace(base, epochs=EPOCHS[share], weights=weights, model=base.model | {"frozen": frozen})
        torch.manual_seed(seed)
        network = build_network(recipe)
        load_starting_weights(network, recipe, encoder)
        view, held_out = view_of(network, recipe), (labels["fold"] == fold).to_numpy()
        clips: list[Clip] = training_clips(settings, labels, view)
        fit(network, QuietTask(recipe, view, labels, clips, held_out), recipe, name="benchmark", seed=seed)
        logits = Predictor(network, recipe, [CPU])([clips[row] for row in np.flatnonzero(held_out)])
        results[share, frozen, weights] = softmax(logits, axis=1)[:, 0]
    return results


def main() -> None:
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        convert(Path(scratch, "raw"))
        settings = load_settings(settings_in(Path(scratch), Path(scratch, "raw")))
        sizes = read_train(settings.raw_data_dir).group_by("patient_id").len().sort("patient_id")
        folds = sizes.select("patient_id", fold=balanced_folds(sizes["len"].to_numpy(), len(FOLDS)))
        write_text(settings.clean_data_dir / "folds.csv", folds.write_csv())
        competition_pieces(settings, load_recipe("seqclr-small").preprocessing)
        truth = labels_with_folds(settings).sort("fold", "eeg_id")["seizure_vote"].to_numpy() > 0
        done = dict(
            results_or_raise(run_jobs(partial(one_fold, settings), list(itertools.product(SEEDS, FOLDS)), workers=0))
        )

    def aucs(*condition: object) -> np.ndarray:
        return np.array(
            [roc_auc_score(truth, np.concatenate([done[seed, fold][condition] for fold in FOLDS])) for seed in SEEDS]
        )

    rows = []
    for share, frozen in itertools.product(EPOCHS, (True, False)):
        random, pretrained = aucs(share, frozen, "random"), aucs(share, frozen, "pretrained")
        cells = [f"{each.mean():.3f} +- {each.std(ddof=1):.3f}" for each in (random, pretrained, pretrained - random)]
        rows.append([f"{share:.0%}", "frozen" if frozen else "fine-tuned", *cells])
    print_table(["labels", "encoder", "random", "pretrained", "gain"], rows)
    print(f"pooled AUC, mean and standard deviation over seeds; {(time.perf_counter() - started) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
