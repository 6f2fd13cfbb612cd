"""The command `simulate` makes up a data set, and `demo` runs the whole pipeline on one."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument, Option

from bihemi.cli import analysis, kaggle, options, pipeline
from bihemi.errors import BihemiError
from bihemi.storage.atomic import write_json, write_text
from bihemi.storage.settings import DEFAULT_FOLDERS, Settings, load_settings

log = logging.getLogger(__name__)

Eegs = Annotated[int, Option(min=1, max=1_000_000, help="How many training EEGs, at about 1.5 MB each.")]


class Plan(NamedTuple):
    """What one of the two demos simulates, trains and rehearses."""

    command: str  # the words after `bihemi` that run it
    folder: Path
    eegs: int
    recipes: tuple[str, ...]
    folds: tuple[int, ...]
    rehearsed_rows: int  # the size of the test set on which the kernel is rehearsed


# Files in the quick demo's folder, so that later commands with its settings train the same models.
_QUICK_RECIPES = {
    "eeg1d-quick.toml": 'extends = "eeg1d-small"\nepochs = 12\n',
    "mixnet-quick.toml": 'extends = "mixnet-light-small"\nbatch_size = 8\nepochs = 8\n',
}
FULL = Plan(
    command="demo",
    folder=Path("outputs/demo"),
    eegs=1000,
    recipes=("squeezeformer-small", "spec2d-small", "eeg1d-small"),
    folds=(0, 1),
    rehearsed_rows=48,
)
QUICK = Plan(
    command="demo --quick",
    folder=Path("outputs/demo-quick"),
    eegs=240,
    recipes=tuple(_QUICK_RECIPES),
    folds=(0,),
    rehearsed_rows=24,
)


def simulate(
    folder: Annotated[Path, Argument(metavar="DIR")],
    eegs: Eegs = 200,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same data.")] = 0,
    jobs: options.Jobs = None,
) -> None:
    """Write a simulated data set in the competition's layout."""
    from bihemi.hms.simulator.dataset import simulate

    simulate(folder, eegs, seed, jobs or 0)
    print(f"{folder}: {eegs} simulated training EEGs")
    options.log_next_step("set RAW_DATA_DIR to that folder in SETTINGS.json, then bihemi prepare")


def _settings_in(folder: Path, plan: Plan) -> Settings:
    """Write the demo's settings and recipes where the folder lacks them, and return the settings."""
    file = folder / "SETTINGS.json"
    if not file.exists():
        folders = {key: Path(path).name for key, path in DEFAULT_FOLDERS.items()}
        write_json(file, folders | {"RAW_DATA_DIR": "data", "RECIPES": plan.recipes})
    settings = load_settings(file)
    other_plan = FULL if plan is QUICK else QUICK
    if settings.recipes == other_plan.recipes:
        raise BihemiError(f"{folder}: it holds the results of `bihemi {other_plan.command}`; name another --folder")
    for name in plan.recipes:
        if name in _QUICK_RECIPES and not (folder / name).exists():
            write_text(folder / name, _QUICK_RECIPES[name])
    return settings


@contextmanager
def _without_warnings_of_missing_folds() -> Iterator[None]:
    """Silence the warning that folds are missing. The demo leaves them out on purpose, and says so once."""
    from bihemi.hms.members import selection

    def is_about_something_else(record: logging.LogRecord) -> bool:
        return "folds missing" not in record.getMessage()

    selection.log.addFilter(is_about_something_else)
    try:
        yield
    finally:
        selection.log.removeFilter(is_about_something_else)


def _run_steps(plan: Plan, settings: Settings, eegs: int, epochs: int | None) -> None:
    file = settings.file
    folds = ",".join(map(str, plan.folds))
    recipes = [str(file.with_name(name)) if name in _QUICK_RECIPES else name for name in plan.recipes]

    def begin(command: str, purpose: str) -> None:
        log.info("\n== bihemi %s: %s", command, purpose)

    begin("simulate", "make up EEGs, and experts' votes on them")
    simulate(settings.raw_data_dir, eegs)
    begin("prepare", "preprocess the EEGs, and split the patients into five folds")
    pipeline.prepare(recipes, settings_file=file)
    begin("train", f"train small models; to save time, for only {len(plan.folds)} of the 5 folds")
    # Two narrow networks side by side use two cores better than one on both.
    pipeline.train(recipes, folds, epochs=epochs, jobs=min(4, os.cpu_count() or 1), settings_file=file)
    begin("blend", "weigh the models by how well they predict patients that they have not seen")
    analysis.blend(settings_file=file)
    begin("predict", "write a submission for the test set")
    pipeline.predict(settings_file=file)
    begin("kaggle rehearse", "run the Kaggle kernel offline, with four test files damaged on purpose")
    kaggle.rehearse(rows=plan.rehearsed_rows, settings_file=file)
    begin("report", "draw the scores and the worst-predicted windows")
    analysis.report(settings_file=file)


def _print_scores(settings: Settings) -> None:
    from bihemi.hms.analysis.report.predictions import gather_predictions
    from bihemi.hms.data.metrics import validation_scores

    print("\nValidation KL on unseen simulated patients (lower is better; this says nothing about real EEG):")
    rows = []
    for name, predictions in gather_predictions(settings).models.items():
        scores = validation_scores(predictions.rows, predictions.probabilities)
        rows.append([name, scores["high_vote_kl"], scores["vote_weighted_kl"]])
    options.print_table(["model", "high-vote KL", "vote-weighted KL"], rows, digits=2)
    print("The class prior gives every window the mean votes. The ensemble's weights were fitted on these patients.")


def demo(
    folder: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where everything goes. Default: outputs/demo, or outputs/demo-quick."),
    ] = None,
    eegs: Annotated[
        int | None, Option(min=10, help=f"How many training EEGs. Default: {FULL.eegs}, or {QUICK.eegs} with --quick.")
    ] = None,
    epochs: options.Epochs = None,
    quick: Annotated[
        bool, Option("--quick", help="Two models on one fold of less data, in about two minutes.")
    ] = False,
) -> None:
    """Run the whole pipeline on simulated EEG, on a CPU."""
    plan = QUICK if quick else FULL
    settings = _settings_in(folder or plan.folder, plan)
    with options.without_next_steps(), _without_warnings_of_missing_folds():
        _run_steps(plan, settings, eegs or plan.eegs, epochs)
    _print_scores(settings)
    options.log_next_step(f"open {settings.logs_dir / 'report.html'}; for the real data, follow README.md")
