"""Adopt one source: convert each configuration, check it, and write the source's blend."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bihemi.ensemble.blend import Blend
from bihemi.errors import BihemiError, listing
from bihemi.hms.adoption.checking import MOST_SHARE_OF_PRIOR, Check, Checker
from bihemi.hms.adoption.converting import Converter, about, move, waiting_dir
from bihemi.hms.adoption.places import DamagedArchive, Place, files_in
from bihemi.hms.adoption.source import Source, other_ways
from bihemi.hms.data.labels import class_prior, has_table, read_train
from bihemi.hms.data.prepare import free_bytes
from bihemi.hms.members.blend_file import adopted_file, read_blend, write_blend
from bihemi.hms.members.member import Member
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)


@dataclass
class Result:
    """Of one configuration."""

    converter: Converter
    place: Place | None = None  # where its checkpoints are, unless its members are at hand
    members: list[Member] = field(default_factory=list)
    check: Check | None = None
    error: str | None = None

    @property
    def is_adopted(self) -> bool:
        return bool(self.members) and (self.check is None or self.check.passed)


class Adoption:
    """Making one decides what is left to do, and asks `find_places` only if checkpoints are needed or `afresh`."""

    def __init__(
        self,
        settings: Settings,
        source: Source,
        find_places: Callable[[], Sequence[Place]],
        *,
        afresh: bool,
        n_members: int | None,
    ) -> None:
        self.settings, self.source, self.file = settings, source, adopted_file(settings.model_dir, source.name)
        _, self.listed, self.earlier = read_blend(self.file) if self.file.exists() else (None, {}, {})
        self.results = [Result(Converter(settings, source, name, n_members)) for name in source.configurations]
        for result in self.results:
            result.members = result.converter.at_hand(self.listed.get(result.converter.group, ()))
        if todo := [result for result in self.results if afresh or not result.members]:
            self._find(todo, find_places())

    def _find(self, todo: list[Result], places: Sequence[Place]) -> None:
        """Of several places with a configuration's files the last is taken, as its name has the latest date."""
        for result in todo:
            holding = [place for place in places if result.converter.wanted_files(place)]
            if holding:
                place = max(holding, key=lambda place: place.name)
                result.members = result.converter.downloaded_before(place)
                result.place = None if result.members else place
        absent = [result.converter for result in self.results if not (result.members or result.place)]
        patterns = listing((converter.configuration.files for converter in absent), 3)
        where = listing((place.name for place in places), 3)
        if not any(result.converter.wanted_files(place) for result in self.results for place in places):
            patterns = listing((each.files for each in self.source.configurations.values()), 3)
            raise BihemiError(
                f"{where}: no file of {self.source.name} is there ({patterns}); {other_ways(self.source)}"
            )
        if absent:
            log.warning("%s: no file is like %s, so %s must do without them", where, patterns, self.source.name)

    @property
    def places(self) -> list[Place]:
        return list({result.place.name: result.place for result in self.results if result.place}.values())

    def check_disk(self) -> None:
        """Downloads are deleted one by one, so the largest counts."""
        members = sum(result.converter.n_new_bytes(result.place) for result in self.results if result.place)
        download = max((sum(place.files.values()) for place in self.places if place.download), default=0)
        largest = max((size for place in self.places for size in place.files.values() if place.download), default=0)
        for folder in (waiting_dir(self.settings), self.settings.model_dir):
            if (needed := members + download + largest) > (free := free_bytes(folder)):
                raise BihemiError(
                    f"{folder}: {self.source.name} needs {needed / 1e9:.1f} GB and the disk has {free / 1e9:.1f} GB "
                    "free; make room, or take fewer checkpoints with --members"
                )

    def _convert(self, place: Place, prior: tuple[float, ...] | None) -> None:
        results = [result for result in self.results if result.place is place]
        path, is_used_up = place.download() if place.download else Path(place.name), True
        try:
            inside = files_in(path) if place.download else place.files  # Kaggle's list may not be the archive's
            opened = replace(place, files={name: place.files.get(name, n_bytes) for name, n_bytes in inside.items()})
            for result in results:
                try:
                    if not (members := result.converter.convert(opened, path, prior)):
                        raise BihemiError(f"{path}: it lacks the files that Kaggle lists; delete it and try again")
                    result.members = members
                except DamagedArchive:
                    raise
                except BihemiError as error:
                    result.error, is_used_up = str(error), False
        except DamagedArchive as error:
            for result in (result for result in results if not (result.members or result.error)):
                result.error = f"{error}, by running this again" if place.download else str(error)
        if place.download and is_used_up:
            path.unlink()

    def _check(self, result: Result, checker: Checker | None) -> None:
        """An earlier check stands if it was of the same checkpoint, and passed."""
        converter, first = result.converter, result.members[0]
        if earlier := self.earlier.get("checks", {}).get(self._check_key(result)):
            result.check = Check(*earlier)
        elif checker:
            log.info("checking %s, as %s", converter.name, converter.readings[0].name)
            result.check = checker.check(first, converter.readings)
        if result.check and not result.check.passed:
            result.error = (
                f"{about(first)['place']}/{about(first)['file']}: as {converter.readings[0].name} it has a KL of "
                f"{min(result.check.kls):.2f}, not under {MOST_SHARE_OF_PRIOR:g} of the class prior's "
                f"{result.check.prior_kl:.2f}, so that recipe is probably not how it was trained; "
                "it is refused, unless you give --no-check"
            )

    @staticmethod
    def _check_key(result: Result) -> str:
        return f"{result.converter.group} {about(result.members[0])['sha256']}"

    def _write_blend(self, share: float | None) -> None:
        """By the published rule: the weighted mean of the configurations' logits, plus the bias."""
        adopted = [result for result in self.results if result.is_adopted]
        if not adopted:
            self.file.unlink(missing_ok=True)
            return
        weights = [result.converter.configuration.weight for result in adopted]
        blend = Blend("geometric", tuple(weight / sum(weights) for weight in weights), self.source.bias)
        details = {
            "share": self.earlier.get("share", 1.0) if share is None else share,
            "lacks": [result.converter.name for result in self.results if not result.is_adopted],
            "checks": {self._check_key(result): result.check for result in adopted if result.check},
        }
        write_blend(self.file, blend, {r.converter.group: [m.name for m in r.members] for r in adopted}, details)

    def run(self, checker: Checker | None, share: float | None) -> list[Result]:
        """A configuration that fails is left out, and the others are adopted. The lineup changes only at the end."""
        raw_dir, prior = self.settings.raw_data_dir, None
        if self.places:
            if checker:
                log.info("the check will use %d high-vote rows", len(checker.rows))  # had before any large download
            if checker or has_table(raw_dir, "train"):
                prior = tuple(class_prior(checker.labels if checker else read_train(raw_dir)).tolist())
        for place in self.places:
            self._convert(place, prior)
        for result in (result for result in self.results if not result.members):  # what was adopted before is kept
            result.members = result.converter.named(self.listed.get(result.converter.group, ()))
        converted = [result for result in self.results if result.members]
        for result in converted:
            self._check(result, checker)
        for result in converted:
            root = self.settings.model_dir if result.is_adopted else waiting_dir(self.settings)
            recipe = result.converter.readings[result.check.reading if result.check and result.is_adopted else 0]
            result.members = [move(member, root, recipe) for member in result.members]
        self._write_blend(share)
        return self.results
