"""Turn the labels of a recording, in any usual spelling, into spans of time that each have one set of votes."""

import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.hms.data.labels import CLASSES

log = logging.getLogger(__name__)

SKIP = "skip"  # stands in place of a class for what is to be left out
Votes = tuple[int, ...]  # one count for each class

# These are the terms of the ACNS and their older forms, and the codes of SzCORE and of Temple University's corpora.
_SPELLINGS = {
    "seizure": r"(electrographic |focal |generali[sz]ed )?seizures?|seiz|ictal|sz( (foc|gen|uo)( .*)?)?"
    r"|(fn|gn|sp|cp|ab|tn|cn|tc|at|my)sz",
    "lpd": r"lpds?|pleds?|laterali[sz]ed periodic discharges?",
    "gpd": r"gpds?|gpeds?|generali[sz]ed periodic discharges?",
    "lrda": r"lrda|tirda|laterali[sz]ed rhythmic delta( activity)?",
    "grda": r"grda|firda|generali[sz]ed rhythmic delta( activity)?",
    "other": r"others?|bckg|background|normal|non? ?seizure",
}


class Label(NamedTuple):
    """A label says what a recording shows from `onset` to `end`, in seconds from its start, pauses included."""

    onset: float
    end: float  # infinite for a label of the whole file
    votes: Votes | None  # None for a label that is left out


def folded(text: str) -> str:
    """Return text without its case, and with its accents in one form, since macOS has another than Windows."""
    return unicodedata.normalize("NFC", text).casefold()


def _key(text: str) -> str:
    """Return a label without the differences that people do not mean, such as case, padding, and 1.0 for 1."""
    text = folded(text).strip().removeprefix("comment/")  # BrainVision puts a marker's type before its text
    text = re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)
    return " ".join(re.sub(r"_|(?<=\w)-", " ", text).split())


def one_vote(name: str) -> Votes | None:
    """Return a single vote for the class of this name, or None for SKIP."""
    return None if name == SKIP else tuple(int(name == each) for each in CLASSES)


def _usual_class(text: str) -> str | None:
    return next((name for name, pattern in _SPELLINGS.items() if re.fullmatch(pattern, _key(text))), None)


def chosen_class(option: str, text: str) -> str:
    """Return the class, or SKIP, that the user has typed as `text` in this option."""
    name = SKIP if _key(text) == SKIP else _usual_class(text)
    if name is None:
        raise BihemiError(f"{option}: {text!r} is no class; use one of {listing([*CLASSES, SKIP])}")
    return name


class Vocabulary:
    """A vocabulary knows the usual spellings of the classes and the user's own, and counts the labels that are neither.

    Each of `mappings` has the form TEXT=CLASS.
    """

    def __init__(self, mappings: Sequence[str] = ()) -> None:
        self.mapped: dict[str, str] = {}
        self.unknown: Counter[str] = Counter()
        for mapping in mappings:
            text, separator, name = mapping.rpartition("=")
            if not separator:
                raise BihemiError(f"--map {mapping}: expected TEXT=CLASS, such as spike-wave=gpd")
            self.mapped[_key(text)] = chosen_class(f"--map {mapping}", name)

    def votes(self, text: str) -> Votes | None:
        """Return one vote for the class that `text` names, or None if it is to be left out."""
        name = self.mapped.get(_key(text)) or _usual_class(text)
        if name is None:
            self.unknown[text] += 1
            return None
        return one_vote(name)

    def warn_of_unknown(self) -> None:
        """Name the labels that were left out because they are no class, the most frequent first."""
        if self.unknown:
            names = listing((f"{text!r} ({count})" for text, count in self.unknown.most_common()), 40)
            log.warning("these labels are no class, and were left out: %s; use --map TEXT=CLASS to keep one", names)


def _encloses(outer: Label, inner: Label) -> bool:
    return outer.onset <= inner.onset and inner.end <= outer.end and outer[:2] != inner[:2]


def _votes_of(covering: list[Label]) -> Votes | None:
    """Return the summed votes of the labels that cover one moment. A label gives way to a shorter one within it."""
    known = [label for label in covering if label.votes]
    counted = [label.votes for label in known if not any(_encloses(label, other) for other in known)]
    return tuple(np.array(counted).sum(axis=0).tolist()) if counted else None


def labelled_spans(labels: Sequence[Label], unmarked: Votes | None) -> list[Label]:
    """Return the labelled time as spans that are in order and do not overlap. Time without a label gets `unmarked`."""
    # Rounding lets a label that ends at 0.1 + 0.2 meet the one that starts at 0.3.
    rounded = [Label(round(onset, 3), round(end, 3), votes) for onset, end, votes in labels]
    waiting = sorted(rounded, key=lambda label: label.onset, reverse=True)
    edges = sorted({0.0, math.inf, *(label.onset for label in rounded), *(label.end for label in rounded)})
    covering: list[Label] = []
    spans: list[Label] = []
    for onset, end in pairwise(edges):
        while waiting and waiting[-1].onset <= onset:
            covering.append(waiting.pop())
        covering = [label for label in covering if label.end > onset]
        votes = _votes_of(covering) if covering else unmarked
        if spans and spans[-1].votes == votes:
            spans[-1] = spans[-1]._replace(end=end)
        else:
            spans.append(Label(onset, end, votes))
    return [span for span in spans if span.votes]
