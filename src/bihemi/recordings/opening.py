"""Open a recording, in whichever format it has."""

import importlib.util
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bihemi.errors import BihemiError
from bihemi.recordings.channels import Request
from bihemi.recordings.formats.registry import PARQUET, identify
from bihemi.recordings.formats.through_mne import missing_package
from bihemi.recordings.from_contents import from_contents
from bihemi.recordings.from_table import from_parquet, from_text
from bihemi.recordings.recording import OpenRecording


@contextmanager
def open_recording(path: Path, request: Request) -> Iterator[OpenRecording]:
    """Open the channels that `request` asks for. They can be read until the `with` block ends.

    Whatever is left out or assumed gets a warning. A file that cannot be read right raises a `BihemiError`.
    """
    form, file = identify(path)
    if form.package and not importlib.util.find_spec(form.package):
        raise missing_package(path, form.package)
    with ExitStack() as stack:
        if form.read is None:
            recording = (from_parquet if form is PARQUET else from_text)(path, request, stack)
        else:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            recording = from_contents(path, form.read(file, scratch), request)
        if not recording.n_times:
            raise BihemiError(f"{path}: it holds no samples; export the file again")
        yield recording
