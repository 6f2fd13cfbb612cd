"""How the 19 electrodes follow from a file's channels, whether those are referential, against the ears or bipolar.

An electrode is an index into `ELECTRODES`, and a "pick" is the position of a channel in the file.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bihemi.dsp.montage import (
    DERIVATIONS,
    EARS,
    ELECTRODES,
    LEFT,
    MIDLINE,
    RIGHT,
    USUAL_REFERENCES,
    ear_terms,
    electrodes_from_pairs,
    parse_channels,
)
from bihemi.errors import BihemiError, listing

FEWEST_ELECTRODES = 14  # with more than five missing, too little of the double banana is left to judge by
_CHAIN_LINKS = [(int(first), int(second)) for first, second in DERIVATIONS.reshape(-1, 2)]
_SIDES = [side.tolist() for side in (LEFT, MIDLINE, RIGHT)]

# By pick: the channel's electrode, and its reference, which is another electrode or a name such as "REF".
_Parsed = dict[int, tuple[int, int | str]]


@lru_cache(maxsize=256)
def _unmixing(pairs: tuple[tuple[int, int], ...]) -> tuple[list[int], np.ndarray]:
    """Return the electrodes that these bipolar channels give, and the matrix, (electrodes, pairs), that gives them."""
    electrodes = set(_electrodes_of(pairs))
    unmix = electrodes_from_pairs(list(pairs)) if pairs else np.zeros((len(ELECTRODES), 0))
    # Where a chain is broken, the difference across the break is unknown: give up an electrode at the break.
    for first, second in _CHAIN_LINKS:
        rebuilt = np.zeros(len(ELECTRODES))  # each electrode's weight in the derivation as the channels give it
        for weight, (plus, minus) in zip(unmix[first] - unmix[second], pairs, strict=True):
            rebuilt[plus] += weight
            rebuilt[minus] -= weight
        is_exact = np.isclose(rebuilt[first] - rebuilt[second], 2)  # the weights are then 1 and -1
        if first in electrodes and second in electrodes and not is_exact:
            electrodes.remove(second)
    return sorted(electrodes), unmix[sorted(electrodes)]


def _electrodes_of(pairs: Iterable[tuple[int, int]]) -> list[int]:
    return sorted(set(chain.from_iterable(pairs)))


def _by_known_channels(known: np.ndarray) -> Iterator[tuple[np.ndarray, slice | np.ndarray]]:
    """Yield each set of channels that occurs in the mask `known`, (channels, n_times), with its samples."""
    if known.all():
        yield np.arange(len(known)), slice(None)
        return
    patterns = (1 << np.arange(len(known))) @ known  # a number for each sample, with a bit for each channel
    _, firsts = np.unique(patterns, return_index=True)
    for first in firsts:
        yield np.flatnonzero(known[:, first]), patterns == patterns[first]


def _fill_from_pairs(channels: np.ndarray, pairs: list[tuple[int, int]], out: np.ndarray) -> None:
    """Write into `out`, (19, n_times), the electrodes that bipolar `channels`, (n_pairs, n_times), give.

    A missing sample must not count as zero, which would leak into the other chain of its loop. So each sample is
    unmixed from the channels that it has.
    """
    for links, times in _by_known_channels(np.isfinite(channels)):
        electrodes, unmix = _unmixing(tuple(pairs[link] for link in links))
        signals = unmix @ channels[:, times][links]
        for electrode, signal in zip(electrodes, signals, strict=True):
            out[electrode, times] = signal


@dataclass(frozen=True)
class Wiring:
    """A wiring says which of a file's channels to read, and how the 19 electrodes follow from them."""

    picks: list[int]  # the file's channels to read
    electrodes: list[int]  # those that they give; for referential channels, in the order of `picks`
    pairs: list[tuple[int, int]] | None = None  # for bipolar channels, what each is the difference of
    # With mixed ears, the last picks are the ears' own; this much of each brings an electrode to the left ear.
    ear_weights: np.ndarray | None = None

    @property
    def missing(self) -> list[str]:
        """Return the names of the electrodes that the channels do not give."""
        return [name for index, name in enumerate(ELECTRODES) if index not in self.electrodes]

    def apply(self, channels: np.ndarray) -> np.ndarray:
        """Turn the picked channels, (n_picks, n_times), into (19, n_times), with NaN for what cannot be known."""
        if self.ear_weights is not None:
            ears = channels[len(self.electrodes) :]
            channels = channels[: len(self.electrodes)].copy()
            moved = self.ear_weights.any(axis=1)
            channels[moved] += self.ear_weights[moved] @ ears
        if self.pairs is None and not self.missing:
            return channels
        out = np.full((len(ELECTRODES), channels.shape[1]), np.nan, np.float32)
        if self.pairs is None:
            out[self.electrodes] = channels
        else:
            _fill_from_pairs(channels, self.pairs, out)
        return out


class WiringChoice(NamedTuple):
    """This is the best wiring of a file, with what there is to say of the channels that it does not pick."""

    wiring: Wiring
    repeats: dict[int, int]  # maps each channel that repeats a picked one to that one
    unfitting: list[str]  # the channels that would give a missing electrode, if only their reference fitted


def _between_the_ears(names: tuple[str, ...]) -> dict[int, float]:
    """Return the picks, with their weights, that add up to the right ear less the left. There may be none."""
    ear_picks = {}  # by the channel's ear, which is 0 for the left and 1 for the right, and its reference
    for pick, name in enumerate(names):
        terms = ear_terms(name)
        if terms:
            ear_picks[terms] = pick
    for (ear, reference), pick in ear_picks.items():
        if reference == 1 - ear:  # one ear against the other
            return {pick: 1.0 if ear == 1 else -1.0}
        if ear == 1 and isinstance(reference, str) and (0, reference) in ear_picks:  # both against one reference
            return {pick: 1.0, ear_picks[0, reference]: -1.0}
    return {}


def _against_ears(picks: dict[int, int], parsed: _Parsed, names: tuple[str, ...]) -> Wiring:
    """Return the wiring of channels whose references are the ears. `picks` has the channel of each electrode.

    Each side may have its own ear, but a derivation between electrodes with different ears would hold the ears' signal.
    If a side mixes ears, all electrodes are brought to the left ear. Where the file lacks the ears' own channels for
    that, each side keeps only the electrodes of its most common ear.
    """
    ear_of = {}
    for electrode, pick in picks.items():
        _, reference = parsed[pick]
        ear_of[electrode] = EARS[str(reference)]

    kept: dict[int, int] = {}
    for side in _SIDES:
        present = [electrode for electrode in side if electrode in picks]
        if present:
            usual_ear, _ = Counter(ear_of[electrode] for electrode in present).most_common(1)[0]
            kept |= {electrode: picks[electrode] for electrode in present if ear_of[electrode] == usual_ear}

    a_side_mixes_ears = len(kept) < len(picks)
    between = _between_the_ears(names) if a_side_mixes_ears else {}
    if between:
        weights = np.outer(list(ear_of.values()), list(between.values())).astype(np.float32)
        return Wiring([*picks.values(), *between], list(picks), ear_weights=weights)
    return Wiring(list(kept.values()), list(kept))


def _family(reference: int | str) -> int | str:
    """Return the reference, with all ears counted as one."""
    return "A1" if reference in EARS else reference


def _common_reference(parsed: _Parsed) -> int | str:
    """Return the family of references that most channels have, though a usual one with enough channels comes first.

    An unknown word after an electrode's name may be no reference at all, but another quantity.
    """
    counts = Counter(_family(reference) for _, reference in parsed.values())

    def merit(reference: int | str) -> tuple[bool, int]:
        is_usual = isinstance(reference, int) or reference in USUAL_REFERENCES
        return is_usual and counts[reference] >= FEWEST_ELECTRODES, counts[reference]

    return max(counts, key=merit, default="")


def _referential(parsed: _Parsed, names: tuple[str, ...]) -> tuple[Wiring, dict[int, int]]:
    """Return the wiring of the channels against the most common reference, and the repeats among those channels.

    The repeats map each further channel of an electrode to its first.
    """
    common = _common_reference(parsed)
    found = sorted((electrode, pick) for pick, (electrode, reference) in parsed.items() if _family(reference) == common)
    if isinstance(common, int):  # against a scalp electrode, such as Cz, which is then known too
        pair_picks = {(electrode, common): pick for electrode, pick in found if electrode != common}
        return Wiring(list(pair_picks.values()), _electrodes_of(pair_picks), list(pair_picks)), {}

    picks: dict[int, int] = {}  # by electrode
    repeats = {}
    for electrode, pick in found:
        if electrode in picks:
            repeats[pick] = picks[electrode]
        else:
            picks[electrode] = pick
    if common in EARS:
        return _against_ears(picks, parsed, names), repeats
    if common in ("", "REF"):  # one label that is spelt another way, "Cz" among "Fp1-Ref", is still that electrode
        other_spelling = "REF" if common == "" else ""
        others = {electrode: pick for pick, (electrode, reference) in parsed.items() if reference == other_spelling}
        picks = dict(sorted((others | picks).items()))
    return Wiring(list(picks.values()), list(picks)), repeats


def _bipolar(parsed: _Parsed) -> Wiring:
    """Return the wiring of the first channel of each derivation of the double banana, in either direction."""
    picks = []
    pairs: list[tuple[int, int]] = []
    for pick, (first, second) in parsed.items():
        if not isinstance(second, int):
            continue
        directions = {(first, second), (second, first)}
        if directions.intersection(_CHAIN_LINKS) and directions.isdisjoint(pairs):
            picks.append(pick)
            pairs.append((first, second))
    electrodes, _ = _unmixing(tuple(pairs))
    return Wiring(picks, electrodes, pairs)


@lru_cache(maxsize=32)  # thousands of files have the same header
def choose_wiring(names: tuple[str, ...]) -> WiringChoice:
    """Return the wiring that gets the most electrodes from channels of these names, however few those are."""
    parsed = parse_channels(names)
    wiring, same_electrode = _referential(parsed, names)
    bipolar = _bipolar(parsed)
    if len(bipolar.electrodes) > len(wiring.electrodes):
        wiring = bipolar
        same_electrode = {}
    picked = {parsed[pick]: pick for pick in wiring.picks if pick in parsed}
    others = {pick: channel for pick, channel in parsed.items() if pick not in wiring.picks}
    repeats = {pick: picked[channel] for pick, channel in others.items() if channel in picked}
    repeats |= {pick: first for pick, first in same_electrode.items() if first in wiring.picks}
    unfitting = [names[pick] for pick, (electrode, _) in others.items() if electrode not in wiring.electrodes]
    return WiringChoice(wiring, repeats, unfitting)


def find_wiring(path: Path, names: list[str]) -> Wiring:
    """Return the wiring that gets the most electrodes from channels of these names. Too few is an error."""
    wiring = choose_wiring(tuple(names)).wiring
    if len(wiring.electrodes) < FEWEST_ELECTRODES:
        found = [ELECTRODES[electrode] for electrode in wiring.electrodes]
        usable = [name for name in names if name]
        raise BihemiError(
            f"{path}: only {len(found)} of the 19 electrodes of the 10-20 system were found "
            f"({listing(found, 19)}) among its usable channels "
            f"{listing(usable, 40)}; at least {FEWEST_ELECTRODES} are needed, so export a full montage"
        )
    return wiring
