"""Branching Monte Carlo on Hairer and Weare's ticketed diffusion Monte Carlo."""

from tdmc import adapters, core, units
from tdmc._dynamics.jumps import Jumps
from tdmc._dynamics.langevin import Langevin
from tdmc._dynamics.markov import Markov
from tdmc._dynamics.sde import SDE
from tdmc._engine.rules import Branching
from tdmc._errors import (
    AccuracyWarning,
    BiasWarning,
    BudgetWarning,
    ConvergenceWarning,
    DegeneracyWarning,
    Error,
    FileError,
    HeavyTailWarning,
    InputError,
    MissedRouteWarning,
    ModelError,
    ModelWarning,
    PopulationError,
    RoundingWarning,
    SampleSizeWarning,
    SpeedWarning,
)
from tdmc._jobs.expectation import expectation, family
from tdmc._jobs.filtering.batch import assimilate
from tdmc._jobs.filtering.observations import Gaussian, Increments
from tdmc._jobs.filtering.online import Filter
from tdmc._jobs.filtering.results import Belief, Filtered, Summary
from tdmc._jobs.filtering.simulation import Simulation, simulate
from tdmc._jobs.growth import growth_rate
from tdmc._jobs.inference.fit import Fitted, fit
from tdmc._jobs.inference.likelihood import Likelihood
from tdmc._jobs.inference.posterior import Posterior, posterior
from tdmc._jobs.loading import load
from tdmc._jobs.quantum.extrapolation import extrapolate
from tdmc._jobs.quantum.ground_state import ground_state
from tdmc._jobs.quantum.results import GroundState
from tdmc._jobs.quantum.variational import Variational, variational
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
    "BiasWarning",
    "Branching",
    "BudgetWarning",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "Error",
    "Estimate",
    "FileError",
    "Filter",
    "Filtered",
    "Fitted",
    "Gaussian",
    "GroundState",
    "HeavyTailWarning",
    "Importance",
    "Increments",
    "InputError",
    "Jumps",
    "Langevin",
    "Likelihood",
    "Markov",
    "MissedRouteWarning",
    "ModelError",
    "ModelWarning",
    "Path",
    "PopulationError",
    "Posterior",
    "RoundingWarning",
    "SampleSizeWarning",
    "Simulation",
    "SpeedWarning",
    "Summary",
    "Variational",
    "adapters",
    "assimilate",
    "batched",
    "core",
    "expectation",
    "extrapolate",
    "family",
    "fit",
    "ground_state",
    "growth_rate",
    "load",
    "passage_time",
    "posterior",
    "probability",
    "simulate",
    "units",
    "variational",
]
