"""Where a training job keeps its files. The kernel's main process asks this too, so it imports no torch."""

from pathlib import Path

from bihemi.hms.members.member import member_path, oof_path
from bihemi.storage.settings import Settings


def job_files(settings: Settings, name: str) -> dict[str, Path]:
    """The files of the member of this name, by role. A job that finishes writes the last two and deletes the first."""
    member = member_path(settings.model_dir, name)
    return {
        "checkpoint": settings.checkpoint_dir / f"{name}.checkpoint",
        "log": settings.logs_dir / f"{name}.json",
        "member": member,
        "oof": oof_path(member),
    }
