"""The 19 electrodes of the 10-20 system, and the longitudinal bipolar montage ("double banana")."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bihemi.recordings.channels import is_about_an_electrode, microvolts_per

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
_ZEROED = {"01": _INDEX["O1"], "02": _INDEX["O2"]}  # a zero for the letter, as some archives have it
_INDEX |= _ZEROED
# How far a reference lies from the left ear towards the right.
EARS = {"A1": 0.0, "M1": 0.0, "A2": 1.0, "M2": 1.0} | dict.fromkeys(("A1A2", "A2A1", "A12", "M1M2", "M2M1", "M12"), 0.5)
USUAL_REFERENCES = ("", "REF", "LE", "AR", "AV", "AVG", "AVE", "CAR", "G2", "FCZ", "CPZ", "FPZ", *EARS)
# Of the numbers that run on from 1. Some caps call T7 and T8 C7 and C8, and some have a row below F9 and F10.
_HIGHEST_ON_THE_SCALP = {"FP": 2, "F": 12, "C": 8, "T": 12, "P": 12, "O": 2}
_JOINED = re.compile(f"({'|'.join(_INDEX)})({'|'.join([*_INDEX, *USUAL_REFERENCES[1:]])})")
_SEPARATORS = re.compile(r"[\s\-\u2010-\u2015\u2212_:./+()\[\]'\ufeff]+")


def _words(name: str) -> list[str]:
    words = _SEPARATORS.split(name.strip("\0").replace("\xb5", "u").replace("\u03bc", "u").upper().removeprefix("EEG"))
    words = [word for word in words if word not in ("EEG", "POL", "IN", "") and not microvolts_per(word)]
    # `T3/T7` gives one electrode its old name and its new.
    twice = [a != b and _INDEX.get(a, -1) == _INDEX.get(b) for a, b in zip(["", *words], words, strict=False)]
    words = [word for word, again in zip(words, twice, strict=True) if not again]
    return [*joined.groups(), *words[1:]] if words and (joined := _JOINED.fullmatch(words[0])) else words


def _channel(name: str) -> tuple[int, int | str] | None:
    words = _words(name)
    if not words or words[0] not in _INDEX or is_about_an_electrode(name):
        return None
    reference = both if (both := "".join(words[1:3])) in EARS else "".join(words[1:2])
    return _INDEX[words[0]], _INDEX.get(reference, reference)


def parse_channel(name: str) -> tuple[int, int | str] | None:
    """What a channel label measures: (electrode, the electrode or the name of the reference that it is set against).

    `Fp1.` gives (0, ""), `EEG FP1-REF` gives (0, "REF"), and `FP1-F7` or `Fp1F7` (0, 4). None for any other channel.
    """
    return None if "".join(_words(name)) in _ZEROED else _channel(name)


def parse_channels(names: Sequence[str]) -> dict[int, tuple[int, int | str]]:
    """By position. Here a bare `01` is O1, unless the file has an O1 or numbers its other channels."""
    firsts = ["".join(_words(name)[:1]) for name in names]
    numbers = {zeroed for zeroed in _ZEROED if "03" in firsts or f"O{zeroed[1]}" in firsts}
    parsed = {pick: _channel(name) for pick, name in enumerate(names) if firsts[pick] not in numbers}
    return {pick: channel for pick, channel in parsed.items() if channel}


def depth_contacts(names: Sequence[str]) -> list[int]:
    """The positions of channels that are numbered along a depth electrode, although some have names such as C3.

    Such a shaft counts from 1 without a gap, to a number that its letter never has on the scalp. A cap that is dense
    enough to count to 5 has a midline too; only the temporal row of the 10-20 system does so without being dense.
    """
    firsts = ["".join(_words(name)[:1]) for name in names]
    has_midline = any(re.fullmatch(r"[A-Z]{1,2}Z", first) for first in firsts)
    shafts = []
    for letter, highest in _HIGHEST_ON_THE_SCALP.items():
        count = highest + 1 if has_midline or letter == "T" else min(highest + 1, 5)
        if all(f"{letter}{number}" in firsts for number in range(1, count + 1)):
            shafts.append(letter)
    return [pick for pick, first in enumerate(firsts) if first.rstrip("0123456789") in shafts]


def ear_terms(name: str) -> tuple[float, float | str] | None:
    """For an ear's own channel, such as `A2-A1` or `A1-REF`: its place in `EARS`, and its reference's place or name."""
    words = re.sub(r"^([AM][12])(?=[AM][12]$)", r"\1 ", " ".join(_words(name))).split()
    if not words or EARS.get(words[0]) not in (0, 1):
        return None
    reference = "".join(words[1:2])
    return EARS[words[0]], EARS.get(reference, reference)


def derivation_name(hemisphere: int, derivation: int) -> str:
    """The name of a row of `DERIVATIONS`, such as `Fp1-F7`."""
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
