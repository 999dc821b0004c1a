"""Refuse a job that cannot fit in memory, before it begins, by the options that make it large."""

import contextlib
import math
import os
from pathlib import Path

import numpy as np

from tdmc._errors import InputError

SURELY_FITS = 2**27  # bytes. It is not worth asking the system about less
CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class TooLargeError(InputError, MemoryError):
    """The options ask for more memory than there is."""


def require_memory(numbers: float, **options: int) -> None:
    """The job needs room for so many floats, in proportion to each of the `options`."""
    needed = 8 * numbers
    if needed < SURELY_FITS:
        return
    available = _capacity()
    if needed <= available and _can_reserve(needed):
        return
    named = {name: value for name, value in options.items() if value}
    given = " with ".join(f"{name}={value:,}" for name, value in named.items())
    message = f"{given} needs about {needed / 1e9:,.1f} GB of memory"
    if needed <= available:
        raise TooLargeError(f"{message}, which the system refuses. Lower {' or '.join(named)}.")
    factor = math.ceil(2 * needed / available)  # which leaves room for the work beside the walkers
    raise TooLargeError(
        f"{message}, and this machine has {available / 1e9:,.1f} GB. "
        f"Make {' or '.join(named)} at least {factor:,} times smaller."
    )


def _capacity() -> float:
    """In bytes: the machine's, or less if a container or a batch queue allows less."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def _can_reserve(size: float) -> bool:
    """Memory that is never touched costs nothing, so this only asks."""
    try:
        np.empty(int(size), np.uint8)
    except (MemoryError, ValueError):
        return False
    return True
