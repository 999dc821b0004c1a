"""The rows, by field. To add one, write a function under `@row` in one of these modules."""

from calibrating.problems import (
    algorithms,
    averages,
    events,
    filters,
    fits,
    growth,
    passages,
    quantum,
)
from calibrating.problems.rows import ROWS

__all__ = [
    "ROWS",
    "algorithms",
    "averages",
    "events",
    "filters",
    "fits",
    "growth",
    "passages",
    "quantum",
]
