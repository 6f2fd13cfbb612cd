"""Find and download the weights that a team has published on Kaggle, as a model's variations or as a dataset.

Kaggle names each by a handle: OWNER/DATASET[/VERSION], or OWNER/MODEL[/FRAMEWORK/VARIATION[/VERSION]].
"""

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

from bihemi.delivery.laptop.command import Arguments, Reply, kaggle_with_retries
from bihemi.errors import BihemiError
from bihemi.hms.adoption.locations import UNKNOWN_LICENCE, CheckpointLocation
from bihemi.hms.adoption.source import Source, other_ways
from bihemi.hms.adoption.staging import download_dir
from bihemi.progress import relayed_bars
from bihemi.storage.settings import Settings
from bihemi.storage.text import read_json

log = logging.getLogger(__name__)

# A handle may be given alone, or as the end of its page's address.
_HANDLE = re.compile(r"(?:https://(?:www\.)?kaggle\.com/)?(?:datasets/|models/)?(\w[\w.-]*(?:/\w[\w.-]*){1,4})/?", re.A)


class _NotThere(BihemiError):
    """Something is private or gone. Kaggle does not say which."""


def handle_in(text: str) -> str | None:
    """Return the handle that this text or address gives, or None if it is no handle."""
    found = _HANDLE.fullmatch(text.strip())
    return found[1] if found else None


def _ask(arguments: Arguments, what: str) -> Reply:
    reply = kaggle_with_retries(arguments, timeout=120)
    if reply.http("403|404") or reply.refused:
        raise _NotThere(f"{what} is private or gone ({reply.reason})")
    if reply.code:
        raise reply.error(f"Kaggle gave no answer about {what}, so try again")
    return reply


def _ask_json(arguments: Arguments, what: str) -> tuple[Any, Reply]:
    """Run a command, and return the JSON value that it printed together with the whole reply.

    Notices may stand around the JSON, and some errors come in its place with an exit code of 0.
    """
    reply = _ask(arguments, what)
    for start in re.finditer(r"(?m)^[\[{]", reply.text):
        try:
            return json.JSONDecoder().raw_decode(reply.text, start.start())[0], reply
        except ValueError:
            continue
    raise _NotThere(f"{what} is private, gone or empty ({reply.reason})")


def _owner_and_slug(handle: str) -> str:
    """Return the start of a handle, which is OWNER/DATASET or OWNER/MODEL."""
    return "/".join(handle.split("/")[:2])


def _variation_name(handle: str) -> str:
    return handle.split("/")[3]


def _is_variation(handle: str) -> bool:
    return handle.count("/") == 4


def _command(verb: str, handle: str) -> list[str | Path]:
    if _is_variation(handle):
        return ["models", "variations", "versions", verb, handle]
    return ["datasets", verb, handle]


def _files(handle: str) -> dict[str, int]:
    """Return the size in bytes of each file, by its name. Kaggle lists them page by page."""
    files: dict[str, int] = {}
    token: str | None = None
    while True:
        page_option = ["--page-token", token] if token else []
        listed, reply = _ask_json([*_command("files", handle), "--format", "json", *page_option], handle)
        files |= {each["name"]: int(each["size"] or 0) for each in listed}
        next_page = reply.says(r"Next Page Token = (\S+)")
        if not next_page or next_page[1] == token:
            return files
        token = next_page[1]


def _variations(model: str) -> dict[str, str]:
    """Return the licence of each variation of a model, by the handle of its latest version."""
    description, _ = _ask_json(["models", "get", model], model)
    licences = {}
    for each in description.get("instances") or ():
        framework = str(each.get("framework", "pytorch")).lower().removeprefix("model_framework_").replace("_", "")
        handle = f"{model}/{framework}/{each.get('slug')}/{each.get('versionNumber', 1)}"
        licences[handle] = each.get("licenseName") or UNKNOWN_LICENCE
    return licences


def _dataset_licence(handle: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        kaggle_with_retries(["datasets", "metadata", _owner_and_slug(handle), "-p", folder], timeout=120)
        text = "".join(path.read_text("utf-8", "replace") for path in Path(folder).glob("*.json"))
    found = re.search(r'"licenses":\s*\[\s*\{[^}]*?"name":\s*"([^"]+)"', text)
    return found[1] if found else UNKNOWN_LICENCE


def download_command(settings: Settings, handle: str) -> Arguments:
    """Return the `kaggle` command that downloads a dataset, or a variation of a model, as one archive."""
    return [*_command("download", handle), "-p", download_dir(settings, handle)]


def _download(settings: Settings, handle: str) -> Path:
    command = download_command(settings, handle)
    log.info("downloading %s", handle)
    reply = kaggle_with_retries(command, on_line=relayed_bars("download"))
    folder = download_dir(settings, handle)
    archives = [*folder.glob("*.zip"), *folder.glob("*.tar.gz")]
    if reply.http("403|404"):
        raise reply.error(f"{handle} is private, or you must first accept its terms on its page at Kaggle")
    if reply.code or len(archives) != 1 or any(folder.glob("*.kaggle-partial")):  # Ctrl-C exits with 0
        raise reply.error(f"the download of {handle} is not whole; the same command goes on with it")
    return archives[0]


def _location(settings: Settings, handle: str, variations: Callable[[str], dict[str, str]]) -> CheckpointLocation:
    """Return the files and the licence of a dataset or a variation, with a function that downloads it."""
    files = _files(handle)
    download = partial(_download, settings, handle)
    if not _is_variation(handle):
        slug = handle.split("/")[1]
        return CheckpointLocation(handle, files, slug, _dataset_licence(handle), download=download)
    licences = {}
    with suppress(BihemiError):  # its files can be had all the same
        licences = {_variation_name(each): licence for each, licence in variations(_owner_and_slug(handle)).items()}
    name = _variation_name(handle)
    return CheckpointLocation(handle, files, name, licences.get(name, UNKNOWN_LICENCE), download=download)


def _notebook_inputs(source: Source) -> list[str]:
    """Return the handles of the weights that are attached to the source's notebook.

    They are in its metadata. Its code is downloaded with that, and is deleted unread.
    """
    with tempfile.TemporaryDirectory() as folder:
        _ask(["kernels", "pull", source.notebook, "-m", "-p", folder], f"the notebook {source.notebook}")
        metadata = read_json(Path(folder, "kernel-metadata.json"))
    models = metadata.get("model_sources") or []
    datasets = metadata.get("dataset_sources") or []
    handles = [handle_in(str(each)) for each in [*models, *datasets]]  # a private input has none
    wanted = [handle for handle in handles if handle and fnmatch(handle.split("/")[1].lower(), source.inputs)]
    if wanted:
        return wanted
    n_private = handles.count(None)
    private = f", and {n_private} of its inputs are private" if n_private else ""
    raise _NotThere(
        f"the weights are private or gone: {source.notebook} has no public input like {source.inputs}{private}"
    )


def _expand_handle(handle: str) -> list[str]:
    """Return the handles to download. One without a version means a model's latest variations, or else a dataset."""
    n_parts = len(handle.split("/"))
    has_version = n_parts in (3, 5)
    if has_version:
        return [handle]
    names_variation = n_parts == 4
    try:
        latest = list(_variations(_owner_and_slug(handle)))
    except _NotThere:
        if names_variation:
            raise
        return [handle]
    if names_variation:
        return [each for each in latest if _variation_name(each) == _variation_name(handle)]
    return latest


def kaggle_locations(settings: Settings, source: Source, handle: str | None) -> list[CheckpointLocation]:
    """Return the locations that `handle` names, or else those that are attached to the source's notebook.

    One that cannot be had gets a warning. It is an error if none can.
    """
    refusals = []
    try:
        handles = _expand_handle(handle) if handle else _notebook_inputs(source)
    except _NotThere as error:
        handles = []
        refusals.append(str(error))
    variations = cache(_variations)  # so that Kaggle is asked once about each model
    locations = []
    for each in handles:
        try:
            locations.append(_location(settings, each, variations))
        except _NotThere as error:
            refusals.append(str(error))
    if not locations:
        prefix = "no such folder or file, and on Kaggle " if handle else ""
        cause = refusals[0] if refusals else f"{handle} is private or gone"
        raise BihemiError(f"{source.name}: {prefix}{cause}; {other_ways(source)}")
    for refusal in refusals:
        log.warning("%s", refusal)
    return locations
