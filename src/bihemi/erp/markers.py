"""Find the stimuli of a recording, wherever it keeps its markers."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.recordings.bids import onsets_include_pauses, sidecar
from bihemi.recordings.pauses import on_the_clock
from bihemi.recordings.recording import Events, OpenRecording
from bihemi.tables.cells import column_key

MARKER = re.compile(r"markers?\d?|triggers?|stim(ulus)?|events?")
_TRIGGER_LINE = re.compile(r"status|trg|trig|trigger_?(\d+|channel|event)|stim?_?\d*|mark|din_?\d+")


class NoMarkers(BihemiError):
    """The recording is sound but lacks the codes, perhaps because it is of another task."""


@dataclass(frozen=True)
class Reading:
    """These are the user's options for reading: the marker codes, and what the files do not say themselves.

    A class has one code, or several with commas between them, or a tuple of such texts.
    """

    target: str | tuple[str, ...] = "2"
    non_target: str | tuple[str, ...] = "1"
    sfreq: float | None = None  # for tables; otherwise from their time column
    marker_column: str | None = None
    exclude: tuple[str, ...] = ()
    unit: str | None = None  # overrides the files'


def _code(text: str) -> str:
    """One spelling for 2, 2.0 and BrainVision's "Stimulus/S  2"."""
    number = re.fullmatch(r"(?:(?:stimulus/)?s +|stimulus/s)?0*(\d+)(?:[.,]0*)?", text.strip().lower())
    return number[1] if number else text.strip().lower()


def is_marker(name: str, reading: Reading) -> bool:
    """Tell whether a channel is the one that the user named, or else has a usual name for markers."""
    key = column_key(name)
    if reading.marker_column:
        return key == column_key(reading.marker_column)
    return bool(MARKER.fullmatch(key) or _TRIGGER_LINE.fullmatch(key))


def _marker_lists(recording: OpenRecording, reading: Reading) -> Iterator[Events]:
    """Wherever a recording may keep its markers, from the most deliberate place to the least."""
    if table := sidecar(recording.path, "events", ["onset"]):
        onsets = table.numbers("onset")
        by_clock = onsets_include_pauses(onsets[np.isfinite(onsets)], recording)
        for column in filter(table.has, [reading.marker_column] if reading.marker_column else ["value", "trial_type"]):
            events = [(t, text) for t, text in zip(onsets.tolist(), table.texts(column), strict=True) if np.isfinite(t)]
            yield events if by_clock else on_the_clock(events, recording.segments, recording.sfreq)
    channels = [read for name, read in recording.triggers.items() if is_marker(name, reading)]
    if not (reading.marker_column and channels):
        yield recording.annotations
    yield from (read() for read in channels)


def _codes(given: str | tuple[str, ...], texts: set[str]) -> list[str]:
    """Return the codes of one class. Commas part them, unless one of the markers' `texts` has those commas itself."""
    whole_texts = {text.strip().lower() for text in texts}
    codes = []
    for value in [given] if isinstance(given, str) else given:
        is_one_code = value.strip().lower() in whole_texts
        parts = [value] if is_one_code else value.split(",")
        codes += [_code(part) for part in parts if part.strip()]
    return codes


def find_stimuli(
    recording: OpenRecording, reading: Reading, states: Sequence[str]
) -> tuple[list[tuple[float, bool]], frozenset[str]]:
    """Return each stimulus's onset and whether it is a target, and then the user's codes that never occur.

    `states` are the channels that were found to be no EEG. The error for missing markers suggests them.
    """
    found: set[str] = set()
    for markers in _marker_lists(recording, reading):
        texts = {text for _, text in markers}
        present = set(map(_code, texts))
        targets = set(_codes(reading.target, texts))
        non_targets = set(_codes(reading.non_target, texts))
        in_both = targets & non_targets & present
        if in_both:
            raise BihemiError(f"--target and --non-target are both {listing(sorted(in_both))}; give each code to one")
        wanted = targets | non_targets
        if wanted & present:
            stimuli = [(onset, _code(text) in targets) for onset, text in markers if _code(text) in wanted]
            return stimuli, frozenset(wanted - present)
        found |= texts
    codes = " or ".join(_codes(reading.target, found) + _codes(reading.non_target, found))
    remedy = "give --target and --non-target"
    unchosen = [name for name in (*states, *recording.triggers) if not is_marker(name, reading)]
    if unchosen:
        remedy += f", or --marker-column if another channel has the codes ({listing(unchosen, 20)})"
    raise NoMarkers(f"{recording.path}: no marker {codes} (found {listing(sorted(found))}); {remedy}")
