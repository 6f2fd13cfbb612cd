"""SETTINGS.json: the only place for paths, and the choice of the ensemble."""

import difflib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bihemi.errors import BihemiError, listing
from bihemi.storage.text import parse_json_object, read_text

DEFAULT_FILE = Path("SETTINGS.json")
DEFAULT_PREFIX = "bihemi"
DEFAULT_FOLDERS = {
    "RAW_DATA_DIR": "input/hms",
    "CLEAN_DATA_DIR": "outputs/cache",
    "MODEL_DIR": "outputs/models",
    "CHECKPOINT_DIR": "outputs/checkpoints",
    "LOGS_DIR": "outputs/logs",
    "SUBMISSION_DIR": "outputs/submission",
}


@dataclass(frozen=True)
class Settings:
    """A project's folders as absolute paths, with its Kaggle names and its recipes. `file` is its SETTINGS.json."""

    file: Path
    raw_data_dir: Path
    clean_data_dir: Path
    model_dir: Path
    checkpoint_dir: Path
    logs_dir: Path
    submission_dir: Path
    kaggle_username: str | None
    recipes: tuple[str, ...] | None = None  # names, or paths from this file
    kaggle_prefix: str = DEFAULT_PREFIX  # begins the names of the datasets and kernels

    def command(self, words: str) -> str:
        """Return the `bihemi` command line that runs `words` with these settings, for messages."""
        if self.file == DEFAULT_FILE.absolute():
            return f"bihemi {words}"
        path = self.file
        if path.is_relative_to(Path.cwd()):
            path = path.relative_to(Path.cwd())
        if re.fullmatch(r"[\w./-]+", str(path)):
            return f"bihemi {words} --settings {path}"
        return f'bihemi {words} --settings "{path}"'


def _folder(file: Path, key: str, value: object) -> Path:
    if not isinstance(value, str) or not value.strip() or not value.replace("\xa0", " ").isprintable():
        raise BihemiError(f"{file}: {key} must be a folder's path in quotes, not {value!r}; correct it")
    if "\ufffd" in value:
        raise BihemiError(f"{file}: {key} has a character in an unknown code page; save the file as UTF-8")
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]", value):
        raise BihemiError(f"{file}: {key} is the Windows path {value}; give a path on this machine")
    return file.parent / Path(value.strip().replace("\\", "/")).expanduser()


def _recipes(file: Path, value: object) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list) or not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise BihemiError(f'{file}: RECIPES must list recipes, such as ["eeg1d", "vipeegnet"]; correct it')
    return tuple(dict.fromkeys(name.strip() for name in names))


def _prefix(file: Path, value: object) -> str:
    """Return KAGGLE_PREFIX in lower case. Kaggle's names have at most 50 characters, and our longest ending has 14."""
    prefix = value.strip().lower() if isinstance(value, str) else ""
    if len(prefix) > 36 or not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", prefix):
        raise BihemiError(f'{file}: KAGGLE_PREFIX must be up to 36 letters, digits and hyphens, such as "bihemi-2"')
    return prefix


def _literal_backslashes(text: str) -> str:
    r"""Let "outputs\new" mean a path, as its typist did, and not a line break; \\, \", \/ and \uXXXX stay escapes."""
    return re.sub(r'\\(\\|/|u[0-9a-fA-F]{4}|"(?!\s*[,}]))?', lambda match: match[0] if match[1] else "/", text)


def _refuse_unknown_keys(file: Path, given: dict[str, Any]) -> None:
    known = [*DEFAULT_FOLDERS, "KAGGLE_USERNAME", "KAGGLE_PREFIX", "RECIPES"]
    unknown = [key for key in given if key not in known]
    if unknown:
        closest = difflib.get_close_matches(unknown[0].upper().strip(), known, 1)
        raise BihemiError(f"{file}: unknown key {unknown[0]!r}; use {listing(closest if closest else known)}")


def _username(file: Path, value: object) -> str | None:
    """Return KAGGLE_USERNAME from the file or else from the environment, or None if neither has it."""
    if not value:
        value = os.environ.get("KAGGLE_USERNAME", "")
    if not isinstance(value, str):
        raise BihemiError(f"{file}: KAGGLE_USERNAME must be a name in quotes; correct it")
    name = value.strip()
    return name if name else None


def load_settings(path: str | os.PathLike[str] | None = None) -> Settings:
    """Read the file at `path`, or ./SETTINGS.json if there is one. A missing key takes its default."""
    file = DEFAULT_FILE if path is None else Path(path)
    given = {}
    if path is not None or file.exists():
        given = parse_json_object(file, _literal_backslashes(read_text(file)))
    file = file.absolute()

    _refuse_unknown_keys(file, given)
    username = _username(file, given.get("KAGGLE_USERNAME"))
    folders = {key.lower(): _folder(file, key, given.get(key, default)) for key, default in DEFAULT_FOLDERS.items()}
    recipes = _recipes(file, given["RECIPES"]) if "RECIPES" in given else None
    prefix = _prefix(file, given.get("KAGGLE_PREFIX", DEFAULT_PREFIX))
    return Settings(file, kaggle_username=username, recipes=recipes, kaggle_prefix=prefix, **folders)
