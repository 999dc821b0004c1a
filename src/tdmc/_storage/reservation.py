"""A job's right to save its checkpoint, which rests on having read the latest save."""

from pathlib import Path
from typing import Any

from tdmc._errors import FileError
from tdmc._storage import netcdf
from tdmc._storage.lock import Lock

_saved_here: dict[Path, bytes | None] = {}  # the edition that this process last saved of each file


class Reservation:
    """Make it before reading the file, and `take` it before any work.

    Unless it is `exclusive`, the file may be shared with others in the same process.
    """

    def __init__(self, path: Path, *, exclusive: bool) -> None:
        self._path = path
        self._exclusive = exclusive
        self._lock = Lock(path, exclusive=exclusive)
        self._editions = {netcdf.edition(path), None}  # with no file, there is nothing to lose

    def take(self) -> None:
        if self._lock.held:
            return
        self._lock.acquire()
        if netcdf.edition(self._path) not in self._known_editions():
            self._lock.release()
            raise FileError(
                f"Another job has saved {self._path} since this one read it. It is left as it "
                "was. Start this one again to go on from there, or name another file."
            )

    def release(self) -> None:
        self._lock.release()

    def __getstate__(self) -> dict[str, Any]:
        """A copy in a later process may go on from what this one saved."""
        return vars(self) | {"_editions": self._known_editions()}

    def _known_editions(self) -> set[bytes | None]:
        if self._exclusive:
            return self._editions
        return self._editions | {_saved_here.get(self._lock.target)}


def save_shared(path: netcdf.FilePath, contents: netcdf.Contents) -> None:
    """Save a checkpoint that other reservations in this process may go on with."""
    with Lock(path) as lock:
        netcdf.write(path, contents)
        _saved_here[lock.target] = netcdf.edition(path)
