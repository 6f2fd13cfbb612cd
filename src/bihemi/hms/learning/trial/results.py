"""This is what a trial finds, and the times that follow. The kernel's main process reads these without torch."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from bihemi.errors import BihemiError
from bihemi.hms.recipe import Recipe
from bihemi.storage.fingerprint import fingerprint

log = logging.getLogger(__name__)

_CLEARLY_QUICKER = 0.95  # of the default form's time
# Rounding to half precision should move a probability far less than this.
FAR_FROM_CPU = 0.02
_MUCH_WAITING = 0.25  # as a share of the time
# Keys that a model or another table got after trials could be stored. At these defaults they leave a trial's key alone.
_ADDED_KEYS: dict[str, dict[str, Any]] = {
    "preprocessing": {"quality_threshold": 10.0},
    "bandpass": {"kind": "butterworth"},
    "mixnet": {
        "zoom_seconds": 12,
        "n_fft": 512,
        "highest_hz": 30.0,
        "floor": True,
        "differences": True,
        "tile_order": "alternating",
        "fresh_stem": True,
    },
}

# A form of a recipe sets keys of [model] that change how a step is computed, but not its result. The default form sets
# none. The forms of stored trials may also have `compile`.
Form = dict[str, Any]


@dataclass(frozen=True)
class Workload:
    """A workload counts the windows that one job goes through. A predicted window counts once for each pass."""

    epochs: tuple[int, ...]  # trained on, in each epoch
    validation: int  # predicted after each epoch
    out_of_fold: int  # predicted after the last


@dataclass(frozen=True)
class Pace:
    """A pace says how fast a recipe runs on a device."""

    training: float  # windows a second
    predicting: float  # windows a second, in one pass each
    checkpoint_seconds: float = 0.0  # to write one

    def seconds(self, work: Workload) -> list[float]:
        """Return the seconds of each epoch with its validation and checkpoint, and last of the out-of-fold pass."""
        after_epoch = work.validation / self.predicting + self.checkpoint_seconds
        epochs = [n_windows / self.training + after_epoch for n_windows in work.epochs]
        return [*epochs, work.out_of_fold / self.predicting]

    def hours(self, work: Workload, epochs_done: int = 0) -> float:
        """Return the hours that are left of a job once so many of its epochs are done."""
        return sum(self.seconds(work)[epochs_done:]) / 3600


@dataclass(frozen=True)
class Trial:
    """These are the findings on a recipe that runs. One that does not run has an error instead."""

    device: str  # as `devices.describe` gives it
    real_windows: bool  # otherwise noise, which costs the same
    batch_size: int  # on a CPU, that of a large model is cut down
    precision: str
    pace: Pace
    waiting_share: float  # of the time, the device waited for batches
    peak_bytes: int | None  # of the GPU's memory, or of the whole process on a CPU
    moved_share: float  # of the weight tensors
    updates: int
    skipped_updates: int  # by the gradient scaler
    cpu_distance: float  # the largest difference in a probability from the plain network's on a CPU in float32
    choices: Form = field(default_factory=dict)  # the form that these figures are of, and that is trained
    tuning: tuple[str, ...] = ()  # a line on each other form that was tried

    @property
    def concerns(self) -> list[str]:
        """Return a line on each finding that deserves a warning, though the recipe can be trained."""
        found = []
        if self.cpu_distance > FAR_FROM_CPU:
            found.append(
                f"its probabilities differ from the CPU's by up to {self.cpu_distance:.2f}; "
                "--set test_precision=fp32 is safer, and keeps any weights that are trained"
            )
        if self.waiting_share > _MUCH_WAITING and not self.device.startswith("CPU"):
            found.append(
                f"the GPU waits for batches {self.waiting_share:.0%} of the time; "
                "if the machine has cores to spare, --set loader_workers=4 may help"
            )
        return found


def hung_after_seconds(recipe: Recipe) -> float:
    """Return the seconds after which the recipe's trial counts as hung, and is ended.

    A trial takes about a minute, and compiling adds up to four for each batch size.
    """
    return 1500 if recipe.compile is True else 480


def form_name(form: Form) -> str:
    """Return the form as it would be given to --set."""
    if not form:
        return "the default form"
    return " ".join(f"model.{key}={str(value).lower()}" for key, value in form.items())


def best_trial(tried: Sequence[tuple[Form, Trial | BihemiError]]) -> Trial | BihemiError:
    """Return the trial of the form to train in, or the default form's error if none works.

    `tried` has each form of one recipe with its result, and the default form comes first. The quickest form is taken if
    it saves 5% or the default fails. Otherwise the default is.
    """
    _, default = tried[0]
    working = [replace(result, choices=form) for form, result in tried if isinstance(result, Trial)]
    if not working:
        return default
    best = max(working, key=lambda trial: trial.pace.training)
    if isinstance(default, Trial) and default.pace.training / best.pace.training > _CLEARLY_QUICKER:
        best = default
    if len(tried) == 1:
        return replace(best, tuning=())
    lines = tuple(_tuning_line(form, result, is_taken=form == best.choices) for form, result in tried)
    return replace(best, tuning=lines)


def _tuning_line(form: Form, result: Trial | BihemiError, is_taken: bool) -> str:
    """Return a line that says how one form fared."""
    if isinstance(result, BihemiError):
        return f"{form_name(form)}: fails ({result})"
    line = f"{form_name(form)}: {result.pace.training:.1f} windows a second"
    return f"{line}; taken" if is_taken else line


def with_choices(recipe: Recipe, choices: Form) -> Recipe:
    """Return the recipe in the form `choices`. Its members keep their names, since they learn the same."""
    for_model = {key: value for key, value in choices.items() if key != "compile"}
    return replace(recipe, model=recipe.model | for_model, compile=choices.get("compile", recipe.compile))


def trial_key(recipe: Recipe) -> str:
    """Return a fingerprint that is the same for recipes whose steps cost the same.

    So another learning rate or number of epochs needs no new trial.
    """
    keys = ("model", "preprocessing", "bandpass", "precision", "test_precision", "compile", "loader_workers")
    values = asdict(recipe)
    for table in ("model", "preprocessing", "bandpass"):
        added = _ADDED_KEYS.get(recipe.model["name"] if table == "model" else table, {})
        values[table] = {key: value for key, value in values[table].items() if (key, value) not in added.items()}
    batch_sizes = [stage.batch_size for stage in recipe.in_stages()]
    return fingerprint([[values[key] for key in keys], batch_sizes], 12)


def log_trial(name: str, trial: Trial) -> None:
    """Say in a few lines what a trial of the recipe of this name found."""
    log.info("%s: %.1f windows a second on %s, in %s", name, trial.pace.training, trial.device, trial.precision)
    for line in trial.tuning:
        log.info("%s: %s", name, line)
    for concern in trial.concerns:
        log.warning("%s: %s", name, concern)
