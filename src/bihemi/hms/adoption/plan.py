"""What is missing for an adoption. Making the plan changes no file.

The plan gives each configuration either its members, if an earlier call has made them all, or the checkpoints to make
them from. That is how a stopped adoption resumes: what it had converted is in the staging folder, and counts as made.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from bihemi.errors import BihemiError, listing
from bihemi.hms.adoption.locations import CheckpointLocation, no_checkpoints_cause
from bihemi.hms.adoption.source import Source, other_ways
from bihemi.hms.adoption.staging import ConfigurationMembers, of_same_download, origin_of, staging_dir
from bihemi.hms.data.prepare import free_bytes
from bihemi.hms.members.ensemble import adopted_file, read_blend
from bihemi.hms.members.member import Member, member_path, read_member
from bihemi.hms.members.network import build_network
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EarlierAdoption:
    """What the source's file in MODEL_DIR says now. It is empty for a source that is not adopted."""

    groups: dict[str, list[str]] = field(default_factory=dict)  # the names of each group's members
    share: float = 1.0
    checks: dict[str, Any] = field(default_factory=dict)  # those that were passed, by group and checksum


@dataclass(frozen=True)
class ConfigurationPlan:
    """Where one configuration's members come from. With neither `ready` nor a `location`, it was not found."""

    members: ConfigurationMembers
    ready: list[Member] = field(default_factory=list)
    location: CheckpointLocation | None = None
    files: list[str] = field(default_factory=list)  # the checkpoints to take from that location

    def n_new_bytes(self) -> int:
        """Return the size of the members that are still to be made."""
        if self.location is None:
            return 0
        n_new = sum(self.members.made_from(self.location, file) is None for file in self.files)
        if not n_new:
            return 0
        weights = build_network(self.members.candidate_recipes[0]).state_dict()
        return n_new * sum(tensor.nbytes for tensor in weights.values())


@dataclass(frozen=True)
class Plan:
    """All that is to be done to adopt one source, with `n_members` checkpoints of each configuration or with all."""

    settings: Settings
    source: Source
    n_members: int | None
    earlier: EarlierAdoption
    configurations: list[ConfigurationPlan]

    @property
    def locations(self) -> list[CheckpointLocation]:
        """The locations that have to be read, each once."""
        by_name = {each.location.name: each.location for each in self.configurations if each.location}
        return list(by_name.values())

    def check_disk(self) -> None:
        """Raise unless there is room for the new members, the largest download and one checkpoint copied out of it."""
        downloads = [location.files.values() for location in self.locations if location.download]
        needed = sum(each.n_new_bytes() for each in self.configurations)
        needed += max(map(sum, downloads), default=0) + max(map(max, downloads), default=0)
        for folder in (staging_dir(self.settings), self.settings.model_dir):
            free = free_bytes(folder)
            if needed > free:
                raise BihemiError(
                    f"{folder}: {self.source.name} needs {needed / 1e9:.1f} GB and the disk has {free / 1e9:.1f} GB "
                    "free; make room, or take fewer checkpoints with --members"
                )


def _read_earlier(settings: Settings, source: Source) -> EarlierAdoption:
    path = adopted_file(settings.model_dir, source.name)
    if not path.exists():
        return EarlierAdoption()
    _, groups, stored = read_blend(path)
    return EarlierAdoption(groups, stored.get("share", 1.0), stored.get("checks", {}))


def adopted_choice(settings: Settings, source: Source) -> str | None:
    """Return which set of weights the source is adopted with. It is None for the raw ones, and before any adoption."""
    for names in _read_earlier(settings, source).groups.values():
        for path in (member_path(settings.model_dir, name) for name in names):
            if path.exists():
                return origin_of(read_member(path)).choice
    return None


def _from_earlier_calls(
    members: ConfigurationMembers, earlier: EarlierAdoption, n_members: int | None
) -> ConfigurationPlan:
    """Go on with the download that is adopted, or else with the one that was converted last."""
    adopted = [member for member in members.installed if member.name in earlier.groups.get(members.group, ())]
    if adopted:  # any staged members may be those of another download, which was refused
        found = of_same_download(adopted, members.installed)
        if n_members is None and members.is_outdated(adopted[0]):  # the remedy for changed code fetches nothing more
            n_members = len(earlier.groups[members.group])
    else:
        latest_first = [*members.staged, *members.installed]
        found = of_same_download(latest_first[:1], latest_first)
    if not found:
        return ConfigurationPlan(members)
    total = max(origin_of(member).n_checkpoints for member in found)
    if len(found) < min(total, n_members or total):
        return ConfigurationPlan(members)
    return ConfigurationPlan(members, ready=found[:n_members])


def _from_locations(
    members: ConfigurationMembers, locations: Sequence[CheckpointLocation], n_members: int | None
) -> ConfigurationPlan:
    """Of several locations with the configuration's files the last is taken, as its name has the latest date."""
    holding = [location for location in locations if location.matching(members.configuration.files)]
    if not holding:
        return ConfigurationPlan(members)
    location = max(holding, key=lambda location: location.name)
    files = location.matching(members.configuration.files)[:n_members]
    made = [members.made_from(location, file) for file in files]
    if location.download and all(made):  # local files cost nothing to read, and are known by their checksums
        return ConfigurationPlan(members, ready=[member for member in made if member])
    return ConfigurationPlan(members, location=location, files=files)


def _report_absent(source: Source, locations: Sequence[CheckpointLocation], plans: list[ConfigurationPlan]) -> None:
    """Warn of the configurations that were not found. It is an error if the locations have nothing of the source."""
    where = listing(locations, 3)
    patterns = [configuration.files for configuration in source.configurations.values()]
    if not any(location.matching(pattern) for location in locations for pattern in patterns):
        raise BihemiError(f"{where}: {no_checkpoints_cause(locations, patterns)}; {other_ways(source)}")
    absent = [plan.members.configuration.files for plan in plans if not (plan.ready or plan.location)]
    if absent:
        log.warning(
            "%s: %s, so %s gets none of them from there", where, no_checkpoints_cause(locations, absent), source.name
        )


def plan_adoption(
    settings: Settings,
    source: Source,
    find_locations: Callable[[], Sequence[CheckpointLocation]],
    *,
    is_location_given: bool,
    n_members: int | None,
    choice: str | None = None,
) -> Plan:
    """Work out what each configuration of the source still needs.

    `find_locations` may ask Kaggle, so it is called only if checkpoints are missing or the user has named a location.
    `choice` picks one of each checkpoint's sets of weights.
    """
    earlier = _read_earlier(settings, source)
    configurations = [ConfigurationMembers(settings, source, name, choice) for name in source.configurations]
    if is_location_given:
        plans = [ConfigurationPlan(members) for members in configurations]
    else:
        plans = [_from_earlier_calls(members, earlier, n_members) for members in configurations]
    if not all(plan.ready for plan in plans):
        locations = find_locations()
        plans = [plan if plan.ready else _from_locations(plan.members, locations, n_members) for plan in plans]
        _report_absent(source, locations, plans)
    return Plan(settings, source, n_members, earlier, plans)
