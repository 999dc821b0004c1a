"""Branching Monte Carlo on Hairer and Weare's ticketed diffusion Monte Carlo."""

from tdmc import adapters, units
from tdmc._dynamics.jumps import Jumps
from tdmc._dynamics.langevin import Langevin
from tdmc._dynamics.markov import Markov
from tdmc._dynamics.sde import SDE
from tdmc._engine.rules import Branching
from tdmc._errors import (
    AccuracyWarning,
    Error,
    FileError,
    InputError,
    ModelError,
    PopulationError,
    SpeedWarning,
)
from tdmc._jobs.expectation import expectation, family
from tdmc._jobs.filtering.batch import assimilate
from tdmc._jobs.filtering.observations import Gaussian, Increments
from tdmc._jobs.filtering.online import Filter
from tdmc._jobs.filtering.results import Belief, Filtered
from tdmc._jobs.loading import load
from tdmc._jobs.quantum.ground_state import ground_state
from tdmc._jobs.quantum.results import GroundState
from tdmc._jobs.rare.passage import passage_time
from tdmc._jobs.rare.probability import probability
from tdmc._model import batched
from tdmc._statistics import Estimate, Path
from tdmc._steering.table import Importance
from tdmc._version import __version__ as __version__

__all__ = [
    "SDE",
    "AccuracyWarning",
    "Belief",
    "Branching",
    "Error",
    "Estimate",
    "FileError",
    "Filter",
    "Filtered",
    "Gaussian",
    "GroundState",
    "Importance",
    "Increments",
    "InputError",
    "Jumps",
    "Langevin",
    "Markov",
    "ModelError",
    "Path",
    "PopulationError",
    "SpeedWarning",
    "adapters",
    "assimilate",
    "batched",
    "expectation",
    "family",
    "ground_state",
    "load",
    "passage_time",
    "probability",
    "units",
]
