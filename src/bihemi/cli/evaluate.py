"""The command `evaluate` scores any ensemble on labelled rows."""

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bihemi.cli import options
from bihemi.storage.settings import load_settings

if TYPE_CHECKING:
    from bihemi.hms.analysis.evaluation import Evaluation
    from bihemi.hms.analysis.intervals import Interval

log = logging.getLogger(__name__)


def _as_text(score: "Interval | None", digits: int = 2) -> str | None:
    if score is None:
        return None
    value = f"{score.value:.{digits}f}"
    return value if score.low is None else f"{value} ({score.low:.{digits}f} to {score.high:.{digits}f})"


def _print_tables(result: "Evaluation") -> None:
    print(f"KL {_as_text(result.kl, 3)}, where the class prior has {_as_text(result.prior_kl, 3)}")
    print(f"on {result.eegs} EEGs of {result.patients} patients. In brackets are 95% intervals over patients.\n")
    rows = []
    for name, scores in result.classes.items():
        rows.append(
            [
                name,
                scores.eegs,
                scores.patients,
                _as_text(scores.auc),
                _as_text(scores.sensitivity),
                _as_text(scores.specificity),
            ]
        )
    options.print_table(["class", "EEGs", "patients", "AUC", "sensitivity", "specificity"], rows)
    print("\nEEGs by their most voted class (rows) and their most probable one (columns):")
    confusion = zip(result.classes, result.confusion.tolist(), strict=True)
    options.print_table(["", *result.classes], [[name, *counts] for name, counts in confusion])
    if result.notes:
        print("", *result.notes, sep="\n")


def evaluate(
    models: Annotated[
        Path | None, Option(metavar="DIR", help="The folder of the members, or a bundle. Default: MODEL_DIR.")
    ] = None,
    recipe: options.Recipes = None,
    as_json: options.AsJson = False,
    device: options.Device = "auto",
    settings_file: options.SettingsFile = None,
) -> None:
    """Score an ensemble on the labelled rows of train.csv.

    Your own members are scored out of fold. If others may have learnt from these rows, that is said.
    """
    from bihemi.hms.analysis.evaluation import evaluate
    from bihemi.hms.members.selection import select_ensemble
    from bihemi.training.devices import usable_devices

    settings = load_settings(settings_file)
    ensemble = select_ensemble(models or settings.model_dir, recipe or [])
    log.info("evaluating %s", ensemble.describe())
    result = evaluate(settings, ensemble, usable_devices(device))
    if as_json:
        print(json.dumps(result.to_json(), indent=2))
        for note in result.notes:
            log.warning("%s", note)
    else:
        _print_tables(result)
    options.log_next_step(
        f"{settings.command('train --from MEMBERS')} to fine-tune, or {settings.command('classify FILE')}"
    )
