"""What a trial finds, and the times that follow from it. The kernel's main process reads these without torch."""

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
_FAR_FROM_CPU = 0.02
_MUCH_WAITING = 0.25
# Keys that a model got after trials of it could be stored. At these defaults they must not change a trial's key.
_ADDED_KEYS = {
    "mixnet": {"zoom_seconds": 12, "n_fft": 512, "highest_hz": 30.0, "floor": True, "differences": True}
    | {"tile_order": "alternating", "fresh_stem": True}
}

# Keys of [model] that change how a step is computed, but not its result. The default form has none. Stored trials may
# also have `compile`.
Form = dict[str, Any]


@dataclass(frozen=True)
class Workload:
    """The windows that one job goes through."""

    epochs: tuple[int, ...]  # trained on, in each epoch
    validation: int  # predicted after each epoch
    out_of_fold: int  # predicted after the last


@dataclass(frozen=True)
class Pace:
    training: float  # windows a second
    predicting: float
    checkpoint_seconds: float = 0.0

    def seconds(self, work: Workload) -> list[float]:
        """Of each epoch with its validation and checkpoint, and last of the out-of-fold pass."""
        after_epoch = work.validation / self.predicting + self.checkpoint_seconds
        return [*(n / self.training + after_epoch for n in work.epochs), work.out_of_fold / self.predicting]

    def hours(self, work: Workload, epochs_done: int = 0) -> float:
        """What is left of a job."""
        return sum(self.seconds(work)[epochs_done:]) / 3600


@dataclass(frozen=True)
class Trial:
    """Of a recipe that runs. One that does not has an error instead."""

    device: str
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
        """What deserves a warning, though the recipe can be trained."""
        found = []
        if self.cpu_distance > _FAR_FROM_CPU:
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
    """When a trial is ended. It takes about a minute, and compiling adds up to four for each batch size."""
    return 1500 if recipe.compile is True else 480


def form_name(form: Form) -> str:
    """As it would be given to --set."""
    return " ".join(f"model.{key}={str(value).lower()}" for key, value in form.items()) or "the default form"


def best_trial(tried: Sequence[tuple[Form, Trial | BihemiError]]) -> Trial | BihemiError:
    """Of a recipe's forms, the default first: the quickest, if it saves 5% or the default fails. Else the default."""
    default = tried[0][1]
    working = [replace(result, choices=form) for form, result in tried if isinstance(result, Trial)]
    if not working:
        return default
    best = max(working, key=lambda trial: trial.pace.training)
    if isinstance(default, Trial) and default.pace.training / best.pace.training > _CLEARLY_QUICKER:
        best = default

    def finding(form: Form, result: Trial | BihemiError) -> str:
        if isinstance(result, BihemiError):
            return f"fails ({result})"
        return f"{result.pace.training:.1f} windows a second" + "; taken" * (form == best.choices)

    lines = tuple(f"{form_name(form)}: {finding(form, result)}" for form, result in tried)
    return replace(best, tuning=lines if len(tried) > 1 else ())


def with_choices(recipe: Recipe, choices: Form) -> Recipe:
    """The recipe in that form. Its members keep their names, since they learn the same."""
    for_model = {key: value for key, value in choices.items() if key != "compile"}
    return replace(recipe, model=recipe.model | for_model, compile=choices.get("compile", recipe.compile))


def trial_key(recipe: Recipe) -> str:
    """The same for recipes whose steps cost the same, so that another rate or number of epochs needs no new trial."""
    keys = ("model", "preprocessing", "bandpass", "precision", "test_precision", "compile", "loader_workers")
    values, added = asdict(recipe), _ADDED_KEYS.get(recipe.model["name"], {})
    values["model"] = {key: value for key, value in recipe.model.items() if (key, value) not in added.items()}
    return fingerprint([[values[key] for key in keys], [stage.batch_size for stage in recipe.in_stages()]], 12)


def log_trial(name: str, trial: Trial) -> None:
    """Say in a few lines what a trial of the recipe of this name found."""
    log.info("%s: %.1f windows a second on %s, in %s", name, trial.pace.training, trial.device, trial.precision)
    for line in trial.tuning:
        log.info("%s: %s", name, line)
    for concern in trial.concerns:
        log.warning("%s: %s", name, concern)
