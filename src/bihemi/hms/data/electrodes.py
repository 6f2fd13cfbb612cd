"""Find the 19 electrodes in a recording, whatever its channels are called and however they are wired."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from bihemi.dsp.conditioning import SFREQ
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
    parse_channel,
    parse_channels,
)
from bihemi.errors import BihemiError, listing
from bihemi.hms.data.channel_labels import label_channels
from bihemi.recordings.channels import Channel, Request, not_scalp_eeg
from bihemi.recordings.in_memory import InMemory
from bihemi.recordings.inspection import without_copies
from bihemi.recordings.opening import open_recording
from bihemi.recordings.recording import OpenRecording

log = logging.getLogger(__name__)

FEWEST_ELECTRODES = 14  # with more than five missing, too little of the double banana is left to judge by
_CHAIN_LINKS = [(int(first), int(second)) for first, second in DERIVATIONS.reshape(-1, 2)]
_SIDES = [side.tolist() for side in (LEFT, MIDLINE, RIGHT)]

_Parsed = dict[int, tuple[int, int | str]]


@lru_cache(maxsize=256)
def _unmixing(pairs: tuple[tuple[int, int], ...]) -> tuple[list[int], np.ndarray]:
    """The electrodes that bipolar channels give, and the matrix that gives them."""
    electrodes = {end for pair in pairs for end in pair}
    # Where a chain is broken, the difference across the break is unknown: give up an electrode at the break.
    unmix = electrodes_from_pairs(list(pairs)) if pairs else np.zeros((len(ELECTRODES), 0))
    for first, second in _CHAIN_LINKS:
        row = unmix[first] - unmix[second]
        rebuilt = np.zeros(len(ELECTRODES))
        for weight, (plus, minus) in zip(row, pairs, strict=True):
            rebuilt[[plus, minus]] += weight, -weight
        if {first, second} <= electrodes and not np.isclose(rebuilt[first] - rebuilt[second], 2):
            electrodes.remove(second)
    return sorted(electrodes), unmix[sorted(electrodes)]


@dataclass(frozen=True)
class Wiring:
    """How the 19 electrodes follow from a file's channels."""

    picks: list[int]  # the file's channels to read
    electrodes: list[int]  # those that they give; for referential channels, in the order of `picks`
    pairs: list[tuple[int, int]] | None = None  # for bipolar channels, what each is the difference of
    # With mixed ears, the last picks are the ears' own; this much of each brings an electrode to the left ear.
    ear_weights: np.ndarray | None = None

    @property
    def missing(self) -> list[str]:
        return [name for index, name in enumerate(ELECTRODES) if index not in self.electrodes]

    def apply(self, channels: np.ndarray) -> np.ndarray:
        """The picked channels to (19, n_times), with NaN for what cannot be known."""
        if self.ear_weights is not None:
            channels, ears = channels[: len(self.electrodes)].copy(), channels[len(self.electrodes) :]
            moved = self.ear_weights.any(axis=1)
            channels[moved] += self.ear_weights[moved] @ ears
        if self.pairs is None and not self.missing:
            return channels
        out = np.full((len(ELECTRODES), channels.shape[1]), np.nan, np.float32)
        if self.pairs is None:
            out[self.electrodes] = channels
            return out
        # A missing link must not count as zero, which would leak into the other chain of its loop.
        known = np.isfinite(channels)
        patterns = (1 << np.arange(len(known))) @ known if not known.all() else np.zeros(1)
        for first in np.unique(patterns, return_index=True)[1] if known.size else ():
            links = np.flatnonzero(known[:, first])
            electrodes, unmix = _unmixing(tuple(self.pairs[link] for link in links))
            times = slice(None) if len(patterns) == 1 else patterns == patterns[first]
            for electrode, row in zip(electrodes, unmix @ channels[:, times][links], strict=True):
                out[electrode, times] = row
        return out


def _between_the_ears(names: tuple[str, ...]) -> dict[int, float]:
    """The channels, with their weights, that add up to the right ear less the left."""
    ears = {terms: pick for pick, name in enumerate(names) if (terms := ear_terms(name))}
    for (ear, reference), pick in ears.items():
        if reference == 1 - ear:
            return {pick: 2 * ear - 1}
        if ear == 1 and isinstance(reference, str) and (0, reference) in ears:
            return {pick: 1.0, ears[0, reference]: -1.0}
    return {}


def _against_ears(picks: dict[int, int], parsed: _Parsed, names: tuple[str, ...]) -> Wiring:
    """Each side may have its own ear, but a derivation between electrodes with different ears would hold the ears'."""
    places = {electrode: EARS[str(parsed[pick][1])] for electrode, pick in picks.items()}
    groups = [[places[electrode] for electrode in side if electrode in places] for side in _SIDES]
    if any(len(set(group)) > 1 for group in groups) and (link := _between_the_ears(names)):
        weights = np.outer(list(places.values()), list(link.values())).astype(np.float32)
        return Wiring([*picks.values(), *link], list(picks), ear_weights=weights)
    kept = {
        electrode: picks[electrode]
        for side, ears in zip(_SIDES, groups, strict=True)
        for electrode in side
        if electrode in places and places[electrode] == Counter(ears).most_common(1)[0][0]
    }
    return Wiring(list(kept.values()), list(kept))


def _referential(parsed: _Parsed, names: tuple[str, ...]) -> tuple[Wiring, dict[int, int]]:
    """Channels against the most common reference. Any further one of an electrode is mapped to its first."""

    def family(reference: int | str) -> int | str:
        return "A1" if reference in EARS else reference

    def merit(reference: int | str) -> tuple[bool, int]:
        """An unknown word after an electrode's name may be no reference at all, but another quantity."""
        usual = isinstance(reference, int) or reference in USUAL_REFERENCES
        return usual and references[reference] >= FEWEST_ELECTRODES, references[reference]

    references = Counter(family(reference) for _, reference in parsed.values())
    common = max(references, key=merit, default="")
    found = sorted((electrode, pick) for pick, (electrode, reference) in parsed.items() if family(reference) == common)
    if isinstance(common, int):  # against a scalp electrode, such as Cz, which is then known too
        links = {(electrode, common): pick for electrode, pick in found if electrode != common}
        return Wiring(list(links.values()), sorted({end for pair in links for end in pair}), list(links)), {}
    unique: dict[int, int] = {}
    twice = {pick: unique[electrode] for electrode, pick in found if unique.setdefault(electrode, pick) != pick}
    if common in EARS:
        return _against_ears(unique, parsed, names), twice
    if len(references) > 1:  # one label that is spelt another way, "Cz" among "Fp1-Ref", is still that electrode
        plain = {e: pick for pick, (e, reference) in parsed.items() if {reference, common} == {"", "REF"}}
        unique = dict(sorted((plain | unique).items()))
    return Wiring(list(unique.values()), list(unique)), twice


def _bipolar(parsed: _Parsed) -> Wiring:
    links: dict[frozenset[int], tuple[int, tuple[int, int]]] = {}
    for pick, (first, second) in parsed.items():
        if isinstance(second, int) and {(first, second), (second, first)} & set(_CHAIN_LINKS):
            links.setdefault(frozenset((first, second)), (pick, (first, second)))
    pairs = [pair for _, pair in links.values()]
    return Wiring([pick for pick, _ in links.values()], _unmixing(tuple(pairs))[0], pairs)


@lru_cache(maxsize=32)  # thousands of files have the same header
def _best_wiring(names: tuple[str, ...]) -> tuple[Wiring, dict[int, int], list[str]]:
    """And two things about the channels that it does not pick.

    The first maps each that repeats a picked channel to that one. The second names those that would give a missing
    electrode, if only their reference fitted.
    """
    parsed = parse_channels(names)
    (wiring, twice), bipolar = _referential(parsed, names), _bipolar(parsed)
    if len(bipolar.electrodes) > len(wiring.electrodes):
        wiring, twice = bipolar, {}
    picked = {parsed[pick]: pick for pick in wiring.picks if pick in parsed}
    others = {pick: channel for pick, channel in parsed.items() if pick not in wiring.picks}
    repeats = {pick: picked[channel] for pick, channel in others.items() if channel in picked}
    repeats |= {pick: first for pick, first in twice.items() if first in wiring.picks}
    return wiring, repeats, [names[pick] for pick, channel in others.items() if channel[0] not in wiring.electrodes]


def find_wiring(path: Path, names: list[str]) -> Wiring:
    """The wiring that gets the most electrodes from channels of these names. Too few is an error."""
    wiring = _best_wiring(tuple(names))[0]
    if len(wiring.electrodes) < FEWEST_ELECTRODES:
        raise BihemiError(
            f"{path}: only {len(wiring.electrodes)} of the 19 electrodes of the 10-20 system were found "
            f"({listing((ELECTRODES[index] for index in wiring.electrodes), 19)}) among its usable channels "
            f"{listing(filter(None, names), 40)}; at least {FEWEST_ELECTRODES} are needed, so export a full montage"
        )
    return wiring


def _usable_labels(path: Path, channels: list[Channel]) -> list[str]:
    """As `label_channels`, with a word on the channels that are not scalp EEG, or have an odd reference."""
    if re.fullmatch(r"sub-.*_ieeg\.[\w.]+", path.name):
        raise not_scalp_eeg(path, "BIDS keeps the name `_ieeg` for intracranial recordings")
    labels, deep = label_channels(tuple(channels))
    wiring, _, unfitting = _best_wiring(tuple(labels))
    if deep:
        evidence = f"{listing(deep)} are numbered like the contacts of depth electrodes"
        if len(wiring.electrodes) < FEWEST_ELECTRODES:
            raise not_scalp_eeg(path, evidence)
        log.warning("%s: %s, which are not scalp EEG; left out", path, evidence)
    if unfitting:
        log.warning("%s: the reference of %s does not fit the other channels; left out", path, listing(unfitting))
    return labels


def is_electrode(name: str) -> bool:
    """Whether a channel's name, in any spelling, is that of one of the 19 electrodes or of an ear."""
    return bool(parse_channel(name) or ear_terms(name))


@contextmanager
def open_electrodes(
    source: Path | InMemory, sfreq: float | None, unit: str | None = None
) -> Iterator[tuple[OpenRecording, Wiring]]:
    """The samples as they were recorded. A table is at the competition's rate unless it or `sfreq` says otherwise."""
    path, labels = source.path if isinstance(source, InMemory) else source, []

    def choose(channels: list[Channel]) -> list[int]:
        labels.extend(_usable_labels(path, channels))
        return [*find_wiring(path, labels).picks, *_best_wiring(tuple(labels))[1]]

    with open_recording(source, Request(choose, is_electrode, sfreq, unit, default_sfreq=SFREQ)) as recording:
        wiring, repeats, _ = _best_wiring(tuple(labels))
        recording = replace(recording, names=[labels[pick] for pick in (*wiring.picks, *repeats)])
        recording = without_copies(recording, [*wiring.picks, *repeats.values()])
        if wiring.missing:
            log.warning("%s: no electrode %s; masked", path, listing(wiring.missing))
        yield recording, wiring
