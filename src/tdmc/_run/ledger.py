"""What has been done of one task, in this call and in earlier ones."""

import bisect
import threading
from typing import Any

import numpy as np

from tdmc._run.task import Piece, joined_logs
from tdmc._storage import Entry

LOG = "log."  # begins the name of each log in a checkpoint's entry


class Ledger:
    """`carried` is what the task has come to, or the state of that. An independent one has none."""

    def __init__(self) -> None:
        self.carried: Any = None
        self.seconds_each = np.inf  # for a unit, as last measured
        self._pieces: list[Piece] = []  # in the order of their units
        self._lock = threading.Lock()  # against the thread that saves

    def add(self, piece: Piece, carried: Any) -> None:
        with self._lock:
            bisect.insort(self._pieces, piece, key=_first_unit)
            self.carried = carried

    def pieces(self, units: range | None = None) -> list[Piece]:
        """All of them, or their parts that lie within some independent `units`."""
        if units is None:
            return list(self._pieces)
        found, reached = [], units.start
        earliest = max(bisect.bisect(self._pieces, units.start, key=_first_unit) - 1, 0)
        for piece in self._pieces[earliest:]:
            shared = range(max(piece.units.start, reached), min(piece.units.stop, units.stop))
            if shared:
                found.append(piece.within(shared))
                reached = shared.stop
            if piece.units.stop >= units.stop:
                break
        return found

    def entry(self) -> Entry:
        """For a checkpoint. Its `pieces` have a line each: the first unit, the count, the steps."""
        with self._lock:
            pieces, state = list(self._pieces), self.carried
        table = [[piece.units.start, len(piece.units), piece.walker_steps] for piece in pieces]
        if state is not None:  # the logs of its units cannot be told apart, so they are one piece
            table = [[0, *np.sum(table, axis=0)[1:]]]
        logs = {LOG + name: log for name, log in joined_logs(pieces).items()}
        return {"pieces": np.array(table, np.int64), **logs, **(state or {})}

    @classmethod
    def of(cls, entry: Entry) -> "Ledger":
        ledger, table = cls(), entry["pieces"].tolist()
        logs = {k.removeprefix(LOG): log for k, log in entry.items() if k.startswith(LOG)}
        state = {k: v for k, v in entry.items() if k != "pieces" and not k.startswith(LOG)}
        line = 0
        for first, count, steps in table:
            own = {k: log[line : line + count] for k, log in logs.items()} if table[1:] else logs
            ledger.add(Piece(range(first, first + count), steps, own), state or None)
            line += count
        return ledger

    def __bool__(self) -> bool:
        return bool(self._pieces)


def _first_unit(piece: Piece) -> int:
    return piece.units.start
