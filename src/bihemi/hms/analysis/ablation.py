"""Train every combination of some switches, and tabulate the scores."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError, require
from bihemi.hms.learning.planning import plan_jobs, train
from bihemi.hms.recipe import BUILTIN, load_recipe
from bihemi.hms.simulator.marker import is_simulated
from bihemi.storage.atomic import write_text
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_toml
from bihemi.tables.reading import csv_text
from bihemi.training.parallel import results_or_raise
from bihemi.training.recipes import find_recipe, validate

GRIDS = Path(__file__).parent / "grids"
FOLDER = "ablations"  # one level below the members that predict.py finds
_MEASURES = {
    "authors_kl": "KL, validated as its authors did,",
    "high_vote_kl": "High-vote KL",
    "vote_weighted_kl": "Vote-weighted KL",
}


@dataclass(frozen=True)
class Grid:
    name: str
    recipe: str = "canvas2d"
    axes: dict[str, dict[str, tuple[str, ...]]] = field(default_factory=dict)  # axis, label, its `key=value` changes
    set: tuple[str, ...] = ()
    folds: tuple[int, ...] | None = None
    seeds: tuple[int, ...] | None = None
    published: dict[str, float] = field(default_factory=dict)  # by a cell's labels, joined with ", "

    def __post_init__(self) -> None:
        require(self.axes and all(self.axes.values()), "axes must hold at least one axis, each with its options")
        require(re.fullmatch(r"[^/\\]+", self.name), "name cannot name a file")
        require(
            self.folds != () and self.seeds != () and min(self.seeds or [0]) >= 0,
            "folds and seeds must list numbers from 0",
        )


def load_grid(name: str) -> Grid:
    path = find_recipe(name, GRIDS)
    grid = validate(Grid, {"name": path.stem} | read_toml(path), str(path))
    recipe = find_recipe(grid.recipe, BUILTIN, path.parent)
    return grid if recipe.parent == BUILTIN else replace(grid, recipe=str(recipe))


def grid_of_switches(switches: Sequence[str]) -> Grid:
    """From `key=first,second` options. Commas inside brackets belong to a list value."""
    axes: dict[str, dict[str, tuple[str, ...]]] = {}
    for switch in switches:
        key, _, values = switch.partition("=")
        options = [value.strip() for value in re.findall(r"\s*\[[^]]*]|[^,]+", values)]
        if len(options) < 2:
            raise BihemiError(f"--vary {switch}: expected a key and its values, such as model.cqm=planes,none")
        axes[key] = {value: (f"{key}={value}",) for value in options}
    return Grid(re.sub(r"[^\w.-]", "_", "-".join(axes)), axes=axes)


def _markdown(header: list[str], rows: list[list[object]]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.3f}"
        return "" if value is None else re.sub(r"([\\`*<>|\[\]&])", r"\\\1", " ".join(str(value).split()))

    lines = [[cell(value) for value in row] for row in [list[object](header), *rows]]
    return "".join(f"| {' | '.join(line)} |\n" for line in [lines[0], ["---"] * len(header), *lines[1:]])


def ablate(
    settings: Settings, grid: Grid, *, device: str, workers: int | None, scheduler: str | None
) -> tuple[str, Path]:
    """Returns the Markdown table and its file; the CSV lies beside it. Finished cells are not trained again."""
    cells = {}
    for choice in itertools.product(*(axis.items() for axis in grid.axes.values())):
        recipe = load_recipe(grid.recipe, [*grid.set, *(change for _, changes in choice for change in changes)])
        cells[tuple(label for label, _ in choice)] = plan_jobs(settings, [recipe], grid.folds, grid.seeds, FOLDER)
    jobs = list({job.member.name: job for cell in cells.values() for job in cell}.values())
    done = results_or_raise(train(settings, jobs, device=device, workers=workers, scheduler=scheduler))
    # The authors' measure is for setting beside their figures. Without high-vote rows in a fold, only the last exists.
    keys = [key for key in _MEASURES if grid.published or key != "authors_kl"]
    key = next(key for key in keys if all(member.scores.get(key) is not None for _, member in done))
    score = {member.name: member.scores[key] for _, member in done}
    scores = {labels: np.array([score[job.member.name] for job in cell]) for labels, cell in cells.items()}
    best = min(values.mean() for values in scores.values())

    header = [*grid.axes, "runs", "mean", "spread", "from best", *(["published"] if grid.published else [])]
    rows: list[list[object]] = [
        [*labels, len(values), values.mean(), values.std(ddof=1) if len(values) > 1 else None, values.mean() - best]
        + ([grid.published.get(", ".join(labels))] if grid.published else [])
        for labels, values in scores.items()
    ]
    data = "simulated data" if is_simulated(settings.raw_data_dir) else "your data"
    caption = f"{_MEASURES[key]} of {recipe.name} on {data}: mean and standard deviation over folds and seeds."
    caption += " The published figures are their authors', on the competition's data." if grid.published else ""
    text, path = f"{caption}\n\n{_markdown(header, rows)}", settings.logs_dir / FOLDER / f"{grid.name}-{recipe.name}.md"
    write_text(path, text)
    write_text(path.with_suffix(".csv"), csv_text([name.replace(" ", "_") for name in header], rows))
    return text, path
