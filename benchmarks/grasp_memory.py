"""Peak memory of the full stack at the competition's size: level 1 for one subject, level 2 for all twelve.

The samples are simulated. One epoch and one bag stand for all, since more take longer but no more memory.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import python
from bihemi.cli.options import print_table
from bihemi.grasp.fitting import fit_subject, plan_stack
from bihemi.grasp.level2 import Outputs, fit_level2
from bihemi.grasp.reading import find_series
from bihemi.grasp.recipe import BUILTIN, GraspRecipe
from bihemi.grasp.simulator import EVENTS, simulate_series, write_series
from bihemi.training.recipes import load_recipe

SFREQ, N_CHANS, N_SUBJECTS, SERIES_SECONDS = 500, 32, 12, 375  # 12 x 8 x 375 s x 500 Hz = 18 million samples


def level(number: str, folder: Path) -> None:
    recipe = load_recipe(
        GraspRecipe, "grasp", BUILTIN, ["training.epochs=1", "level1_bags=1", "level2_bags=1", "trees=2"]
    )
    if number == "1":
        train = find_series(folder / "train")
        fit_subject(plan_stack(train, recipe, SFREQ, folder / "models"), train, "cpu", 1)
        return
    rng, n_rows = np.random.default_rng(0), round(SERIES_SECONDS / recipe.step_seconds)
    series = [
        Outputs(
            subject,
            rng.standard_normal((n_rows, len(recipe.level1), 6), np.float32),
            np.float32(rng.random((n_rows, 6)) < 0.03),
        )
        for subject in 2 * list(range(N_SUBJECTS))
    ]
    for name in ("xgboost-long", "gru"):  # the widest of each kind
        fit_level2(recipe.level2[name], list(recipe.level1), series, 1 / recipe.step_seconds, recipe, "cpu")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(1, 9):
            signal, events = simulate_series(1, number, SERIES_SECONDS, N_CHANS, SFREQ, 0)
            write_series(
                Path(scratch),
                1,
                number,
                signal,
                [f"E{n}" for n in range(N_CHANS)],
                dict(zip(EVENTS, events.T, strict=True)),
            )
        runs = {number: python("-m", "benchmarks.grasp_memory", number, scratch, one_thread=True) for number in "12"}
    print_table(
        ["level", "seconds", "peak GB"], [[number, run.seconds, run.gigabytes] for number, run in runs.items()], 2
    )


if __name__ == "__main__":
    main() if len(sys.argv) == 1 else level(sys.argv[1], Path(sys.argv[2]))
