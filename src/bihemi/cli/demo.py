"""Simulated data, and the whole pipeline run on it."""

import logging
import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bihemi.cli import analysis, kaggle, pipeline
from bihemi.cli import options as o
from bihemi.storage.atomic import write_json
from bihemi.storage.settings import DEFAULT_FOLDERS, load_settings

log = logging.getLogger(__name__)

Eegs = Annotated[int, Option(min=1, max=1_000_000, help="How many training EEGs, at about 1.5 MB each.")]
DEMO_RECIPES, DEMO_FOLDS = ("squeezeformer-small", "spec2d-small", "eeg1d-small"), (0, 1)


def simulate(
    folder: Annotated[Path, Argument(metavar="DIR")],
    eegs: Eegs = 200,
    seed: Annotated[int, Option(min=0)] = 0,
    jobs: o.Jobs = None,
) -> None:
    """Write a simulated data set in the competition's layout."""
    from bihemi.hms.simulator.dataset import simulate

    simulate(folder, eegs, seed, jobs or 0)
    print(f"{folder}: {eegs} simulated training EEGs")
    o.next_step("set RAW_DATA_DIR to that folder in SETTINGS.json, then bihemi prepare")


def demo(
    folder: Annotated[Path, Option(metavar="DIR", help="Where everything goes.")] = Path("outputs/demo"),
    eegs: Annotated[int, Option(min=10, help="How many training EEGs.")] = 1000,
    epochs: o.Epochs = None,
) -> None:
    """Run the whole pipeline on simulated EEG, on a CPU."""
    from bihemi.hms.analysis.report.page import out_of_fold
    from bihemi.hms.data.metrics import validation_scores

    file = folder / "SETTINGS.json"
    if not file.exists():
        folders = {key: Path(path).name for key, path in DEFAULT_FOLDERS.items()}
        write_json(file, folders | {"RAW_DATA_DIR": "data", "RECIPES": DEMO_RECIPES})
    settings = load_settings(file)
    recipes, folds = list(DEMO_RECIPES), ",".join(map(str, DEMO_FOLDS))
    steps = {
        "simulate": lambda: simulate(settings.raw_data_dir, eegs),
        "prepare": lambda: pipeline.prepare(recipes, settings_file=file),
        # Two narrow networks side by side use two cores better than one on both.
        "train": lambda: pipeline.train(
            recipes, folds, epochs=epochs, jobs=min(4, os.cpu_count() or 1), settings_file=file
        ),
        "blend": lambda: analysis.blend(settings_file=file),
        "predict": lambda: pipeline.predict(settings_file=file),
        "kaggle rehearse": lambda: kaggle.rehearse(rows=48, settings_file=file),
        "report": lambda: analysis.report(settings_file=file),
    }
    with o.without_next_steps():
        for name, step in steps.items():
            log.info("\n== bihemi %s", name)
            step()
    print("\nValidation KL on unseen simulated patients (lower is better; this says nothing about real EEG):")
    rows = [[name, *validation_scores(*each).values()] for name, each in out_of_fold(settings)[0].items()]
    o.print_table(["model", "high-vote KL", "vote-weighted KL"], rows)
    o.next_step(f"open {settings.logs_dir / 'report.html'}; for the real data, bihemi kaggle download")
