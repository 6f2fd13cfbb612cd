"""Which recipes an ensemble leaves out, and which it takes without all their folds."""

import logging
from collections.abc import Sequence

from bihemi.errors import listing
from bihemi.hms.data.folds import fold_numbers
from bihemi.hms.members.lineup import recipe_name
from bihemi.hms.members.member import Member, find_members, group_members, recipe_of
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)


def warn_of_gaps(settings: Settings, who: str, taken: Sequence[Member], reason: str | None) -> None:
    """Warn of each recipe that `who` (the blend, the bundle) leaves out or takes with folds missing.

    A recipe is expected if it has members, if its training has begun, or if the settings list it. `reason` says why
    one that has members is not among those `taken`. It is None where each of those has had a warning of its own.
    """
    groups, trained = (
        group_members([each for each in members if not each.origin])
        for members in (taken, find_members(settings.model_dir))
    )
    if not groups:  # adopted sources are whole by themselves
        return
    folds = fold_numbers(settings.clean_data_dir)
    for group, members in sorted(groups.items()):
        if missing := sorted(set(folds) - {member.fold for member in members}):
            count = f"{len(folds) - len(missing)} of {len(folds)} folds"
            log.warning("%s takes %s with folds missing: it has %s, and lacks %s", who, group, count, listing(missing))
    for group in sorted(trained.keys() - groups.keys()):
        if reason:
            log.warning("%s leaves out %s, %s", who, group, reason)
    begun = [recipe_of(path.parent.name) for path in sorted(settings.checkpoint_dir.glob("*/fold*.checkpoint"))]
    listed = [recipe_name(name, settings.file.parent) for name in settings.recipes or ()]
    have_members = {members[0].recipe.name for members in trained.values()}
    for name in dict.fromkeys([*listed, *begun]):
        if name not in have_members:
            log.warning("%s leaves out %s, which has no finished member yet", who, name)
