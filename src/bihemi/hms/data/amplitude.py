"""Question EEG whose size is not that of microvolts, as when a file holds volts."""

import logging
from pathlib import Path

import numpy as np

from bihemi.dsp.conditioning import SFREQ
from bihemi.dsp.montage import DERIVATIONS

log = logging.getLogger(__name__)

PLAUSIBLE_MICROVOLTS = (0.5, 2000)  # EEG has some tens, so a unit that is wrong by a thousand falls outside


def warn_if_implausible(path: Path, typical: float, remedy: str) -> None:
    """Warn if a derivation's `typical` standard deviation is not that of EEG in microvolts."""
    lowest, highest = PLAUSIBLE_MICROVOLTS
    if not lowest <= typical <= highest:
        log.warning("%s: a typical amplitude of %.3g microvolts is implausible for EEG; %s", path, typical, remedy)


def warn_of_amplitude(path: Path, microvolts: np.ndarray, remedy: str) -> None:
    """Warn if the derivations of a recording, (19, n_times) at 200 Hz, are not of the size of EEG in microvolts."""
    whole = microvolts[:, : microvolts.shape[1] // SFREQ * SFREQ]
    seconds = whole.reshape(len(whole), -1, SFREQ).astype(np.float64)
    with np.errstate(invalid="ignore"):
        spreads = (seconds[DERIVATIONS[..., 0]] - seconds[DERIVATIONS[..., 1]]).std(axis=-1)
    known = spreads[spreads > 0]  # missing and flat signal say nothing of the unit
    if len(known):
        warn_if_implausible(path, float(np.median(known)), remedy)
