"""Run the `kaggle` executable and read its replies. Its package is never imported, since that would authenticate."""

import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bihemi.delivery.names import COMPETITION
from bihemi.errors import BihemiError

log = logging.getLogger(__name__)

Arguments = Sequence[str | Path]  # of a command, without the word "kaggle"

# These two remedies end many messages.
LOG_IN = "run `kaggle auth login`, or set KAGGLE_API_TOKEN"
ACCEPT_RULES = f"accept the rules at https://www.kaggle.com/competitions/{COMPETITION}/rules"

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
_RATE_LIMIT_WAITS = (15, 45, 120, 180, 240)  # seconds before each further try, which make ten minutes


class LoginError(BihemiError):
    """Kaggle did nothing, since it does not know who is asking."""


def find_executable() -> str | None:
    """Return the executable's path. It is on PATH, or beside this Python if its environment is not activated."""
    return shutil.which("kaggle") or shutil.which("kaggle", path=Path(sys.executable).parent)


def command_line(arguments: Arguments) -> str:
    """Return the command as a line that can be pasted into a shell."""
    return shlex.join(["kaggle", *map(str, arguments)])


def _secrets_in(file: Path) -> list[str]:
    """Return the keys and tokens in one of the files in which the command keeps a login."""
    try:
        text = file.read_text()
    except (OSError, UnicodeError):
        return []
    if file.suffix == ".json":
        return re.findall(r'"\w*(?:key|token)"\s*:\s*"([^"]+)"', text)
    return [text.strip()]


def _secrets() -> list[str]:
    """Return the user's keys and tokens, so that they can be hidden in whatever the command prints."""
    secrets = [os.environ.get(name, "") for name in ("KAGGLE_KEY", "KAGGLE_API_TOKEN")]
    for folder in (os.environ.get("KAGGLE_CONFIG_DIR"), "~/.kaggle", "~/.config/kaggle"):
        if folder:
            for name in ("kaggle.json", "credentials.json", "access_token"):
                secrets += _secrets_in(Path(folder).expanduser() / name)
    return [secret for secret in secrets if len(secret) > 3]


def redact(text: str, secrets: Sequence[str]) -> str:
    """Return the text with "[hidden]" in the place of these secrets and of any other credentials."""
    for secret in secrets:
        text = text.replace(secret, "[hidden]")
    # Signed download addresses and authorisation headers are credentials too.
    return re.sub(r"(?i)(https?://[^\s\"]+\?|authorization\W+(?:basic|bearer) )[^\s\"]+", r"\1[hidden]", text)


@dataclass(frozen=True)
class Reply:
    """What one call of the command printed, and how it ended."""

    arguments: Arguments
    code: int  # the exit code, which is negative if the command was killed, as at its timeout
    text: str  # stdout and stderr, without credentials

    def says(self, pattern: str) -> re.Match[str] | None:
        """Return the first match of a regular expression in the text, whatever its case."""
        return re.search(pattern, self.text, re.IGNORECASE)

    def http(self, codes: str) -> bool:
        """Return whether the reply is an HTTP error whose status matches the pattern `codes`, such as "403|404"."""
        found = re.findall(r"(?i)\b([45]\d\d)\b:? (?:- )?(?:client|server|forbidden|not found|unauthorized)", self.text)
        if self.code and not found:
            found = [code for code, advice in _ADVICE.items() if advice in self.text]
        if self.code and not found:
            found = [code for code, message in _MESSAGES.items() if self.says(f"(?m){message}")]
        return any(re.fullmatch(codes, code) for code in found)

    @property
    def unauthorized(self) -> bool:
        """Return whether the reply clearly says that the credentials are missing or invalid."""
        return bool(self.says("authentication required|could not find kaggle.json")) or self.http("401")

    @property
    def refused(self) -> bool:
        """Return whether the login may have been refused. The `kernels` commands word that like a missing kernel."""
        return self.unauthorized or bool(self.says("Cannot access kernel"))

    @property
    def reason(self) -> str:
        """Return the lines that say what went wrong, without progress bars and the command's general advice."""
        before_advice = re.split("|".join(_ADVICE.values()), self.text)[0].strip()
        text = before_advice or self.text
        lines = [line.strip() for line in text.splitlines() if line.strip() and "%|" not in line]
        if not lines:
            return f"exit code {self.code}"
        error_lines = [line for line in lines if re.search(r"(?i)error|fail|not valid|invalid|cancel", line)]
        shown = error_lines[:3] if error_lines else lines[-1:]
        return " ".join(shown)[:500]

    @property
    def advice(self) -> str:
        """Return, on one line, the paragraph of advice that the command prints after some errors. It may be empty."""
        start = re.search("|".join(_ADVICE.values()), self.text)
        return " ".join(self.text[start.start() :].split())[:500] if start else ""

    def error(self, remedy: str) -> BihemiError:
        """Return an error that names the command, Kaggle's reason and this remedy."""
        name = " ".join(map(str, self.arguments[:2]))
        return BihemiError(f"`kaggle {name}` failed: {self.reason}; {remedy}")


def kaggle(
    arguments: Arguments,
    *,
    timeout: float | None = None,
    on_line: Callable[[str], None] | None = None,
    running: bool = False,
) -> Reply:
    """Run the command and return its reply. Many failures exit with 0, so callers must read it.

    Args:
        arguments: The words after "kaggle".
        timeout: The seconds after which the command is killed.
        on_line: A function that is given each line as it is printed.
        running: Whether something is running on Kaggle. Invalid credentials raise a LoginError only if nothing is,
            since a login can expire during a wait.
    """
    executable = find_executable()
    if executable is None:
        raise BihemiError("the kaggle command is not installed; run `pip install kaggle six`")
    secrets = _secrets()
    # With VERBOSE set, the command prints its request headers.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("VERBOSE")}
    lines = []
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
        raise LoginError(f"Kaggle has no valid credentials for you; {LOG_IN}")
    return reply


def kaggle_with_retries(
    arguments: Arguments, *, timeout: float | None = None, on_line: Callable[[str], None] | None = None
) -> Reply:
    """Run a command that only reads, as `kaggle` does, and try it again for ten minutes while Kaggle answers 429.

    The command itself does that for uploads, but not for downloads. After the last try, it is an error.
    """
    reply = kaggle(arguments, timeout=timeout, on_line=on_line)
    for attempt, seconds in enumerate(_RATE_LIMIT_WAITS, 1):
        if not reply.http("429"):
            break
        log.info(
            "Kaggle says that there are too many requests; waiting %d s to try again (%d of %d)",
            seconds,
            attempt,
            len(_RATE_LIMIT_WAITS),
        )
        time.sleep(seconds)
        reply = kaggle(arguments, timeout=timeout, on_line=on_line)
    if reply.http("429"):
        remedy = "such a limit can last over half an hour, and the same command then goes on where it stopped"
        raise reply.error(f'{remedy}. Kaggle says: "{reply.advice}"' if reply.advice else remedy)
    return reply
