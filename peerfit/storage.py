"""Files that outlive a crash: a power cut leaves either their old content or their new."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from peerfit.errors import InputError


def write_atomically(path: Path, content: str | bytes | list[bytes], *, secret: bool = False) -> None:
    """Replace `path`, durably. A secret file is readable by its owner alone from its first byte on."""
    content = content.encode() if isinstance(content, str) else content
    draft = path.with_name(f".{path.name}.draft")
    draft.unlink(missing_ok=True)
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if secret else 0o666), "wb") as file:
            file.writelines(content if isinstance(content, list) else [content])
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":  # the rename is durable only once its folder is
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_record(path: Path, version: int, content: dict[str, Any]) -> None:
    """Store a versioned JSON record that only its owner can read."""
    write_atomically(path, json.dumps({"version": version, **content}), secret=True)


def read_record(path: Path, version: int) -> dict[str, Any] | None:
    """The content given to `write_record` at this version or an earlier one, or None if there is no such file."""
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        found = content.pop("version")
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. Restore it, or delete it to start afresh.") from None
    if found not in range(1, version + 1):
        raise InputError(f"{path} has format {found}, and this peerfit reads format {version}. Upgrade peerfit.")
    return content


def default_state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "peerfit"


@contextmanager
def locked_folder(folder: Path, holder: str, cure: str) -> Iterator[None]:
    """Make a private folder and keep other processes out of it. The lock ends with the process, however that ends."""
    import fcntl  # not on Windows, where the rest of the library still runs

    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another {holder} is using {folder}. Stop it, or {cure}.") from None
        yield
