"""The process that `measuring` starts. It predicts training rows with the code of the hidden run, and times that.

Its arguments are the file for its findings, the competition's folder, its deadline as a value of `time.monotonic`,
and the members' files. It saves its findings after each step, and ends at the first failure.
"""

import math
import signal
import sys
import time
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch
from scipy.special import softmax

from bihemi.dsp.conditioning import Preprocessing
from bihemi.ensemble.blend import kl_divergence
from bihemi.errors import BihemiError, one_line
from bihemi.hms.data.labels import EEG_OFFSET, SPECTROGRAM_OFFSET, class_prior, is_high_vote, read_train, shares, votes
from bihemi.hms.inputs.clips import Clip
from bihemi.hms.members.member import Member, read_member
from bihemi.hms.members.predictor import GPU_BATCH, Predictor
from bihemi.hms.prediction.row_windows import windows_for
from bihemi.storage.atomic import write_json
from bihemi.training.devices import CPU, describe, peak_process_bytes, usable_devices

_TIMED_BATCHES = 2  # on each device, at least
_ROWS_ON_CPU = 16
_COMPARED = 2  # windows, each of which can take a CPU some seconds
_READING_SECONDS = 60  # after which no further row is read
_TIMED_SECONDS = 20  # after which a member begins no further batch
_LEAST_PATIENCE_SECONDS = 60  # for which a member is waited for, however many others there are


class Sample(NamedTuple):
    """The training rows that the members predict."""

    clips: list[dict[Preprocessing, Clip]]  # of each row, by stream
    targets: np.ndarray  # the vote shares, (n_rows, 6)
    prior: np.ndarray  # of the whole training set, (6,)


def choose_rows(labels: pl.DataFrame, competition: Path, n_rows: int) -> pl.DataFrame:
    """Return up to `n_rows` high-vote rows, each of another EEG whose file is there.

    Those with the shortest files are taken, since a test file holds one window and a longer one is slower to read.
    """
    with_lengths = labels.with_columns(
        last_eeg_offset=pl.col(EEG_OFFSET).max().over("eeg_id"),
        last_spectrogram_offset=pl.col(SPECTROGRAM_OFFSET).max().over("spectrogram_id"),
    )
    shuffled = with_lengths.filter(is_high_vote(labels)).sample(fraction=1, shuffle=True, seed=0)
    ranked = shuffled.sort("last_eeg_offset", "last_spectrogram_offset", maintain_order=True)
    ranked = ranked.unique("eeg_id", keep="first", maintain_order=True)
    present = (eeg_id for eeg_id in ranked["eeg_id"] if (competition / "train_eegs" / f"{eeg_id}.parquet").exists())
    return ranked.filter(pl.col("eeg_id").is_in(list(islice(present, n_rows))))


def _read_sample(members: list[Member], competition: Path, cache: Path, n_rows: int) -> tuple[Sample, dict[str, Any]]:
    """Read training rows in every stream that the members need. Return them, and the figures of that reading."""
    labels = read_train(competition)
    rows = choose_rows(labels, competition, n_rows)
    if rows.is_empty():
        raise BihemiError("no high-vote training row has its EEG there")
    windows = windows_for(members, competition, cache, "train", rows)
    began = time.monotonic()
    windows.prepare(lambda: time.monotonic() < began + _READING_SECONDS)
    seconds = time.monotonic() - began
    if not windows.clips:
        raise BihemiError(f"no training row is readable ({windows.problems[0]})")
    readable = sorted(windows.clips)
    sample = Sample([windows.clips[row] for row in readable], shares(votes(rows))[readable], class_prior(labels))
    return sample, {"rows": len(readable), "seconds_a_row": seconds / len(readable), "problems": windows.problems}


def _peak_bytes(devices: list[torch.device]) -> int | None:
    if devices == [CPU]:
        return peak_process_bytes()
    return max(torch.cuda.max_memory_allocated(device) for device in devices)


def _measure_member(member: Member, sample: Sample, devices: list[torch.device], seconds: float) -> dict[str, Any]:
    """Warm up, time full batches on all the devices for at most about so many seconds, and return the figures."""
    on_gpu = devices != [CPU]
    if on_gpu:
        torch.cuda.empty_cache()
        for device in devices:
            torch.cuda.reset_peak_memory_stats(device)
    clips = [by_stream[member.recipe.preprocessing] for by_stream in sample.clips]
    network = member.load()
    predictor = Predictor(network, member.recipe, devices)
    planned_batch = min(predictor.batch_sizes)
    predictor([])  # this moves the networks, so that no device is late for its warm-up batch
    predictor(list(islice(cycle(clips), sum(predictor.batch_sizes))))

    windows_at_once = sum(predictor.batch_sizes)
    n_batches = max(_TIMED_BATCHES, math.ceil(len(clips) / windows_at_once))
    timed_clips = list(islice(cycle(clips), n_batches * windows_at_once))
    began = time.monotonic()
    logits = predictor(timed_clips, began + seconds)
    elapsed = time.monotonic() - began
    n_windows = int(np.isfinite(logits).all(axis=1).sum())  # batches are taken in order, so these are the first
    peak_bytes = _peak_bytes(devices)

    n_rows = min(n_windows, len(clips))
    probabilities = softmax(logits[:n_rows], axis=1)
    targets = sample.targets[:n_rows]
    cpu_distance = None
    if on_gpu:
        cpu_logits = Predictor(network, member.recipe, [CPU])(clips[: min(n_rows, _COMPARED)])
        cpu_distance = float(np.abs(softmax(cpu_logits, axis=1) - probabilities[:_COMPARED]).max())
    return {
        "windows": n_windows,
        "seconds_a_window": elapsed / n_windows,
        "batch": min(predictor.batch_sizes),
        "planned_batch": planned_batch,
        "peak_bytes": peak_bytes,
        "cpu_distance": cpu_distance,
        "rows": n_rows,
        "kl": float(kl_divergence(targets, probabilities).mean()),
        "prior_kl": float(kl_divergence(targets, np.tile(sample.prior, (n_rows, 1))).mean()),
    }


def main(findings_file: Path, competition: Path, deadline: float, member_files: list[Path]) -> None:
    """Measure the members in turn, and keep `findings_file` up to date. The cache goes beside that file."""
    with suppress(OSError):  # should memory run out, Linux is to kill this process and not the kernel's
        Path("/proc/self/oom_score_adj").write_text("1000")
    findings: dict[str, Any] = {"members": {}}
    try:
        members = [read_member(path) for path in member_files]
        devices = usable_devices()
        n_rows = _ROWS_ON_CPU if devices == [CPU] else _TIMED_BATCHES * GPU_BATCH * len(devices)
        sample, reading = _read_sample(members, competition, findings_file.parent, n_rows)
        findings["reading"] = reading | {"devices": list(map(str, devices)), "hardware": describe(devices[0])}
        write_json(findings_file, findings)
        for index, member in enumerate(members):
            fair_seconds = max(1.0, (deadline - time.monotonic()) / (len(members) - index))
            # The alarm ends the process even inside a library, which leaves time for the members after one that hangs.
            signal.alarm(math.ceil(max(_LEAST_PATIENCE_SECONDS, fair_seconds)))
            timed_seconds = min(_TIMED_SECONDS, fair_seconds / 3)
            findings["members"][member.name] = _measure_member(member, sample, devices, timed_seconds)
            write_json(findings_file, findings)
    except Exception as error:
        write_json(findings_file, findings | {"error": one_line(error)})


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]), [Path(name) for name in sys.argv[4:]])
