"""Target against non-target in single trials."""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from bihemi.cli import options as o
from bihemi.errors import BihemiError
from bihemi.storage.atomic import write_bytes, write_json
from bihemi.storage.fingerprint import file_stamp, fingerprint
from bihemi.storage.settings import load_settings

if TYPE_CHECKING:
    from bihemi.erp.reading import Reading

log = logging.getLogger(__name__)


def _predict(model: Path, path: Path | None, reading: "Reading", as_json: bool) -> None:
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
    columns = zip(trials.origins, trials.is_target.tolist(), classifier(trials.microvolts).tolist(), strict=True)
    rows = [[str(file), onset, marked, probability] for (file, onset), marked, probability in columns]
    print(
        json.dumps([dict(zip(header, row, strict=True)) for row in rows])
        if as_json
        else csv_text(header, rows).rstrip()
    )


def erp(
    folder: Annotated[
        Path | None, Argument(metavar="[DIR]", help="A subfolder per session; by default simulated.")
    ] = None,
    target: Annotated[str, Option(metavar="CODE")] = "2",
    non_target: Annotated[str, Option(metavar="CODE")] = "1",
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
    epochs: o.Epochs = None,
    overrides: o.Overrides = None,
    as_json: o.AsJson = False,
    device: o.Device = "auto",
    jobs: o.Jobs = None,
    settings_file: o.SettingsFile = None,
    unit: o.Unit = None,
) -> None:
    """Compare PLNet with seven other ERP classifiers, and combine them."""
    from bihemi.erp import explain
    from bihemi.erp.comparison import compare
    from bihemi.erp.reading import Reading, join, read_sessions
    from bihemi.erp.recipe import BUILTIN, ENSEMBLE, ErpRecipe
    from bihemi.erp.simulator import simulate
    from bihemi.storage.images import png
    from bihemi.training.recipes import load_recipe

    reading = Reading(target, non_target, sfreq, marker_column, tuple(exclude or ()), unit)
    if predict_with:
        return _predict(predict_with, folder, reading, as_json)
    settings, resolved = (
        load_settings(settings_file),
        load_recipe(ErpRecipe, recipe, BUILTIN, o.with_epochs(overrides, epochs)),
    )
    if folder is None:
        folder = settings.clean_data_dir / "erp-simulated"
        log.info("no DIR was given, so this is simulated data, in %s", folder)
        simulate(folder)
    sessions = read_sessions(folder, reading)
    protocol = protocol or ("rotate" if len(sessions) >= 4 else "leave-one-out")
    scores, finals = compare(sessions, resolved, protocol, device=device, workers=jobs or 0)

    trials = join(sessions)
    stamps = [file_stamp(file) for file in trials.files]
    name = f"{folder.resolve().name}-{fingerprint([stamps, asdict(reading), asdict(resolved)], 6)}"
    models, pictures = settings.model_dir / "erp" / name, settings.logs_dir / "erp" / name
    for model, classifier in finals.items():
        classifier.save(models / f"{model}.safetensors")
    write_json(pictures / f"scores-{protocol}.json", scores)
    write_bytes(pictures / "erps.png", png(explain.erp_figure(trials)))
    if "plnet" in finals:
        write_bytes(pictures / "scalp-maps.png", png(explain.map_figure(finals["plnet"])))
        write_bytes(pictures / "saliency.png", png(explain.saliency_figure(finals["plnet"], trials)))
    if as_json:
        print(json.dumps(scores, indent=2))
    else:
        o.print_table(
            ["model", "TPR", "FPR", "F1", "AUC", "parameters"], [[m, *each.values()] for m, each in scores.items()], 3
        )
    log.info("means over %d folds (%s); pictures are in %s", len(sessions), protocol, pictures)
    advised = models / f"{ENSEMBLE if ENSEMBLE in finals else resolved.members[0]}.safetensors"
    o.next_step(f"bihemi erp NEW_FILE --predict-with {advised}")
