"""Continuous event detection."""

import json
import logging
import math
import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bihemi.cli import options as o
from bihemi.errors import BihemiError
from bihemi.storage.settings import load_settings

log = logging.getLogger(__name__)

_DEFAULT_JOBS = 2  # each holds one subject; at the competition's size two fit in 16 GB


def grasp(
    folder: Annotated[
        Path | None, Argument(metavar="[DIR]", help="Holds train/ and test/; by default simulated.")
    ] = None,
    sfreq: Annotated[float | None, Option(min=1, max=20_000, metavar="HZ", help="Default: 500.")] = None,
    recipe: Annotated[str | None, Option(metavar="R", help="grasp, or without DIR grasp-light.")] = None,
    output: Annotated[Path | None, Option(metavar="CSV", help="By default in SUBMISSION_DIR.")] = None,
    predict_with: Annotated[Path | None, Option(metavar="STACK", help="Only predict DIR with this folder.")] = None,
    overrides: o.Overrides = None,
    as_json: o.AsJson = False,
    device: o.Device = "auto",
    jobs: o.Jobs = None,
    settings_file: o.SettingsFile = None,
) -> None:
    """Detect hand movements with the Grasp-and-Lift stack."""
    from bihemi.grasp.fitting import fit_stack, plan_stack
    from bihemi.grasp.reading import find_series
    from bihemi.grasp.recipe import BUILTIN, GraspRecipe
    from bihemi.grasp.simulator import simulate
    from bihemi.grasp.stack import Stack, predict
    from bihemi.training.recipes import load_recipe

    settings, scores = load_settings(settings_file), {}
    jobs = jobs or min(_DEFAULT_JOBS, os.cpu_count() or 1)
    if predict_with:
        stack = Stack.load(predict_with)
        if folder is None or sfreq not in (None, stack.sfreq):
            raise BihemiError(f"{predict_with}: give it a file or folder to predict, recorded at {stack.sfreq:g} Hz")
        test = find_series(folder / "test" if (folder / "test").is_dir() else folder)
    else:
        resolved = load_recipe(GraspRecipe, recipe or ("grasp" if folder else "grasp-light"), BUILTIN, overrides or [])
        sfreq = sfreq or 500.0
        if folder is None:
            folder = settings.clean_data_dir / f"grasp-simulated-{sfreq:g}"
            log.info("no DIR was given, so this is simulated data, in %s", folder)
            simulate(folder, sfreq)
        train, test = find_series(folder / "train"), find_series(folder / "test")
        planned = plan_stack(train, resolved, sfreq, settings.model_dir / "grasp")
        stack, scores["validation"] = fit_stack(planned, train, device=device, workers=jobs)
    output = output or settings.submission_dir / "grasp-submission.csv"
    if on_test := predict(stack, test, settings.clean_data_dir / "grasp" / stack.folder.name, output, jobs):
        scores["test"] = on_test
    known = {
        mode: {name: None if math.isnan(auc) else auc for name, auc in each.items()} for mode, each in scores.items()
    }
    if as_json:
        print(json.dumps(known, indent=2))
    elif known:
        rows = [[*name.split("/"), *(each[name] for each in known.values())] for name in next(iter(known.values()))]
        o.print_table(["level", "model", *(f"{mode} AUC" for mode in known)], rows, 3)
    log.info("wrote %s", output)
    if not predict_with:
        o.next_step(f"bihemi grasp NEW_FILE --predict-with {stack.folder}")
