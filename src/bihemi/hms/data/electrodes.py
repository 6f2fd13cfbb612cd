"""Open the 19 electrodes of a recording, whatever its channels are called.

Each channel first gets a label that says what it measures, such as `Fp1-Cz`. `wiring.py` then chooses among the labels.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from bihemi.dsp.conditioning import SFREQ
from bihemi.dsp.montage import depth_contacts, ear_terms, parse_channel
from bihemi.errors import listing
from bihemi.hms.data.wiring import FEWEST_ELECTRODES, Wiring, choose_wiring, find_wiring
from bihemi.recordings.channels import Channel, Request, not_scalp_eeg
from bihemi.recordings.in_memory import InMemory
from bihemi.recordings.inspection import without_copies
from bihemi.recordings.opening import open_recording
from bihemi.recordings.recording import OpenRecording

log = logging.getLogger(__name__)


def _without_running_number(name: str, names: list[str]) -> str:
    """Return a channel's name without the number that a library added to tell it from another of `names`.

    Of two channels called Cz, MNE makes Cz-0 and Cz-1, pandas Cz and Cz.1, and polars Cz and Cz_duplicated_0.
    """
    found = re.fullmatch(r"(.*)(-|\.|_duplicated_)\d", name)
    if not found:
        return name
    stem, separator = found.groups()
    numbered_by_mne = separator == "-" and f"{stem}-0" in names and f"{stem}-1" in names
    numbered_in_a_table = separator != "-" and stem in names
    return stem if numbered_by_mne or numbered_in_a_table else name


def _with_references(names: list[str], references: list[str]) -> list[str]:
    """Add a header's reference to each name that has none of its own."""
    references = [re.sub(r"[\W_]", "", reference) for reference in references]  # `A1+A2` must not pass for A1
    parsed = [parse_channel(name) for name in names]
    distinct = {reference for reference, channel in zip(references, parsed, strict=True) if channel}
    # One reference for all matters only if it is one of the 19, and has no channel.
    if len(distinct) == 1:
        shared = parse_channel(distinct.pop())
        recorded_electrodes = {channel[0] for channel in parsed if channel}
        if not shared or shared[0] in recorded_electrodes:
            return names
    labels = []
    for name, reference, channel in zip(names, references, parsed, strict=True):
        terms = channel if channel else ear_terms(name)
        lacks_reference = terms is not None and terms[1] == ""
        labels.append(f"{name}-{reference}" if reference and lacks_reference else name)
    return labels


@lru_cache(maxsize=32)  # thousands of files have the same header
def _label_channels(channels: tuple[Channel, ...]) -> tuple[list[str], list[str]]:
    """Return each channel's label, which is empty for a bad one or a depth contact, and the names of those contacts."""
    names = [channel.name for channel in channels]
    plain_names = [_without_running_number(name, names) for name in names]
    labels = _with_references(plain_names, [channel.reference for channel in channels])
    contacts = depth_contacts(names)
    usable = ["" if channels[pick].is_bad or pick in contacts else label for pick, label in enumerate(labels)]
    return usable, [names[pick] for pick in contacts]


def _usable_labels(path: Path, channels: list[Channel]) -> list[str]:
    """Return each channel's label, and warn of channels that are not scalp EEG or have an odd reference."""
    if re.fullmatch(r"sub-.*_ieeg\.[\w.]+", path.name):
        raise not_scalp_eeg(path, "BIDS keeps the name `_ieeg` for intracranial recordings")
    labels, contacts = _label_channels(tuple(channels))
    wiring, _, unfitting = choose_wiring(tuple(labels))
    if contacts:
        evidence = f"{listing(contacts)} are numbered like the contacts of depth electrodes"
        if len(wiring.electrodes) < FEWEST_ELECTRODES:
            raise not_scalp_eeg(path, evidence)
        log.warning("%s: %s, which are not scalp EEG; left out", path, evidence)
    if unfitting:
        log.warning("%s: the reference of %s does not fit the other channels; left out", path, listing(unfitting))
    return labels


def is_electrode(name: str) -> bool:
    """Return whether a channel's name, in any spelling, is that of one of the 19 electrodes or of an ear."""
    return parse_channel(name) is not None or ear_terms(name) is not None


@contextmanager
def open_electrodes(
    file: Path | InMemory, sfreq: float | None, unit: str | None = None
) -> Iterator[tuple[OpenRecording, Wiring]]:
    """Yield the useful channels as they were recorded, and the wiring that turns them into the 19 electrodes.

    A table is at the competition's rate unless it or `sfreq` says otherwise. `unit` overrides the file's.
    """
    path = file.path if isinstance(file, InMemory) else file
    labels: list[str] = []  # filled once the reader has the header, and calls `choose`

    def choose(channels: list[Channel]) -> list[int]:
        labels.extend(_usable_labels(path, channels))
        picks = find_wiring(path, labels).picks
        repeats = choose_wiring(tuple(labels)).repeats  # these are read only to check that they are true copies
        return [*picks, *repeats]

    with open_recording(file, Request(choose, is_electrode, sfreq, unit, default_sfreq=SFREQ)) as recording:
        wiring, repeats, _ = choose_wiring(tuple(labels))
        recording = replace(recording, names=[labels[pick] for pick in [*wiring.picks, *repeats]])
        recording = without_copies(recording, [*wiring.picks, *repeats.values()])
        if wiring.missing:
            log.warning("%s: no electrode %s; masked", path, listing(wiring.missing))
        yield recording, wiring
