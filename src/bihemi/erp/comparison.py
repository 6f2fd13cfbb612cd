"""Score every model on sessions that it has not seen, and fit it once more on all of them."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from bihemi.ensemble.auc import mean_auc
from bihemi.erp.classifier import Classifier, fit_classifier, fit_ensemble
from bihemi.erp.reading import Trials, join
from bihemi.erp.recipe import ENSEMBLE, ErpRecipe
from bihemi.errors import BihemiError
from bihemi.progress import with_progress
from bihemi.training.gpu_locks import WantedDevices, plan_workers
from bihemi.training.parallel import results_or_raise, run_jobs

Protocol = Literal["rotate", "leave-one-out"]


@dataclass(frozen=True)
class Split:
    """Trial numbers. The split without test trials gives the model that is saved."""

    training: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def splits(sessions: list[Trials], protocol: Protocol) -> list[Split]:
    """One split for each session, and a last one that tests nothing and so learns from every session."""
    session = np.repeat(np.arange(len(sessions)), [len(each.is_target) for each in sessions])
    is_target = np.concatenate([each.is_target for each in sessions])
    # Trials overlap their neighbours, so validation takes the end of each session, not a random part.
    late = np.zeros(len(session), bool)
    for group in np.unique(2 * session + is_target):
        rows = np.flatnonzero(2 * session + is_target == group)
        late[rows[len(rows) * 4 // 5 :]] = True
    if protocol == "rotate":
        if len(sessions) < 3:
            raise BihemiError("--protocol rotate needs three sessions, to train, validate and test; use leave-one-out")
        places = [(session - first) % len(sessions) for first in range(len(sessions))]
        masks = [(place == 0, place == 1, place > 1) for place in places]
    else:
        masks = [((session != out) & ~late, (session != out) & late, session == out) for out in range(len(sessions))]
    return [Split(*map(np.flatnonzero, each)) for each in [*masks, (~late, late, np.zeros_like(late))]]


def detection_scores(is_target: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """The true and false positive rates and F1, at a threshold of one half; and the AUC."""
    flagged = probabilities > 0.5
    hits = (flagged & is_target).sum()
    return {
        "tpr": float(hits / is_target.sum()),
        "fpr": float((flagged & ~is_target).sum() / (~is_target).sum()),
        "f1": float(2 * hits / (flagged.sum() + is_target.sum())),
        "auc": mean_auc(is_target[:, None], probabilities[:, None]),
    }


def _fit(
    trials: Trials, every: list[Split], recipe: ErpRecipe, device: WantedDevices, job: tuple[str, int]
) -> Classifier:
    split = every[job[1]]
    training, validation = trials.labelled(split.training), trials.labelled(split.validation)
    return fit_classifier(job[0], trials.channels, training, validation, recipe, device)


def compare(
    sessions: list[Trials], recipe: ErpRecipe, protocol: Protocol, *, device: WantedDevices = "auto", workers: int = 0
) -> tuple[dict[str, dict[str, float]], dict[str, Classifier]]:
    """Each model's scores, as means over the folds; and each model fitted on every session."""
    trials, every = join(sessions), splits(sessions, protocol)
    device, workers = plan_workers(device, workers, on_cpu=0)
    jobs = [(name, fold) for name in recipe.members for fold in range(len(every))]
    outcomes = run_jobs(partial(_fit, trials, every, recipe, device), jobs, workers=workers)
    fitted = dict(results_or_raise(with_progress(outcomes, "erp", len(jobs))))
    names = recipe.members
    if len(names) > 1:
        for fold, split in enumerate(every):
            members = [fitted[name, fold] for name in names]
            fitted[ENSEMBLE, fold] = fit_ensemble(members, trials.labelled(split.validation))
        names = [*names, ENSEMBLE]
    finals = {name: fitted[name, len(every) - 1] for name in names}
    scores = {}
    for name, final in finals.items():
        folds = [
            detection_scores(trials.is_target[split.test], fitted[name, fold](trials.microvolts[split.test]))
            for fold, split in enumerate(every[:-1])
        ]
        scores[name] = {key: float(np.mean([fold[key] for fold in folds])) for key in folds[0]}
        scores[name]["parameters"] = final.n_parameters
    return scores, finals
