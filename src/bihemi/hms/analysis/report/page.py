"""Gather the out-of-fold predictions, logs and blend, and fill in the template."""

import base64
import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import polars as pl
from matplotlib.figure import Figure

from bihemi.dsp.conditioning import FRAME_RATE, Preprocessing
from bihemi.ensemble.blend import Blend, kl_divergence
from bihemi.errors import BihemiError
from bihemi.hms.analysis.blend import own_tables
from bihemi.hms.analysis.oof_groups import complete_groups, for_each_row, is_predicted, pool, read_groups
from bihemi.hms.analysis.report import figures
from bihemi.hms.analysis.report.scores import Interval, score_tables
from bihemi.hms.data.cache import encode_file
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import CLASSES, EEG_OFFSET, class_prior, is_high_vote, shares, votes
from bihemi.hms.data.metrics import by_eeg
from bihemi.hms.inputs.clips import LABELLED_SPAN, Clip
from bihemi.hms.learning.job import log_path
from bihemi.hms.members.ensemble import BLEND_FILE, StoredBlend, read_blend
from bihemi.hms.members.member import Member, find_members
from bihemi.hms.simulator.marker import is_simulated
from bihemi.storage.atomic import write_text
from bihemi.storage.images import png
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

WORST_WINDOWS = 6

_Table = dict[str, dict[str, Interval | None]]  # the scores by model, and then by column


class Predictions(NamedTuple):
    """The label rows that a model has predicted out of fold, and its probabilities for them, (rows, 6)."""

    rows: pl.DataFrame
    probabilities: np.ndarray


class OutOfFold(NamedTuple):
    """The predictions that the report scores, and the blend behind the ensemble's."""

    models: dict[str, Predictions]  # those of each group, and then "ensemble" and "class prior"
    blend_details: dict[str, Any] | None  # the saved blend's JSON, or None if the groups were weighted equally


def _saved_blend(model_dir: Path, groups: Collection[str]) -> StoredBlend | None:
    """Return the saved blend, or None if there is none or it needs other groups than these."""
    path = model_dir / BLEND_FILE
    if not path.exists():
        return None
    saved = read_blend(path)
    if any(name not in groups for name in saved.groups):
        log.warning("%s blends tables that are not in %s; showing equal weights", path, model_dir)
        return None
    return saved


def _prior_predictions(labels: pl.DataFrame, rows: pl.DataFrame) -> Predictions:
    """Predict each of `rows` by the class prior of the other folds."""
    priors = {fold: class_prior(labels.filter(pl.col("fold") != fold)) for fold in set(rows["fold"])}
    return Predictions(rows, np.array([priors[fold] for fold in rows["fold"]]))


def gather_predictions(settings: Settings) -> OutOfFold:
    """Gather the out-of-fold predictions of each group, of the ensemble and of the class prior."""
    labels = labels_with_folds(settings)
    groups = read_groups(own_tables(settings.model_dir), labels)
    by_group = {name: for_each_row(labels, pool(tables)) for name, tables in groups.items()}
    models = {}
    for name, group_probabilities in by_group.items():
        predicted = is_predicted(group_probabilities)
        models[name] = Predictions(labels.filter(predicted), group_probabilities[predicted])

    saved = _saved_blend(settings.model_dir, groups)
    if saved:
        blend = saved.blend
        blended_groups = list(saved.groups)
    else:
        blend = Blend.plain(len(groups), len(CLASSES))
        blended_groups = list(groups)
    probabilities = np.stack([by_group[name] for name in blended_groups])  # (groups, rows, 6)
    has_weight = np.array(blend.weights) > 0
    complete, shared_rows = complete_groups(labels, is_predicted(probabilities) & has_weight[:, None])
    rows = labels.filter(shared_rows)
    if rows.is_empty():
        raise BihemiError(f"{settings.model_dir}: no member has predicted a row of train.csv; train them again")
    models["ensemble"] = Predictions(rows, blend(np.nan_to_num(probabilities[:, shared_rows]), complete))
    models["class prior"] = _prior_predictions(labels, rows)
    return OutOfFold(models, saved.details if saved else None)


def _data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def _window_image(settings: Settings, row: dict[str, Any], counts: np.ndarray, probabilities: np.ndarray) -> str | None:
    """Return the picture of a label row's window as a data URL, or None if its EEG is not on this machine."""
    raw_file = settings.raw_data_dir / "train_eegs" / f"{row['eeg_id']}.parquet"
    if not raw_file.exists():  # as when the members were trained on Kaggle
        return None
    packed = encode_file(raw_file, Preprocessing("wide"))
    clip = Clip(packed, round(row[EEG_OFFSET] * FRAME_RATE))
    start_seconds = row[EEG_OFFSET] + LABELLED_SPAN[0] / FRAME_RATE
    return _data_url(figures.window(clip, start_seconds, counts, probabilities))


def _worst_windows(settings: Settings, rows: pl.DataFrame, probabilities: np.ndarray) -> list[dict[str, Any]]:
    """Return the worst row of each of the worst EEGs, with its picture and each class's votes and probability.

    High-vote rows come first, since three votes are too few to blame a model.
    """
    counts = votes(rows)
    losses = kl_divergence(shares(counts), probabilities)
    scored = rows.with_row_index().with_columns(kl=losses, high_vote=is_high_vote(rows))
    ranked = scored.sort("high_vote", "kl", descending=True)
    worst = ranked.unique("eeg_id", keep="first", maintain_order=True).head(WORST_WINDOWS).to_dicts()
    for row in worst:
        index = row["index"]
        row["classes"] = list(zip(CLASSES, counts[index], probabilities[index], strict=True))
        row["image"] = _window_image(settings, row, counts[index], probabilities[index])
    return worst


def _confusion_image(rows: pl.DataFrame, probabilities: np.ndarray) -> str:
    """Return the confusion and calibration as a data URL. They are of the high-vote rows, if there are any."""
    high_vote = is_high_vote(rows)
    if high_vote.any():
        rows = rows.filter(high_vote)
        probabilities = probabilities[high_vote]
    eegs, pooled = by_eeg(rows, probabilities)
    return _data_url(figures.confusion_and_calibration(shares(votes(eegs)), pooled))


def _read_histories(settings: Settings, members: list[Member]) -> dict[str, list[figures.History]]:
    """Return the epochs of each member that has a log, by the name of its group."""
    histories: dict[str, list[figures.History]] = {}
    for member in members:
        file = log_path(settings, member)
        if file.exists():
            histories.setdefault(member.group, []).append(read_json(file)["epochs"])
    return histories


def _tables_by_title(models: dict[str, Predictions]) -> dict[str, _Table]:
    tables: dict[str, _Table] = {}
    for name, (rows, probabilities) in models.items():
        for title, line in score_tables(rows, probabilities).items():
            tables.setdefault(title, {})[name] = line
    return tables


def _columns(table: _Table) -> list[str]:
    """Return the columns that any model has. Models may differ in their folds, so those are sorted."""
    columns = dict.fromkeys(column for line in table.values() for column in line)
    folds = [column for column in columns if "Fold" in column]
    others = [column for column in columns if column not in folds]
    return others + sorted(folds)


def write_report(settings: Settings, path: Path) -> None:
    """Write the HTML page about the user's own members to `path`."""
    models, blend_details = gather_predictions(settings)
    rows, probabilities = models["ensemble"]
    members = [member for member in find_members(settings.model_dir) if member.group in models]
    expected = {member.group: member.recipe.expected for member in members}
    histories = _read_histories(settings, members)
    tables = _tables_by_title(models)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("template.html").render(
        simulated=is_simulated(settings.raw_data_dir),
        counts={"rows": len(rows), "eegs": rows["eeg_id"].n_unique(), "patients": rows["patient_id"].n_unique()},
        tables=tables,
        columns={title: _columns(table) for title, table in tables.items()},
        blend=blend_details,
        has_bands=any(expected[group].lowest_loss for group in histories),
        notes=[(member.name, note) for member in members for note in member.notes],
        curves=_data_url(figures.learning_curves(histories, expected)) if histories else None,
        confusion=_confusion_image(rows, probabilities),
        high_votes_only=is_high_vote(rows).any(),
        worst=_worst_windows(settings, rows, probabilities),
    )
    write_text(path, page)
