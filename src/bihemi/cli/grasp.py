"""The `grasp` command detects events, such as the phases of a hand's movement, in continuous EEG."""

import json
import logging
import math
import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bihemi.cli import options
from bihemi.errors import BihemiError
from bihemi.storage.settings import load_settings

log = logging.getLogger(__name__)

_DEFAULT_JOBS = 2  # each holds one subject; at the competition's size two fit in 16 GB
_DEFAULT_SFREQ = 500.0  # the competition's


def _print_scores(scores: dict[str, dict[str, float]], as_json: bool) -> None:
    """Print the AUCs, which are keyed by `validation` or `test` and then by `level/model`.

    An AUC that is undefined, because no event occurred, is printed as null or as a dash.
    """
    printable = {}
    for split, aucs in scores.items():
        printable[split] = {name: None if math.isnan(auc) else auc for name, auc in aucs.items()}
    if as_json:
        print(json.dumps(printable, indent=2))
        return
    if not printable:
        return
    columns = list(printable.values())
    rows = []
    for name in columns[0]:
        level, model = name.split("/")
        rows.append([level, model, *(column[name] for column in columns)])
    header = ["level", "model", *(f"{split} AUC" for split in printable)]
    options.print_table(header, rows, digits=3)


def grasp(
    folder: Annotated[
        Path | None, Argument(metavar="[DIR]", help="Holds train/ and test/; by default simulated.")
    ] = None,
    sfreq: Annotated[float | None, Option(min=1, max=20_000, metavar="HZ", help="Default: 500.")] = None,
    recipe: Annotated[str | None, Option(metavar="R", help="grasp, or without DIR grasp-light.")] = None,
    output: Annotated[Path | None, Option(metavar="CSV", help="By default in SUBMISSION_DIR.")] = None,
    predict_with: Annotated[Path | None, Option(metavar="STACK", help="Only predict DIR with this folder.")] = None,
    overrides: options.Overrides = None,
    as_json: options.AsJson = False,
    device: options.Device = "auto",
    jobs: options.Jobs = None,
    settings_file: options.SettingsFile = None,
    exclude: Annotated[list[str] | None, Option(metavar="NAME", help="A channel to leave out. Repeatable.")] = None,
) -> None:
    """Detect hand movements with the Grasp-and-Lift stack."""
    from bihemi.grasp.fitting import fit_stack, plan_stack
    from bihemi.grasp.reading import find_series, find_split
    from bihemi.grasp.recipe import BUILTIN, GraspRecipe
    from bihemi.grasp.screening import screen
    from bihemi.grasp.simulator import simulate
    from bihemi.grasp.stack import Stack, predict
    from bihemi.training.recipes import load_recipe

    settings = load_settings(settings_file)
    scores = {}
    jobs = jobs or min(_DEFAULT_JOBS, os.cpu_count() or 1)
    if predict_with:
        stack = Stack.load(predict_with)
        if folder is None or sfreq not in (None, stack.sfreq):
            raise BihemiError(f"{predict_with}: give it a file or folder to predict, recorded at {stack.sfreq:g} Hz")
        if exclude:
            raise BihemiError(f"{predict_with}: it reads the channels that it was fitted to; --exclude is for fitting")
        test = find_split(folder, "test") if (folder / "test").is_dir() else find_series(folder)
        copies = []
    else:
        default_recipe = "grasp" if folder else "grasp-light"
        grasp_recipe = load_recipe(GraspRecipe, recipe or default_recipe, BUILTIN, overrides or [])
        sfreq = sfreq or _DEFAULT_SFREQ
        if folder is None:
            folder = settings.clean_data_dir / f"grasp-simulated-{sfreq:g}"
            log.info("no DIR was given, so this is simulated data, in %s", folder)
            simulate(folder, sfreq)
        train = find_split(folder, "train")
        test = find_split(folder, "test")
        screened = screen(train, test, sfreq, exclude or [])
        copies = screened.copies
        planned = plan_stack(screened.train, grasp_recipe, sfreq, settings.model_dir / "grasp", screened.channels)
        stack, scores["validation"] = fit_stack(planned, screened.train, device=device, workers=jobs)

    output = output or settings.submission_dir / "grasp-submission.csv"
    cache_dir = settings.clean_data_dir / "grasp" / stack.folder.name
    test_scores = predict(stack, test, cache_dir, output, jobs, unscored=copies)
    if test_scores:
        scores["test"] = test_scores
    _print_scores(scores, as_json)
    log.info("wrote %s", output)
    if not predict_with:
        options.log_next_step(f"bihemi grasp NEW_FILE --predict-with {stack.folder}")
