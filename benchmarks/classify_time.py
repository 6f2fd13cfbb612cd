"""How long an hour of EEG takes to classify. The members are untrained, which costs the same."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import bihemi
from benchmarks.reference import reference_folder
from bihemi.cli.demo import FULL
from bihemi.cli.options import print_table
from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS
from bihemi.hms.data.folds import N_FOLDS
from bihemi.hms.members.member import Member, member_name, member_path
from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import DEFAULT_ENSEMBLE, load_recipe
from bihemi.recordings.recording import Segment

WINDOWS_AN_HOUR = 360


def minutes_an_hour(names: tuple[str, ...], n_folds: int, one_seed: bool = False) -> tuple[int, float]:
    recording = bihemi.read_recording(min(reference_folder("healthy").glob("*.edf")))
    with tempfile.TemporaryDirectory() as scratch:
        jobs = [(load_recipe(name), fold) for name in names for fold in range(n_folds)]
        members = [
            Member(member_path(Path(scratch), member_name(recipe.name, fold, seed)), recipe, recipe.name, fold, seed)
            for recipe, fold in jobs
            for seed in recipe.seeds[: 1 if one_seed else None]
        ]
        for member in members:
            member.save(build_network(member.recipe))
        ensemble = bihemi.load_ensemble(scratch)
    ensemble.predict(replace(recording, segments=[Segment(0.0, 0, WINDOW_SECONDS * SFREQ)]))  # to warm up
    started = time.perf_counter()
    n_windows = len(ensemble.predict(recording))
    return len(members), (time.perf_counter() - started) / n_windows * WINDOWS_AN_HOUR / 60


def main() -> None:
    rows = [
        ["the demo's", *minutes_an_hour(FULL.recipes, len(FULL.folds))],
        ["one of each default recipe", *minutes_an_hour(DEFAULT_ENSEMBLE, 1, one_seed=True)],
        ["vipeegnet", *minutes_an_hour(("vipeegnet",), N_FOLDS)],
        ["the default", *minutes_an_hour(DEFAULT_ENSEMBLE, N_FOLDS)],
    ]
    print_table(["ensemble", "members", "minutes an hour of EEG"], rows, 2)


if __name__ == "__main__":
    main()
