"""Run a reader in a process of its own, since compiled code may answer a damaged file by ending the process.

The other process opens the file and keeps it; the samples come through a pipe, a block at a time. It is started on
first use and serves one file after another, since it takes a second or two to import MNE. It ends when this one does.
"""

import atexit
import itertools
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from bihemi.errors import BihemiError, one_line
from bihemi.recordings.formats.contents import FileContents

Reader = Callable[[Path, Path], FileContents]

# ---- In the other process

_open_files: dict[int, FileContents] = {}


def _open(key: int, reader: Reader, file: Path, scratch: Path) -> FileContents:
    _open_files[key] = reader(file, scratch)
    return replace(_open_files[key], read=partial(_read, key))  # the reader's own function cannot be pickled


def _read(key: int, picks: list[int], start: int, stop: int) -> np.ndarray:
    return _open_files[key].read(picks, start, stop)


def _close(key: int) -> None:
    del _open_files[key]


def _serve() -> None:
    """Answer each call with its result or its error, and with the warnings that it logged."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get into the answers
    logging.getLogger("bihemi").addHandler(kept := BufferingHandler(sys.maxsize))
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        folder, path, function, arguments = pickle.load(sys.stdin.buffer)
        try:
            os.chdir(folder)
            result = function(*arguments)
        except BihemiError as error:
            result = error
        except Exception as error:
            result = BihemiError(f"{path}: its reader failed ({one_line(error)}); copy or export it again")
        pickle.dump((result, [(each.name, each.levelno, each.getMessage()) for each in kept.buffer]), answers)
        answers.flush()
        kept.flush()


# ---- In this process


class _Crashed(BihemiError):
    """The other process ended before it had answered."""


class _Worker:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # a library's own messages may quote a patient's field
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        self.lock, self.keys = threading.Lock(), itertools.count()
        atexit.register(self.stop)

    def stop(self) -> None:
        self.process.kill()
        with suppress(OSError, ValueError):
            self.process.communicate()  # which closes the pipes

    def call(self, path: Path, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)` in the other process. An error is about `path`."""
        assert self.process.stdin and self.process.stdout
        with self.lock:
            try:
                self.process.stdin.write(pickle.dumps((Path.cwd(), path, function, arguments)))
                self.process.stdin.flush()
                result, messages = pickle.load(self.process.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                self.stop()
                raise _Crashed(
                    f"{path}: its reader crashed, from damage to the file or lack of memory; copy or export it again"
                ) from None
            except BaseException:  # after Ctrl-C, the next call would get this one's answer
                self.stop()
                raise
        for name, level, message in messages:
            logging.getLogger(name).log(level, "%s", message)
        if isinstance(result, BihemiError):
            raise result
        return result


_workers: dict[int, _Worker] = {}  # by process, so that a fork does not share its parent's pipes


@contextmanager
def read_apart(reader: Reader, file: Path, scratch: Path) -> Iterator[FileContents]:
    """What `reader(file, scratch)` gives, until the `with` block ends. A crash becomes a `BihemiError`."""
    worker, contents = _workers.get(os.getpid()), None
    if worker:
        with suppress(_Crashed):  # an earlier file may be to blame, so this one gets a fresh process
            contents = worker.call(file, _open, key := next(worker.keys), reader, file, scratch)
    if worker is None or contents is None:
        worker = _workers[os.getpid()] = _Worker()
        contents = worker.call(file, _open, key := next(worker.keys), reader, file, scratch)
    try:
        yield replace(contents, read=partial(worker.call, file, contents.read))
    finally:
        with suppress(_Crashed):
            worker.call(file, _close, key)
