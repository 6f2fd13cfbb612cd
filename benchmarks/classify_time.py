"""Whether `classify --minutes` keeps to its time and its memory; or, with --table, what whole ensembles take.

The members are untrained, which costs the same.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np

import bihemi
from benchmarks import measure
from benchmarks.scale import long_recording
from bihemi.cli.demo import FULL
from bihemi.cli.options import print_table
from bihemi.dsp.conditioning import SFREQ, WINDOW_SECONDS
from bihemi.dsp.montage import ELECTRODES
from bihemi.ensemble.blend import Blend
from bihemi.hms.adoption.source import load_source
from bihemi.hms.data.folds import N_FOLDS
from bihemi.hms.members.ensemble import BLEND_FILE, write_blend
from bihemi.hms.members.member import Member, member_name, member_path
from bihemi.hms.members.network import build_network
from bihemi.hms.recipe import DEFAULT_ENSEMBLE, load_recipe
from bihemi.storage.atomic import write_json

WINDOWS_AN_HOUR = 360
THIRD_PLACE_CHECKPOINTS = 8  # of each configuration
TIME_TOLERANCE = 0.2
MOST_GIGABYTES = 3


def add_untrained(model_dir: Path, name: str, n_members: int) -> list[str]:
    """Store so many untrained members of a recipe, and return their names."""
    recipe = load_recipe(name)
    network = build_network(recipe)
    names = [member_name(name, fold, 0) for fold in range(n_members)]
    for fold, member in enumerate(names):
        Member(member_path(model_dir, member), recipe, name, fold, 0).save(network)
    return names


def third_place_stand_ins(model_dir: Path) -> Path:
    """Fill a folder with untrained members that have the third place's recipes, numbers and blend."""
    source = load_source("third-place", model_dir)
    configurations = source.configurations.values()
    groups = {each.recipe: add_untrained(model_dir, each.recipe, THIRD_PLACE_CHECKPOINTS) for each in configurations}
    total = sum(each.weight for each in configurations)
    weights = tuple(each.weight / total for each in configurations)
    write_blend(model_dir / BLEND_FILE, Blend("geometric", weights, source.bias), groups, {})
    return model_dir


def measure_target(scratch: Path, hours: int, minutes: float, model_dir: Path | None) -> None:
    """Run the command on a long EDF, and then again with another threshold."""
    if model_dir is None:
        model_dir = third_place_stand_ins(scratch / "models")
    settings = scratch / "SETTINGS.json"
    write_json(settings, {"MODEL_DIR": str(model_dir.absolute())})
    edf = long_recording(scratch / "long.edf", hours)
    command = ["classify", edf, "--minutes", minutes, "--events", scratch / "events", "--settings", settings]
    first = measure.bihemi(*command, "--json", "--plot", scratch / "long.png")
    second = measure.bihemi(*command, "--threshold", 0.3)
    for saved in (scratch / "outputs").rglob("*.npz"):
        with np.load(saved) as arrays:
            if "probabilities" not in arrays:
                print("members:", ", ".join(sorted(arrays["members"])))
    share = first.seconds / (60 * minutes)
    is_met = abs(share - 1) <= TIME_TOLERANCE and first.gigabytes < MOST_GIGABYTES
    verdict = "met" if is_met else "missed"
    print(f"{len(json.loads(first.out))} windows of {hours} hours took {first.seconds / 60:.2f} of {minutes:g} minutes")
    print(f"That is {share:.0%} of the time, in {first.gigabytes:.2f} GB, so the limits are {verdict}")
    print(f"Another threshold took {second.seconds:.0f} s")


def window_seconds(name: str) -> float:
    """Return the processor's time for one window with one member of a recipe, from at least three windows."""
    with tempfile.TemporaryDirectory() as scratch:
        add_untrained(Path(scratch), name, 1)
        ensemble = bihemi.load_ensemble(scratch, device="cpu")
    rng = np.random.default_rng(0)

    def seconds_for(n_windows: int) -> float:
        microvolts = rng.normal(0, 30, (len(ELECTRODES), (WINDOW_SECONDS + 10 * (n_windows - 1)) * SFREQ))
        recording = bihemi.Recording.from_array(microvolts, ELECTRODES, SFREQ)
        started = time.process_time()
        ensemble.predict(recording)
        return (time.process_time() - started) / n_windows

    warm_up_seconds = seconds_for(1)
    return seconds_for(int(np.clip(2 / warm_up_seconds, 3, 60)))


def print_times(scratch: Path) -> None:
    """Print the processor's time of each ensemble, as the sum of its members' times."""
    third_place = load_source("third-place", scratch).configurations.values()
    ensembles = {
        "the full demo's": dict.fromkeys(FULL.recipes, len(FULL.folds)),
        "adopted vipeegnet": {"vipeegnet": N_FOLDS},
        "one of each default recipe": dict.fromkeys(DEFAULT_ENSEMBLE, 1),
        "the default": {name: N_FOLDS * len(load_recipe(name).seeds) for name in DEFAULT_ENSEMBLE},
        "adopted third-place": {each.recipe: THIRD_PLACE_CHECKPOINTS for each in third_place},
    }
    names = dict.fromkeys(name for counts in ensembles.values() for name in counts)
    seconds = {name: window_seconds(name) for name in names}
    print_table(["recipe", "seconds a window"], list(seconds.items()), 3)
    rows = []
    for title, counts in ensembles.items():
        total = sum(count * seconds[name] for name, count in counts.items())
        rows.append([title, sum(counts.values()), total, total * WINDOWS_AN_HOUR / 60])
    print_table(["ensemble", "members", "seconds a window", "minutes an hour of EEG"], rows, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--models", type=Path, help="a MODEL_DIR, which is only read; by default, stand-ins are made")
    parser.add_argument("--table", action="store_true", help="run it with OMP_NUM_THREADS=1, for one core's time")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.table:
            print_times(Path(scratch))
        else:
            measure_target(Path(scratch), arguments.hours, arguments.minutes, arguments.models)


if __name__ == "__main__":
    main()
