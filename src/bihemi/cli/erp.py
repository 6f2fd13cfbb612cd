"""The `erp` command tells the responses to targets from those to non-targets, in single trials."""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from bihemi.cli import options
from bihemi.errors import BihemiError
from bihemi.storage.atomic import write_bytes, write_json
from bihemi.storage.fingerprint import file_stamp, fingerprint
from bihemi.storage.settings import load_settings

if TYPE_CHECKING:
    from bihemi.erp.classifier import Classifier
    from bihemi.erp.reading import Reading, Trials

log = logging.getLogger(__name__)

_SESSIONS_TO_ROTATE = 4  # one trains, one validates and two test, as in PLNet's paper


def _class_codes(given: list[str] | None, default: str) -> str | tuple[str, ...]:
    """Return the values of --target or --non-target as `Reading` takes them."""
    if not given:
        return default
    return given[0] if len(given) == 1 else tuple(given)


def _predict(model: Path, path: Path | None, reading: "Reading", as_json: bool) -> None:
    """Print the probability that a saved model gives to each trial of a recording, or of a folder of them."""
    from bihemi.erp.classifier import Classifier
    from bihemi.erp.reading import read_trials
    from bihemi.tables.reading import csv_text

    if path is None:
        raise BihemiError("--predict-with needs a recording, or a folder of them, as DIR")
    classifier = Classifier.load(model)
    trials = read_trials(path, reading, classifier.channels)
    if not trials.origins:
        raise BihemiError(f"{path}: every trial touches a gap or an end of its recording; export more around them")
    header = ["file", "onset_seconds", "marked_target", "target_probability"]
    marks = trials.is_target.tolist()
    probabilities = classifier(trials.microvolts).tolist()
    rows = []
    for (file, onset), marked, probability in zip(trials.origins, marks, probabilities, strict=True):
        rows.append([str(file), onset, marked, probability])
    if as_json:
        records = [dict(zip(header, row, strict=True)) for row in rows]
        print(json.dumps(records))
    else:
        print(csv_text(header, rows).rstrip())


def _draw_pictures(folder: Path, trials: "Trials", classifiers: dict[str, "Classifier"]) -> None:
    """Draw the mean ERPs and, if PLNet is among the classifiers, what it looks at."""
    from bihemi.erp import explain
    from bihemi.storage.images import png

    write_bytes(folder / "erps.png", png(explain.erp_figure(trials)))
    if "plnet" in classifiers:
        plnet = classifiers["plnet"]
        write_bytes(folder / "scalp-maps.png", png(explain.map_figure(plnet)))
        write_bytes(folder / "saliency.png", png(explain.saliency_figure(plnet, trials)))


def _print_scores(scores: dict[str, dict[str, float]], as_json: bool) -> None:
    """Print each model's scores, as JSON or as a row of a table."""
    if as_json:
        print(json.dumps(scores, indent=2))
        return
    rows = [[model, *model_scores.values()] for model, model_scores in scores.items()]
    options.print_table(["model", "TPR", "FPR", "F1", "AUC", "parameters"], rows, digits=3)


def erp(
    folder: Annotated[
        Path | None, Argument(metavar="[DIR]", help="A subfolder per session; by default simulated.")
    ] = None,
    target: Annotated[
        list[str] | None, Option(metavar="CODE", help="Several with commas, or repeated. Default: 2.")
    ] = None,
    non_target: Annotated[list[str] | None, Option(metavar="CODE", help="Likewise. Default: 1.")] = None,
    protocol: Annotated[
        Literal["rotate", "leave-one-out"] | None, Option(help="Default: rotate from 4 sessions.")
    ] = None,
    sfreq: Annotated[
        float | None, Option(min=1, metavar="HZ", help="Of CSV files; by default from their clock.")
    ] = None,
    marker_column: Annotated[str | None, Option(metavar="NAME", help="If not Marker, Trigger, Stim or Event.")] = None,
    exclude: Annotated[list[str] | None, Option(metavar="NAME", help="A channel to leave out. Repeatable.")] = None,
    predict_with: Annotated[
        Path | None, Option(metavar="MODEL", help="Only score DIR's trials with this file.")
    ] = None,
    recipe: Annotated[str, Option(metavar="R")] = "erp",
    epochs: options.Epochs = None,
    overrides: options.Overrides = None,
    as_json: options.AsJson = False,
    device: options.Device = "auto",
    jobs: options.Jobs = None,
    settings_file: options.SettingsFile = None,
    unit: options.Unit = None,
) -> None:
    """Compare PLNet with seven other ERP classifiers, and combine them."""
    from bihemi.erp.comparison import compare
    from bihemi.erp.reading import Reading, join, read_sessions
    from bihemi.erp.recipe import BUILTIN, ENSEMBLE, ErpRecipe
    from bihemi.erp.screening import screen
    from bihemi.erp.simulator import simulate
    from bihemi.training.recipes import load_recipe

    target_codes = _class_codes(target, default="2")
    non_target_codes = _class_codes(non_target, default="1")
    reading = Reading(target_codes, non_target_codes, sfreq, marker_column, tuple(exclude or ()), unit)
    if predict_with:
        _predict(predict_with, folder, reading, as_json)
        return
    settings = load_settings(settings_file)
    erp_recipe = load_recipe(ErpRecipe, recipe, BUILTIN, options.with_epochs(overrides, epochs))
    if folder is None:
        folder = settings.clean_data_dir / "erp-simulated"
        log.info("no DIR was given, so this is simulated data, in %s", folder)
        simulate(folder)
    sessions = screen(folder, read_sessions(folder, reading))
    if protocol is None:
        protocol = "rotate" if len(sessions) >= _SESSIONS_TO_ROTATE else "leave-one-out"
    scores, classifiers = compare(sessions, erp_recipe, protocol, device=device, workers=jobs or 0)

    trials = join(sessions)
    stamps = [file_stamp(file) for file in trials.files]
    study_hash = fingerprint([stamps, asdict(reading), asdict(erp_recipe)], 6)
    study_name = f"{folder.resolve().name}-{study_hash}"
    model_dir = settings.model_dir / "erp" / study_name
    logs_dir = settings.logs_dir / "erp" / study_name
    for model, classifier in classifiers.items():
        classifier.save(model_dir / f"{model}.safetensors")
    write_json(logs_dir / f"scores-{protocol}.json", scores)
    _draw_pictures(logs_dir, trials, classifiers)

    _print_scores(scores, as_json)
    log.info("means over %d folds (%s); pictures are in %s", len(sessions), protocol, logs_dir)
    advised_model = ENSEMBLE if ENSEMBLE in classifiers else erp_recipe.members[0]
    advised_file = model_dir / f"{advised_model}.safetensors"
    options.log_next_step(f"bihemi erp NEW_FILE --predict-with {advised_file}")
