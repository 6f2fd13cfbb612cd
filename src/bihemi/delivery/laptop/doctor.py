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
from bihemi.hms.data.own_recordings import is_own_recordings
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
    """The checks of `bihemi doctor`. Each returns a line that says what it found, or raises a BihemiError."""

    def __init__(self, settings: Settings, recipes: Sequence[Recipe], device: str) -> None:
        self.settings = settings
        self.recipes = recipes
        self.devices = working_devices(device)
        self.wanted_gpu = device != "cpu"
        # The hours are estimated for a table of the competition's size, unless the user's own can be read.
        self.labels = competition_sized_labels()
        self.labels_name = "the competition's data"
        self.needs: list[Need] = []
        # Each recipe's name gives its trial, the number of its members, and their hours on one device.
        self.trials: dict[str, tuple[Trial | None, int, float | None]] = {}

    def data(self) -> str:
        """Check that the tables can be read, and that every raw file that the recipes need is there."""
        labels = labels_with_folds(self.settings)
        is_own = is_own_recordings(self.settings.raw_data_dir)
        tables = {"train": labels}
        if not is_own:
            tables["test"] = read_test(self.settings.raw_data_dir)
        self.labels = labels
        self.labels_name = "your data"
        streams = [recipe.preprocessing for recipe in self.recipes]
        context = any(build_network(recipe).uses_context for recipe in self.recipes)
        for stream in cache.streams_to_cache(streams, context):
            for split, rows in tables.items():
                self.needs += needs_of(self.settings, split, rows, stream)
        raw_files = {need.entry.raw_file for need in self.needs}
        absent = sorted(path for path in raw_files if not path.exists())
        if absent:
            remedy = "import the recordings again" if is_own else "run `bihemi kaggle download`"
            raise BihemiError(f"{len(absent)} files are missing, such as {absent[0]}; {remedy}")
        n_eegs = labels["eeg_id"].n_unique()
        n_patients = labels["patient_id"].n_unique()
        return f"{len(labels):,} rows, {n_eegs:,} EEGs, {n_patients:,} patients"

    def disk(self) -> str:
        """Check that the disk has room for what the cache still lacks."""
        needed = estimate_bytes([need for need in self.needs if cache.cached_length(need.entry) is None])
        free = free_bytes(self.settings.clean_data_dir)
        finding = f"{free / 1e9:.1f} GB free"
        if self.needs:
            finding += f", and the cache needs {needed / 1e9:.1f} GB more"
        if needed > free:
            raise BihemiError(f"{self.settings.clean_data_dir}: {finding}; free some, or move CLEAN_DATA_DIR")
        return finding

    def device_names(self) -> str:
        """Name the devices. It is an error if a GPU is wanted and there is a known reason why none can be used."""
        if self.devices[0].type == "cpu":
            cause = why_no_gpu() if self.wanted_gpu else None
            if cause:
                raise BihemiError(cause)
            return f"CPU with {torch.get_num_threads()} threads; no GPU in use"
        cards = [torch.cuda.get_device_properties(device) for device in self.devices]
        return listing(f"{card.name} ({card.total_memory / 2**30:.0f} GB)" for card in cards)

    def kaggle_command(self) -> str:
        """Check that the `kaggle` command starts, and that the settings name an account."""
        reply = kaggle(["--version"], timeout=60)
        if reply.code:
            raise BihemiError(f"{find_executable()} does not start; run `pip install --upgrade kaggle six`")
        version = reply.text.strip().splitlines()[-1]
        return f"{version}, pushing as {owner_of(self.settings)}"

    def weights(self, recipe: Recipe) -> str:
        """Check that the recipe's starting weights can be had, and fit its network."""
        load_starting_weights(build_network(recipe), recipe, weights_file(recipe, self.settings.model_dir, 0))
        return recipe.weights

    def step(self, recipe: Recipe) -> str:
        """Run the recipe's trial on the first device, and estimate the hours of all its members."""
        device = self.devices[0]
        n_members = len(fold_numbers(self.settings.clean_data_dir)) * len(recipe.seeds)
        self.trials[recipe.name] = (None, n_members, None)  # which stays if the trial fails
        try:
            weights = weights_file(recipe, self.settings.model_dir, 0)
            load_starting_weights(build_network(recipe), recipe, weights)
        except BihemiError:  # the check of its weights has said so, and the rest is still worth knowing
            weights = None
            recipe = replace(recipe, weights="random")
        # On a CPU no other form is tried: a choice that depends on a timing would make a seed's weights depend on it.
        attempt = try_recipe if device.type == "cpu" else try_forms
        run_trial = partial(attempt, self.settings, labels=self.labels, weights=weights, device=device)
        ((_, trial),) = results_or_raise(run_jobs(run_trial, [recipe]))
        hours = n_members * trial.pace.hours(workload(recipe, self.labels))
        self.trials[recipe.name] = (trial, n_members, hours)
        pace = f"{1000 / trial.pace.training:.1f} ms a window at batch {trial.batch_size}"
        return f"{pace}; about {hours / len(self.devices):.2f} h for {n_members} members"

    def examine(self) -> Iterator[tuple[str, str, str]]:
        """Run every check, and yield its verdict ("ok", "note" or "FAIL"), its subject and its finding."""
        checks: dict[str, Callable[[], str]] = {
            "data": self.data,
            "disk": self.disk,
            "devices": self.device_names,
            "kaggle": self.kaggle_command,
        }
        for recipe in self.recipes:
            if recipe.weights != "random":
                checks[f"{recipe.name} weights"] = partial(self.weights, recipe)
            checks[f"{recipe.name} step"] = partial(self.step, recipe)
        for subject, check in checks.items():
            try:
                yield "ok", subject, check()
            except BihemiError as error:
                verdict = "note" if subject == "kaggle" else "FAIL"  # training does not need that command
                yield verdict, subject, str(error)
        device_hours = sum(hours for _, _, hours in self.trials.values() if hours)
        hours = device_hours / len(self.devices)
        yield "note", "full run", f"about {hours:.2f} h for the recipes above, on {self.labels_name}"
