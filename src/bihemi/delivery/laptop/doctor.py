"""Check a machine before a long run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch

from bihemi.delivery.laptop.command import find_executable, kaggle
from bihemi.delivery.laptop.metadata import owner_of
from bihemi.errors import BihemiError, listing
from bihemi.hms.data import cache
from bihemi.hms.data.folds import fold_numbers, labels_with_folds
from bihemi.hms.data.labels import read_test
from bihemi.hms.data.prepare import Need, estimate_bytes, free_bytes, needs_of
from bihemi.hms.learning.trial.results import Trial
from bihemi.hms.learning.trial.trying import try_forms, try_recipe
from bihemi.hms.learning.workload import competition_sized_labels, workload
from bihemi.hms.members.network import build_network, load_starting_weights, weights_file
from bihemi.hms.recipe import Recipe
from bihemi.storage.settings import Settings
from bihemi.training.gpu_diagnosis import why_no_gpu
from bihemi.training.gpu_locks import working_devices
from bihemi.training.parallel import results_or_raise, run_jobs


class Doctor:
    """Each check returns what it found, or raises."""

    def __init__(self, settings: Settings, recipes: Sequence[Recipe], device: str) -> None:
        self.settings, self.recipes, self.devices = settings, recipes, working_devices(device)
        self.labels, self.whose = competition_sized_labels(), "the competition's data"
        self.wanted_gpu = device != "cpu"
        self.needs: list[Need] = []
        self.trials: dict[str, tuple[Trial | None, int, float | None]] = {}  # with the members, and their hours

    def data(self) -> str:
        labels, test = labels_with_folds(self.settings), read_test(self.settings.raw_data_dir)
        self.labels, self.whose = labels, "your data"
        context = [None] if any(build_network(recipe).uses_context for recipe in self.recipes) else []
        for kind in (*dict.fromkeys(recipe.preprocessing for recipe in self.recipes), *context):
            self.needs += needs_of(self.settings, "train", labels, kind) + needs_of(self.settings, "test", test, kind)
        if absent := sorted({need.entry.raw_file for need in self.needs if not need.entry.raw_file.exists()}):
            raise BihemiError(f"{len(absent)} files are missing, such as {absent[0]}; run `bihemi kaggle download`")
        return (
            f"{len(labels):,} rows, {labels['eeg_id'].n_unique():,} EEGs, {labels['patient_id'].n_unique():,} patients"
        )

    def disk(self) -> str:
        needed = estimate_bytes([need for need in self.needs if cache.cached_length(need.entry) is None])
        free = free_bytes(self.settings.clean_data_dir)
        found = f"{free / 1e9:.1f} GB free" + (
            f", and the cache needs {needed / 1e9:.1f} GB more" if self.needs else ""
        )
        if needed > free:
            raise BihemiError(f"{self.settings.clean_data_dir}: {found}; free some, or move CLEAN_DATA_DIR")
        return found

    def device_names(self) -> str:
        if self.devices[0].type == "cpu":
            if self.wanted_gpu and (cause := why_no_gpu()):
                raise BihemiError(cause)
            return f"CPU with {torch.get_num_threads()} threads; no GPU in use"
        cards = map(torch.cuda.get_device_properties, self.devices)
        return listing(f"{card.name} ({card.total_memory / 2**30:.0f} GB)" for card in cards)

    def kaggle_command(self) -> str:
        reply = kaggle(["--version"], timeout=60)
        if reply.code:
            raise BihemiError(f"{find_executable()} does not start; run `pip install --upgrade kaggle six`")
        return f"{reply.text.strip().splitlines()[-1]}, pushing as {owner_of(self.settings)}"

    def weights(self, recipe: Recipe) -> str:
        load_starting_weights(build_network(recipe), recipe, weights_file(recipe, self.settings.model_dir, 0))
        return recipe.weights

    def step(self, recipe: Recipe) -> str:
        device, members = self.devices[0], len(fold_numbers(self.settings.clean_data_dir)) * len(recipe.seeds)
        self.trials[recipe.name] = None, members, None
        try:
            weights = weights_file(recipe, self.settings.model_dir, 0)
            load_starting_weights(build_network(recipe), recipe, weights)
        except BihemiError:  # the check of its weights has said so, and the rest is still worth knowing
            weights, recipe = None, replace(recipe, weights="random")
        # On a CPU no other form is tried: a choice that depends on a timing would make a seed's weights depend on it.
        attempt = try_recipe if device.type == "cpu" else try_forms
        trying = partial(attempt, self.settings, labels=self.labels, weights=weights, device=device)
        ((_, trial),) = results_or_raise(run_jobs(trying, [recipe]))
        hours = members * trial.pace.hours(workload(recipe, self.labels))
        self.trials[recipe.name] = trial, members, hours
        pace = f"{1000 / trial.pace.training:.1f} ms a window at batch {trial.batch_size}"
        return f"{pace}; about {hours / len(self.devices):.2f} h for {members} members"

    def examine(self) -> Iterator[tuple[str, str, str]]:
        """(ok, note or FAIL; subject; finding). Training does not need the kaggle command, so its lack is a note."""
        checks: dict[str, Callable[[], str]] = {"data": self.data, "disk": self.disk, "devices": self.device_names}
        checks["kaggle"] = self.kaggle_command
        for recipe in self.recipes:
            checks |= {f"{recipe.name} weights": partial(self.weights, recipe)} if recipe.weights != "random" else {}
            checks[f"{recipe.name} step"] = partial(self.step, recipe)
        for subject, check in checks.items():
            try:
                yield "ok", subject, check()
            except BihemiError as error:
                yield "note" if subject == "kaggle" else "FAIL", subject, str(error)
        hours = sum(each or 0 for *_, each in self.trials.values()) / len(self.devices)
        yield "note", "full run", f"about {hours:.2f} h for the recipes above, on {self.whose}"
