"""Level 1's features. Filters are causal, windows are padded on the left, and only `fit` sees events."""

from collections.abc import Iterator

import numpy as np
from pyriemann.classification import MDM
from pyriemann.spatialfilters import Xdawn

from bihemi.dsp import filters
from bihemi.grasp.history import Tape, lags_for
from bihemi.training.arrays import Arrays

# The cutoffs and the order of the winning solution's low-pass filters.
BANK_HZ = (0.5, 1, 2, 3, 4, 5, 7, 9, 15, 30)
_ORDER = 5
_ROWS_PER_MEAN = 200  # each costs a matrix logarithm, and neighbouring rows are near copies
_CHUNK = 256  # windows at once; this bounds the memory, and changes no result
_SHRINKAGE = 0.01  # of the mean variance
# A movement's state starts before its first event and outlasts its last. Events further apart are two movements.
_LEAD_SECONDS, _TRAIL_SECONDS, _LONGEST_PHASE_SECONDS = 0.3, 0.5, 4.0
# Movement potentials are slow, so they need a low edge and only a few rows of each frame.
_ERP_HIGHPASS_HZ, _ERP_ROW_SECONDS = 0.1, 0.025


def lowpassed(signals: list[np.ndarray], cutoffs: tuple[float, ...], sfreq: float, dtype: type = np.float32) -> Tape:
    """Series of (n_chans, n_times) behind each low-pass, with a column for each cutoff and channel."""

    def one(x: np.ndarray) -> np.ndarray:
        parts: list[np.ndarray] = [
            filters.causal(filters.butterworth(None, hz, sfreq, _ORDER), x).T.astype(dtype) for hz in cutoffs
        ]
        return np.hstack(parts)

    return Tape([one(x) for x in signals])


def filter_bank(signals: list[np.ndarray], positions: list[np.ndarray], sfreq: float, delayed: bool) -> np.ndarray:
    """One cutoff at a time, since the whole bank at the full rate would be ten times the recording."""
    lags = lags_for(2.0, 6, sfreq) if delayed else np.zeros(1, int)
    tapes = (lowpassed(signals, (hz,), sfreq) for hz in BANK_HZ)
    return np.hstack([tape.past(tape.rows(positions), lags).reshape(sum(map(len, positions)), -1) for tape in tapes])


def band_of(name: str) -> tuple[float, float]:
    """The band in Hz of a covariance feature set, such as `event-7-30`."""
    low, high = ("1", "15") if name == "erp" else name.split("-")[1:]
    return float(low), float(high)


def fits_rate(name: str, sfreq: float) -> bool:
    """Whether a feature set's band starts well below half the sampling rate."""
    return not name.startswith(("state", "event")) or band_of(name)[0] < 0.45 * sfreq


def _bandpassed(signals: list[np.ndarray], name: str, sfreq: float, fitted: Arrays) -> Tape:
    low, high = band_of(name)
    # Movement potentials are slow: a steep edge at 1 Hz, which a stack without this array has, removes them.
    low, order = (fitted["highpass_hz"].item(), 1) if "highpass_hz" in fitted else (low, _ORDER)
    sections = filters.butterworth(low, high if high < 0.48 * sfreq else None, sfreq, order)
    return Tape([filters.causal(sections, x).T.astype(np.float32) for x in signals])


def event_onsets(marks: np.ndarray) -> np.ndarray:
    """The samples at which a column of booleans turns true."""
    return np.flatnonzero(np.diff(marks, prepend=False) & marks)


def states(events: np.ndarray, sfreq: float) -> np.ndarray:
    """0 at rest, and k from event k until the next event of the same movement; just before and after, too."""
    found = sorted((onset, k) for k in range(events.shape[1]) for onset in event_onsets(events[:, k]))
    state = np.zeros(len(events), int)
    continues = False
    for (onset, k), (next_onset, next_k) in zip(found, [*found[1:], (np.inf, -1)], strict=False):
        start = onset if continues else max(0, onset - round(_LEAD_SECONDS * sfreq))
        continues = next_k != 0 and next_k != k and next_onset - onset < _LONGEST_PHASE_SECONDS * sfreq
        frame = int(np.append(events[onset:, k], False).argmin())
        state[start : int(next_onset) if continues else onset + frame + round(_TRAIL_SECONDS * sfreq)] = k + 1
    return state


def _windows(tape: Tape, rows: np.ndarray, sfreq: float) -> np.ndarray:
    """(n_rows, n_chans, n_times): the last second."""
    return tape.past(rows, np.arange(round(sfreq))[::-1]).swapaxes(1, 2)


def _covariances(tape: Tape, rows: np.ndarray, sfreq: float, fitted: Arrays) -> Iterator[np.ndarray]:
    for start in range(0, len(rows), _CHUNK):
        x = _windows(tape, rows[start : start + _CHUNK], sfreq)
        if "filters" in fitted:
            prototypes = np.broadcast_to(fitted["prototypes"], (len(x), *fitted["prototypes"].shape))
            x = np.concatenate([prototypes, fitted["filters"] @ x], axis=1)
        covariances = (x @ x.swapaxes(1, 2)).astype(np.float64) / x.shape[-1]
        # Shrinking keeps them positive definite with a dead electrode, and in the padding at a series' start.
        ridge = _SHRINKAGE * np.trace(covariances, axis1=1, axis2=2) / x.shape[1] + 1e-12
        yield covariances + ridge[:, None, None] * np.eye(x.shape[1])


def _fit_prototypes(tape: Tape, marks: np.ndarray, sfreq: float) -> Arrays:
    """Each event's mean last second, through xDAWN. The mean is over the whole frame, all of which must match it."""
    frames = [np.flatnonzero(column)[:: max(1, round(_ERP_ROW_SECONDS * sfreq))] for column in marks.T]
    chunks = [np.split(rows, range(_CHUNK, len(rows), _CHUNK)) for rows in frames]
    means = [sum(_windows(tape, rows, sfreq).sum(axis=0) for rows in each) / sum(map(len, each)) for each in chunks]
    # With more electrodes than events, plain xDAWN finds directions in which those few events happened to agree.
    n_chans, n_onsets = tape.values.shape[1], np.mean([len(event_onsets(column)) for column in marks.T])
    noise = (tape.values.T @ tape.values).astype(np.float64) / len(tape.values)
    noise += (np.trace(noise) / n_onsets + 1e-12) * np.eye(n_chans)
    xdawn = Xdawn(min(2, n_chans), estimator="oas", baseline_cov=noise)
    xdawn.fit(np.array(means, np.float64), np.arange(len(means)))
    return {"filters": xdawn.filters_.astype(np.float32), "prototypes": xdawn.evokeds_.astype(np.float32)}


def fit_covariance(name: str, signals: list[np.ndarray], events: list[np.ndarray], sfreq: float, seed: int) -> Arrays:
    """The log-Euclidean mean of each state, or of each event's presence and absence; for `erp`, xDAWN too."""
    fitted = {"highpass_hz": np.array(_ERP_HIGHPASS_HZ)} if name == "erp" else {}
    tape, marks = _bandpassed(signals, name, sfreq, fitted), np.concatenate(events)
    if name == "erp":
        fitted |= _fit_prototypes(tape, marks, sfreq)
    if name.startswith("state"):
        state = np.concatenate([states(each, sfreq) for each in events])
        classes = [state == value for value in np.unique(state)]
    else:
        classes = [column == present for column in marks.T for present in (True, False)]
    rng = np.random.default_rng(seed)
    drawn = np.concatenate([rng.choice(np.flatnonzero(members), _ROWS_PER_MEAN) for members in classes])
    covariances = np.concatenate(list(_covariances(tape, drawn, sfreq, fitted)))
    means = MDM(metric="logeuclid").fit(covariances, np.arange(len(classes)).repeat(_ROWS_PER_MEAN)).covmeans_
    return fitted | {"means": means}


def covariance_distances(
    name: str, fitted: Arrays, signals: list[np.ndarray], positions: list[np.ndarray], sfreq: float
) -> np.ndarray:
    """The Riemannian distance from the last second's covariance to each fitted mean."""
    tape, means = _bandpassed(signals, name, sfreq, fitted), fitted["means"]
    whiteners = np.linalg.inv(np.linalg.cholesky(means))  # pyRiemann would factorise a mean again for every row

    def measure(chunk: np.ndarray) -> np.ndarray:
        return np.column_stack([np.linalg.norm(np.log(np.linalg.eigvalsh(w @ chunk @ w.T)), axis=1) for w in whiteners])

    chunks = _covariances(tape, tape.rows(positions), sfreq, fitted)
    distances = np.concatenate([measure(chunk) for chunk in chunks])
    # All the distances rise together with an artefact, which would drown their small differences.
    return (distances / distances.mean(axis=1, keepdims=True)).astype(np.float32)
