"""Fill in the report's template with what will be submitted, its scores and pictures, and the submissions so far."""

import base64
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import polars as pl
from matplotlib.figure import Figure

from bihemi.dsp.conditioning import FRAME_RATE, Preprocessing
from bihemi.ensemble.blend import kl_divergence
from bihemi.ensemble.fitting import NO_WEIGHT
from bihemi.errors import BihemiError, counted
from bihemi.hms.analysis.intervals import Interval
from bihemi.hms.analysis.report import contents, figures
from bihemi.hms.analysis.report.predictions import ENSEMBLE, OWN_PART, Predictions, gather_predictions
from bihemi.hms.analysis.report.scores import differences_from_best, score_tables
from bihemi.hms.analysis.variants import variant_names
from bihemi.hms.data.cache import encode_file
from bihemi.hms.data.labels import CLASSES, EEG_OFFSET, is_high_vote, shares, votes
from bihemi.hms.data.metrics import by_eeg
from bihemi.hms.data.own_recordings import is_own_recordings
from bihemi.hms.inputs.clips import LABELLED_SPAN, Clip
from bihemi.hms.learning.job import log_path
from bihemi.hms.members.ensemble import EnsembleSpec
from bihemi.hms.members.member import Member, find_members
from bihemi.hms.members.selection import select_ensemble
from bihemi.hms.simulator.marker import is_simulated
from bihemi.storage.atomic import write_text
from bihemi.storage.images import png
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

WORST_WINDOWS = 6

_Table = dict[str, dict[str, Interval | None]]  # the scores by model, and then by column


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


def _read_histories(
    settings: Settings, members: list[Member], names: dict[str, str]
) -> dict[str, list[figures.History]]:
    """Return the epochs of each member that has a log, by what `names` calls its group."""
    histories: dict[str, list[figures.History]] = {}
    for member in members:
        file = log_path(settings, member)
        if file.exists():
            histories.setdefault(names[member.group], []).append(read_json(file)["epochs"])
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


def _validation(
    settings: Settings, members: list[Member], models: dict[str, Predictions], names: dict[str, str]
) -> dict[str, Any]:
    """Return the tables and pictures of the trained members, for validation.html.

    The pictures are of the user's members together, or of the best group if those have no predictions together.
    """
    trained = [member for member in members if member.group in models]
    ranking = differences_from_best(models, list(dict.fromkeys(member.group for member in trained)))
    pictured = next(name for name in (ENSEMBLE, OWN_PART, ranking.best) if name in models)
    rows, probabilities = models[pictured]
    expected = {names[member.group]: member.recipe.expected for member in trained}
    histories = _read_histories(settings, trained, names)
    tables = _tables_by_title(models)
    return {
        "pictured": pictured,
        "counts": {"rows": len(rows), "eegs": rows["eeg_id"].n_unique(), "patients": rows["patient_id"].n_unique()},
        "tables": tables,
        "columns": {title: _columns(table) for title, table in tables.items()},
        "ranking": ranking,
        "has_bands": any(expected[name].lowest_loss for name in histories),
        "notes": [(member.name, note) for member in trained for note in member.notes],
        "curves": _data_url(figures.learning_curves(histories, expected)) if histories else None,
        "confusion": _confusion_image(rows, probabilities),
        "high_votes_only": is_high_vote(rows).any(),
        "worst": _worst_windows(settings, rows, probabilities),
    }


def write_report(
    settings: Settings, path: Path, recipes: Sequence[str] = (), submissions: Sequence[Mapping[str, object]] = ()
) -> None:
    """Write the HTML page about the ensemble that will be submitted, and about every group that the user has trained.

    If there are members but no ensemble can be made of them, the page says why and still shows their scores.

    Args:
        settings: The project's folders.
        path: Where the page goes.
        recipes: The names that choose the ensemble, as `select_ensemble` takes them.
        submissions: A row for each submission, with its `version`, `date` and `contents`, and with a number or None
            for `validation`, `public`, `private`, `published_public` and `published_private`.
    """
    members = find_members(settings.model_dir)
    obstacle = None
    try:
        ensemble = select_ensemble(settings.model_dir, recipes)
    except BihemiError as error:
        if not members and not submissions:
            raise
        log.warning("nothing can be submitted yet: %s", error)
        obstacle = str(error)
        ensemble = EnsembleSpec([])

    models, blend_details = gather_predictions(settings, ensemble)
    names = variant_names(members)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["shown"] = lambda name: names.get(name, name)
    environment.filters["counted"] = counted
    page = environment.get_template("template.html").render(
        simulated=is_simulated(settings.raw_data_dir),
        is_own=is_own_recordings(settings.raw_data_dir),
        obstacle=obstacle,
        recipes=recipes,
        components=contents.component_shares(ensemble),
        left_out=contents.left_out(ensemble, members),
        has_adopted=any(member.origin for member in ensemble.members),
        is_scored=ENSEMBLE in models,
        blend=blend_details,
        ignores_models=blend_details is not None and sum(blend_details["weights"]) < NO_WEIGHT,
        comparisons=contents.published_comparisons(settings.model_dir, ensemble, members, models),
        submissions=submissions,
        validation=_validation(settings, members, models, names) if models else None,
    )
    write_text(path, page)
