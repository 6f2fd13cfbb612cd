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
from bihemi.recordings.bids import other_channels

log = logging.getLogger(__name__)

_MICROVOLTS_PER = {"nv": 1e-3, "uv": 1.0, "mv": 1e3, "v": 1e6}
_OTHER_QUANTITY = re.compile(
    r".*(ohm|\u03c9|%|\xb0|\xb2|\^2).*|bpm|deg ?[cf]?|c|mmhg|cmh2o|hz|db|g|[um\xb5\u03bc]?s|bool(ean)?"
)
_ABOUT_AN_ELECTRODE = re.compile(
    r"(.*[^a-z])?(imp|[km]?(ohms?|\u03c9)|cq|qual(ity)?|contact|delta|theta|alpha|beta[hl]?|gamma|pow(er)?)([^a-z].*)?"
    r"|.*(impedan|resistan).*|.*[\dz][\s_:.(\[-]*(imp|[\s_:.(\[-]z)[)\]]?"
)


class Channel(NamedTuple):
    """A channel as its file describes it."""

    name: str
    unit: str | None = None  # as the file spells it; None where the format has no place for one
    # A channel is "unsure" if its format does not call it EEG but its name may; "dead" if it has no range.
    kind: Literal["eeg", "unsure", "dead", "other"] = "eeg"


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


@dataclass(frozen=True)
class Request:
    """What a caller wants from a recording."""

    choose: Callable[[list[str]], list[int]]  # given the EEG channels' names, those to read; raises if none will do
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
        name, unit, kind = channel
        if is_about_an_electrode(name) or (unit and _OTHER_QUANTITY.fullmatch(unit.lower())):
            return False
        return kind == "eeg" or (kind in ("unsure", "dead") and self.is_channel(name))

    def pick(self, path: Path, channels: list[Channel]) -> tuple[list[int], np.ndarray]:
        """The positions of the channels to read, and a column of their factors to microvolts."""
        others = other_channels(path)
        eeg = [index for index, each in enumerate(channels) if each.name not in others and self._is_eeg(each)]
        if dead := [channels[index].name for index in eeg if channels[index].kind == "dead"]:
            log.warning("%s: its header gives %s no range; left out", path, listing(dead))
        eeg = [index for index in eeg if channels[index].kind != "dead"]
        if not eeg:
            found = listing((f"{name} ({unit})" if unit else name for name, unit, _ in channels), 40)
            raise BihemiError(f"{path}: none of its channels ({found}) is EEG; export the EEG channels too")
        picks = [eeg[pick] for pick in self.choose([channels[index].name for index in eeg])]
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
