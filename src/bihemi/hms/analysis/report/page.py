"""Gather the out-of-fold predictions, logs and blend, and fill in the template."""

import base64
import logging
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import polars as pl
from matplotlib.figure import Figure

from bihemi.dsp.conditioning import FRAME_RATE, Preprocessing
from bihemi.ensemble.blend import Blend, kl_divergence
from bihemi.errors import BihemiError
from bihemi.hms.analysis.alignment import complete_models, for_each_row, is_predicted, pool
from bihemi.hms.analysis.blend import own_tables
from bihemi.hms.analysis.oof_groups import read_groups
from bihemi.hms.analysis.report import figures
from bihemi.hms.analysis.report.scores import score_tables
from bihemi.hms.data.cache import condition_file
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import CLASSES, EEG_OFFSET, class_prior, is_high_vote, shares, votes
from bihemi.hms.data.metrics import by_eeg
from bihemi.hms.inputs.clips import LABELLED_SPAN, Clip
from bihemi.hms.learning.job import log_path
from bihemi.hms.members.ensemble import BLEND_FILE, read_blend
from bihemi.hms.members.member import find_members
from bihemi.hms.simulator.marker import is_simulated
from bihemi.storage.atomic import write_text
from bihemi.storage.images import png
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

WORST_WINDOWS = 6


def _embed(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def out_of_fold(settings: Settings) -> tuple[dict[str, tuple[pl.DataFrame, np.ndarray]], dict[str, Any] | None]:
    """Label rows and probabilities of each recipe, the ensemble and the class prior; and the blend, if used."""
    labels = labels_with_folds(settings)
    groups = read_groups(own_tables(settings.model_dir), labels)
    pooled = {name: for_each_row(labels, pool(tables)) for name, tables in groups.items()}
    models = {name: (labels.filter(is_predicted(each)), each[is_predicted(each)]) for name, each in pooled.items()}
    blend, names, stored = Blend.plain(len(pooled), len(CLASSES)), list(pooled), None
    if (path := settings.model_dir / BLEND_FILE).exists():
        saved, sources, details = read_blend(path)
        if sources.keys() <= pooled.keys():
            blend, names, stored = saved, list(sources), details
        else:
            log.warning("%s blends tables that are not in %s; showing equal weights", path, settings.model_dir)
    probabilities = np.stack([pooled[name] for name in names])
    complete, shared = complete_models(labels, is_predicted(probabilities) & (np.array(blend.weights) > 0)[:, None])
    if not len(rows := labels.filter(shared)):
        raise BihemiError(f"{settings.model_dir}: no member has predicted a row of train.csv; train them again")
    priors = {fold: class_prior(labels.filter(pl.col("fold") != fold)) for fold in set(rows["fold"])}
    models["ensemble"] = rows, blend(np.nan_to_num(probabilities[:, shared]), complete)
    models["class prior"] = rows, np.array([priors[fold] for fold in rows["fold"]])
    return models, stored


def _worst(settings: Settings, rows: pl.DataFrame, probabilities: np.ndarray) -> list[dict[str, Any]]:
    """The worst row of each of the worst EEGs, high-vote rows first: three votes are too few to blame a model."""
    losses = kl_divergence(shares(votes(rows)), probabilities)
    ranked = rows.with_row_index().with_columns(kl=losses, high=is_high_vote(rows)).sort("high", "kl", descending=True)
    worst = ranked.unique("eeg_id", keep="first", maintain_order=True).head(WORST_WINDOWS).to_dicts()
    for row in worst:
        row |= {
            "image": None,
            "classes": list(zip(CLASSES, votes(rows)[row["index"]], probabilities[row["index"]], strict=True)),
        }
        file = settings.raw_data_dir / "train_eegs" / f"{row['eeg_id']}.parquet"
        if not file.exists():  # as when the members were trained on Kaggle
            continue
        packed = condition_file(file, Preprocessing("wide"))
        clip, start = Clip(packed, round(row[EEG_OFFSET] * FRAME_RATE)), row[EEG_OFFSET] + LABELLED_SPAN[0] / FRAME_RATE
        row["image"] = _embed(figures.window(clip, start, votes(rows)[row["index"]], probabilities[row["index"]]))
    return worst


def write_report(settings: Settings, path: Path) -> None:
    models, blend = out_of_fold(settings)
    rows, probabilities = models["ensemble"]
    high = is_high_vote(rows)
    eegs, pooled = by_eeg(rows.filter(high), probabilities[high]) if high.any() else by_eeg(rows, probabilities)
    histories: dict[str, list[Any]] = {}
    members = [member for member in find_members(settings.model_dir) if member.group in models]
    expected = {member.group: member.recipe.expected for member in members}
    for member in members:
        if (file := log_path(settings, member)).exists():
            histories.setdefault(member.group, []).append(read_json(file)["epochs"])
    tables: dict[str, dict[str, Any]] = {}
    for name, predictions in models.items():
        for title, line in score_tables(*predictions).items():
            tables.setdefault(title, {})[name] = line
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("template.html").render(
        simulated=is_simulated(settings.raw_data_dir),
        counts={"rows": len(rows), "eegs": rows["eeg_id"].n_unique(), "patients": rows["patient_id"].n_unique()},
        tables=tables,
        columns={
            title: sorted({c: 0 for line in lines.values() for c in line}, key=lambda c: c if "Fold" in c else "")
            for title, lines in tables.items()
        },
        blend=blend,
        has_bands=any(expected[group].lowest_loss for group in histories),
        notes=[(member.name, note) for member in members for note in member.notes],
        curves=_embed(figures.learning_curves(histories, expected)) if histories else None,
        confusion=_embed(figures.confusion_and_calibration(shares(votes(eegs)), pooled)),
        high_votes_only=high.any(),
        worst=_worst(settings, rows, probabilities),
    )
    write_text(path, page)
