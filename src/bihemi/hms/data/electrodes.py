"""Find the 19 electrodes in a recording, whatever its channels are called and however they are wired."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
from bihemi.recordings.channels import Request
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


def _referential(parsed: _Parsed, names: tuple[str, ...]) -> tuple[Wiring, list[int]]:
    """Channels against the most common reference, and the electrodes that have more than one."""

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
        return Wiring(list(links.values()), sorted({end for pair in links for end in pair}), list(links)), []
    twice = [electrode for electrode, count in Counter(electrode for electrode, _ in found).items() if count > 1]
    unique = dict(found)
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
def _best_wiring(names: tuple[str, ...]) -> tuple[Wiring, list[str]]:
    """And the channels that leave it open which of them an electrode is."""
    parsed = parse_channels(names)
    (referential, twice), bipolar = _referential(parsed, names), _bipolar(parsed)
    if len(bipolar.electrodes) > len(referential.electrodes):
        return bipolar, []
    return referential, [names[pick] for pick, (electrode, _) in parsed.items() if electrode in twice]


def find_wiring(path: Path, names: list[str]) -> Wiring:
    """The wiring that gets the most electrodes from these channels. Too few, or a doubled one, is an error."""
    wiring, ambiguous = _best_wiring(tuple(names))
    if len(wiring.electrodes) < FEWEST_ELECTRODES:
        raise BihemiError(
            f"{path}: only {len(wiring.electrodes)} of the 19 electrodes of the 10-20 system were found "
            f"({listing((ELECTRODES[index] for index in wiring.electrodes), 19)}) among its channels "
            f"{listing(filter(None, names), 40)}; at least {FEWEST_ELECTRODES} are needed, so export a full montage"
        )
    if ambiguous:
        raise BihemiError(f"{path}: the channels {listing(ambiguous)} name the same electrode; keep one of each")
    return wiring


def _is_electrode(name: str) -> bool:
    return bool(parse_channel(name) or ear_terms(name))


@contextmanager
def open_electrodes(path: Path, sfreq: float | None, unit: str | None = None) -> Iterator[tuple[OpenRecording, Wiring]]:
    """The samples as they were recorded. A table is at the competition's rate unless it or `sfreq` says otherwise."""
    wirings = []

    def choose(names: list[str]) -> list[int]:
        wirings.append(find_wiring(path, names))
        return wirings[0].picks

    with open_recording(path, Request(choose, _is_electrode, sfreq, unit, default_sfreq=SFREQ)) as recording:
        if wirings[0].missing:
            log.warning("%s: no electrode %s; masked", path, listing(wirings[0].missing))
        yield recording, wirings[0]
