"""What the user said of how to run, whatever the job."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tdmc._engine.families import MAX_POPULATION
from tdmc._errors import InputError
from tdmc._storage import FilePath

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


@dataclass(frozen=True, kw_only=True)
class Options:
    rng: Seed
    max_population: int = MAX_POPULATION
    workers: int | None = None
    executor: Executor | None = None
    checkpoint: FilePath | None = None
    progress: bool | None = None
    max_walker_steps: float | None = None
    max_seconds: float | None = None


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a seed, such as 0, or a numpy.random.Generator, not {rng!r}."
        ) from error
