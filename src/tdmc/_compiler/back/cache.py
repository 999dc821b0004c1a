"""Machine code on disk. A cache that is missing, damaged or read-only costs only time."""

import contextlib
import hashlib
import os
import tempfile
from functools import cache
from pathlib import Path

import platformdirs

from tdmc._errors import PACKAGE

# Read at once: after an upgrade on disk, this process still runs the code that it imported.
_SOURCES = {
    file: hashlib.sha256(file.read_bytes()).digest() for file in Path(PACKAGE).rglob("*.py")
}


def directory() -> Path:
    return Path(os.environ.get("TDMC_CACHE") or platformdirs.user_cache_dir("tdmc"))


@cache
def fingerprint(*folders: Path) -> str:
    """A digest of the source in `folders`, so that a change to it retires the code it made."""
    starts = tuple(os.path.join(folder, "") for folder in folders)
    digests = (digest for file, digest in _SOURCES.items() if str(file).startswith(starts))
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def name(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def load(key: str) -> bytes | None:
    try:
        stored = (directory() / key).read_bytes()
    except OSError:
        return None
    return stored[32:] if stored[:32] == _checksum(key, stored[32:]) else None


def save(key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        directory().mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=directory()) as folder:
            draft = Path(folder, key)
            draft.write_bytes(_checksum(key, content) + content)
            draft.replace(directory() / key)
