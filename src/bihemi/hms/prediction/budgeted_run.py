"""From the test set to submission.csv, within a time limit. predict.py and the Kaggle kernel both run this."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl
import torch

from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.data.labels import read_test
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.members.ensemble import EnsembleSpec
from bihemi.hms.members.member import Member
from bihemi.hms.members.predictor import OnProgress, Predictor, SharedCuts, counting
from bihemi.hms.prediction.row_windows import RowWindows, windows_for
from bihemi.hms.prediction.submission import write_submission
from bihemi.training.devices import CPU, usable_devices

log = logging.getLogger(__name__)

_READING_SHARE = 0.8  # of a tight budget: one member on every row is worth more than all members on some


@dataclass
class Outcome:
    """An outcome says how many rows of the test set were predicted, by which members, and how long that took."""

    rows: int
    predicted: int = 0  # the others got the training prior
    unreadable: int = 0
    prepare_seconds: float = 0.0
    member_seconds: dict[str, float] = field(default_factory=dict)  # of the members in the submission
    left_out: list[str] = field(default_factory=list)  # for lack of time, or because they failed
    failed: list[str] = field(default_factory=list)


def _member_logits(
    member: Member,
    clips: list[Clip],
    cuts: SharedCuts,
    devices: list[torch.device],
    deadline: float,
    on_rows: Callable[[int], object],
) -> tuple[np.ndarray, float]:
    """Return the member's logits, (n_clips, 6), and the seconds that they took.

    Rows that were not reached by the deadline are NaN. The seconds leave out the loading, which does not grow with the
    test set. A GPU that fails stays failed, so it is taken out of `devices`; the CPU is the last resort.
    """
    predictor = Predictor(member.load(), member.recipe, devices, cuts)
    started = time.perf_counter()
    try:
        logits = predictor(clips, deadline, on_rows)
        return logits, time.perf_counter() - started
    except RuntimeError as error:
        still_working = [device for device in usable_devices() if device in devices]
        if not still_working:
            still_working = [CPU]
        if still_working == devices or devices == [CPU]:  # then no GPU is to blame
            raise
        log.warning("a GPU failed (%s); going on with %s", one_line(error), listing(still_working))
    devices[:] = still_working
    return _member_logits(member, clips, cuts, devices, deadline, on_rows)


def _read_test_set(
    members: Sequence[Member], rows: pl.DataFrame, raw_dir: Path, clean_dir: Path, deadline: float
) -> tuple[RowWindows, float]:
    """Return the windows that the members need, as many as there is time to prepare, and the seconds that took."""
    test_set = windows_for(members, raw_dir, clean_dir, "test", rows)
    started = time.monotonic()
    reading_deadline = started + _READING_SHARE * (deadline - started)
    test_set.prepare(lambda: time.monotonic() < reading_deadline)
    return test_set, time.monotonic() - started


def _write_blend(
    output: Path, ensemble: EnsembleSpec, rows: pl.DataFrame, predicted_rows: np.ndarray, logits: dict[str, np.ndarray]
) -> None:
    """Write the submission from the members' `logits` for the `predicted_rows`. The others get the training prior."""
    probabilities = np.tile(ensemble.prior, (len(rows), 1))
    probabilities[predicted_rows] = ensemble.combine(logits)
    write_submission(output, rows["eeg_id"].to_numpy(), probabilities)


def predict_test_set(
    ensemble: EnsembleSpec,
    raw_dir: Path,
    clean_dir: Path,
    output: Path,
    devices: Sequence[torch.device],
    *,
    budget_seconds: float = math.inf,
    keep_going: bool = False,
    on_progress: OnProgress | None = None,
) -> Outcome:
    """Run the members in order of value, and put a valid `output` in place after each.

    A member that would overrun the budget is left out, and the others take its weight. With `keep_going`, an
    unreadable recording gets the training prior and a member that fails is left out.
    """
    deadline = time.monotonic() + budget_seconds
    rows = read_test(raw_dir)
    members = ensemble.members
    test_set, prepare_seconds = _read_test_set(members, rows, raw_dir, clean_dir, deadline)
    test_set.report(keep_going)
    if not test_set.clips:
        raise BihemiError(f"{raw_dir}: no row was predicted (no EEG is readable)")
    outcome = Outcome(len(rows), unreadable=len(test_set.bad_eegs), prepare_seconds=prepare_seconds)

    readable = np.array(sorted(test_set.clips), int)
    logits: dict[str, np.ndarray] = {}  # of the members in the submission
    group_seconds: dict[str, float] = {}  # what a group's last member took, and so what its next one will take
    working_devices = list(devices)
    cuts = SharedCuts([member.recipe for member in members])
    advance = counting(on_progress, len(members) * len(readable))
    for member in members:
        began = time.monotonic()
        if began + group_seconds.get(member.group, 0) > deadline:
            continue
        try:
            clips = [test_set.clips[row][member.recipe.preprocessing] for row in readable]
            result, seconds = _member_logits(member, clips, cuts, working_devices, deadline, advance)
        except Exception as error:
            if not keep_going:
                raise
            log.warning("%s failed and is left out: %s", member.name, one_line(error))
            outcome.failed.append(member.name)
            continue
        group_seconds[member.group] = time.monotonic() - began

        reached = np.isfinite(result).all(axis=1)
        cut_short = not reached.all()
        if cut_short:
            have_submission = bool(logits)
            no_rows_done = not reached.any()
            if have_submission or no_rows_done:
                break
            log.warning("time ran out in the first member; %d more rows get the training prior", (~reached).sum())
            readable = readable[reached]
            result = result[reached]
        logits[member.name] = result
        outcome.member_seconds[member.name] = seconds
        _write_blend(output, ensemble, rows, readable, logits)
        log.info("%s: %d rows in %.1f s, %.1f a second", member.name, len(readable), seconds, len(readable) / seconds)
        if cut_short:
            break

    if not logits:
        cause = "no member finished a row; see the warnings, or allow more time"
        raise BihemiError(f"{raw_dir}: no row was predicted ({cause})")
    outcome.predicted = len(readable)
    outcome.left_out = [member.name for member in members if member.name not in logits]
    if outcome.left_out:
        log.warning("%d of %d members are left out; the others take their weight", len(outcome.left_out), len(members))
    return outcome
