"""Simulated reaching and lifting: six events in a row, each with a slow potential, while the motor rhythms fade."""

from pathlib import Path

import numpy as np
import polars as pl

from bihemi.dsp.noise import coloured, hertz, pink
from bihemi.storage.atomic import write_text

EVENTS = ("HandStart", "FirstDigitTouch", "BothStartLoadPhase", "LiftOff", "Replace", "BothReleased")
_SECONDS_BETWEEN = (0.8, 0.15, 0.25, 1.9, 0.25)
_FRAME_SECONDS = 0.3


def simulate_series(
    subject: int, number: int, seconds: float, n_chans: int, sfreq: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """(n_chans, n_times) in microvolts and (n_times, 6) events."""
    anatomy, rng = np.random.default_rng([seed, subject]), np.random.default_rng([seed, subject, number])
    mixing, slow_fields, rhythm_fields = (anatomy.normal(size=(n_chans, n)) for n in (n_chans, len(EVENTS), 2))
    time = np.arange(round(seconds * sfreq)) / sfreq
    starts = np.cumsum(rng.uniform(6, 9, int(seconds))) - 4
    starts = starts[starts < seconds - 5]
    gaps = _SECONDS_BETWEEN * rng.lognormal(0, 0.12, (len(starts), len(_SECONDS_BETWEEN)))
    moments = np.cumsum(np.c_[starts, gaps], axis=1)  # (trials, events)
    potentials, events, moving = (
        np.zeros((len(EVENTS), len(time))),
        np.zeros((len(time), len(EVENTS)), bool),
        np.zeros(len(time)),
    )
    for trial in moments:
        potentials += rng.lognormal(0, 0.3, (len(EVENTS), 1)) * np.exp(
            -0.5 * ((time - trial[:, None] + 0.1) / 0.2) ** 2
        )
        events |= np.abs(time[:, None] - trial) < _FRAME_SECONDS / 2
        moving += np.clip(2 * np.minimum(time - trial[0] + 0.7, trial[-1] + 0.3 - time), 0, 1)
    hz = hertz(len(time), sfreq)
    rhythms = np.vstack([coloured(rng, np.exp(-0.5 * ((hz - centre) / 2) ** 2), 1, len(time)) for centre in (10, 22)])
    noise = mixing @ pink(rng, n_chans, len(time), sfreq) / np.sqrt(n_chans) + pink(rng, n_chans, len(time), sfreq)
    return 20 * noise + 3.5 * slow_fields @ potentials + 4 * rhythm_fields @ (rhythms * (1 - 0.4 * moving)), events


def write_series(
    folder: Path, subject: int, number: int, signal: np.ndarray, channels: list[str], events: dict[str, np.ndarray]
) -> None:
    """In the competition's layout, where series 9 and 10 are the test set. Their events are kept, for scoring."""
    stem = f"subj{subject}_series{number}"
    ids = {"id": stem + "_" + pl.int_range(signal.shape[1], eager=True).cast(pl.String)}
    folder = folder / ("train" if number <= 8 else "test")
    # The data comes last, since `simulate` takes it to mean that the series is complete.
    for kind, columns in (("events", events), ("data", dict(zip(channels, signal.round(), strict=True)))):
        table = pl.DataFrame(ids | {name: column.astype(int) for name, column in columns.items()})
        write_text(folder / f"{stem}_{kind}.csv", table.write_csv())


def simulate(
    folder: Path, sfreq: float, n_subjects: int = 4, seconds: float = 90, n_chans: int = 12, seed: int = 0
) -> None:
    """Write the series that `folder` does not have yet."""
    for subject in range(1, n_subjects + 1):
        for number in range(1, 11):
            if not any(folder.glob(f"*/subj{subject}_series{number}_data.csv")):
                signal, events = simulate_series(subject, number, seconds, n_chans, sfreq, seed)
                channels = [f"E{index + 1}" for index in range(n_chans)]
                write_series(folder, subject, number, signal, channels, dict(zip(EVENTS, events.T, strict=True)))
