"""Find and download the weights that a team has published on Kaggle, as a model's variations or as a dataset."""

import json
import logging
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatch
from functools import cache, partial
from pathlib import Path
from typing import Any

from bihemi.delivery.laptop.command import Arguments, Reply, kaggle
from bihemi.errors import BihemiError
from bihemi.hms.adoption.locations import UNKNOWN_LICENCE, CheckpointLocation
from bihemi.hms.adoption.source import Source, other_ways
from bihemi.hms.adoption.staging import download_dir
from bihemi.progress import relayed_bars
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

# OWNER/DATASET[/VERSION], or OWNER/MODEL[/FRAMEWORK/VARIATION[/VERSION]]; perhaps as the end of its page's address.
_HANDLE = re.compile(r"(?:https://(?:www\.)?kaggle\.com/)?(?:datasets/|models/)?(\w[\w.-]*(?:/\w[\w.-]*){1,4})/?", re.A)


class _NotThere(BihemiError):
    """Kaggle does not tell what is private from what is gone."""


def handle_in(text: str) -> str | None:
    found = _HANDLE.fullmatch(text.strip())
    return found[1] if found else None


def _ask(arguments: Arguments, what: str) -> Reply:
    reply = kaggle(arguments, timeout=120)
    if reply.http("403|404") or reply.refused:
        raise _NotThere(f"{what} is private or gone ({reply.reason})")
    if reply.code:
        raise reply.error(f"Kaggle gave no answer about {what}, so try again")
    return reply


def _ask_json(arguments: Arguments, what: str) -> tuple[Any, Reply]:
    """Notices may stand around the JSON, and some errors come in its place with an exit code of 0."""
    reply = _ask(arguments, what)
    for start in re.finditer(r"(?m)^[\[{]", reply.text):
        try:
            return json.JSONDecoder().raw_decode(reply.text, start.start())[0], reply
        except ValueError:
            continue
    raise _NotThere(f"{what} is private, gone or empty ({reply.reason})")


def _is_variation(handle: str) -> bool:
    return handle.count("/") == 4


def _command(verb: str, handle: str) -> list[str | Path]:
    return [*(("models", "variations", "versions") if _is_variation(handle) else ("datasets",)), verb, handle]


def _files(handle: str) -> dict[str, int]:
    files, page = dict[str, int](), list[str]()
    while True:
        listed, reply = _ask_json([*_command("files", handle), "--format", "json", *page], handle)
        files |= {each["name"]: int(each["size"] or 0) for each in listed}
        token = reply.says(r"Next Page Token = (\S+)")
        if not token or page[1:] == [token[1]]:
            return files
        page = ["--page-token", token[1]]


def _variations(model: str) -> dict[str, str]:
    """The licence of each variation, by the handle of its latest version."""
    found = {}
    for each in _ask_json(["models", "get", model], model)[0].get("instances") or ():
        framework = str(each.get("framework", "pytorch")).lower().removeprefix("model_framework_").replace("_", "")
        handle = f"{model}/{framework}/{each.get('slug')}/{each.get('versionNumber', 1)}"
        found[handle] = each.get("licenseName") or UNKNOWN_LICENCE
    return found


def _dataset_licence(handle: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        kaggle(["datasets", "metadata", "/".join(handle.split("/")[:2]), "-p", folder], timeout=120)
        text = "".join(path.read_text("utf-8", "replace") for path in Path(folder).glob("*.json"))
    found = re.search(r'"licenses":\s*\[\s*\{[^}]*?"name":\s*"([^"]+)"', text)
    return found[1] if found else UNKNOWN_LICENCE


def download_command(settings: Settings, handle: str) -> Arguments:
    """Return the `kaggle` command that downloads a dataset, or a variation of a model, as one archive."""
    return [*_command("download", handle), "-p", download_dir(settings, handle)]


def _download(settings: Settings, handle: str) -> Path:
    command = download_command(settings, handle)
    log.info("downloading %s", handle)
    reply, folder = kaggle(command, on_line=relayed_bars("download")), Path(command[-1])
    archives = [*folder.glob("*.zip"), *folder.glob("*.tar.gz")]
    if reply.http("403|404"):
        raise reply.error(f"{handle} is private, or you must first accept its terms on its page at Kaggle")
    if reply.code or len(archives) != 1 or any(folder.glob("*.kaggle-partial")):  # Ctrl-C exits with 0
        raise reply.error(f"the download of {handle} is not whole; the same command goes on with it")
    return archives[0]


def _location(settings: Settings, handle: str, variations: Callable[[str], dict[str, str]]) -> CheckpointLocation:
    owner, slug, *rest = handle.split("/")
    files, download = _files(handle), partial(_download, settings, handle)
    if not _is_variation(handle):
        return CheckpointLocation(handle, files, slug, _dataset_licence(handle), download=download)
    licences = {}
    with suppress(BihemiError):  # its files can be had all the same
        licences = {each.split("/")[3]: licence for each, licence in variations(f"{owner}/{slug}").items()}
    return CheckpointLocation(handle, files, rest[1], licences.get(rest[1], UNKNOWN_LICENCE), download=download)


def _attached(source: Source) -> list[str]:
    """The inputs that the notebook's metadata names. Its code comes too, and is deleted unread."""
    with tempfile.TemporaryDirectory() as folder:
        _ask(["kernels", "pull", source.notebook, "-m", "-p", folder], f"the notebook {source.notebook}")
        metadata = read_json(Path(folder, "kernel-metadata.json"))
    named = [*(metadata.get("model_sources") or ()), *(metadata.get("dataset_sources") or ())]
    handles = [handle for each in named if (handle := handle_in(str(each)))]
    if wanted := [handle for handle in handles if fnmatch(handle.split("/")[1].lower(), source.inputs)]:
        return wanted
    hidden = f", and {len(named) - len(handles)} of its inputs are private" * (len(handles) < len(named))
    raise _NotThere(
        f"the weights are private or gone: {source.notebook} has no public input like {source.inputs}{hidden}"
    )


def _meant_by(handle: str) -> list[str]:
    """A handle without a version stands for a model's variations, or else for a dataset."""
    parts = handle.split("/")
    if len(parts) in (3, 5):
        return [handle]
    try:
        latest = list(_variations("/".join(parts[:2])))
    except _NotThere:
        if len(parts) == 4:
            raise
        return [handle]
    return [each for each in latest if len(parts) == 2 or each.split("/")[3] == parts[3]]


def kaggle_locations(settings: Settings, source: Source, handle: str | None) -> list[CheckpointLocation]:
    """What `handle` names, or else the inputs of the source's notebook. One that cannot be had is only a warning."""
    locations, refusals, variations = [], [], cache(_variations)
    try:
        handles = _meant_by(handle) if handle else _attached(source)
    except _NotThere as error:
        handles, refusals = [], [str(error)]
    for each in handles:
        try:
            locations.append(_location(settings, each, variations))
        except _NotThere as error:
            refusals.append(str(error))
    if not locations:
        cause = refusals[0] if refusals else f"{handle} is private or gone"
        raise BihemiError(
            f"{source.name}: {'no such folder or file, and on Kaggle ' * bool(handle)}{cause}; {other_ways(source)}"
        )
    for refusal in refusals:
        log.warning("%s", refusal)
    return locations
