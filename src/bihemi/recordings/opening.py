"""Open a recording, in whichever format it has."""

import importlib.util
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bihemi.errors import BihemiError
from bihemi.recordings.bad_marks import without_bad_stretches
from bihemi.recordings.channels import Request
from bihemi.recordings.formats.registry import PARQUET, identify
from bihemi.recordings.formats.through_mne import missing_package
from bihemi.recordings.from_contents import from_contents
from bihemi.recordings.from_table import from_parquet, from_text
from bihemi.recordings.in_memory import InMemory
from bihemi.recordings.isolation import read_apart
from bihemi.recordings.recording import OpenRecording


def _open_file(path: Path, request: Request, stack: ExitStack) -> OpenRecording:
    form, file = identify(path)
    if form.package and not importlib.util.find_spec(form.package):
        raise missing_package(path, form.package)
    if form.read is None:
        return without_bad_stretches((from_parquet if form is PARQUET else from_text)(path, request, stack), [])
    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    contents = stack.enter_context(read_apart(form.read, file, scratch)) if form.native else form.read(file, scratch)
    return without_bad_stretches(from_contents(path, contents, request), contents.notes)


@contextmanager
def open_recording(source: Path | InMemory, request: Request) -> Iterator[OpenRecording]:
    """Open the channels that `request` asks for. They can be read until the `with` block ends.

    Whatever is left out or assumed gets a warning. A file that cannot be read right raises a `BihemiError`.
    """
    with ExitStack() as stack:
        if isinstance(source, InMemory):
            recording = without_bad_stretches(
                from_contents(source.path, source.contents, request), source.contents.notes
            )
        else:
            recording = _open_file(source, request, stack)
        if not recording.n_times:
            raise BihemiError(f"{recording.path}: it holds no samples, or only filling; export the file again")
        yield recording
