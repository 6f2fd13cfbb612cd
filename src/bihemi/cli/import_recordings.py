"""The command `import-recordings` makes a data set of the user's own labelled recordings."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bihemi.cli import options
from bihemi.errors import counted
from bihemi.storage.settings import DEFAULT_FILE, load_settings

if TYPE_CHECKING:
    import polars as pl

log = logging.getLogger(__name__)


def _print_classes(rows: "pl.DataFrame") -> None:
    """Print how many windows, recordings and patients each class has, and warn of what cannot be learnt or tested."""
    from bihemi.hms.data.labels import CLASSES

    table = []
    for name in [*CLASSES, "all"]:
        chosen = rows if name == "all" else rows.filter(label=name)
        table.append([name, len(chosen), chosen["file"].n_unique(), chosen["patient_id"].n_unique()])
    options.print_table(["class", "windows", "recordings", "patients"], table)
    if rows["patient_id"].n_unique() == 1:
        log.warning("there is only one patient, and training needs at least two, since it holds some out")
    if rows["label"].n_unique() == 1:
        log.warning("all windows have the same class, so a model can learn nothing from these alone")


def import_recordings(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Recordings in any format that `classify` reads.")],
    into: Annotated[Path, Option(metavar="DIR", help="A new folder for the data set, or that of an earlier import.")],
    labels: Annotated[
        Path | None,
        Option(
            metavar="TABLE",
            help="Has the columns file and label, or the six votes, and perhaps onset, duration and patient. "
            "Default: each recording's events.tsv or annotations.",
        ),
    ] = None,
    mappings: Annotated[
        list[str] | None,
        Option("--map", metavar="TEXT=CLASS", help="Read a label of your own as a class, or as skip. Repeatable."),
    ] = None,
    unmarked: Annotated[
        str, Option(metavar="CLASS", help="The class of time without a label, such as other; skip leaves it out.")
    ] = "skip",
    most_minutes: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="The most that one recording gives of a class. Default: twice the median recording's, up to 30.",
        ),
    ] = None,
    keep_going: Annotated[bool, Option("--keep-going", help="Leave out unreadable files, instead of failing.")] = False,
    sfreq: options.Rate = None,
    unit: options.Unit = None,
) -> None:
    """Make a data set to train on from your own labelled recordings.

    It has the competition's layout, and its own DIR/SETTINGS.json for prepare, train, blend and report.
    """
    from bihemi.hms.importing import dataset
    from bihemi.hms.importing.labels import SKIP, chosen_class

    unmarked = chosen_class("--unmarked", unmarked)
    chosen = dataset.Options(labels, mappings or (), unmarked, most_minutes, keep_going, sfreq, unit)
    rows = dataset.import_recordings(folder, into, chosen)
    _print_classes(rows)
    if unmarked == SKIP:
        print("Any unmarked time was left out; `--unmarked other` would make it the class other.")
    else:
        print(f"Any unmarked time became the class {unmarked}; `--unmarked skip` would leave it out.")
    index = options.printable(into / dataset.WINDOWS_FILE)
    print(f"{index} gives the file and the time of the {counted(len(rows), 'window')}.")
    options.log_next_step(load_settings(into / DEFAULT_FILE).command("train"))
