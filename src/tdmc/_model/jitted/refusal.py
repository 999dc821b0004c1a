"""The reason for leaving a function to Python."""

import linecache
import re
from typing import Any

from tdmc._compiler.front.language.source import Line


class RefusedError(Exception):
    """Numba cannot compile a function, or is not known to give NumPy's answer for it."""


def line_at(place: Any) -> str:
    """Numba's `Loc`, for a message."""
    return str(Line(place.filename, place.line, "".join(linecache.getlines(place.filename))))


def unchecked(what: str, place: Any) -> RefusedError:
    return RefusedError(f"it has no checked form of {what}, at {line_at(place)}")


def in_one_line(error: Exception, place: Any = None) -> RefusedError:
    """Numba's own reports run to pages."""
    if isinstance(error, RefusedError):
        return error
    lines = re.sub(r"\x1b\[\d+m", "", str(error)).splitlines()
    telling = (line.strip() for line in lines if line.strip() and not line.startswith("Failed in"))
    reason = next(telling, type(error).__name__).rstrip(".:")[:160]
    place = getattr(error, "loc", None) or place
    return RefusedError(reason if place is None else f"{reason}, at {line_at(place)}")
