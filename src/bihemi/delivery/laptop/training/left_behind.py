"""The finished members that a change to their recipe leaves behind."""

import logging
from collections.abc import Sequence
from pathlib import Path

from bihemi.hms.learning.job import Job
from bihemi.hms.members.member import oof_path, recipe_of
from bihemi.storage.settings import Settings

log = logging.getLogger(__name__)


def finished_by_group(model_dir: Path) -> dict[str, int]:
    """How many finished members each folder holds, for those that hold any."""
    folders = [path.parent.name for path in sorted(model_dir.glob("*/fold*.safetensors")) if oof_path(path).exists()]
    return {folder: folders.count(folder) for folder in folders}


def warn_of_members_left_behind(settings: Settings, jobs: Sequence[Job]) -> None:
    """Warn of each other version of a recipe with work left, unless these jobs take their weights from it."""
    used = {job.member.group for job in jobs} | {job.same_weights.parent.name for job in jobs if job.same_weights}
    to_train = {job.member.recipe.name: job.member.group for job in jobs if not (job.finished or job.trained_file)}
    for group, count in finished_by_group(settings.model_dir).items():
        if group not in used and (name := recipe_of(group)) in to_train:
            log.warning(
                "%s is trained anew as %s, which leaves behind %d finished member%s in %s: the recipe, its options, "
                "its code or the labels have changed since. To go on with that version, stop this and undo the change",
                *(name, to_train[name], count, "s" * (count != 1), settings.model_dir / group),
            )
