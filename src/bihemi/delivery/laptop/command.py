"""The `kaggle` executable. Importing its package would authenticate, so it is only ever run."""

import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bihemi.delivery.names import COMPETITION
from bihemi.errors import BihemiError, one_line

log = logging.getLogger(__name__)

_CREDENTIALS = "run `kaggle auth login`, or set KAGGLE_API_TOKEN"
RULES = f"accept the rules at https://www.kaggle.com/competitions/{COMPETITION}/rules"
Arguments = Sequence[str | Path]
_REFUSED_MINUTES = 45  # the command renews a login only when it has been expired for 30
# When an error's body is flat JSON, the command prints no status code. It prints the body's message, and then a
# paragraph of its own advice, which begins with one of these.
_ADVICE = {
    "403": "You don't have access to this resource",
    "404": "The resource was not found",
    "429": "You have been rate limited",
    "500": "This is a problem on Kaggle's side",
}
# The message is all that there is if the error came with the status 200.
_MESSAGES = {"403": r"^(Permission .*denied|Forbidden)", "404": r"^(Not ?found|Could not find competition)"}


class LoginError(BihemiError):
    """Kaggle did nothing, since it does not know who is asking."""


def find_executable() -> str | None:
    """On PATH, or beside this Python when its environment is not activated."""
    return shutil.which("kaggle") or shutil.which("kaggle", path=Path(sys.executable).parent)


def command_line(arguments: Arguments) -> str:
    return shlex.join(["kaggle", *map(str, arguments)])


def _secrets() -> list[str]:
    secrets = [os.environ.get(name, "") for name in ("KAGGLE_KEY", "KAGGLE_API_TOKEN")]
    folders = [os.environ.get("KAGGLE_CONFIG_DIR", ""), "~/.kaggle", "~/.config/kaggle"]
    for folder in (Path(folder).expanduser() for folder in folders if folder):
        for name in ("kaggle.json", "credentials.json", "access_token"):
            with suppress(OSError, UnicodeError):
                text = (folder / name).read_text()
                secrets += re.findall(r'"\w*(?:key|token)"\s*:\s*"([^"]+)"', text) if "." in name else [text.strip()]
    return [secret for secret in secrets if len(secret) > 3]


def redact(text: str, secrets: Sequence[str]) -> str:
    for secret in secrets:
        text = text.replace(secret, "[hidden]")
    # Signed download addresses and authorisation headers are credentials too.
    return re.sub(r"(?i)(https?://[^\s\"]+\?|authorization\W+(?:basic|bearer) )[^\s\"]+", r"\1[hidden]", text)


@dataclass(frozen=True)
class Reply:
    arguments: Arguments
    code: int
    text: str  # stdout and stderr, without credentials

    def says(self, pattern: str) -> re.Match[str] | None:
        return re.search(pattern, self.text, re.IGNORECASE)

    def http(self, codes: str) -> bool:
        """Whether it is an HTTP error whose status matches the pattern `codes`, such as "403|404"."""
        found = re.findall(r"(?i)\b([45]\d\d)\b:? (?:- )?(?:client|server|forbidden|not found|unauthorized)", self.text)
        if self.code and not found:
            found = [code for code, advice in _ADVICE.items() if advice in self.text]
            found = found or [code for code, message in _MESSAGES.items() if self.says(f"(?m){message}")]
        return any(re.fullmatch(codes, code) for code in found)

    @property
    def unauthorized(self) -> bool:
        return bool(self.says("authentication required|could not find kaggle.json")) or self.http("401")

    @property
    def refused(self) -> bool:
        """The `kernels` commands word a 401 as they do a kernel that does not exist."""
        return self.unauthorized or bool(self.says("Cannot access kernel"))

    @property
    def reason(self) -> str:
        """The lines that say what went wrong, without the command's general advice."""
        text = re.split("|".join(_ADVICE.values()), self.text)[0].strip() or self.text
        lines = [line.strip() for line in text.splitlines() if line.strip() and "%|" not in line]
        telling = [line for line in lines if re.search(r"(?i)error|fail|not valid|invalid|cancel", line)] or lines[-1:]
        return " ".join(telling[:3])[:500] or f"exit code {self.code}"

    def error(self, remedy: str) -> BihemiError:
        return BihemiError(f"`kaggle {' '.join(map(str, self.arguments[:2]))}` failed: {self.reason}; {remedy}")


def kaggle(
    arguments: Arguments,
    *,
    timeout: float | None = None,
    on_line: Callable[[str], None] | None = None,
    running: bool = False,
) -> Reply:
    """Run the command. Many failures exit 0, so callers read the reply.

    Only missing credentials raise, and not even they while something is `running` on Kaggle: a login can expire.
    """
    executable, secrets, lines = find_executable(), _secrets(), []
    if executable is None:
        raise BihemiError("the kaggle command is not installed; run `pip install kaggle six`")
    # With VERBOSE set, the command prints its request headers.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("VERBOSE")}
    with subprocess.Popen(
        [executable, *map(str, arguments)],
        env=environment | {"PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    ) as process:
        watchdog = threading.Timer(timeout or threading.TIMEOUT_MAX / 2, process.kill)
        watchdog.start()
        try:
            for line in process.stdout or ():
                lines.append(redact(line, secrets))
                if on_line:
                    on_line(lines[-1].rstrip())
        finally:
            watchdog.cancel()
    reply = Reply(arguments, process.returncode, "".join(lines))
    if reply.unauthorized and not running:
        raise LoginError(f"Kaggle has no valid credentials for you; {_CREDENTIALS}")
    return reply


def stopwatch() -> Callable[[], float]:
    """A function that gives the hours since this call."""
    started = time.monotonic()
    return lambda: (time.monotonic() - started) / 3600


def pauses(minutes: float) -> Iterator[None]:
    """Yield again and again, less and less often, until the caller stops or the time is up."""
    deadline, pause = time.monotonic() + 60 * minutes, 1.0
    while True:
        yield
        if time.monotonic() + pause > deadline:
            return
        time.sleep(pause)
        pause = min(30, 1.5 * pause)


def poll(arguments: Arguments, minutes: float, *, running: bool = False) -> Iterator[Reply]:
    """Ask between `pauses`. While something is `running`, an expired login is a failed poll like any other."""
    refused_since = None
    for _ in pauses(minutes):
        reply = kaggle(arguments, timeout=120, running=running)
        if not (running and reply.refused):
            refused_since = None
        elif refused_since is None:
            refused_since = time.monotonic()
            log.warning(
                "Kaggle refuses your login, which does not affect what is running there; still waiting, since an "
                "expired login renews itself within 30 minutes, or at once with `kaggle auth login`"
            )
        elif time.monotonic() - refused_since > 60 * _REFUSED_MINUTES:
            raise LoginError(f"Kaggle has refused your login for {_REFUSED_MINUTES} minutes; {_CREDENTIALS}")
        yield reply


@contextmanager
def reassuring(note: str) -> Iterator[None]:
    """Around a wait: whatever ends it early, say what is safe on Kaggle and how to get back to it."""
    try:
        yield
    except KeyboardInterrupt:
        log.info("%s", note)
        raise
    except BihemiError as error:
        raise BihemiError(f"{error}. {note}") from error
    except OSError as error:
        raise BihemiError(f"{error.filename or 'kaggle'}: {one_line(error)}. {note}") from error
