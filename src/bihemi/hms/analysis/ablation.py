"""Train every combination of some switches, and tabulate the scores. Each combination is a cell of the grid."""

import itertools
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bihemi.errors import BihemiError, require
from bihemi.hms.analysis.ablation_table import METRIC_NAMES, choose_metric, markdown_table, markdown_text, summarise
from bihemi.hms.analysis.variants import differing_keys
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.learning.job import Job
from bihemi.hms.learning.planning import plan_jobs, train
from bihemi.hms.members.changed_code import change_since
from bihemi.hms.members.member import Member, find_members
from bihemi.hms.members.network import weights_identity
from bihemi.hms.recipe import BUILTIN, group_name, is_version_of, load_recipe, trains_same_weights
from bihemi.hms.simulator.marker import is_simulated
from bihemi.storage.atomic import write_text
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_toml
from bihemi.tables.reading import csv_text
from bihemi.training.parallel import results_or_raise
from bihemi.training.recipes import find_recipe, validate

log = logging.getLogger(__name__)

GRIDS = Path(__file__).parent / "grids"
FOLDER = "ablations"  # one level below the members that predict.py finds
PUBLISHED_T4_HOURS = (21, 31)  # an estimate for the published grid's 108 runs, which docs/analysis.md derives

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


def _with_trained_member(job: Job, trained: Sequence[Member]) -> Job:
    """Return the job, made to use one of the `trained` members if that has learnt what the job would.

    With the same fingerprint, the member itself stands for the job. If they differ only in keys that act in prediction,
    the job takes its weights and makes an out-of-fold table of its own.
    """
    if job.finished:
        return job
    recipe = job.member.recipe
    inputs = (job.labels_hash, weights_identity(recipe, job.weights))
    for member in trained:
        is_same_run = (member.fold, member.seed) == (job.member.fold, job.member.seed)
        if not is_same_run or not trains_same_weights(recipe, inputs, member.recipe, member.group):
            continue
        if change_since(member, recipe):
            continue
        group_under_its_name = group_name(replace(recipe, name=member.recipe.name), *inputs)
        if is_version_of(member.group, group_under_its_name) and member.oof_path.exists():
            return replace(job, member=member)
        job = replace(job, same_weights=member.path)
    return job


def plan_study(settings: Settings, grid: Grid) -> dict[_Cell, list[Job]]:
    """Return the jobs of each cell. Their members go to a subfolder of MODEL_DIR, where no ensemble takes them.

    A job whose member the user has already trained in MODEL_DIR itself is finished, and points to that member.
    """
    trained = [member for member in find_members(settings.model_dir) if member.folds_fingerprint]
    jobs_by_cell = {}
    for cell, changes in _changes_by_cell(grid).items():
        jobs = plan_jobs(settings, [load_recipe(grid.recipe, changes)], grid.folds, grid.seeds, FOLDER)
        if any(job.member.has_seen_its_fold for job in jobs):
            raise BihemiError(
                f"{grid.name}: a variant starts from weights that have seen its validation patients, so it could get "
                "no score; start it from other weights"
            )
        jobs_by_cell[cell] = [_with_trained_member(job, trained) for job in jobs]
    return jobs_by_cell


def distinct_jobs(jobs_by_cell: dict[_Cell, list[Job]]) -> list[Job]:
    """Return each job once, since two cells may come to the same recipe."""
    by_member = {job.member.name: job for jobs in jobs_by_cell.values() for job in jobs}
    return list(by_member.values())


def keys_by_group(jobs: Sequence[Job]) -> dict[str, str]:
    """Return, for each group among the jobs, the `key=value` that set its recipe apart from the others'."""
    recipes = {job.member.group: job.member.recipe for job in jobs}
    return dict(zip(recipes, differing_keys(list(recipes.values())), strict=True))


def _caption(settings: Settings, grid: Grid, recipe_name: str, metric: str) -> str:
    data = "simulated data" if is_simulated(settings.raw_data_dir) else "your data"
    caption = (
        f"{METRIC_NAMES[metric]} of {markdown_text(recipe_name)} on {data}: mean and standard deviation over folds and "
        "seeds.\nThat spread is mostly the folds' difficulty, so judge by the difference from the best, which is on "
        "the same patients.\nLow and high are the ends of its 95% interval from resampling them. If they include 0, "
        "the difference is not clear.\nThe interval is too narrow with few patients, and leaves out the luck of seeds."
    )
    if grid.published:
        caption += "\nThe published figures are their authors', on the competition's data."
    return caption


def ablate(
    settings: Settings, grid: Grid, *, device: str, workers: int | None, scheduler: str | None
) -> tuple[str, Path]:
    """Train the grid's cells, and return the Markdown table of their scores and the file that it was written to.

    The same table lies beside that file as CSV. Finished members are not trained again, and if all are finished, the
    training EEGs are not needed.
    """
    jobs_by_cell = plan_study(settings, grid)
    jobs = distinct_jobs(jobs_by_cell)
    for group, keys in keys_by_group(jobs).items():
        if keys:
            log.info("%s is the variant with %s", group, keys)
    outcomes = train(settings, jobs, device=device, workers=workers, scheduler=scheduler)
    members = {member.name: member for _, member in results_or_raise(outcomes)}

    metric = choose_metric(list(members.values()), has_published=bool(grid.published))
    cells = [[members[job.member.name] for job in cell_jobs] for cell_jobs in jobs_by_cell.values()]
    summaries = summarise(cells, labels_with_folds(settings), metric)
    changes_by_cell = _changes_by_cell(grid)
    published_column = ["published"] if grid.published else []
    header = [*grid.axes, "runs", "mean", "spread", "from best", *published_column, "from best low", "from best high"]
    rows: list[list[object]] = []
    for cell, summary in zip(jobs_by_cell, summaries, strict=True):
        scores = [summary.runs, summary.mean, summary.spread, summary.from_best]
        published = [grid.published.get(", ".join(cell))] if grid.published else []
        rows.append([*cell, *scores, *published, summary.low, summary.high])

    best_cell = next(cell for cell, summary in zip(jobs_by_cell, summaries, strict=True) if summary.from_best == 0)
    best_changes = changes_by_cell[best_cell]
    *_, last_changes = changes_by_cell.values()
    recipe_name = load_recipe(grid.recipe, last_changes, check_model=False).name
    verdict = f"The best has {markdown_text(', '.join(best_changes)) or 'no key changed'}.\n"
    text = f"{_caption(settings, grid, recipe_name, metric)}\n\n{markdown_table(header, rows)}\n{verdict}"
    path = settings.logs_dir / FOLDER / f"{grid.name}-{recipe_name}.md"
    write_text(path, text)
    csv_header = [name.replace(" ", "_") for name in header]
    write_text(path.with_suffix(".csv"), csv_text(csv_header, rows))
    return text, path
