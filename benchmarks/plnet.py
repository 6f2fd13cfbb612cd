"""The table of PLNet's paper, on a simulation of its experiment: 10 images a second, of which 1.5% are targets.

The four sessions rotate as in the paper, so that one trains, one validates and two test.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from bihemi.erp.classifier import fit_classifier
from bihemi.erp.comparison import Split, detection_scores, splits
from bihemi.erp.reading import Reading, Trials, join, read_sessions
from bihemi.erp.recipe import BUILTIN, ErpRecipe
from bihemi.erp.simulator import BLOCK_IMAGES, simulate, simulate_paper_session
from bihemi.training.recipes import load_recipe

PAPERS_MODELS = ["plnet", "plnet-no-permute", "hdca", "swfp", "eegnet", "deepconvnet"]


def table_row(model: str, trials: Trials, folds: list[Split]) -> str:
    """Train a model on each fold, and return the mean and the standard deviation of its test scores."""
    recipe = load_recipe(ErpRecipe, "erp", BUILTIN)
    started = time.perf_counter()
    scores = []
    for fold in folds:
        training = trials.labelled(fold.training)
        validation = trials.labelled(fold.validation)
        classifier = fit_classifier(model, trials.channels, training, validation, recipe, "auto")
        microvolts, is_target = trials.labelled(fold.test)
        scores.append(list(detection_scores(is_target, classifier(microvolts)).values()))
    cells = [f"{column.mean():.3f} ± {column.std(ddof=1):.3f}" for column in np.transpose(scores)]
    minutes = (time.perf_counter() - started) / 60
    return " | ".join([model, *cells, str(classifier.n_parameters), f"{minutes:.1f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=50, help="In each session. Default: the paper's 50.")
    parser.add_argument("--models", nargs="+", default=PAPERS_MODELS, help="Default: the paper's six.")
    parser.add_argument("--data", type=Path, help="Keep the recordings in this folder, or read them if it exists.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.data or Path(scratch, "rsvp")
        simulate(folder, n_stimuli=options.blocks * BLOCK_IMAGES, experiment=simulate_paper_session)
        sessions = read_sessions(folder, Reading())
    trials = join(sessions)
    folds = [split for split in splits(sessions, "rotate") if len(split.test)]
    print(f"simulated: {len(sessions)} sessions, {len(trials.is_target)} trials, {trials.is_target.sum()} targets")
    print("model | TPR | FPR | F1 | AUC | parameters | minutes")
    for model in options.models:
        print(table_row(model, trials, folds), flush=True)


if __name__ == "__main__":
    main()
