"""The rows, by field. To add one, write a function under `@row` in one of these modules."""

import tdmc
from calibrating.problems import averages, events, filters, fits, growth, passages, quantum
from calibrating.problems.rows import ROWS

if hasattr(tdmc, "core"):  # release 0.2.0 lacks it, and must still be measured on the other rows
    from calibrating.problems import algorithms  # noqa: F401

__all__ = ["ROWS", "averages", "events", "filters", "fits", "growth", "passages", "quantum"]
