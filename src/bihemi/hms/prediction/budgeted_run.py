"""From the test set to submission.csv, within a time limit. predict.py and the Kaggle kernel both run this."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from bihemi.errors import BihemiError, listing, one_line
from bihemi.hms.data.labels import read_test
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.members.ensemble import EnsembleSpec
from bihemi.hms.members.member import Member
from bihemi.hms.members.predictor import OnProgress, Predictor, SharedCuts, counting
from bihemi.hms.prediction.row_windows import RowWindows
from bihemi.hms.prediction.submission import write_submission
from bihemi.training.devices import CPU, usable_devices

log = logging.getLogger(__name__)

_READING_SHARE = 0.8  # of a tight budget: one member on every row is worth more than all members on some


@dataclass
class Outcome:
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
    """And the seconds that they took, without the loading, which does not grow with the test set.

    A GPU that fails stays failed, so it is taken out of `devices`; the CPU is the last resort.
    """
    predictor, started = Predictor(member.load(), member.recipe, devices, cuts), time.perf_counter()
    try:
        return predictor(clips, deadline, on_rows), time.perf_counter() - started
    except RuntimeError as error:
        still = [device for device in usable_devices() if device in devices] or [CPU]
        if still == devices or devices == [CPU]:
            raise
        log.warning("a GPU failed (%s); going on with %s", one_line(error), listing(still))
    devices[:] = still
    return _member_logits(member, clips, cuts, devices, deadline, on_rows)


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
    rows, members = read_test(raw_dir), ensemble.members
    streams = list(dict.fromkeys(member.recipe.preprocessing for member in members))
    context = any(member.load().uses_context for member in {member.group: member for member in members}.values())
    preparing = time.monotonic()
    test_set = RowWindows(raw_dir, clean_dir, "test", rows, streams, context)
    test_set.prepare(lambda: time.monotonic() < preparing + _READING_SHARE * (deadline - preparing))
    test_set.report(keep_going)
    outcome = Outcome(len(rows), unreadable=len(test_set.bad_eegs), prepare_seconds=time.monotonic() - preparing)

    readable = np.array(sorted(test_set.clips), int)
    logits: dict[str, np.ndarray] = {}
    group_seconds: dict[str, float] = {}
    working, cuts = list(devices), SharedCuts([member.recipe for member in members])
    advance = counting(on_progress, len(members) * len(readable))
    for member in members if len(readable) else []:
        began = time.monotonic()
        if began + group_seconds.get(member.group, 0) > deadline:
            continue
        try:
            clips = [test_set.clips[row][member.recipe.preprocessing] for row in readable]
            result, seconds = _member_logits(member, clips, cuts, working, deadline, advance)
        except Exception as error:
            if not keep_going:
                raise
            log.warning("%s failed and is left out: %s", member.name, one_line(error))
            outcome.failed.append(member.name)
            continue
        group_seconds[member.group] = time.monotonic() - began
        reached = np.isfinite(result).all(axis=1)
        if not reached.all() and (logits or not reached.any()):
            break
        if not reached.all():
            log.warning("time ran out in the first member; %d more rows get the training prior", (~reached).sum())
            readable, result = readable[reached], result[reached]
        logits[member.name], outcome.member_seconds[member.name] = result, seconds
        probabilities = np.tile(ensemble.prior, (len(rows), 1))
        probabilities[readable] = ensemble.combine(logits)
        write_submission(output, rows["eeg_id"].to_numpy(), probabilities)
        log.info("%s: %d rows in %.1f s, %.1f a second", member.name, len(readable), seconds, len(readable) / seconds)
        if not reached.all():
            break
    if not logits:
        cause = (
            "no member finished a row; see the warnings, or allow more time" if len(readable) else "no EEG is readable"
        )
        raise BihemiError(f"{raw_dir}: no row was predicted ({cause})")
    outcome.predicted = len(readable)
    outcome.left_out = [member.name for member in members if member.name not in logits]
    if outcome.left_out:
        log.warning("%d of %d members are left out; the others take their weight", len(outcome.left_out), len(members))
    return outcome
