"""Machine code on disk. A cache that is missing, damaged or read-only costs only time.

It needs no lock: entries appear whole, and one that another process removes is merely missing.
"""

import contextlib
import hashlib
import os
import re
import time
import uuid
from collections.abc import Iterator
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

import platformdirs

from tdmc._errors import PACKAGE, Error, InputError

DEFAULT_MEGABYTES = 500  # some ten thousand kernels
SLACK = 0.1  # the share of the limit that trimming frees, so that few saves need to list the folder
SUFFIX = ".tdmc-code"
_OLD_NAME = re.compile("[0-9a-f]{40}")  # releases up to 0.2.0 gave no suffix
_room: dict[tuple[Path, float], float] = {}  # bytes that may be saved before the next trimming


def _read_sources(folder: Traversable, path: str) -> Iterator[tuple[str, bytes]]:
    """Each file by the name that its functions give. The package may lie in a zip file."""
    for entry in folder.iterdir():
        if entry.name.endswith(".py"):
            yield os.path.join(path, entry.name), entry.read_bytes()
        elif "." not in entry.name and entry.name != "__pycache__" and entry.is_dir():
            yield from _read_sources(entry, os.path.join(path, entry.name))


# Read at once: after an upgrade on disk, this process still runs the code that it imported.
_SOURCES = dict(_read_sources(resources.files("tdmc"), PACKAGE))


def source_of(file: str) -> bytes:
    try:
        return _SOURCES.get(file) or Path(file).read_bytes()
    except OSError as error:
        raise Error(
            f"tdmc compiles its loops from its own source, and cannot read {file}. If it is "
            "bundled into a program, include its .py files."
        ) from error


def directory() -> Path:
    return Path(os.environ.get("TDMC_CACHE") or platformdirs.user_cache_dir("tdmc"))


@cache
def fingerprint(*folders: Path) -> str:
    """A digest of the source in `folders`, so that a change to it retires the code it made."""
    starts = tuple(os.path.join(folder, "") for folder in folders)
    texts = (text for file, text in _SOURCES.items() if file.startswith(starts))
    digests = (hashlib.sha256(text).digest() for text in texts)
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def name(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _checked(key: str, file: Path) -> bytes | None:
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    return stored[32:] if stored[:32] == _checksum(key, stored[32:]) else None


def load(key: str) -> bytes | None:
    file = directory() / (key + SUFFIX)
    with contextlib.suppress(OSError):  # many disks do not record a use by themselves
        os.utime(file, ns=(time.time_ns(), file.stat().st_mtime_ns))
    return _checked(key, file)


def save(key: str, content: bytes) -> None:
    folder = directory()
    limit = _limit()
    stored = _checksum(key, content) + content
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = folder / (uuid.uuid4().hex + SUFFIX)  # if a crash leaves it, it ages like an entry
        draft.write_bytes(stored)
        draft.replace(folder / (key + SUFFIX))
    _room[folder, limit] = _room.get((folder, limit), 0) - len(stored)
    if _room[folder, limit] < 0:
        _room[folder, limit] = SLACK * limit
        with contextlib.suppress(OSError):
            _trim(folder, (1 - SLACK) * limit)


def _limit() -> float:
    """In bytes."""
    given = os.environ.get("TDMC_CACHE_MB") or DEFAULT_MEGABYTES
    with contextlib.suppress(ValueError):
        if float(given) >= 0:
            return float(given) * 1e6
    raise InputError(f"TDMC_CACHE_MB must be a number of megabytes, such as 500, not {given!r}.")


def _trim(folder: Path, most: float) -> None:
    """Remove the entries that were used longest ago, until the rest take `most` bytes or fewer."""
    entries = _possible_entries(folder)
    if sum(size for _, size, _ in entries) <= most:
        return
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        if file.suffix != SUFFIX and _checked(file.name, file) is None:
            continue  # another program's
        total += size
        if total > most:
            with contextlib.suppress(OSError):
                file.unlink()


def _possible_entries(folder: Path) -> list[tuple[int, int, Path]]:
    """The time of the last use and the size of each file that has a name like ours."""
    entries = []
    with os.scandir(folder) as listing:
        for entry in listing:
            is_old = _OLD_NAME.fullmatch(entry.name)
            with contextlib.suppress(OSError):
                if (is_old or entry.name.endswith(SUFFIX)) and entry.is_file(follow_symlinks=False):
                    status = entry.stat()
                    # Checking an old entry reads it, which must not count as a use.
                    used = status.st_mtime_ns if is_old else status.st_atime_ns
                    entries.append((used, status.st_size, Path(entry)))
    return entries
