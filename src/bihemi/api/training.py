"""Train from Python, with bihemi's own loop, or with its networks, cache and folds in a loop of yours."""

import operator
import os
from collections.abc import Iterable, Sequence
from typing import Any, Literal, SupportsIndex, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from bihemi.api import AnyPath
from bihemi.errors import BihemiError, listing
from bihemi.hms import recipe as recipes
from bihemi.hms.data.folds import labels_with_folds
from bihemi.hms.data.labels import shares, votes
from bihemi.hms.data.prepare import prepare
from bihemi.hms.inputs import kind_of
from bihemi.hms.learning import planning
from bihemi.hms.learning.fine_tuning import FineTuning, fine_tunings
from bihemi.hms.learning.job import training_clips
from bihemi.hms.learning.vote_task import epoch_groups
from bihemi.hms.members import network as networks
from bihemi.hms.members.member import Member
from bihemi.hms.members.network import load_starting_weights, weights_file
from bihemi.hms.recipe import Recipe
from bihemi.log import log_to_stderr
from bihemi.models.network import WindowNetwork
from bihemi.storage.settings import Settings, load_settings
from bihemi.training.devices import default_torch_state
from bihemi.training.parallel import results_or_raise

_Numbers = SupportsIndex | Iterable[SupportsIndex]


def _whole_number(name: str, given: Any) -> int:
    """Return an integer of Python, NumPy or torch as a plain one. Errors call the argument `name`."""
    try:
        number = operator.index(given)
    except TypeError:
        number = -1
    if number < 0 or isinstance(given, bool):
        raise BihemiError(f"{name}: {given!r} is not a whole number from 0; give one, such as 0")
    return number


def _as_recipe(recipe: Recipe | AnyPath) -> Recipe:
    return recipe if isinstance(recipe, Recipe) else load_recipe(recipe)


def load_recipe(name: AnyPath, overrides: str | Sequence[str] = ()) -> Recipe:
    """Read a built-in recipe by its name, or a TOML file by its path. Its attributes are the keys of docs/recipes.md.

    Args:
        name: Such as `"eeg1d"` or `"mine.toml"`.
        overrides: As `--set` takes them, such as `["epochs=3", "model.width=32"]`.
    """
    if isinstance(overrides, str):
        overrides = [overrides]
    return recipes.load_recipe(os.fspath(name), overrides)


def build_network(recipe: Recipe | AnyPath, *, fold: int = 0, settings: AnyPath | None = None) -> WindowNetwork:
    """Build the recipe's network with its starting weights, which may be downloaded; `weights=random` asks for none.

    It turns a batch of a `FoldDataset`'s windows into logits, (batch, heads, 6), of which a prediction is the mean over
    the heads. `fold` and `settings` only find the encoder of a recipe with `weights = "pretrained"`.
    """
    fold = _whole_number("fold", fold)
    recipe = _as_recipe(recipe)
    network = networks.build_network(recipe)
    model_dir = load_settings(settings).model_dir
    load_starting_weights(network, recipe, weights_file(recipe, model_dir, fold))
    return network


def _middle(rows: np.ndarray) -> int:
    return int(rows[len(rows) // 2])


class FoldDataset(Dataset[tuple[Any, Tensor]]):
    """A fold's windows as the recipe's network reads them, each with its six shares of the votes.

    A window is a named tuple of tensors. A `DataLoader` makes batches of them, which have `.to(device)`. Whatever the
    cache lacks is prepared first.

    Args:
        recipe: A name, a file, or what `load_recipe` returns.
        fold: The fold that is held out.
        split: `"train"` has the patients of the other folds. As in an epoch of `train`, it has one item for each EEG,
            or for each of the recipe's groups of rows, so that no long EEG outweighs the others. `"validation"` has
            every row of the fold's own patients.
        augment: Whether each use of an item draws one of its rows, and the augmentations of the recipe's first stage.
            The draws follow torch's seed. CutMix and mixup need a whole batch, and are left to your loop.
        settings: The file that says where the data and the cache are. By default it is ./SETTINGS.json.

    Attributes:
        rows: Each item's row of train.csv, with its `fold`. For a group of rows it is the middle one.
    """

    rows: pd.DataFrame

    def __init__(
        self,
        recipe: Recipe | AnyPath,
        fold: int,
        split: Literal["train", "validation"] = "train",
        *,
        augment: bool = False,
        settings: AnyPath | None = None,
    ) -> None:
        if split not in ("train", "validation"):
            raise ValueError(f"split must be 'train' or 'validation', not {split!r}")
        fold = _whole_number("fold", fold)
        recipe = _as_recipe(recipe)
        project = load_settings(settings)
        labels = labels_with_folds(project)
        held_out = (labels["fold"] == fold).to_numpy()
        if not held_out.any():
            folds = sorted(set(labels["fold"]))
            raise BihemiError(f"fold {fold} has no patients; choose among {listing(folds)}")
        self._view = networks.view_of(networks.build_network(recipe), recipe)
        self._augment = None
        if augment:
            first_stage, _ = recipe.stage_at(0)
            self._augment = first_stage.augment
        prepare(project, [recipe.preprocessing], context=self._view.context, with_test=False)
        self._clips = training_clips(project, labels, self._view)
        self._targets = shares(votes(labels))
        if split == "train":
            groups = epoch_groups(recipe, labels, ~held_out, 0)
            self._rows_by_item = np.split(groups.candidates, groups.first)[1:]  # nothing lies before the first group
        else:
            self._rows_by_item = [np.array([row]) for row in np.flatnonzero(held_out)]
        middle_rows = [_middle(rows) for rows in self._rows_by_item]
        self.rows = pd.DataFrame(labels[middle_rows].to_dict(as_series=False))

    def __len__(self) -> int:
        return len(self._rows_by_item)

    def __getitem__(self, index: int) -> tuple[Any, Tensor]:
        kind = kind_of(self._view.preprocessing.stream)
        rows = self._rows_by_item[index]
        if self._augment:
            seed = int(torch.randint(2**62, ()))  # it differs in each worker and epoch
            rng = np.random.default_rng(seed)
            row = rng.choice(rows)
            variation = kind.draw_variation(self._augment, rng)
        else:
            row = _middle(rows)
            variation = kind.variation()
        batch_of_one = kind.cut([self._clips[row]], self._view, [variation])
        window = kind.windows(*(tensor[0] for tensor in batch_of_one))
        return window, torch.tensor(self._targets[row], dtype=torch.float32)


def _whole_numbers(name: str, given: _Numbers | None) -> list[int] | None:
    """Return an argument that is one number or several as a list of plain integers, and None as it is."""
    if given is None:
        return None
    is_several = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    numbers = [_whole_number(name, number) for number in (cast(Iterable[Any], given) if is_several else [given])]
    if not numbers:
        raise BihemiError(f"{name} is empty, so there is nothing to train; give at least one, or None for the default")
    return numbers


def _what_to_train(
    project: Settings, recipe: Recipe | AnyPath | None, from_members: AnyPath | None, overrides: str | Sequence[str]
) -> Sequence[Recipe | FineTuning]:
    """Return the recipe or the fine-tunings that these arguments of `train` ask for."""
    changes = [overrides] if isinstance(overrides, str) else list(overrides)
    if isinstance(recipe, Recipe):
        if from_members is not None or changes:
            raise BihemiError("a loaded recipe takes no from_members or overrides; give its name, or leave it out")
        return [recipe]
    if from_members is not None:
        names = [] if recipe is None else [os.fspath(recipe)]
        return fine_tunings(os.fspath(from_members), project.model_dir, names, changes)
    if recipe is None:
        raise BihemiError("there is nothing to train; give a recipe, or from_members to fine-tune")
    return [load_recipe(recipe, changes)]


def _table_row(member: Member) -> dict[str, object]:
    """Return the member's row of the table that `train` returns."""
    row: dict[str, object] = {"recipe": member.recipe.name, "fold": member.fold, "seed": member.seed, **member.scores}
    if member.started_from:
        for key in dict.fromkeys(["high_vote_kl", "vote_weighted_kl", *member.scores]):
            row[key] = member.scores.get(key, np.nan)
            row[f"{key}_before"] = member.scores_before.get(key, np.nan)
        row |= {"started_from": member.started_from, "has_seen_its_fold": member.has_seen_its_fold}
    return row


@default_torch_state()
def train(
    recipe: Recipe | AnyPath | None = None,
    *,
    from_members: AnyPath | None = None,
    overrides: str | Sequence[str] = (),
    folds: _Numbers | None = None,
    seeds: _Numbers | None = None,
    device: str | torch.device = "auto",
    settings: AnyPath | None = None,
) -> pd.DataFrame:
    """Train as `train.py` does: finished members are kept, interrupted ones resume, and progress goes to stderr.

    Args:
        recipe: A name, a file, or what `load_recipe` returns. With `from_members` it is the name of a recipe or a group
            to choose among them, and by default all are taken.
        from_members: What to fine-tune, as for `--from`: a member's file, a folder of members or an adopted source.
        overrides: As `--set` takes them, such as `["epochs=5", "learning_rate=3e-4"]`.
        folds: One number or several. By default all.
        seeds: One number or several. By default the recipe's.
        device: `"auto"`, `"cpu"`, `"cuda"` or `"cuda:N"`, or a `torch.device`.
        settings: By default ./SETTINGS.json.

    Returns:
        A row for each member, indexed by its name: `recipe`, `fold`, `seed`, `high_vote_kl` and `vote_weighted_kl`,
        and `authors_kl` if the recipe has that. A fine-tuned member also has `started_from`, the scores of that member
        as `high_vote_kl_before` and so on, and `has_seen_its_fold`. Where that is true, its scores are NaN.
    """
    fold_numbers = _whole_numbers("folds", folds)
    seed_numbers = _whole_numbers("seeds", seeds)
    log_to_stderr()
    project = load_settings(settings)
    wanted = _what_to_train(project, recipe, from_members, overrides)
    jobs = planning.plan_jobs(project, wanted, fold_numbers, seed_numbers)
    device_name = "cpu" if str(device).startswith("cpu:") else str(device)
    rows = {}
    for _, member in results_or_raise(planning.train(project, jobs, device=device_name)):
        rows[member.name] = _table_row(member)
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.rename_axis("member").sort_values(["recipe", "fold", "seed"])
