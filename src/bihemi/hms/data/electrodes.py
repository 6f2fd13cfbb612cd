"""Find the 19 electrodes in a recording, whatever its channels are called and however they are wired."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from bihemi.dsp.montage import DERIVATIONS, ELECTRODES, electrodes_from_pairs, parse_channel
from bihemi.errors import BihemiError, listing
from bihemi.files.recordings import open_source
from bihemi.files.source import Source

log = logging.getLogger(__name__)

FEWEST_ELECTRODES = 14
_CHAIN_LINKS = [(int(first), int(second)) for first, second in DERIVATIONS.reshape(-1, 2)]
_EARS = {"A1", "A2", "M1", "M2"}


@dataclass(frozen=True)
class Wiring:
    picks: list[int]  # the file's channels to read
    electrodes: list[int]  # those that they give; for referential channels, in the order of `picks`
    pairs: list[tuple[int, int]] | None = None  # for bipolar channels, what each is the difference of

    @property
    def missing(self) -> list[str]:
        return [name for index, name in enumerate(ELECTRODES) if index not in self.electrodes]

    def apply(self, channels: np.ndarray) -> np.ndarray:
        """The picked channels to (19, n_times), with NaN for what cannot be known."""
        if self.pairs is None and not self.missing:
            return channels
        out = np.full((len(ELECTRODES), channels.shape[1]), np.nan, np.float32)
        if self.pairs is None:
            out[self.electrodes] = channels
            return out
        known = np.isfinite(channels)
        out[self.electrodes] = electrodes_from_pairs(self.pairs)[self.electrodes] @ np.where(known, channels, 0)
        for pair, present in zip(self.pairs, known, strict=True):
            out[np.ix_(pair, ~present)] = np.nan
        return out


def _referential(parsed: dict[int, tuple[int, int | str]]) -> tuple[Wiring, list[int]]:
    """Channels against the most common reference, and the electrodes that have more than one."""

    def family(reference: int | str) -> int | str:
        return "EAR" if reference in _EARS else reference

    references = Counter(family(reference) for _, reference in parsed.values())
    common = references.most_common(1)[0][0] if references else ""
    found = sorted((electrode, pick) for pick, (electrode, reference) in parsed.items() if family(reference) == common)
    if isinstance(common, int):  # against a scalp electrode, such as Cz, which is then known too
        pairs = [(electrode, common) for electrode, _ in found if electrode != common]
        picks = [pick for electrode, pick in found if electrode != common]
        return Wiring(picks, sorted({end for pair in pairs for end in pair}), pairs), []
    counts = Counter(electrode for electrode, _ in found)
    unique = dict(found)
    if len(references) > 1:  # one label that is spelt another way, "Cz" among "Fp1-Ref", is still that electrode
        plain = {e: pick for pick, (e, reference) in parsed.items() if {reference, common} == {"", "REF"}}
        unique = dict(sorted((plain | unique).items()))
    return Wiring(list(unique.values()), list(unique)), [electrode for electrode, n in counts.items() if n > 1]


def _bipolar(parsed: dict[int, tuple[int, int | str]]) -> Wiring:
    links: dict[frozenset[int], tuple[int, tuple[int, int]]] = {}
    for pick, (first, second) in parsed.items():
        if isinstance(second, int) and {(first, second), (second, first)} & set(_CHAIN_LINKS):
            links.setdefault(frozenset((first, second)), (pick, (first, second)))
    pairs = [pair for _, pair in links.values()]
    electrodes = {end for pair in pairs for end in pair}
    # Where a chain is broken, the difference across the break is unknown: give up an electrode at the break.
    unmix = electrodes_from_pairs(pairs) if pairs else np.zeros((len(ELECTRODES), 0))
    for first, second in _CHAIN_LINKS:
        row = unmix[first] - unmix[second]
        rebuilt = np.zeros(len(ELECTRODES))
        for weight, (plus, minus) in zip(row, pairs, strict=True):
            rebuilt[[plus, minus]] += weight, -weight
        if {first, second} <= electrodes and not np.isclose(rebuilt[first] - rebuilt[second], 2):
            electrodes.remove(second)
    return Wiring([pick for pick, _ in links.values()], sorted(electrodes), pairs)


@lru_cache(maxsize=32)  # thousands of files have the same header
def _best_wiring(names: tuple[str, ...]) -> tuple[Wiring, list[str]]:
    """And the channels that leave it open which of them an electrode is."""
    parsed = {pick: channel for pick, name in enumerate(names) if (channel := parse_channel(name))}
    (referential, twice), bipolar = _referential(parsed), _bipolar(parsed)
    if len(bipolar.electrodes) > len(referential.electrodes):
        return bipolar, []
    return referential, [names[pick] for pick, (electrode, _) in parsed.items() if electrode in twice]


def find_wiring(path: Path, names: list[str]) -> Wiring:
    wiring, ambiguous = _best_wiring(tuple(names))
    if len(wiring.electrodes) < FEWEST_ELECTRODES:
        raise BihemiError(
            f"{path}: only {len(wiring.electrodes)} of the 19 electrodes of the 10-20 system were found "
            f"({listing((ELECTRODES[index] for index in wiring.electrodes), 19)}) among its channels "
            f"{listing(names, 40)}; at least {FEWEST_ELECTRODES} are needed, so export a full montage"
        )
    if ambiguous:
        raise BihemiError(f"{path}: the channels {listing(ambiguous)} name the same electrode; keep one of each")
    return wiring


@contextmanager
def open_electrodes(path: Path, sfreq: float, unit: str = "uV") -> Iterator[tuple[Source, Wiring]]:
    wirings = []

    def choose(names: list[str]) -> list[int]:
        wirings.append(find_wiring(path, names))
        return wirings[0].picks

    with open_source(path, choose, lambda name: parse_channel(name) is not None, sfreq=sfreq, unit=unit) as source:
        if wirings[0].missing:
            log.warning("%s: no electrode %s; masked", path, listing(wirings[0].missing))
        yield source, wirings[0]
