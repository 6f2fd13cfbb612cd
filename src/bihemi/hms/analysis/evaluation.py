"""Score any ensemble on a data set's labelled rows, and never let what it has learnt from pass for validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch

from bihemi.ensemble.auc import auc_of_counts
from bihemi.ensemble.blend import kl_divergence
from bihemi.errors import BihemiError, listing
from bihemi.hms.analysis.intervals import Interval, bootstrap, interval_over_patients
from bihemi.hms.analysis.report.figures import confusion_counts
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import CLASSES, class_prior, is_high_vote, shares, votes
from bihemi.hms.data.metrics import by_eeg, seeded_rows
from bihemi.hms.members.ensemble import EnsembleSpec, Logits
from bihemi.hms.members.member import Member
from bihemi.hms.members.predictor import Predictor, SharedCuts, counting
from bihemi.hms.members.seen_patients import has_learnt_from
from bihemi.hms.prediction.row_windows import windows_for
from bihemi.hms.simulator.marker import is_simulated
from bihemi.progress import progress_bar
from bihemi.storage.settings import Settings

CLASS_SCORES = ("auc", "sensitivity", "specificity")
_ROWS_OF_AN_EEG = 3  # as many as `by_eeg` pools


class ClassScores(NamedTuple):
    """How well one class is told from the other five. A score is None if the examples that it needs are lacking."""

    eegs: int  # in which it has the most votes
    patients: int  # of those EEGs
    auc: Interval | None
    sensitivity: Interval | None  # the share of its EEGs in which it is the most probable class
    specificity: Interval | None  # the share of the other EEGs in which it is not


@dataclass(frozen=True)
class Evaluation:
    """An ensemble's scores. Each EEG counts once, and the intervals are over patients."""

    eegs: int
    patients: int
    kl: Interval
    prior_kl: Interval  # of the mean of these votes, given as the answer for every EEG
    classes: dict[str, ClassScores]
    confusion: np.ndarray  # (6 most voted classes, 6 most probable ones)
    is_validation: bool  # whether no member has learnt from a patient that it was scored on
    notes: list[str]  # what a reader of these scores must know

    def to_json(self) -> dict[str, Any]:
        """Return the scores as plain values, with each class's under its name. What is undefined is None."""
        content: dict[str, Any] = {
            "kl": self.kl.value,
            "kl_interval": _ends(self.kl),
            "prior_kl": self.prior_kl.value,
            "eegs": self.eegs,
            "patients": self.patients,
        }
        for key in CLASS_SCORES:
            by_class = {name: getattr(scores, key) for name, scores in self.classes.items()}
            content[key] = {name: None if score is None else score.value for name, score in by_class.items()}
            content[f"{key}_interval"] = {name: _ends(score) for name, score in by_class.items()}
        content["confusion"] = self.confusion.tolist()
        content["is_validation"] = self.is_validation
        content["notes"] = self.notes
        return content


def _ends(score: Interval | None) -> list[float | None] | None:
    return None if score is None or score.low is None else [score.low, score.high]


class _Assignment(NamedTuple):
    """Which member predicts which label rows."""

    rows: dict[str, np.ndarray]  # a mask of the rows for each member, by its name
    out_of_fold: list[str]  # the groups whose members predict only patients that they have not learnt from
    in_sample: list[str]  # the groups that have no such patients, and predict all rows nonetheless


def _assign_rows(settings: Settings, ensemble: EnsembleSpec, labels: pl.DataFrame) -> _Assignment:
    assignment = _Assignment({}, [], [])
    for group in ensemble.groups:
        unseen = {member.name: ~has_learnt_from(member, labels, settings.raw_data_dir) for member in group.members}
        if not any(rows.any() for rows in unseen.values()):
            assignment.in_sample.append(group.name)
            assignment.rows.update(dict.fromkeys(unseen, np.ones(len(labels), bool)))
            continue
        if not all(rows.all() for rows in unseen.values()):
            assignment.out_of_fold.append(group.name)
        assignment.rows.update(unseen)
    return assignment


def _rows_to_score(ensemble: EnsembleSpec, labels: pl.DataFrame, assignment: _Assignment) -> np.ndarray:
    """Return a mask of up to three high-vote rows of each EEG. Out of fold, a member must have held that EEG out."""
    wanted = is_high_vote(labels)
    if not wanted.any():
        wanted = np.ones(len(labels), bool)
    if assignment.out_of_fold:
        members = [member for member in ensemble.members if member.group in assignment.out_of_fold]
        wanted &= np.any([assignment.rows[member.name] for member in members], axis=0)
    if not wanted.any():
        raise BihemiError(
            f"{listing(assignment.out_of_fold)}: no member has held out a high-vote row; train more folds"
        )
    wanted[wanted] = seeded_rows(labels.filter(wanted), _ROWS_OF_AN_EEG)
    return wanted


def _predict(
    settings: Settings,
    members: Sequence[Member],
    rows: pl.DataFrame,
    assigned: dict[str, np.ndarray],
    devices: Sequence[torch.device],
) -> Logits:
    """Return each member's logits, (n_rows, 6), which are NaN outside the rows that are `assigned` to it."""
    windows = windows_for(members, settings.raw_data_dir, settings.clean_data_dir, "train", rows)
    windows.prepare()
    if windows.problems:
        raise BihemiError("\n".join(windows.problems))
    cuts = SharedCuts([member.recipe for member in members])
    logits = {}
    with progress_bar("evaluate") as show:
        advance = counting(show, sum(int(mask.sum()) for mask in assigned.values()))
        for member in members:
            its_rows = np.flatnonzero(assigned[member.name])
            clips = [windows.clips[row][member.recipe.preprocessing] for row in its_rows.tolist()]
            logits[member.name] = np.full((len(rows), len(CLASSES)), np.nan)
            logits[member.name][its_rows] = Predictor(member.load(), member.recipe, devices, cuts)(
                clips, on_rows=advance
            )
    return logits


def _combine(ensemble: EnsembleSpec, logits: Logits) -> np.ndarray:
    """Return the probabilities, (n_rows, 6). Each row's come from the members that have predicted it."""
    has_predicted = np.column_stack([np.isfinite(each[:, 0]) for each in logits.values()])  # (n_rows, n_members)
    probabilities = np.empty((len(has_predicted), len(CLASSES)))
    for pattern in np.unique(has_predicted, axis=0):
        rows = (has_predicted == pattern).all(axis=1)
        names = [name for name, is_used in zip(logits, pattern, strict=True) if is_used]
        probabilities[rows] = ensemble.combine({name: logits[name][rows] for name in names})
    return probabilities


def class_scores(
    is_class: np.ndarray, probability: np.ndarray, is_predicted: np.ndarray, patients: np.ndarray
) -> ClassScores:
    """Score one class against the rest. All four arguments have one value for each EEG."""
    _, rank = np.unique(probability, return_inverse=True)

    def auc(times_drawn: np.ndarray) -> float:
        return auc_of_counts(np.bincount(rank, times_drawn * is_class), np.bincount(rank, times_drawn * ~is_class))

    def share_right(rows: np.ndarray) -> Interval | None:
        is_right = is_predicted[rows] == is_class[rows]
        return bootstrap(is_right.astype(float), np.ones(len(is_right)), patients[rows])

    has_both = is_class.any() and not is_class.all()
    return ClassScores(
        eegs=int(is_class.sum()),
        patients=len(np.unique(patients[is_class])),
        auc=interval_over_patients(auc, patients) if has_both else None,
        sensitivity=share_right(is_class),
        specificity=share_right(~is_class),
    )


def _mean_kl(targets: np.ndarray, probabilities: np.ndarray, patients: np.ndarray) -> Interval:
    losses = kl_divergence(targets, probabilities)
    return interval_over_patients(lambda times_drawn: float(np.average(losses, weights=times_drawn)), patients)


def _notes(settings: Settings, ensemble: EnsembleSpec, assignment: _Assignment, n_left_out: int) -> list[str]:
    notes = []
    if assignment.in_sample:
        notes.append(
            f"This is no validation: {listing(assignment.in_sample, 4)} may have learnt from all these patients, "
            "so the scores are too good."
        )
    if assignment.out_of_fold:
        notes.append(
            f"{listing(assignment.out_of_fold, 4)} learnt from these rows, and so was scored out of fold: "
            "each EEG only by the members that have not seen its patient."
        )
        if any(component.validation_kl is not None for component in ensemble.components):
            notes.append(
                "The saved blend's weights were fitted on out-of-fold predictions, which flatters it a little."
            )
    if n_left_out:
        notes.append(f"No member has held out {n_left_out} further EEGs, so those were not scored.")
    if is_simulated(settings.raw_data_dir):
        notes.append("The data is simulated, so these scores say nothing about real patients.")
    elif any(member.simulated for member in ensemble.members):
        notes.append("Some members learnt from simulated EEG alone.")
    return notes


def evaluate(settings: Settings, ensemble: EnsembleSpec, devices: Sequence[torch.device]) -> Evaluation:
    """Predict the high-vote rows of the settings' train.csv with this ensemble, and score it."""
    labels = labels_with_folds(settings)
    assignment = _assign_rows(settings, ensemble, labels)
    scored = _rows_to_score(ensemble, labels, assignment)
    assigned = {name: rows[scored] for name, rows in assignment.rows.items() if rows[scored].any()}
    members = [member for member in ensemble.members if member.name in assigned]
    rows = labels.filter(scored)
    eegs, probabilities = by_eeg(rows, _combine(ensemble, _predict(settings, members, rows, assigned, devices)))

    targets = shares(votes(eegs))
    patients = eegs["patient_id"].to_numpy()
    most_voted = targets.argmax(axis=1)
    most_probable = probabilities.argmax(axis=1)
    classes = {}
    for index, name in enumerate(CLASSES):
        classes[name] = class_scores(most_voted == index, probabilities[:, index], most_probable == index, patients)
    n_left_out = max(0, labels.filter(is_high_vote(labels))["eeg_id"].n_unique() - len(eegs))
    return Evaluation(
        eegs=len(eegs),
        patients=len(np.unique(patients)),
        kl=_mean_kl(targets, probabilities, patients),
        prior_kl=_mean_kl(targets, class_prior(rows), patients),
        classes=classes,
        confusion=confusion_counts(targets, probabilities),
        is_validation=not assignment.in_sample,
        notes=_notes(settings, ensemble, assignment, n_left_out),
    )
