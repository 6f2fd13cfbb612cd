"""The Grasp-and-Lift stack on real cued fist movements.

`--recipe` may be repeated, and the recipes then share what they have in common. Other arguments are passed on to
`bihemi grasp`.
"""

import argparse
import tempfile
from pathlib import Path

import mne
import numpy as np
import polars as pl
from sklearn.metrics import roc_auc_score

from benchmarks.measure import bihemi, settings_in
from benchmarks.reference import reference_folder
from bihemi.grasp.simulator import write_series

SFREQ = 160
SERIES_OF_RUN = {3: (1, 2, 3, 4), 7: (5, 6, 7, 8), 11: (9, 10)}
EVENTS = {"LeftFist": "T1", "RightFist": "T2"}


def convert(folder: Path) -> None:
    """Events are 300 ms frames centred 0.5 s after each cue."""
    for file in sorted(reference_folder("movement").glob("S*R*.edf")):
        raw = mne.io.read_raw_edf(file, verbose="error")
        cues = {name: raw.annotations.onset[raw.annotations.description == code] for name, code in EVENTS.items()}
        marks = {name: (np.abs(raw.times[:, None] - onsets - 0.5) < 0.15).any(axis=1) for name, onsets in cues.items()}
        numbers, signal = SERIES_OF_RUN[int(file.stem[5:])], raw.get_data(units="uV")
        for number, part in zip(numbers, np.array_split(np.arange(raw.n_times), len(numbers)), strict=True):
            events = {name: column[part] for name, column in marks.items()}
            write_series(
                folder, int(file.stem[1:4]), number, signal[:, part], [name.strip(".") for name in raw.ch_names], events
            )


def report(root: Path, recipe: str, arguments: list[str]) -> None:
    """Fit one recipe to the data in `root`, and print its scores."""
    options = ["--recipe", recipe, "--sfreq", SFREQ, *arguments, "--settings", settings_in(root, root)]
    run = bihemi("grasp", root / "data", *options)
    submission = pl.read_csv(root / "outputs/submission/grasp-submission.csv")
    truth = pl.concat(pl.read_csv(path) for path in sorted(root.glob("data/test/*_events.csv")))
    rows = submission.join(truth, on="id").with_columns(subject=pl.col("id").str.extract(r"subj(\d+)"))
    aucs = {
        subject: roc_auc_score(own.select(f"{name}_right" for name in EVENTS), own.select(*EVENTS))
        for (subject,), own in sorted(rows.partition_by("subject", as_dict=True).items())
    }
    print(f"recipe {recipe}")
    print(run.out + ", ".join(f"subject {subject}: {auc:.3f}" for subject, auc in aucs.items()))
    print(f"the mean over subjects, as the baseline is scored: {np.mean(list(aucs.values())):.3f}")
    print(f"{run.seconds / 60:.1f} minutes", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--recipe", action="append", help="Default: grasp.")
    options, passed_on = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        convert(root / "data")
        for recipe in options.recipe or ["grasp"]:
            report(root, recipe, passed_on)


if __name__ == "__main__":
    main()
