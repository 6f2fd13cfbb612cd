"""Which of a file's channels are EEG, and in what unit: decided here for every format."""

import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from bihemi.errors import BihemiError, listing
from bihemi.recordings.bids import channel_rows

log = logging.getLogger(__name__)

_MICROVOLTS_PER = {"nv": 1e-3, "uv": 1.0, "mv": 1e3, "v": 1e6}
_OTHER_QUANTITY = re.compile(
    r".*(ohm|\u03c9|%|\xb0|\xb2|\^2).*|bpm|deg ?[cf]?|c|mmhg|cmh2o|hz|db|g|[um\xb5\u03bc]?s|bool(ean)?"
)
_ABOUT_AN_ELECTRODE = re.compile(
    r"(.*[^a-z])?(imp|[km]?(ohms?|\u03c9)|cq|qual(ity)?|contact|delta|theta|alpha|beta[hl]?|gamma|pow(er)?)([^a-z].*)?"
    r"|.*(impedan|resistan).*|.*[\dz][\s_:.(\[-]*(imp|[\s_:.(\[-]z)[)\]]?"
)
_OTHER_TYPE = re.compile(r"[hv]?eog|e[ckm]g|meg.*|audio|eyegaze|gsr|misc|other|ppg|pupil|resp|sysclock|temp|trig")

# A channel is "unsure" if its format does not call it EEG but its name may; "dead" if it has no range.
Kind = Literal["eeg", "unsure", "dead", "intracranial", "other"]


class Channel(NamedTuple):
    """A channel as its file describes it."""

    name: str
    unit: str | None = None  # as the file spells it; None where the format has no place for one
    kind: Kind = "eeg"
    is_bad: bool = False  # marked so by the recorder or a reviewer
    reference: str = ""  # what it was recorded against, where the format has a field for that


@lru_cache(maxsize=1024)
def microvolts_per(unit: str) -> float | None:
    """The factor from `unit` to microvolts, for the ways in which recorders spell a voltage."""
    key = unit.strip(" \0[]()")
    for micro in ("\xc2\xb5", "\xce\xbc", "\x83\xca", "\xe6", "\xb5", "\u03bc"):  # other code pages, read as Latin-1
        key = key.replace(micro, "u")
    key = key.lower().replace(" ", "").replace("micro", "u").replace("milli", "m").replace("nano", "n")
    return _MICROVOLTS_PER.get(key.replace("volts", "v").replace("volt", "v"))


@lru_cache(maxsize=1024)
def unit_in_name(name: str) -> str | None:
    """The mV of `Fp1 (mV)` or `Fp1_mV`."""
    words = re.findall(r"[^\s_/:,()\[\]-]+", name)
    return words[-1] if len(words) > 1 and microvolts_per(words[-1]) else None


@lru_cache(maxsize=1024)
def is_about_an_electrode(name: str) -> bool:
    """Whether a channel is an electrode's impedance, contact quality or band power, and not its signal."""
    return bool(_ABOUT_AN_ELECTRODE.fullmatch(name.strip().lower()))


def other_kind(type_name: str) -> Kind | None:
    """What a channel is if its type, in the words of BIDS, MNE or FieldTrip, says that it is no scalp electrode."""
    if type_name.lower() in ("seeg", "ecog", "dbs"):
        return "intracranial"
    return "other" if _OTHER_TYPE.fullmatch(type_name.lower()) else None


def _bare(name: str) -> str:
    """`EEG T3-Ref` as `t3`. Converters to BIDS often tidy the names in the table and not those in the file."""
    return re.sub(r"^eeg\s+|-ref$|\.+$", "", name.strip().lower())


def _with_bids_table(path: Path, channels: list[Channel]) -> list[Channel]:
    """The channels with the types, marks and references that a `channels.tsv` beside the file gives them."""
    channels = list(channels)
    for row in channel_rows(path):
        kind, is_bad = other_kind(row["type"]), row["status"].lower() == "bad"
        named = [index for index, each in enumerate(channels) if each.name == row["name"]]
        named = named or [index for index, each in enumerate(channels) if _bare(each.name) == _bare(row["name"])]
        if not named and (is_bad or kind == "intracranial"):
            mark, name = "bad" if is_bad else row["type"], listing([row["name"]])
            log.warning("%s: its channels.tsv marks %s as %s, but it has no such channel", path, name, mark)
        for index in named:
            old = channels[index]
            new = old._replace(is_bad=old.is_bad or is_bad, reference=old.reference or row["reference"])
            channels[index] = new._replace(kind=kind or old.kind)
    return channels


@dataclass(frozen=True)
class Request:
    """What a caller wants from a recording."""

    # Given the EEG channels, those to read; it raises if none will do. A bad one is left out even if it is chosen.
    choose: Callable[[list[Channel]], list[int]]
    is_channel: Callable[[str], bool]  # knows an electrode by its name alone
    sfreq: float | None = None  # the user's word on a table's rate
    unit: str | None = None  # the user's word, which overrides the file's
    default_sfreq: float | None = None  # for a table whose rate nothing gives; without one, that is an error

    def __post_init__(self) -> None:
        if self.unit is not None and microvolts_per(self.unit) is None:
            raise BihemiError(f"{self.unit!r} is not a unit of voltage; use nV, uV, mV or V")
        if self.sfreq is not None and not (math.isfinite(self.sfreq) and self.sfreq > 0):
            raise BihemiError(f"{self.sfreq:g} is not a sampling rate; give it in Hz, above 0")

    def _is_eeg(self, channel: Channel) -> bool:
        name, unit, kind, *_ = channel
        if is_about_an_electrode(name) or (unit and _OTHER_QUANTITY.fullmatch(unit.lower())):
            return False
        return kind == "eeg" or (kind in ("unsure", "dead") and self.is_channel(name))

    def pick(self, path: Path, channels: list[Channel]) -> tuple[list[int], np.ndarray]:
        """The positions of the channels to read, and a column of their factors to microvolts."""
        channels = _with_bids_table(path, channels)
        eeg = [index for index, each in enumerate(channels) if self._is_eeg(each)]
        if inside := [each.name for each in channels if each.kind == "intracranial"]:
            if not eeg:
                raise not_scalp_eeg(path, f"it gives {listing(inside)} the type of intracranial electrodes")
            log.warning("%s: %s are intracranial electrodes, not scalp EEG; left out", path, listing(inside))
        if dead := [channels[index].name for index in eeg if channels[index].kind == "dead"]:
            log.warning("%s: its header gives %s no range; left out", path, listing(dead))
        eeg = [index for index in eeg if channels[index].kind != "dead"]
        if not eeg:
            found = listing((f"{name} ({unit})" if unit else name for name, unit, *_ in channels), 40)
            raise BihemiError(f"{path}: none of its channels ({found}) is EEG; export the EEG channels too")
        if bad := [channels[index].name for index in eeg if channels[index].is_bad]:
            log.warning("%s: it marks %s as bad; left out", path, listing(bad, 40))
        chosen = [eeg[pick] for pick in self.choose([channels[index] for index in eeg])]
        if not (picks := [pick for pick in chosen if not channels[pick].is_bad]):
            raise BihemiError(f"{path}: all its electrodes are marked as bad; clear the marks of those that are sound")
        return picks, np.array(self._gains(path, [channels[pick].unit for pick in picks]), np.float32)[:, None]

    def _gains(self, path: Path, units: list[str | None]) -> list[float]:
        stated = {unit: microvolts_per(unit) for unit in units if unit is not None}
        if self.unit and (gain := microvolts_per(self.unit)):
            if overridden := [unit for unit, factor in stated.items() if factor not in (None, gain)]:
                log.warning("%s: it says %s; read as %s, as asked", path, listing(overridden), self.unit)
            return [gain] * len(units)
        if unknown := [repr(unit) for unit, factor in stated.items() if factor is None]:
            log.warning("%s: unknown unit %s, taken as microvolts; if it is not, give --unit", path, listing(unknown))
        return [microvolts_per(unit or "") or 1.0 for unit in units]


def not_scalp_eeg(path: Path, evidence: str) -> BihemiError:
    """The error for a recording from inside the skull."""
    return BihemiError(f"{path}: this is not scalp EEG, since {evidence}; give a recording from the scalp")
