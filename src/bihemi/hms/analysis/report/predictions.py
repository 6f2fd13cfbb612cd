"""Gather the out-of-fold predictions of the user's trained groups, and of what the ensemble makes of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bihemi.errors import BihemiError
from bihemi.hms.analysis.oof_groups import complete_groups, for_each_row, is_predicted, pool, read_groups
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import CLASSES, class_prior
from bihemi.hms.members.ensemble import Component, EnsembleSpec
from bihemi.hms.members.member import find_members
from bihemi.hms.members.out_of_fold import OofTable
from bihemi.hms.members.selection import select_ensemble
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

# These are the names of the models that are not groups.
ENSEMBLE = "ensemble"
OWN_PART = "your own members together"  # in the place of the ensemble, if that has an adopted source too
PRIOR = "class prior"


class Predictions(NamedTuple):
    """The label rows that a model has predicted out of fold, and its probabilities for them, (rows, 6)."""

    rows: pl.DataFrame
    probabilities: np.ndarray


class OutOfFold(NamedTuple):
    """The predictions that the report scores, and the blend behind those of the user's members together."""

    models: dict[str, Predictions]  # those of each group, then ENSEMBLE or OWN_PART if it can be scored, then PRIOR
    blend_details: dict[str, Any] | None  # the saved blend's JSON, or None if the ensemble does not use it


def _prior_predictions(labels: pl.DataFrame, rows: pl.DataFrame) -> Predictions:
    """Predict each of `rows` by the class prior of the other folds."""
    priors = {fold: class_prior(labels.filter(pl.col("fold") != fold)) for fold in set(rows["fold"])}
    return Predictions(rows, np.array([priors[fold] for fold in rows["fold"]]))


def _blended(component: Component, tables: Sequence[OofTable], labels: pl.DataFrame) -> Predictions | None:
    """Blend the tables of just the component's members. Returns None if one has no table, or no row is predicted."""
    by_member = {table.member: table for table in tables}
    if any(member.name not in by_member for member in component.members):
        return None
    probabilities = np.full((len(component.groups), len(labels), len(CLASSES)), np.nan)
    for index, members in enumerate(component.groups.values()):
        if component.blend.weights[index] > 0:
            probabilities[index] = for_each_row(labels, pool([by_member[member.name] for member in members]))
    complete, shared_rows = complete_groups(labels, is_predicted(probabilities))
    if not shared_rows.any():
        return None
    blended = component.blend(np.nan_to_num(probabilities[:, shared_rows]), complete)
    return Predictions(labels.filter(shared_rows), blended)


def gather_predictions(settings: Settings, ensemble: EnsembleSpec | None = None) -> OutOfFold:
    """Gather the out-of-fold predictions of each trained group, of the ensemble and of the class prior.

    The ensemble is by default the one that `predict` uses. Adopted and imported members have no such predictions, so
    there are no models at all if the user has trained none.
    """
    ensemble = ensemble or select_ensemble(settings.model_dir)
    paths = [member.oof_path for member in find_members(settings.model_dir) if member.folds_fingerprint]
    if not paths:
        return OutOfFold({}, None)
    labels = labels_with_folds(settings)
    groups = read_groups(paths, labels)
    models = {}
    for name, tables in groups.items():
        probabilities = for_each_row(labels, pool(tables))
        predicted = is_predicted(probabilities)
        if predicted.any():
            models[name] = Predictions(labels.filter(predicted), probabilities[predicted])
    if not models:
        raise BihemiError(f"{settings.model_dir}: no member has predicted a row of train.csv; train them again")

    own = next((component for component in ensemble.components if not component.source), None)
    all_tables = [table for tables in groups.values() for table in tables]
    together = _blended(own, all_tables, labels) if own else None
    if together:
        models[ENSEMBLE if ensemble.is_only_own else OWN_PART] = together
    widest = together or max(models.values(), key=lambda predictions: len(predictions.rows))
    models[PRIOR] = _prior_predictions(labels, widest.rows)

    if own is None or own.validation_kl is None:
        return OutOfFold(models, None)
    details = read_json(settings.model_dir / own.file)
    was_fitted_here = "method" in details  # a bundle's file has only the result
    return OutOfFold(models, details if was_fitted_here else None)
