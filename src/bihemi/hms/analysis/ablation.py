"""Train every combination of some switches, and tabulate the scores. Each combination is a cell of the grid."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bihemi.errors import BihemiError, require
from bihemi.hms.learning.job import Job
from bihemi.hms.learning.planning import plan_jobs, train
from bihemi.hms.members.member import Member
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
_METRIC_NAMES = {
    "authors_kl": "KL, validated as its authors did,",
    "high_vote_kl": "High-vote KL",
    "vote_weighted_kl": "Vote-weighted KL",
}

_Cell = tuple[str, ...]  # the label of the option that it takes on each axis


@dataclass(frozen=True)
class Grid:
    """The variants of a recipe that an ablation trains: every choice of one option from each axis."""

    name: str
    recipe: str = "canvas2d"
    axes: dict[str, dict[str, tuple[str, ...]]] = field(default_factory=dict)  # axis, label, its `key=value` changes
    set: tuple[str, ...] = ()  # the `key=value` changes that every cell gets
    folds: tuple[int, ...] | None = None
    seeds: tuple[int, ...] | None = None
    published: dict[str, float] = field(default_factory=dict)  # scores, by a cell's labels, joined with ", "

    def __post_init__(self) -> None:
        require(self.axes and all(self.axes.values()), "axes must hold at least one axis, each with its options")
        require(re.fullmatch(r"[^/\\]+", self.name), "name cannot name a file")
        has_empty_list = self.folds == () or self.seeds == ()
        has_negative_seed = any(seed < 0 for seed in self.seeds or ())
        require(not has_empty_list and not has_negative_seed, "folds and seeds must list numbers from 0")


def load_grid(name: str) -> Grid:
    """Read a built-in grid by its name, or a TOML file by its path. Its recipe may be a file beside it."""
    path = find_recipe(name, GRIDS)
    grid = validate(Grid, {"name": path.stem} | read_toml(path), str(path))
    recipe_file = find_recipe(grid.recipe, BUILTIN, path.parent)
    if recipe_file.parent == BUILTIN:
        return grid
    return replace(grid, recipe=str(recipe_file))


def grid_of_switches(switches: Sequence[str]) -> Grid:
    """Return a grid with an axis for each `key=first,second`. Commas inside brackets belong to a list value."""
    axes: dict[str, dict[str, tuple[str, ...]]] = {}
    for switch in switches:
        key, _, values = switch.partition("=")
        options = [value.strip() for value in re.findall(r"\s*\[[^]]*]|[^,]+", values)]
        if len(options) < 2:
            raise BihemiError(f"--vary {switch}: expected a key and its values, such as model.cqm=planes,none")
        axes[key] = {value: (f"{key}={value}",) for value in options}
    name = re.sub(r"[^\w.-]", "_", "-".join(axes))
    return Grid(name, axes=axes)


def _changes_by_cell(grid: Grid) -> dict[_Cell, list[str]]:
    """Return the `key=value` changes that make each cell's recipe."""
    changes_by_cell = {}
    for cell in itertools.product(*grid.axes.values()):
        changes = list(grid.set)
        for options, label in zip(grid.axes.values(), cell, strict=True):
            changes += options[label]
        changes_by_cell[cell] = changes
    return changes_by_cell


def _choose_metric(grid: Grid, members: list[Member]) -> str:
    """Return the first metric that every member has. A fold without high-vote rows has only the last one."""
    metrics = list(_METRIC_NAMES)
    if not grid.published:
        metrics.remove("authors_kl")  # it is only for setting beside the authors' figures
    return next(metric for metric in metrics if all(member.scores.get(metric) is not None for member in members))


def _tabulate(grid: Grid, scores_by_cell: dict[_Cell, np.ndarray]) -> tuple[list[str], list[list[object]]]:
    """Return a header, and a row for each cell that sums up the scores of its folds and seeds."""
    header = [*grid.axes, "runs", "mean", "spread", "from best"]
    if grid.published:
        header.append("published")
    best = min(scores.mean() for scores in scores_by_cell.values())
    rows = []
    for cell, scores in scores_by_cell.items():
        spread = scores.std(ddof=1) if len(scores) > 1 else None
        row: list[object] = [*cell, len(scores), scores.mean(), spread, scores.mean() - best]
        if grid.published:
            row.append(grid.published.get(", ".join(cell)))
        rows.append(row)
    return header, rows


def _markdown_value(value: object) -> str:
    """Return a value as text on one line, with Markdown's special characters escaped."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.3f}"
    text = " ".join(str(value).split())
    return re.sub(r"([\\`*<>|\[\]&])", r"\\\1", text)


def _markdown_table(header: list[str], rows: list[list[object]]) -> str:
    lines = [[_markdown_value(name) for name in header], ["---"] * len(header)]
    for row in rows:
        lines.append([_markdown_value(value) for value in row])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _caption(settings: Settings, grid: Grid, recipe_name: str, metric: str) -> str:
    data = "simulated data" if is_simulated(settings.raw_data_dir) else "your data"
    caption = f"{_METRIC_NAMES[metric]} of {recipe_name} on {data}: mean and standard deviation over folds and seeds."
    if grid.published:
        caption += " The published figures are their authors', on the competition's data."
    return caption


def plan_study(settings: Settings, grid: Grid) -> dict[_Cell, list[Job]]:
    """Return the jobs of each cell. Their members go to a subfolder of MODEL_DIR, where no ensemble takes them."""
    jobs_by_cell = {}
    for cell, changes in _changes_by_cell(grid).items():
        jobs_by_cell[cell] = plan_jobs(settings, [load_recipe(grid.recipe, changes)], grid.folds, grid.seeds, FOLDER)
    return jobs_by_cell


def distinct_jobs(jobs_by_cell: dict[_Cell, list[Job]]) -> list[Job]:
    """Return each job once, since two cells may come to the same recipe."""
    by_member = {job.member.name: job for jobs in jobs_by_cell.values() for job in jobs}
    return list(by_member.values())


def ablate(
    settings: Settings, grid: Grid, *, device: str, workers: int | None, scheduler: str | None
) -> tuple[str, Path]:
    """Train the grid's cells, and return the Markdown table of their scores and the file that it was written to.

    The same table lies beside that file as CSV. Finished members are not trained again.
    """
    jobs_by_cell = plan_study(settings, grid)
    recipe = distinct_jobs(jobs_by_cell)[-1].member.recipe
    outcomes = train(settings, distinct_jobs(jobs_by_cell), device=device, workers=workers, scheduler=scheduler)
    members = [member for _, member in results_or_raise(outcomes)]

    metric = _choose_metric(grid, members)
    score_by_member = {member.name: member.scores[metric] for member in members}
    scores_by_cell = {}
    for cell, jobs in jobs_by_cell.items():
        scores_by_cell[cell] = np.array([score_by_member[job.member.name] for job in jobs])
    header, rows = _tabulate(grid, scores_by_cell)

    text = f"{_caption(settings, grid, recipe.name, metric)}\n\n{_markdown_table(header, rows)}"
    path = settings.logs_dir / FOLDER / f"{grid.name}-{recipe.name}.md"
    write_text(path, text)
    csv_header = [name.replace(" ", "_") for name in header]
    write_text(path.with_suffix(".csv"), csv_text(csv_header, rows))
    return text, path
