"""The 19 electrodes of the 10-20 system, and the longitudinal bipolar montage ("double banana")."""

import re
from itertools import pairwise

import numpy as np

ELECTRODES = tuple("Fp1 F3 C3 P3 F7 T3 T5 O1 Fz Cz Pz Fp2 F4 C4 P4 F8 T4 T6 O2".split())  # noqa: SIM905
LEFT, MIDLINE, RIGHT = np.arange(8), np.arange(8, 11), np.arange(11, 19)  # LEFT[i] mirrors RIGHT[i]

_CHAINS = (
    ("Fp1 F7 T3 T5 O1", "Fp1 F3 C3 P3 O1", "Fz Cz Pz"),
    ("Fp2 F8 T4 T6 O2", "Fp2 F4 C4 P4 O2", "Fz Cz Pz"),
)
# (hemisphere, derivation, end): a derivation is its first electrode minus its second.
DERIVATIONS = np.array(
    [[pair for chain in side for pair in pairwise(map(ELECTRODES.index, chain.split()))] for side in _CHAINS]
)
LATERAL, PARASAGITTAL, CENTRAL = slice(0, 4), slice(4, 8), slice(8, 10)

_INDEX = {name.upper(): index for index, name in enumerate(ELECTRODES)}
_INDEX |= {new: _INDEX[old] for new, old in {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}.items()}
_INDEX |= {"01": _INDEX["O1"], "02": _INDEX["O2"]}  # a zero for the letter, as some archives have it
_DECORATION = re.compile(r"EEG|POL|[NUM]V|")


def parse_channel(name: str) -> tuple[int, int | str] | None:
    """What a channel label measures: (electrode, the electrode or the name of the reference that it is set against).

    `Fp1.` gives (0, ""), `EEG FP1-REF` gives (0, "REF") and `FP1-F7` gives (0, 4). None for any other channel.
    """
    words = re.split(r"[\s\-\u2013_:./()\[\]\ufeff]+", re.sub("[\xb5\u03bc]", "u", name).upper().removeprefix("EEG"))
    words = [word for word in words if not _DECORATION.fullmatch(word)]
    if not words or words[0] not in _INDEX or (words[0].isdigit() and len(words) == 1):
        return None
    reference = words[1] if len(words) > 1 else ""
    return _INDEX[words[0]], _INDEX.get(reference, reference)


def derivation_name(hemisphere: int, derivation: int) -> str:
    return "-".join(ELECTRODES[electrode] for electrode in DERIVATIONS[hemisphere, derivation])


def electrodes_from_pairs(pairs: list[tuple[int, int]]) -> np.ndarray:
    """The (19, n_pairs) matrix that turns bipolar channels into electrode signals with exactly those differences.

    Differences say nothing of a chain's common potential, so each connected group of electrodes gets a mean of zero.
    """
    incidence = np.zeros((len(pairs), len(ELECTRODES)))
    for row, (first, second) in enumerate(pairs):
        incidence[row, first] += 1
        incidence[row, second] -= 1
    return np.linalg.pinv(incidence).round(12)
