"""The likelihood of a model's parameters, as a function that any optimiser or sampler can call."""

import pickle
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.pace import Control
from tdmc._engine.rules import Branching
from tdmc._errors import InputError, ModelError, ModelWarning, warn, whole
from tdmc._jobs.filtering.batch import row_labels, solve
from tdmc._jobs.filtering.clock import Clock
from tdmc._jobs.filtering.distributions import draw_of, returns_a_distribution
from tdmc._jobs.filtering.observations import as_observation
from tdmc._jobs.filtering.request import Counters, Names, Request
from tdmc._jobs.filtering.results import Filtered
from tdmc._jobs.filtering.simulation import Simulation, simulate_rows
from tdmc._jobs.inference.problem import LikelihoodProblem
from tdmc._model import Parameters, Params, plain
from tdmc._run import Options, Parcel, Seed, dumps, generator


class Likelihood:
    """The log-likelihood of `observations`, estimated by a particle filter that is compiled once.

    The model is read when this is made, so a later change to a variable or a file has no effect.
    The options are those of `assimilate`. With the default resampling, and no `jitter`, the mean of
    its exponential is exactly the likelihood, as particle MCMC needs. It can be pickled.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        start: Any,
        observations: Any,
        *,
        observe: Any,
        params: Params = None,
        times: Any = None,
        t0: Any = 0,
        time_unit: str | None = None,
        inputs: Any = None,
        walkers: int = 1000,
        counters: Counters = (),
        names: Names = None,
        guided: bool = False,
        jitter: bool = False,
        branching: str | Branching = "systematic",
        max_population: int = MAX_POPULATION,
    ) -> None:
        model = Process(dynamics, start, params)
        request = Request.of(
            model,
            as_observation(observe),
            Clock(model.dynamics, t0, time_unit),
            walkers=walkers,
            branching=branching,
            counters=counters,
            names=names,
            guided=guided,
            jitter=jitter,
        )
        rows = request.rows(dynamics, observations, times, inputs)
        limit = whole("max_population", max_population)
        self._problem = LikelihoodProblem.sealed(model, request, rows, limit)
        self._labels = row_labels(observations, times) if rows.labels is not rows.times else None
        self._observe = observe
        for doubt in request.doubts(model, rows, request.clock.start):
            warn(doubt, ModelWarning)

    def __call__(
        self, params: Params = None, *, rng: Seed = None, walkers: int | None = None
    ) -> float:
        """A float, which is -inf if no walker can explain the data. Parameters that are not named
        keep their values."""
        key = generator(rng).integers(2**64, size=8, dtype=np.uint64)
        parameters = self._changed(params)
        count = self.walkers if walkers is None else whole("walkers", walkers)
        try:
            return self._problem.evaluate(parameters, key, count, Control()).log_likelihood
        except ModelError as error:
            error.add_note(
                f"The params were {self._values(params)}. Keep them in their valid range."
            )
            raise

    @property
    def params(self) -> dict[str, Any]:
        """The values that stand unless a call names others."""
        return self._values(None) or {}

    @property
    def walkers(self) -> int:
        return self._problem.request.walkers

    @property
    def compilation(self) -> dict[str, str]:
        return self._problem.model.readings.report()

    def filter(self, params: Params = None, *, paths: int = 0, rng: Seed = None) -> Filtered:
        """The whole of one run of the filter, with its states and its warnings."""
        problem = self._problem.at(self._changed(params))
        paths = whole("paths", paths, least=0)
        options = Options(rng=rng, max_population=problem.limit)
        with problem.model.in_use():
            return solve(problem, problem.data, self._labels, paths, options)

    def simulate(self, params: Params = None, *, paths: int = 1, rng: Seed = None) -> Simulation:
        """Paths of the model at the data's times, and observations where they can be drawn."""
        problem = self._problem.at(self._changed(params))
        observe = self._observe
        if problem.shape and callable(observe) and returns_a_distribution(observe):
            observe = draw_of(observe, problem.shape)
        options = Options(rng=rng)
        with problem.model.in_use():
            return simulate_rows(problem, observe, problem.data, self._labels, paths, options)

    @property
    def _data(self) -> Any:
        return self._problem.data.values.reshape(-1, *self._problem.data.shape)

    def _values(self, params: Params) -> dict[str, Any] | None:
        found = self._changed(params) or self._problem.model.parameters
        return {name: plain(value) for name, value in found.values.items()} if found else None

    def _changed(self, params: Params) -> Parameters | None:
        known = self._problem.model.parameters
        if params is None or (hasattr(params, "keys") and not len(params)):
            return None
        if known is None:
            raise InputError("This Likelihood has no parameters. Make it with params={...}.")
        return known.changed(params)

    @cached_property
    def _pickled(self) -> tuple[bytes, bytes]:
        return pickle.dumps(Parcel.of(self._problem, 1)), dumps((self._labels, self._observe))

    def __reduce__(self) -> tuple[Any, ...]:
        with self._problem.model.in_use():
            return _unpickled, self._pickled

    def __repr__(self) -> str:
        rows = len(self._problem.data.times)
        return f"Likelihood of {rows:,} rows, by {self.walkers:,} walkers, at {self.params}"


@lru_cache(maxsize=4)  # a pool sends it again with every task
def _unpickled(parcel: bytes, rest: bytes) -> Likelihood:
    found = object.__new__(Likelihood)
    found._problem = pickle.loads(parcel).open()
    found._labels, found._observe = pickle.loads(rest)
    found._problem.compile()
    return found


def as_likelihood(given: Any) -> Likelihood:
    if not isinstance(given, Likelihood):
        raise InputError(f"likelihood must be a tdmc.Likelihood, not {given!r}.")
    return given
