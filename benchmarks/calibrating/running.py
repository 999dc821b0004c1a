"""Draw a row's problem, and run the library on it."""

import time
import warnings
import zlib
from dataclasses import replace

import numpy as np

import tdmc
from calibrating.outcomes import Run
from calibrating.problems import ROWS


def streams(row, seed):
    """Independent generators for the problem and for the job, fixed by the row and the seed."""
    return np.random.default_rng([zlib.crc32(row.encode()), seed]).spawn(2)


def attempt(row, seed):
    draw, rng = streams(row, seed)
    problem = ROWS[row](draw)
    began = time.process_time()
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = problem.job(rng=rng, workers=1, progress=False)
    except Exception as error:
        run = Run(row, seed, seconds=time.process_time() - began)
        message = f"{type(error).__name__}: {error}"
        if isinstance(error, tdmc.Error):
            return replace(run, failure=message)
        return replace(run, crash=message)
    seconds = time.process_time() - began
    doubts = [each for each in caught if issubclass(each.category, tdmc.AccuracyWarning)]
    return Run(
        row,
        seed,
        readings=problem.read(result),
        warnings=[str(doubt.message) for doubt in doubts],
        converged=bool(getattr(result, "converged", True)),
        walker_steps=int(result.walker_steps),
        seconds=seconds,
    )
