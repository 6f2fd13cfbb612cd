"""Find the channels that pass for electrodes in a study, but may hold its labels and so make its scores too good.

There are three rules. A channel that is plainly a state is left out. One whose name does not fit the montage, or which
alone predicts the label, is only named, since it may still be an electrode.
"""

import logging
import re
from pathlib import Path

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale

from bihemi.errors import listing
from bihemi.tables.cells import column_key

log = logging.getLogger(__name__)

OTHER_SENSOR = re.compile(
    r"(.*[^a-z])?(aux|[hv]?eog|e[ck]g|emg|gsr|erg|resp|plet|ppg|temp|spo2|photic|acc(el)?|gyro)[xyz]?([^a-z].*)?"
)
# The 10-20 system down to its 5% positions, the ears, and the lettered rows of BioSemi's and EGI's caps.
_POSITION = re.compile(
    r"(n|fp|af[fp]?|ff?[ct]?|fcc|ftt|t|c|[ct]{1,2}p|[ct]pp|pp?o?|poo|oi?|i|cb|m|sp|pg)(z|\d\d?)h?|[a-h]\d{1,3}"
)
_NUMBERED = re.compile(r"(eeg|exg|ch|chan|channel|electrode)[\W_]*(ch|channel)?[\W_]*\d+(\D.*)?|\d+")

# EEG changes with nearly every sample. A state holds at least every other value, even if it is a train of pulses.
_HELD_SECONDS = 0.04
_HELD_SHARE = 1 / 3
_FEWEST_CHANGES = 4  # a channel with fewer is flat, as a dead electrode is, and cannot mark trials

_TOO_GOOD_AUC = 0.95
_FEWEST_OF_A_CLASS = 10  # with fewer, chance alone could reach that
_N_MEANS = 16
_N_POWERS = 4


def is_position(name: str) -> bool:
    """Tell whether a channel is named after a place on the scalp, as `Cz`, `EEG Fp1-REF` and `RAW_TP9` are."""
    return any(_POSITION.fullmatch(word) for word in re.findall(r"[a-z\d]+", name.lower()))


def is_numbered(name: str) -> bool:
    """Tell whether a channel has a number for a name, as `ch3` and `EEG 012` have."""
    return bool(_NUMBERED.fullmatch(name.strip().lower()))


def _is_state(name: str, samples: np.ndarray, sfreq: float) -> bool:
    changes = np.flatnonzero(np.diff(samples))
    if len(changes) < _FEWEST_CHANGES:
        return False
    is_held = np.diff(changes) >= max(4, _HELD_SECONDS * sfreq)
    if is_held.mean() < _HELD_SHARE:
        return False
    # Under an electrode's name, more than two levels are rather a signal that was stored too coarsely.
    return not is_position(name) or len(np.unique(samples)) == 2


def find_states(names: list[str], signal: np.ndarray, sfreq: float) -> list[str]:
    """Return the channels of (n_chans, n_times) that hold a state or mark events, and do not move as EEG does.

    If all of them look so, the recording is only coarse, and none is returned.
    """
    recorded = np.isfinite(signal).any(axis=0)
    states = []
    for name, samples in zip(names, signal, strict=True):
        # A column of events may be empty between them.
        filled = np.nan_to_num(samples[recorded], nan=-0.5)
        if _is_state(name, filled, sfreq):
            states.append(name)
    return states if len(states) < len(names) else []


def warn_of_states(path: Path, states: list[str]) -> None:
    """Say that these channels, if there are any, are left out."""
    if states:
        log.warning("%s: left out %s, since a channel of states or events is not EEG", path, listing(states, 20))


def warn_of_odd_names(path: Path, names: list[str]) -> None:
    """Name the channels of other sensors, and those that are not named in the way that the electrodes are."""
    positions = [name for name in names if is_position(name)]
    numbered = [name for name in names if is_numbered(name)]
    montage = max(positions, numbered, key=len)
    if len(montage) < 2:  # nothing shows how the electrodes are named
        montage = names
    odd = [name for name in names if name not in montage + positions or OTHER_SENSOR.fullmatch(column_key(name))]
    if odd:
        log.warning(
            "%s: read as EEG, but not named like the electrodes: %s; what is not EEG can make the scores too good, "
            "so leave it out with --exclude",
            path,
            listing(odd, 20),
        )


def _auc_alone(windows: np.ndarray, labels: np.ndarray) -> float:
    """Return the cross-validated AUC of a linear model on the course and the power of one channel's windows."""
    means = windows.reshape(len(windows), _N_MEANS, -1).mean(axis=2)
    amplitudes = windows.reshape(len(windows), _N_POWERS, -1).std(axis=2)
    features = scale(np.hstack([means, amplitudes]).astype(np.float64))
    by_class = np.argsort(labels, kind="stable")
    halves = (by_class[::2], by_class[1::2])
    scores = np.empty(len(labels))
    for training, test in (halves, halves[::-1]):
        scores[test] = Ridge().fit(features[training], labels[training]).predict(features[test])
    return float(roc_auc_score(labels, scores))


def find_predictors(names: list[str], windows: np.ndarray, labels: np.ndarray) -> list[str]:
    """Return the channels that each predict the labels almost perfectly, as no single electrode does.

    `windows` is (n_windows, n_chans, 128), and `labels` has a boolean for each window.
    """
    if min(labels.sum(), (~labels).sum()) < _FEWEST_OF_A_CLASS:
        return []
    return [name for row, name in enumerate(names) if _auc_alone(windows[:, row], labels) >= _TOO_GOOD_AUC]


def warn_of_predictors(path: Path, predictors: list[str]) -> None:
    """Name the channels, if there are any, that `find_predictors` found."""
    if predictors:
        log.warning(
            "%s: one channel alone predicts the labels almost perfectly (AUC over %g): %s; "
            "if it is not EEG, the labels leak through it, so leave it out with --exclude",
            path,
            _TOO_GOOD_AUC,
            listing(predictors, 20),
        )
